"""Read probabilities from a final matrix product state, and differentiate sums of them.

All sites but the last must be left isometries.
"""

from collections.abc import Collection, Iterator

import numpy as np

from pace_pl.simulator.mps.gradient import Slopes
from pace_pl.simulator.mps.state import MatrixState

STRINGS_AT_ONCE = 256

Joint = dict[int, dict[int, np.ndarray]]  # [first][k]: [state of first, state of k], for k ≥ first


def joint_distributions(
    state: MatrixState, first: int, others: Collection[int]
) -> dict[int, np.ndarray]:
    """Return P[state of `first`, state of k], for `first` and each later k in `others`."""
    joint = {}
    for site, _, both in _walk(state, first, max(others)):
        if site in others:
            joint[site] = (both * state.norm(site + 1)).sum(axis=(2, 3)).real
    return joint


def _walk(
    state: MatrixState, first: int, last: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each site with the overlaps [state of `first`, own state, ket, bra] up to it.

    They are given before and after its ket tensor is multiplied in.
    """
    left, states, _ = state.tensors[first].shape
    opened = np.multiply.outer(np.eye(states), np.eye(left))
    for site in range(first, last + 1):
        by_state = state.tensors[site].swapaxes(0, 1)
        half = opened @ by_state.conj()
        both = by_state.mT @ half
        yield site, half, both
        opened = both.sum(axis=1, keepdims=True)


def joint_slopes(state: MatrixState, weights: Joint) -> Slopes:
    """Return the slopes of the sum of `weights` times the joint distributions.

    A term is given no slope in sites before its first, since isometries stay isometries.
    """
    slopes = Slopes(state.tensors)
    for first, by_site in weights.items():
        halves = []
        for site, half, both in _walk(state, first, max(by_site)):
            halves.append((site, half))
            if site in by_site:
                slopes.add_norm(site + 1, 2 * np.tensordot(by_site[site], both, 2))
        later = np.zeros((1, 1, *both.shape[2:]))
        for site, half in reversed(halves):
            if site in by_site:
                later = later + by_site[site][:, :, None, None] * state.norm(site + 1)
            slopes.tensors[site] += 2 * (half @ later.mT).sum(axis=0).swapaxes(0, 1)
            by_state = state.tensors[site].swapaxes(0, 1)
            later = (by_state @ later @ by_state.conj().mT).sum(axis=1, keepdims=True)
    slopes.settle(0, state.tensors, np.ones((1, 1)))
    return slopes


def log_probabilities(state: MatrixState, strings: np.ndarray) -> np.ndarray:
    """Return the log-probability of each row of (strings, sites) states."""
    values = np.zeros(len(strings))
    for start in range(0, len(strings), STRINGS_AT_ONCE):
        some = slice(start, start + STRINGS_AT_ONCE)
        for _, lengths in _prefixes(state, strings[some]):
            with np.errstate(divide="ignore"):
                values[some] += 2 * np.log(lengths)
    return values


def log_slopes(state: MatrixState, strings: np.ndarray, weights: np.ndarray) -> Slopes:
    """Return the slopes of `weights @ log_probabilities`."""
    slopes = Slopes(state.tensors)
    for start in range(0, len(strings), STRINGS_AT_ONCE):
        some = slice(start, start + STRINGS_AT_ONCE)
        prefixes = list(_prefixes(state, strings[some]))
        with np.errstate(divide="ignore", invalid="ignore"):
            # Scaled so that the product of a prefix and the rest is always 2·weight.
            rest = 2 * weights[some, None] / prefixes[-1][0]
            for site in reversed(range(len(state.tensors))):
                tensor, chosen = state.tensors[site], strings[some, site]
                left = prefixes[site - 1][0] if site else np.ones((len(rest), 1))
                spread = np.zeros((len(rest), *tensor.shape[1:]), dtype=complex)
                spread[np.arange(len(rest)), chosen] = rest / prefixes[site][1][:, None]
                rows = spread.reshape(len(rest), -1)
                slopes.tensors[site] += (left.T @ rows).reshape(tensor.shape)
                rest = rows @ tensor.reshape(len(tensor), -1).T
    return slopes


def _prefixes(state: MatrixState, strings: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, after each site, every string's product as a unit vector, and how much it shrank."""
    left, every = np.ones((len(strings), 1), dtype=complex), np.arange(len(strings))
    for tensor, chosen in zip(state.tensors, strings.T, strict=True):
        left = (left @ tensor.reshape(len(tensor), -1)).reshape(-1, *tensor.shape[1:])[
            every, chosen
        ]
        lengths = np.sqrt(np.vecdot(left, left).real)
        left /= np.where(lengths > 0, lengths, 1)[:, None]
        yield left, lengths
