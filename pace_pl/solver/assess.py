"""`assess`: from shots, wherever they were measured, to a Result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pace_pl.algebra.arrays import bit_rows, real_array
from pace_pl.encoding.formulation import Formulation
from pace_pl.encoding.indicators import Indicators
from pace_pl.errors import InputError
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.violations import NAMES, feasible, violations
from pace_pl.settings import OPTIONS
from pace_pl.simulator.samples import Samples
from pace_pl.solver.certificate import Certificate, certify
from pace_pl.solver.conclusion import conclude
from pace_pl.solver.journal import Journal, Progress
from pace_pl.solver.records import Rates, is_optimal
from pace_pl.solver.result import Result
from pace_pl.solver.task import Task, prepare, resolve_settings

_BEFORE_THE_CHECKS = ("seed", "certificate", "time_limit", "repair_effort", "mixer")


def assess(
    indicators: Indicators | Formulation,
    shots: Any,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Decode and repair shots, and set them beside the proven optimum and a random control.

    Args:
        indicators: The `Y`, or the formulation, that the circuit was written in.
        shots: Rows of bits, as from `qml.sample`; or counts with string keys, as from
            `qml.counts`. Wire 0 is the leftmost bit, so reverse the keys that Qiskit gives.
        progress: Is called as `progress(stage, done, total)`.
        **options: Those of `solve` that follow the circuit: `seed`, `certificate`, `time_limit`,
            those of the checks and the event, and `repair_effort`, which at 0 only mends each shot.
            The control gets the same effort. With `mixer="valid"` it is drawn from valid strings.

    Returns:
        The Result of the best shot, with the rates before and after repair.

    Example:
        >>> Y = pace.indicators(pace.Problem(pace.load_grid("case9")))
        >>> result = pace.assess(Y, {"110000": 30, "010101": 70}, repair_effort=0, seed=1)
        >>> result.status, result.raw_optimal_rate
        ('optimal', 0.3)
    """
    y = indicators.indicators if isinstance(indicators, Formulation) else indicators
    if not isinstance(y, Indicators):
        raise InputError(
            f"assess needs the indicators or the formulation that the shots are of, and got a "
            f"{type(y).__name__}. Make them with indicators(problem)."
        )
    for name in options.keys() & OPTIONS.keys() - set(_BEFORE_THE_CHECKS):
        if OPTIONS[name].topic not in ("islands", "dynamics"):
            raise InputError(f"{name} is an option of solve that assess has no use for.")
    samples = read_shots(shots, y.qubits)
    known = {
        "formulation": f"{y.encoding}-{'slack' if y.spare_bits else 'lagrangian'}",
        "mixer": getattr(indicators, "mixer", "x"),
        "shots": max(round(samples.counts.sum()), len(samples.counts)),
    }
    journal = Journal(progress)
    task = prepare(y.problem, resolve_settings(known | options), journal)
    simulation = {"method": "given", "exact": False}
    return judge(task, y, samples, certify(task, journal), journal, simulation=simulation)


def judge(
    task: Task,
    y: Indicators,
    samples: Samples,
    certificate: Certificate,
    journal: Journal,
    **fields: Any,
) -> Result:
    """Repair the samples and the control alike, and conclude."""
    settings, optimum = task.settings, certificate.optimum_mw
    with journal.stage("repair"):
        outcome = rank(y, samples, optimum, settings.repair_effort)
    with journal.stage("control"):
        uniform = uniform_samples(y, settings.mixer, settings.shots, settings.seed)
        control = rank(y, uniform, optimum, settings.repair_effort)
    fields |= vars(outcome.rates) | {"control": control.rates, "qubits": y.qubits}
    return conclude(task, outcome.splits, certificate, journal, **fields)


def read_shots(shots: Any, qubits: int) -> Samples:
    """Rows of bits, strings of them, or counts, checked."""
    rows: Any
    counts: Any
    if isinstance(shots, Samples):
        rows, counts = shots.bits, shots.counts
    elif isinstance(shots, Mapping):
        rows, counts = [_bits(key, qubits) for key in shots], list(shots.values())
    else:
        is_text = isinstance(shots, list | tuple) and any(isinstance(row, str) for row in shots)
        rows, counts = [_bits(row, qubits) for row in shots] if is_text else shots, None
    if hasattr(rows, "shape") and np.ndim(rows) == qubits == 1:
        rows = np.reshape(rows, (-1, 1))  # some plugins drop the axis of a lone wire
    if isinstance(rows, list | tuple) and not rows:
        raise InputError("There are no shots to assess.")
    rows = np.reshape(bit_rows(rows, qubits, "shots"), (-1, qubits)).astype(np.uint8)
    weights = np.ones(len(rows)) if counts is None else real_array(counts, "counts")
    if (weights < 0).any() or not weights.sum():
        raise InputError("There must be at least one shot, and no count may be negative.")
    bits, which = np.unique(rows[weights > 0], axis=0, return_inverse=True)
    return Samples(bits, np.bincount(which, weights[weights > 0]))


def _bits(text: Any, qubits: int) -> list[int]:
    if not isinstance(text, str) or set(text) - {"0", "1"}:
        raise InputError(f"A shot must be a string of zeros and ones, but one is {text!r:.60}.")
    if len(text) != qubits:
        raise InputError(
            f"The shot {text!r:.60} has {len(text)} bits, and these indicators have {qubits}. "
            f"Measure wires=range({qubits})."
        )
    return list(map(int, text))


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
