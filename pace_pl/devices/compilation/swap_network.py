"""Swap networks: running a layer of commuting two-qubit gates as steps on a chip's couplers.

A gate runs as soon as its qubits are neighbours. If those two are swapped later, the gate moves to
that moment and shares CNOTs with the swap.

The *opening* layer acts on |+…+⟩, which CNOTs leave unchanged. So it is planned backwards in time,
and a qubit whose gates are all done need not be restored. Its last gate takes one CNOT, and what is
left on its site is "junk", which other qubits can swap through with fewer gates.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pace_pl.kernels import kernel

# Steps on sites (s, t). Those from SWAP on exchange the two sites' occupants.
CANCELLED, GATE, LAST_GATE, SWAP, GATE_SWAP, INTO_ZERO, INTO_JUNK, LAST_GATE_SWAP = range(8)
EMPTY = -1
_PENDING, _SPENT = -1, -2
# For kernels that allocate nothing. Counting references to arrays would take most of their time.
_kernel_no_refcount = kernel(_nrt=False)


class Sites(NamedTuple):
    """A connected chip, on sites 0 … m - 1."""

    neighbours: np.ndarray  # (m, degree), padded with EMPTY
    distance: np.ndarray  # (m, m) hops
    pull: np.ndarray  # (m, m) concave in the distance, so that near gates are finished first
    weight: np.ndarray  # (m, m) about 1, and more on a poor coupler
    cost: np.ndarray  # two-qubit gates in each kind of step


class InteractionGraph(NamedTuple):
    """The gates to run, as a graph on qubits 0 … n - 1."""

    partners: np.ndarray  # (n, degree), padded with EMPTY
    gate: np.ndarray  # (n, n) the number of the gate on a pair, or EMPTY
    degree: np.ndarray  # (n,)


class _State(NamedTuple):
    site: np.ndarray  # of each qubit
    qubit: np.ndarray  # on each site, or EMPTY
    left: np.ndarray  # pending gates on each qubit
    ran: np.ndarray  # for each gate: the step that may still merge, _PENDING or _SPENT
    last: np.ndarray  # for each qubit: the LAST_GATE step that may still merge, or _SPENT
    steps: np.ndarray  # rows of (kind, s, t, gate)
    tally: np.ndarray  # (steps taken, gates pending)


@kernel()
def walk(
    sites: Sites,
    graph: InteractionGraph,
    layout: np.ndarray,
    guide: np.ndarray,
    opening: bool,
    rng: Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Follow the swaps in `guide`, then finish greedily. Return the steps and the last layout."""
    gates, size = graph.degree.sum() // 2, len(sites.neighbours)
    room = 2 * gates + len(guide) + 64
    state = _State(
        layout.copy(),
        np.full(size, EMPTY),
        graph.degree.copy(),
        np.full(gates, _PENDING),
        np.full(len(layout), _SPENT),
        np.empty((room, 4), np.int64),
        np.array([0, gates]),
    )
    for q in range(len(layout)):
        state.qubit[layout[q]] = q
    _run_ready(sites, graph, state, np.arange(len(layout)), opening)
    followed, stuck_at, moved = 0, EMPTY, np.empty(2, np.int64)
    while state.tally[1] > 0:
        if state.tally[0] + state.tally[1] + 1 >= len(state.steps):
            steps = np.concatenate((state.steps, state.steps))
            state = _State(state[0], state[1], state[2], state[3], state[4], steps, state[6])
        if followed < len(guide):
            s, t = guide[followed, 0], guide[followed, 1]
            followed += 1
        else:
            s, t = EMPTY, EMPTY
            if stuck_at != state.tally[1]:
                s, t = _best_swap(sites, graph, state, opening, rng)
            if s == EMPTY:  # no swap gains overall, so work on one gate until it has run
                stuck_at = state.tally[1]
                s, t = _step_to_nearest(sites, graph, state)
        if state.qubit[s] == EMPTY or state.left[state.qubit[s]] == 0:
            s, t = t, s
        if state.qubit[s] != EMPTY and state.left[state.qubit[s]] > 0:
            _swap(graph, state, s, t, opening)
            moved[0], moved[1] = state.qubit[t], state.qubit[s]
            _run_ready(sites, graph, state, moved, opening)
    return state.steps[: state.tally[0]], state.site


@kernel(inline="always")
def _record(state: _State, kind: int, s: int, t: int, gate: int) -> int:
    row = state.tally[0]
    state.steps[row, 0], state.steps[row, 1] = kind, s
    state.steps[row, 2], state.steps[row, 3] = t, gate
    state.tally[0] += 1
    return row


