"""Kernels that mix the sites of one tile, and that measure each mixer's gradient.

Two-state sites are held in a basis turned by the S gate, where RX is the real rotation
`cos·[[1, -tan], [tan, 1]]`: one fused multiply-add for each double. The turn is diagonal, so it
changes no probability. A site of d states gets `1 + κ·J`, with `κ = (exp(-iθd/2) - 1) / d`.
"""

import math

import numpy as np

from pace_pl.simulator.dense.pack import (
    Pack,
    Pointer,
    by_lane,
    conjugate,
    flip_high,
    flip_low,
    inner,
    prefetch,
    splat,
    times,
    times_i,
    total,
)

# A sweep is (kind, stride, states, three sites). A spare place names a site whose angle is zero.
THREE_QUBITS, LANE_QUBITS, SITE, LANE_SITE = range(4)

# The next tile, fetched while this one is mixed: its start in each vector, and its packs' offsets.
Ahead = tuple[Pointer, Pointer, np.ndarray]


@inner
def _rotate_three(at: Pointer, stride: int, x: Pack, y: Pack, z: Pack, scale: Pack) -> None:
    a, b, c, d = at[0], at[stride], at[2 * stride], at[3 * stride]
    e, f, g, h = at[4 * stride], at[5 * stride], at[6 * stride], at[7 * stride]
    a, b, c, d = a - x * b, b + x * a, c - x * d, d + x * c
    e, f, g, h = e - x * f, f + x * e, g - x * h, h + x * g
    a, b, c, d = a - y * c, b - y * d, c + y * a, d + y * b
    e, f, g, h = e - y * g, f - y * h, g + y * e, h + y * f
    at[0] = (a - z * e) * scale
    at[stride] = (b - z * f) * scale
    at[2 * stride] = (c - z * g) * scale
    at[3 * stride] = (d - z * h) * scale
    at[4 * stride] = (e + z * a) * scale
    at[5 * stride] = (f + z * b) * scale
    at[6 * stride] = (g + z * c) * scale
    at[7 * stride] = (h + z * d) * scale


@inner
def _slope(state: Pointer, costate: Pointer, flip: int, u: int, v: int) -> Pack:
    """Return one qubit's gradient over a cube of eight packs, whose edges are flip, u and v."""
    one, other = state + flip, costate + flip
    rising = other[0] * state[0] + other[u] * state[u] + other[v] * state[v]
    falling = costate[0] * one[0] + costate[u] * one[u] + costate[v] * one[v]
    return (rising + other[u + v] * state[u + v]) - (falling + costate[u + v] * one[u + v])


@inner
def _three_qubits(
    state: Pointer,
    costate: Pointer,
    rows: int,
    stride: int,
    halves: tuple,
    adjoint: bool,
    ahead: Ahead,
    fetched: int,
) -> tuple[float, float, float]:
    x, y, z = splat(math.tan(halves[0])), splat(math.tan(halves[1])), splat(math.tan(halves[2]))
    scale = splat(math.cos(halves[0]) * math.cos(halves[1]) * math.cos(halves[2]))
    first = second = third = splat(0.0)
    next_state, next_costate, offsets = ahead
    for cube in range(rows >> 3):
        low = cube & (stride - 1)  # two-state sites come first, so the stride is a power of two
        row = (cube - low) * 8 + low
        here, there = state + row, costate + row
        if fetched + cube < rows:
            offset = offsets[np.uint64(fetched + cube)]
            prefetch(next_state + offset)
            if adjoint:
                prefetch(next_costate + offset)
        if adjoint:
            first += _slope(here, there, stride, 2 * stride, 4 * stride)
            second += _slope(here, there, 2 * stride, stride, 4 * stride)
            third += _slope(here, there, 4 * stride, stride, 2 * stride)
            _rotate_three(there, stride, x, y, z, scale)
        _rotate_three(here, stride, x, y, z, scale)
    return total(first), total(second), total(third)


