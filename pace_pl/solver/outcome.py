"""What a set of samples comes to: repaired splits in order of merit, and the rates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pace_pl.encoding.indicators import Indicators
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.violations import NAMES, feasible, violations
from pace_pl.simulator.samples import Samples
from pace_pl.solver.records import Rates, is_optimal


@dataclass(frozen=True, eq=False)
class Outcome:
    """`splits` holds the distinct repaired labellings, least by (infeasible, cut, -share) first."""

    splits: np.ndarray
    rates: Rates


def rank(y: Indicators, samples: Samples, optimum_mw: float | None, effort: float) -> Outcome:
    """Repair and rank the samples. The optimum serves only to count the optimal ones."""
    working, raw, values = y.working, y.decode(samples.bits), y.evaluate(samples.bits)
    distinct, which = np.unique(raw, axis=0, return_inverse=True)
    repaired = repair(working, distinct, effort=effort)
    splits, which_split = np.unique(repaired, axis=0, return_inverse=True)
    counts = np.bincount(which_split[which], samples.counts)
    passes, cuts = feasible(working, splits), working.cut(splits)
    raw_passes = feasible(working, raw)

    def share(chosen: Any, weights: np.ndarray) -> float:
        return min(float(weights[chosen].sum() / weights.sum()), 1.0)

    def optimal_share(ok: np.ndarray, cut: np.ndarray, weights: np.ndarray) -> float | None:
        return None if optimum_mw is None else share(ok & is_optimal(cut, optimum_mw), weights)

    levels, level = np.unique(cuts[passes].round(6), return_inverse=True)
    histogram = np.bincount(level, counts[passes]) / counts.sum()
    broken = samples.shares @ violations(working, values)
    names, excess = np.array(working.operating.names), working.operating.excess(values)
    met = {name: ~excess[:, names == name].any(axis=1) for name in working.operating.names}
    rates = Rates(
        cut_mw=float(cuts[passes].min()) if passes.any() else None,
        feasible_rate=share(passes, counts),
        optimal_rate=optimal_share(passes, cuts, counts),
        raw_feasible_rate=share(raw_passes, samples.counts),
        raw_optimal_rate=optimal_share(raw_passes, working.cut(raw), samples.counts),
        raw_met={name: share(meets, samples.counts) for name, meets in met.items()},
        violations=dict(zip(NAMES, broken.tolist(), strict=True)),
        cuts=tuple(zip(levels.tolist(), histogram.tolist(), strict=True)),
    )
    return Outcome(splits[np.lexsort((-counts, cuts.round(9), ~passes))], rates)


def uniform_samples(y: Indicators, mixer: str, shots: int, seed: int | None) -> Samples:
    """The control: what the circuit would give with no layers at all.

    That is uniform bits, or under the valid mixer a uniform island for each node, so that the
    circuit gets no credit for its start.
    """
    rng = np.random.default_rng(None if seed is None else [seed, 1])
    bits = rng.integers(0, 2, (shots, y.qubits), dtype=np.uint8)
    if mixer == "valid":
        chosen = rng.integers(0, y.working.islands, (shots, len(y.encoded), 1))
        bits[:, : y.node_bits] = (chosen == np.arange(y.bits_per_node)).reshape(shots, -1)
    return Samples.from_shots(bits)
