"""Schedule a circuit as passes over memory, and run them.

Layers visit the groups back and forth, so one pass ends a layer, applies the next phase and
begins the next layer. With two groups that is one pass a layer; with one, a single pass in all.
"""

import threading
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pace_pl.cores import share_out
from pace_pl.simulator.dense import kernel
from pace_pl.simulator.dense.layout import Group, StateLayout
from pace_pl.simulator.dense.pack import LANES

_THREADED_WORK = 100_000  # packs times steps, below which waking a thread costs more than it saves
_local = threading.local()


class Pass(NamedTuple):
    group: int
    steps: np.ndarray
    summed: slice  # the layers whose moments it gives; the measurement counts as one more


class Inputs(NamedTuple):
    """Hold the numbers of a batch of points, as the kernel takes them."""

    phases: np.ndarray  # (points · layers, entries, 8)
    observables: np.ndarray  # (points, entries, 8)
    mixers: np.ndarray  # (points, layers, sites + 1)
    vectors: np.ndarray  # (0 to 2, rows, 8), of a single point


def aligned(*shape: int) -> np.ndarray:
    """Return uninitialised packs that each lie within one cache line."""
    size = int(np.prod(shape)) * 2 * LANES
    raw = np.empty(size + 2 * LANES)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(*shape, 2 * LANES)


@lru_cache(maxsize=256)
def schedule(groups: int, layers: int, *, forward: bool, measure: bool, back: bool) -> list[Pass]:
    """Return the passes that evolve the state, measure it and sweep back, as requested.

    A forward sweep alone leaves the state in memory; a backward one alone reads both vectors.
    """
    ahead = []
    for layer in range(layers):
        order = range(groups)[:: -1 if (layers - layer) % 2 else 1]
        ahead.append((order[0], kernel.PHASE if layer else kernel.START, layer))
        ahead += [(group, kernel.MIX, layer) for group in order]
    steps = list(ahead) if forward else []
    if measure:
        steps += [(0, action, layers) for action in (kernel.MEASURE, kernel.SEED)[: 1 + back]]
    if back:
        undo = {kernel.START: kernel.UNSTART, kernel.PHASE: kernel.UNPHASE}
        steps += [(g, undo.get(action, kernel.UNMIX), layer) for g, action, layer in ahead[::-1]]
    runs = groupby(steps, key=lambda step: step[0])
    return [_as_pass(group, [step[1:] for step in run]) for group, run in runs]


def _as_pass(group: int, steps: list[tuple[int, int]]) -> Pass:
    first, last = steps[0][0], steps[-1][0]
    loads = {kernel.START: 0, kernel.UNMIX: 2}.get(first, 1)
    stores = {kernel.MIX: 1, kernel.UNMIX: 2}.get(last, 0)
    summing = (kernel.MEASURE, kernel.UNPHASE, kernel.UNSTART)
    summed = [layer for action, layer in steps if action in summing]
    lowest = min(summed, default=0)
    table = [(kernel.LOAD, vector, 0) for vector in range(loads)]
    table += [(action, layer, layer - lowest) for action, layer in steps]
    table += [(kernel.STORE, vector, 0) for vector in range(stores)]
    return Pass(group, np.array(table, np.int64), slice(lowest, lowest + len(summed)))


def run(layout: StateLayout, passes: list[Pass], inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of each layer and of the measurement, and the mixers' gradients."""
    points, layers, _ = inputs.mixers.shape
    moments = np.zeros((points, layers + 1, layout.entries, 2 * LANES))
    slopes = np.zeros_like(inputs.mixers)
    for group, steps, summed in passes:
        found = _run_pass(layout, layout.groups[group], steps, summed.stop - summed.start, inputs)
        moments[:, summed] = found[0]
        slopes += found[1]
    return moments, slopes


def _run_pass(
    layout: StateLayout, group: Group, steps: np.ndarray, slots: int, inputs: Inputs
) -> tuple[np.ndarray, np.ndarray]:
    # The shares do not depend on the threads, so neither does the order of any sum.
    tiles = len(group.bases)
    shares = min(tiles, max(8, tiles // 8), 64)
    jobs = len(inputs.mixers) * shares
    moments = np.zeros((jobs, slots, layout.entries, 2 * LANES))
    slopes = np.zeros((jobs, *inputs.mixers.shape[1:]))

    def work(first: int, last: int) -> None:
        scratch = _scratch(2 * len(group.offsets) + kernel.SKEW + group.block)
        active = np.empty(len(layout.sizes) + 1, np.int64)
        kernel.run_jobs(
            first, last, scratch, active, steps, *group, layout.sizes, *inputs, moments, slopes
        )

    if len(inputs.mixers) * layout.rows * len(steps) < _THREADED_WORK:
        work(0, jobs)
    else:
        share_out(work, jobs)
    if shares == 1:
        return moments, slopes
    return moments.sum(axis=0), slopes.sum(axis=0)  # several tiles mean a single point


def _scratch(size: int) -> np.ndarray:
    """Return this thread's own tiles, which are kept so that they stay mapped and in cache."""
    if len(getattr(_local, "scratch", ())) < size:
        _local.scratch = aligned(size)
    return _local.scratch