@_kernel_no_refcount
def _run_ready(
    sites: Sites, graph: InteractionGraph, state: _State, qubits: np.ndarray, opening: bool
) -> None:
    """Run each gate of `qubits` whose partner is adjacent. Qubits with fewest gates go first."""
    while True:
        fewest, keeper, other = len(state.site), EMPTY, EMPTY
        for a in qubits:
            if a == EMPTY or state.left[a] == 0:
                continue
            for t in sites.neighbours[state.site[a]]:
                b = EMPTY if t == EMPTY else state.qubit[t]
                if b == EMPTY or graph.gate[a, b] == EMPTY:
                    continue
                least = min(state.left[a], state.left[b])
                if state.ran[graph.gate[a, b]] == _PENDING and least < fewest:
                    fewest = least
                    keeper, other = (a, b) if state.left[b] == least else (b, a)
            if keeper != EMPTY and (fewest == 1 or not opening):
                break
        if keeper == EMPTY:
            return
        gate, finishes = graph.gate[keeper, other], opening and fewest == 1
        kind = LAST_GATE if finishes else GATE
        row = _record(state, kind, state.site[keeper], state.site[other], gate)
        state.ran[gate] = _SPENT if finishes else row
        state.last[other] = row if finishes else _SPENT
        state.left[keeper] -= 1
        state.left[other] -= 1
        state.tally[1] -= 1


@kernel(inline="always")
def _swap_kind(
    graph: InteractionGraph, state: _State, a: int, b: int, opening: bool
) -> tuple[int, int]:
    """Return the kind of step that swaps busy qubit `a` with `b`, and the step that it absorbs."""
    if b == EMPTY:
        return INTO_ZERO, EMPTY
    gate = graph.gate[a, b]
    if opening and state.left[b] == 0:
        if state.last[b] >= 0 and state.steps[state.last[b], 3] == gate:
            return LAST_GATE_SWAP, state.last[b]
        return INTO_JUNK, EMPTY
    if gate != EMPTY and state.ran[gate] >= 0:
        return GATE_SWAP, state.ran[gate]
    return SWAP, EMPTY


@_kernel_no_refcount
def _swap(graph: InteractionGraph, state: _State, s: int, t: int, opening: bool) -> None:
    a, b = state.qubit[s], state.qubit[t]
    kind, absorbed = _swap_kind(graph, state, a, b, opening)
    gate = EMPTY
    if absorbed != EMPTY:
        gate = state.steps[absorbed, 3]
        state.steps[absorbed, 0], state.ran[gate] = CANCELLED, _SPENT
    _record(state, kind, s, t, gate)
    state.qubit[s], state.qubit[t], state.site[a] = b, a, t
    if b != EMPTY:
        state.site[b], state.last[b] = s, _SPENT


@kernel(inline="always")
def _gain(sites: Sites, graph: InteractionGraph, state: _State, a: int, s: int, t: int) -> float:
    """Return how much nearer `a` comes to its pending partners by moving from s to t."""
    gain = 0.0
    for k in range(graph.degree[a]):
        partner = graph.partners[a, k]
        if state.ran[graph.gate[a, partner]] == _PENDING:
            gain += sites.pull[s, state.site[partner]] - sites.pull[t, state.site[partner]]
    return gain


@_kernel_no_refcount
def _best_swap(
    sites: Sites, graph: InteractionGraph, state: _State, opening: bool, rng: Generator
) -> tuple[int, int]:
    """Return the swap with the most gain per gate, with some noise, or EMPTY if none gains."""
    best, choice = 1e-9, (EMPTY, EMPTY)
    for a in range(len(state.site)):
        s = state.site[a]
        for k in range(sites.neighbours.shape[1] if state.left[a] else 0):
            t = sites.neighbours[s, k]
            b = EMPTY if t == EMPTY else state.qubit[t]
            busy = b != EMPTY and state.left[b] > 0
            if t == EMPTY or (busy and b < a):
                continue
            gain = _gain(sites, graph, state, a, s, t)
            gain += _gain(sites, graph, state, b, t, s) if busy else 0.0
            if gain > 1e-9:
                kind, absorbed = _swap_kind(graph, state, a, b, opening)
                saved = 0.0 if absorbed == EMPTY else sites.cost[state.steps[absorbed, 0]]
                score = gain / (sites.cost[kind] - saved) * (1 + 0.5 * rng.random())
                if score > best:
                    best, choice = score, (s, t)
    return choice


@_kernel_no_refcount
def _step_to_nearest(sites: Sites, graph: InteractionGraph, state: _State) -> tuple[int, int]:
    """Return the first hop of a shortest path between the closest pair that still has a gate."""
    shortest, start, goal = len(sites.distance), EMPTY, EMPTY
    for a in range(len(state.site)):
        for k in range(graph.degree[a]):
            b = graph.partners[a, k]
            hops = sites.distance[state.site[a], state.site[b]]
            if state.ran[graph.gate[a, b]] == _PENDING and hops < shortest:
                shortest, start, goal = hops, state.site[a], state.site[b]
    k = 0
    while sites.distance[sites.neighbours[start, k], goal] >= shortest:
        k += 1
    return start, sites.neighbours[start, k]