@inner
def _lane_qubits(
    state: Pointer, costate: Pointer, rows: int, halves: tuple, adjoint: bool
) -> tuple[float, float, float]:
    low_signs, high_signs = by_lane(-1.0, 1.0, -1.0, 1.0), by_lane(-1.0, -1.0, 1.0, 1.0)
    x, y = low_signs * splat(math.tan(halves[0])), high_signs * splat(math.tan(halves[1]))
    scale = splat(math.cos(halves[0]) * math.cos(halves[1]))
    low = high = splat(0.0)
    for row in range(rows):
        a = state[row]
        if adjoint:
            b = costate[row]
            low += b * flip_low(a)
            high += b * flip_high(a)
            b += x * flip_low(b)
            costate[row] = (b + y * flip_high(b)) * scale
        a += x * flip_low(a)
        state[row] = (a + y * flip_high(a)) * scale
    return total(low * low_signs), total(high * high_signs), 0.0


@inner
def _kappa(half: float, states: int) -> Pack:
    ones = splat(1.0 / states)
    real = (ones + conjugate(ones)) * splat(0.5)
    return real * splat(math.cos(half * states) - 1) - times_i(real) * splat(
        math.sin(half * states)
    )


@inner
def _spread(at: Pointer, stride: int, states: int, kappa: Pack) -> Pack:
    """Mix one site, and return the sum over its states from before."""
    summed = at[0]
    for k in range(1, states):
        summed += at[k * stride]
    change = times(summed, kappa)
    for k in range(states):
        at[k * stride] += change
    return summed


@inner
def _site(
    state: Pointer,
    costate: Pointer,
    rows: int,
    stride: int,
    states: int,
    kappa: Pack,
    adjoint: bool,
) -> float:
    slope = splat(0.0)
    for start in range(0, rows, stride * states):
        for row in range(start, start + stride):
            summed = _spread(state + row, stride, states, kappa)
            if adjoint:
                slope += times_i(_spread(costate + row, stride, states, kappa)) * summed
    return total(slope)


@inner
def _spread_lanes(at: Pointer, kappa: Pack) -> Pack:
    summed = at[0] + flip_low(at[0])
    summed += flip_high(summed)
    at[0] += times(summed, kappa)
    return summed


@inner
def _lane_site(
    state: Pointer, costate: Pointer, rows: int, states: int, kappa: Pack, adjoint: bool
) -> float:
    kappa = kappa * by_lane(1.0, 1.0, 1.0, states - 3.0)  # a spare fourth lane stays empty
    slope = splat(0.0)
    for row in range(rows):
        summed = _spread_lanes(state + row, kappa)
        if adjoint:
            slope += times_i(_spread_lanes(costate + row, kappa)) * summed
    return total(slope) / 4  # each lane holds the same sums


@inner
def mix(
    state: Pointer,
    costate: Pointer,
    rows: int,
    sweeps: np.ndarray,
    angles: np.ndarray,
    slopes: np.ndarray,
    adjoint: bool,
    ahead: Ahead,
    fetched: int,
) -> int:
    """Apply the mixers; or undo them on both vectors, adding their gradients to `slopes`.

    Meanwhile it fetches packs of the next tile, from number `fetched`, and returns how far it got.
    """
    sign = -0.5 if adjoint else 0.5
    for s in range(len(sweeps)):
        kind, stride, states = sweeps[s, 0], sweeps[s, 1], sweeps[s, 2]
        a, b, c = sweeps[s, 3], sweeps[s, 4], sweeps[s, 5]
        halves = (sign * angles[a], sign * angles[b], sign * angles[c])
        if kind == THREE_QUBITS:
            found = _three_qubits(state, costate, rows, stride, halves, adjoint, ahead, fetched)
            fetched += rows >> 3
        elif kind == LANE_QUBITS:
            found = _lane_qubits(state, costate, rows, halves, adjoint)
        elif kind == SITE:
            kappa = _kappa(halves[0], states)
            found = (_site(state, costate, rows, stride, states, kappa, adjoint), 0.0, 0.0)
        else:
            kappa = _kappa(halves[0], states)
            found = (_lane_site(state, costate, rows, states, kappa, adjoint), 0.0, 0.0)
        slopes[a] += found[0]
        slopes[b] += found[1]
        slopes[c] += found[2]
    return fetched
