"""The compiled loop that evolves the state, and the kernels that read the final state.

The loop brings each tile into cache and runs a list of steps on it there. Reading needs no second
array of the state's size.
"""

import numpy as np

from pace_pl.simulator.dense.diagonal import add_moments, find_active, tabulate
from pace_pl.simulator.dense.mixers import mix
from pace_pl.simulator.dense.pack import Pointer, conjugate, entry, inner, packs, times, times_i

# A step is (action, layer, slot of the moments). For LOAD and STORE the layer names the vector:
# 0 is the state ψ, and 1 the costate λ of the adjoint sweep.
LOAD, STORE, MIX, UNMIX, START, PHASE, MEASURE, SEED, UNPHASE, UNSTART = range(10)

# Offsets the costate's tile, so that the two do not compete for the same cache sets.
SKEW = 21


@inner
def _use_table(action: int, state: Pointer, costate: Pointer, table: Pointer, size: int) -> None:
    """Apply a block's table, and leave in it the weights whose moments are wanted."""
    if action == START:
        for i in range(size):
            state[i] = table[i]
    elif action == PHASE:
        for i in range(size):
            state[i] = times(state[i], table[i])
    elif action == MEASURE:
        for i in range(size):
            table[i] = state[i] * state[i]
    elif action == SEED:
        for i in range(size):
            costate[i] = state[i] * table[i]
    elif action == UNSTART:
        for i in range(size):
            table[i] = state[i] * times_i(costate[i])
    else:
        for i in range(size):
            a, b, inverse = state[i], costate[i], conjugate(table[i])
            table[i] = a * times_i(b)
            state[i] = times(a, inverse)
            costate[i] = times(b, inverse)


@entry
def run_jobs(
    first: int,
    last: int,
    scratch: np.ndarray,
    active: np.ndarray,
    steps: np.ndarray,
    bases: np.ndarray,
    offsets: np.ndarray,
    sweeps: np.ndarray,
    features: np.ndarray,
    block: int,
    sizes: np.ndarray,
    phases: np.ndarray,
    observables: np.ndarray,
    mixers: np.ndarray,
    vectors: np.ndarray,
    moments: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Run some jobs. Each owns a share of one point's tiles, and its own row of the sums."""
    rows, layers, entries = len(offsets), mixers.shape[1], moments.shape[2]
    shares = len(moments) // len(mixers)
    costate = packs(scratch) + (rows + SKEW)
    table = costate + rows
    # A tile that is one stretch of the state needs no copy, if it is to be written back anyway.
    in_place = offsets[rows - 1] == rows - 1 and steps[len(steps) - 1, 0] == STORE
    for job in range(first, last):
        point, share = job // shares, job % shares
        for tile in range(len(bases) * share // shares, len(bases) * (share + 1) // shares):
            state = packs(vectors) + bases[tile] if in_place else packs(scratch)
            following = packs(vectors) + bases[min(tile + 1, len(bases) - 1)]
            ahead = following, following + vectors.shape[1], offsets
            fetched = 0 if tile + 1 < len(bases) else rows
            for s in range(len(steps)):
                action, layer = steps[s, 0], steps[s, 1]
                if action <= STORE and in_place and not layer:
                    continue
                if action <= STORE:
                    near = costate if layer else state
                    far = packs(vectors) + (layer * vectors.shape[1] + bases[tile])
                    if action == LOAD:
                        for row in range(rows):
                            near[row] = far[offsets[row]]
                    else:
                        for row in range(rows):
                            far[offsets[row]] = near[row]
                    continue
                if action <= UNMIX:
                    angles, found = mixers[point, layer], slopes[job, layer]
                    fetched = mix(
                        state, costate, rows, sweeps, angles, found, action == UNMIX, ahead, fetched
                    )
                    continue
                form = packs(phases) + (point * layers + layer) * entries
                if action == SEED:
                    form = packs(observables) + point * entries
                sums = packs(moments) + (job * moments.shape[1] + steps[s, 2]) * entries
                for row in range(0, rows, block):
                    count = find_active(bases[tile] + offsets[row], sizes, active)
                    if action != MEASURE and action != UNSTART:
                        tabulate(table, form, features, active, count, action == SEED)
                    _use_table(action, state + row, costate + row, table, block)
                    if action == MEASURE or action >= UNPHASE:
                        add_moments(table, sums, features, active, count)


@inner
def _probability(amplitude: complex) -> float:
    return amplitude.real * amplitude.real + amplitude.imag * amplitude.imag


@entry
def locate(state: np.ndarray, quantiles: np.ndarray, indices: np.ndarray) -> None:
    """Find the index of the amplitude at each ascending quantile of the distribution."""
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
