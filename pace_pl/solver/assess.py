"""`assess`: from shots, wherever they were measured, to a Result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pace_pl.algebra.arrays import bit_rows, real_array
from pace_pl.encoding.formulation import Formulation
from pace_pl.encoding.indicators import Indicators
from pace_pl.errors import InputError
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.violations import NAMES, feasible, violations
from pace_pl.settings import OPTIONS, Settings
from pace_pl.simulator.samples import Samples
from pace_pl.solver.certificate import Certificate, certify
from pace_pl.solver.conclusion import conclude
from pace_pl.solver.journal import Journal, Progress
from pace_pl.solver.records import Rates, is_optimal
from pace_pl.solver.result import Result
from pace_pl.solver.task import Task, prepare, resolve_settings

if TYPE_CHECKING:
    from pace_pl.qaoa.ansatz import QAOA

_BATCH_NUMBERS = 2**18  # shots times nodes, in one batch
_CONTROL_SHOTS = 1000  # beside probabilities, which have no number of shots
_BEFORE_THE_CHECKS = ("seed", "certificate", "time_limit", "repair_effort", "mixer")


def assess(
    indicators: Indicators | Formulation,
    shots: object,
    *,
    ansatz: "QAOA | None" = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Decode and repair shots, and set them beside the proven optimum and a random control.

    Args:
        indicators: The `Y`, or the formulation, that the circuit was written in.
        shots: Rows of bits, as from `qml.sample`; or counts with string keys, as from
            `qml.counts`. Wire 0 is the leftmost bit, so reverse the keys that Qiskit gives.
        ansatz: The circuit that gave the shots. The control is then drawn from its start, so that
            the circuit gets no credit for a valid mixer or a warm start. Without it the control is
            uniform bits, or the start of a formulation's mixer, and a note says so.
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
    total = round(samples.counts.sum())
    are_shares = not np.allclose(samples.counts, samples.counts.round(), rtol=0, atol=1e-9)
    known = {
        "formulation": f"{y.encoding}-{'slack' if y.spare_bits else 'lagrangian'}",
        "mixer": getattr(indicators, "mixer", "x"),
        "shots": max(total, len(samples.counts), _CONTROL_SHOTS * are_shares),
    }
    journal = Journal(progress)
    task = prepare(y.problem, resolve_settings(known | options), journal)
    if are_shares:
        journal.notes.append(
            "The counts are not whole numbers, so they do not say how many shots there were. The "
            f"control has {task.settings.shots:,}. Give counts to make the two equal."
        )
    control = None if ansatz is None else start_samples(ansatz, y, task.settings, journal)
    if ansatz is None and "mixer" not in options and task.settings.mixer == "x":
        _note_uniform_control(y, samples, journal)
    certificate, simulation = certify(task, journal), {"method": "given", "exact": False}
    return judge(task, y, samples, control, certificate, journal, simulation=simulation)


def judge(
    task: Task,
    y: Indicators,
    samples: Samples,
    control: Samples | None,
    certificate: Certificate,
    journal: Journal,
    **fields: Any,
) -> Result:
    """Repair the samples and the control alike, and conclude. The default control is uniform."""
    settings, optimum = task.settings, certificate.optimum_mw
    with journal.stage("repair"):
        outcome = rank(y, samples, optimum, settings.repair_effort)
    with journal.stage("control"):
        control = control or uniform_samples(y, settings.mixer, settings.shots, settings.seed)
        control_rates = rank(y, control, optimum, settings.repair_effort).rates
    fields |= vars(outcome.rates) | {"control": control_rates, "qubits": y.qubits}
    return conclude(task, outcome.splits, certificate, journal, **fields)


def read_shots(shots: object, qubits: int) -> Samples:
    """Check rows of bits, strings of bits, or counts, and return them as Samples."""
    rows: Any
    counts: Any
    if isinstance(shots, Samples):
        rows, counts = shots.bits, shots.counts
    elif isinstance(shots, Mapping):
        rows, counts = [_bits(key, qubits) for key in shots], list(shots.values())
    else:
        rows, counts = shots, None
        if isinstance(shots, list | tuple) and any(isinstance(row, str) for row in shots):
            rows = [_bits(row, qubits) for row in shots]
    if hasattr(rows, "shape") and np.ndim(rows) == qubits == 1:
        rows = np.reshape(rows, (-1, 1))  # some plugins drop the axis of a lone wire
    if isinstance(rows, list | tuple) and not rows:
        raise InputError("There are no shots to assess.")
    rows = np.reshape(bit_rows(rows, qubits, "shots"), (-1, qubits)).astype(np.uint8)
    weights = np.ones(len(rows)) if counts is None else real_array(counts, "counts")
    if (weights < 0).any() or not weights.sum():
        raise InputError("There must be at least one shot, and no count may be negative.")
    bits, which = _distinct(rows[weights > 0])
    return Samples(bits, np.bincount(which, weights[weights > 0]))


def _bits(text: object, qubits: int) -> list[int]:
    if not isinstance(text, str) or set(text) - {"0", "1"}:
        raise InputError(f"A shot must be a string of zeros and ones, but one is {text!r:.60}.")
    if len(text) != qubits:
        raise InputError(
            f"The shot {text!r:.60} has {len(text)} bits, and these indicators have {qubits}. "
            f"Measure wires=range({qubits})."
        )
    return list(map(int, text))


@dataclass(frozen=True, eq=False)
class Ranking:
    """The distinct repaired splits, least by (infeasible, cut, -share) first, and the rates."""

    splits: np.ndarray
    rates: Rates


def rank(y: Indicators, samples: Samples, optimum_mw: float | None, effort: float) -> Ranking:
    """Repair and rank the samples. The optimum serves only to count the optimal ones."""
    working = y.working
    label_type, names = np.min_scalar_type(-working.islands), np.array(working.operating.names)

    def in_batches(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        """Keep the memory near that of the shots themselves."""
        size = 1 + _BATCH_NUMBERS // working.nodes
        return np.concatenate([function(rows[at : at + size]) for at in range(0, len(rows), size)])

    def repaired(labels: np.ndarray) -> np.ndarray:
        return repair(working, labels, effort=effort).astype(label_type)

    raw = in_batches(lambda bits: y.decode(bits).astype(label_type), samples.bits)
    distinct, which = _distinct(raw)
    splits, which_split = _distinct(in_batches(repaired, distinct))
    counts = np.bincount(which_split[which], samples.counts)
    passes, raw_passes = (in_batches(partial(feasible, working), rows) for rows in (splits, raw))
    cuts, raw_cuts = (in_batches(working.cut, rows) for rows in (splits, raw))

    def share(chosen: np.ndarray, weights: np.ndarray) -> float:
        return min(float(weights[chosen].sum() / weights.sum()), 1.0)

    def optimal_share(ok: np.ndarray, cut: np.ndarray, weights: np.ndarray) -> float | None:
        return None if optimum_mw is None else share(ok & is_optimal(cut, optimum_mw), weights)

    levels, level = np.unique(cuts[passes].round(6), return_inverse=True)
    histogram = np.bincount(level, counts[passes]) / counts.sum()
    counted = in_batches(lambda bits: violations(working, y.evaluate(bits)), samples.bits)
    broken = samples.shares @ counted
    excess = in_batches(lambda bits: working.operating.excess(y.evaluate(bits)) > 0, samples.bits)
    met = {
        name: np.logical_not(excess[:, names == name].any(axis=1))
        for name in working.operating.names
    }
    rates = Rates(
        cut_mw=float(cuts[passes].min()) if passes.any() else None,
        feasible_rate=share(passes, counts),
        optimal_rate=optimal_share(passes, cuts, counts),
        raw_feasible_rate=share(raw_passes, samples.counts),
        raw_optimal_rate=optimal_share(raw_passes, raw_cuts, samples.counts),
        raw_met={name: share(meets, samples.counts) for name, meets in met.items()},
        violations=dict(zip(NAMES, broken.tolist(), strict=True)),
        cuts=tuple(zip(levels.tolist(), histogram.tolist(), strict=True)),
    )
    return Ranking(splits[np.lexsort((-counts, cuts.round(9), ~passes))], rates)


def uniform_samples(y: Indicators, mixer: str, shots: int, seed: int | None) -> Samples:
    """Draw the control: what the circuit would give with no layers at all.

    That is uniform bits, or under the valid mixer a uniform island for each node, so that the
    circuit gets no credit for its start.
    """
    rng = np.random.default_rng(None if seed is None else [seed, 1])
    bits = rng.integers(0, 2, (shots, y.qubits), dtype=np.uint8)
    if mixer == "valid":
        chosen = rng.integers(0, y.working.islands, (shots, len(y.encoded), 1))
        bits[:, : y.node_bits] = (chosen == np.arange(y.bits_per_node)).reshape(shots, -1)
    return Samples.from_shots(bits)


def start_samples(ansatz: "QAOA", y: Indicators, settings: Settings, journal: Journal) -> Samples:
    """Draw the control from the start of an ansatz."""
    import pennylane as qml

    from pace_pl.devices.factory import DEFAULT, as_device
    from pace_pl.qaoa.ansatz import QAOA

    if not isinstance(ansatz, QAOA) or ansatz.qubits != y.qubits:
        raise InputError(
            f"ansatz must be the QAOA on {y.qubits} qubits that gave the shots, such as "
            f"trained.ansatz, but is {ansatz!r:.80}."
        )
    wires = range(y.qubits)
    (start,) = ansatz.mixing_gates(np.empty((0, ansatz.layout.sites)), wires)
    with qml.QueuingManager.stop_recording():
        tape = qml.tape.QuantumScript([*start, qml.Identity(wires)])
    # Another stream than that of a device with the same seed, which may have drawn the shots.
    seed = int(np.random.default_rng([settings.seed or 0, 1]).integers(2**63))
    (drawn,) = as_device(DEFAULT, seed=seed).draw([tape], settings.shots)
    journal.notes.append("The control is drawn from the start of the given ansatz.")
    return read_shots(Samples(drawn.bits[:, : y.qubits], drawn.counts), y.qubits)


def _note_uniform_control(y: Indicators, samples: Samples, journal: Journal) -> None:
    """Say what the control is. Warn if the shots show that the circuit had another start."""
    note = (
        "The control is uniform bits, which is the start of the X mixer. If the circuit had a "
        "valid mixer or another start, this flatters it: give assess the `ansatz`."
    )
    valid_share = (y.working.islands / 2**y.bits_per_node) ** len(y.encoded)
    set_bits = samples.bits[:, y.wires].sum(axis=-1, dtype=np.uint8)
    all_valid = ((set_bits == 1) | (y.allows_empty & (set_bits == 0))).all()
    if all_valid and valid_share ** samples.counts.sum() < 1e-6:
        journal.warn(f"Every shot is valid. {note}")
    else:
        journal.notes.append(note)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows in order, and which of them each row is."""
    return np.unique(rows, axis=0, return_inverse=True)
