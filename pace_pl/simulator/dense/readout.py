"""Kernels that read a finished state without a second array of its size."""

import numpy as np

from pace_pl.simulator.dense.pack import entry, inner


@inner
def _probability(amplitude: complex) -> float:
    return amplitude.real * amplitude.real + amplitude.imag * amplitude.imag


@entry
def locate(state: np.ndarray, quantiles: np.ndarray, indices: np.ndarray) -> None:
    """Find the amplitude at each of some ascending quantiles of the distribution."""
    shot, last, below = 0, 0, 0.0
    for i in range(len(state)):
        probability = _probability(state[i])
        below += probability
        if probability > 0:
            last = i
        while shot < len(quantiles) and quantiles[shot] < below:
            indices[shot] = i
            shot += 1
    for rest in range(shot, len(quantiles)):  # rounding may leave the total a hair under 1
        indices[rest] = last


@entry
def add_marginal(state: np.ndarray, low: np.ndarray, high: np.ndarray, sums: np.ndarray) -> None:
    """Add each probability to its outcome. Amplitude (i, j) has outcome `high[i] + low[j]`."""
    for i in range(len(high)):
        for j in range(len(low)):
            sums[high[i] + low[j]] += _probability(state[i * len(low) + j])


@entry
def weigh(
    state: np.ndarray, low: np.ndarray, high: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Multiply each amplitude by the weight of its outcome."""
    for i in range(len(high)):
        for j in range(len(low)):
            out[i * len(low) + j] = state[i * len(low) + j] * weights[high[i] + low[j]]
