"""Shortening a layer of ZZ gates by treating it as a network of CNOTs.

Each site holds a parity of the qubits, and a ZZ gate is an RZ at any moment when some site holds
the parity of its pair. So any sequence of CNOTs is valid if it passes through every such parity and
ends as the route did. An opening layer may end in any way. Annealing replaces the CNOTs on three
sites at a time by a shortest equivalent from a table. On triangles this beats every arrangement of
swaps.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pace_pl.devices.compilation.annealing import DEPTH_WEIGHT, beside, pick
from pace_pl.devices.compilation.swap_network import EMPTY, Sites
from pace_pl.kernels import kernel

_MOVES = np.array([[0, 1], [1, 0], [1, 2], [2, 1]])  # control and target on a path of three sites
_UNREACHED = 99
_ALL_KEPT = 7
_MOST_TRIALS, _MOST_WORK = 4000, 6e7  # limits on trials per CNOT, and on trials times CNOTs


class _Network(NamedTuple):
    """The parities of a layer. Each is the XOR of a random 63-bit key for each of its qubits."""

    start: np.ndarray  # of each site, 0 where it is empty
    wanted: np.ndarray  # of each pair, sorted
    opening: bool


def shorten(
    sites: Sites,
    cnots: np.ndarray,
    layout: np.ndarray,
    pairs: np.ndarray,
    opening: bool,
    effort: float,
    rng: Generator,
) -> np.ndarray:
    """Return rows of (control, target), no worse than `cnots`, for qubits starting on `layout`."""
    keys = rng.integers(1, 2**63, len(layout))
    start = np.zeros(len(sites.distance), np.int64)
    start[layout] = keys
    network = _Network(start, np.sort(keys[pairs[:, 0]] ^ keys[pairs[:, 1]]), opening)
    trials = int(effort * min(_MOST_TRIALS * len(cnots), _MOST_WORK / len(cnots)))
    return _anneal(sites, network, _shortest_lengths(), cnots, trials, rng)


@cache
def _shortest_lengths() -> np.ndarray:
    """Return the fewest CNOTs to finish, by [sites whose end matters, rows held, parities due].

    Three octal digits give what each site holds, as a parity of what the sites held at the old end.
    """
    code, due = np.arange(512)[:, None], np.arange(256)
    rows = [code >> 3 * k & 7 for k in range(3)]
    home = sum((rows[k] == 1 << k) << k for k in range(3))
    kept = np.arange(8)[:, None, None]
    lengths = np.where((home & kept == kept) & (due == 0), 0, _UNREACHED).astype(np.int8)
    steps = [(code ^ rows[c] << 3 * t, due & ~(1 << (rows[c] ^ rows[t]))) for c, t in _MOVES]
    while True:
        shorter = np.minimum.reduce([lengths, *(lengths[:, to, left] + 1 for to, left in steps)])
        if (shorter == lengths).all():
            return lengths
        lengths = shorter


@kernel()
def _anneal(
    sites: Sites,
    network: _Network,
    lengths: np.ndarray,
    cnots: np.ndarray,
    trials: int,
    rng: Generator,
) -> np.ndarray:
    best = cnots
    visits, fresh = np.zeros(len(network.wanted), np.int64), np.zeros(len(network.wanted), np.int64)
    least = score = _score(sites, network, cnots, visits)
    for trial in range(trials):
        candidate = _rewritten(sites, network, lengths, cnots, visits, rng)
        bound = score - (0.1 + 0.4 * (1 - trial / trials)) * np.log(rng.random())
        new_score = _score(sites, network, candidate, fresh) if len(candidate) else np.inf
        if new_score <= bound:
            cnots, score, visits, fresh = candidate, new_score, fresh, visits
            if score < least:
                best, least = cnots, score
    return best


@kernel()
def _score(sites: Sites, network: _Network, cnots: np.ndarray, visits: np.ndarray) -> float:
    """Return weighted gates and depth, or infinity for a wrong network, and fill in `visits`."""
    held, clock = network.start.copy(), np.zeros(len(network.start))
    total = depth = 0.0
    visits[:] = 0
    for row in range(len(cnots)):
        s, t = cnots[row, 0], cnots[row, 1]
        held[t] ^= held[s]
        pair = _pair(network.wanted, held[t])
        if pair != EMPTY:
            visits[pair] += 1
        total += sites.weight[s, t]
        clock[s] = clock[t] = max(clock[s], clock[t]) + 1
        depth = max(depth, clock[s])
    # With more sites occupied than qubits, the opening state would not be a product.
    if visits.min() == 0 or (held != 0).sum() != (network.start != 0).sum():
        return np.inf
    return total + DEPTH_WEIGHT * depth


@kernel(inline="always")
def _pair(wanted: np.ndarray, parity: int) -> int:
    low, size = 0, len(wanted)
    while size > 1:
        half = size // 2
        low += half * (wanted[low + half] <= parity)
        size -= half
    return low if wanted[low] == parity else EMPTY


@kernel()
def _rewritten(
    sites: Sites,
    network: _Network,
    lengths: np.ndarray,
    cnots: np.ndarray,
    visits: np.ndarray,
    rng: Generator,
) -> np.ndarray:
    """Return the network with a random window replaced, or no rows if there is nothing to try."""
    first, side = pick(len(cnots), rng), pick(2, rng)
    middle = cnots[first, side]
    path = np.array([cnots[first, 1 - side], middle, beside(sites, middle, rng)])
    if path[0] == path[2]:
        return cnots[:0]
    order, begin, end = _window(cnots, first, path, 1 + pick(12, rng), len(network.start))
    code, due = _demands(network, cnots, order[:end], begin, path, visits)
    loose = network.opening and rng.random() < 0.5
    table = lengths[pick(8, rng) if loose else _ALL_KEPT]
    result, size = np.empty((len(cnots) + 32, 2), np.int64), begin
    for row in range(begin):
        result[row, 0], result[row, 1] = cnots[order[row], 0], cnots[order[row], 1]
    detours = pick(2, rng)  # a random first step lets the search leave a local minimum
    while detours or table[code, due] > 0:
        c, t = _MOVES[pick(4, rng)]
        after = code ^ (code >> 3 * c & 7) << 3 * t
        left = due & ~(1 << (after >> 3 * t & 7))
        if detours or table[after, left] < table[code, due]:
            result[size, 0], result[size, 1] = path[c], path[t]
            code, due, size, detours = after, left, size + 1, 0
    for row in order[end:]:
        result[size, 0], result[size, 1] = cnots[row, 0], cnots[row, 1]
        size += 1
    return result[:size]


@kernel()
def _window(
    cnots: np.ndarray, first: int, path: np.ndarray, most: int, size: int
) -> tuple[np.ndarray, int, int]:
    """Return an equivalent order that groups up to `most` CNOTs on `path`, and the group's span."""
    before, inside, after = 0, 1, 2
    reached = np.zeros(size, np.int64)  # the latest of the three groups that touched each site
    group = np.zeros(len(cnots), np.int64)
    taken = 0
    for row in range(first, len(cnots)):
        s, t = cnots[row, 0], cnots[row, 1]
        latest = max(reached[s], reached[t])
        on_path = (s == path[1] and (t == path[0] or t == path[2])) or (
            t == path[1] and (s == path[0] or s == path[2])
        )
        if on_path and latest < after and taken < most:
            group[row] = inside
            taken += 1
        elif latest > before:
            group[row] = after
        reached[s] = reached[t] = group[row]
    begin = (group == before).sum()
    order, free = np.empty(len(cnots), np.int64), np.array([0, begin, begin + taken])
    for row in range(len(cnots)):
        order[free[group[row]]] = row
        free[group[row]] += 1
    return order, begin, begin + taken


@kernel()
def _demands(
    network: _Network,
    cnots: np.ndarray,
    order: np.ndarray,
    begin: int,
    path: np.ndarray,
    visits: np.ndarray,
) -> tuple[int, int]:
    """Return the table's codes for the window's first rows, and for the parities met only in it."""
    held, elsewhere = network.start.copy(), visits.copy()
    for row in order:
        held[cnots[row, 1]] ^= held[cnots[row, 0]]
    code, due = 0o421, 0
    for row in order[begin:][::-1]:
        s, target = cnots[row, 0], cnots[row, 1]
        c, t = (s == path[1]) + 2 * (s == path[2]), (target == path[1]) + 2 * (target == path[2])
        pair = _pair(network.wanted, held[target])
        if pair != EMPTY:
            elsewhere[pair] -= 1
            due |= (elsewhere[pair] == 0) << (code >> 3 * t & 7)
        held[target] ^= held[s]
        code ^= (code >> 3 * c & 7) << 3 * t
    return code, due
