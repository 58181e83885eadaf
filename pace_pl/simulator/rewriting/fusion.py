"""Fuse all the gates on a qubit between two couplings into at most one mixer."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pennylane.typing import TensorLike

from pace_pl.simulator.accumulation import accumulate
from pace_pl.simulator.circuit import Site
from pace_pl.simulator.reduction import Circuit, Layering
from pace_pl.simulator.rewriting.euler import RotationRuns
from pace_pl.simulator.rewriting.rotations import euler_angles
from pace_pl.tracing import is_traced

HADAMARD = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
_QUARTER_TURN = math.pi / 2
_ROUNDING = 1e-14


class Share(NamedTuple):
    """Stand for `scale` times one of the gates' numbers. Number 0 is the constant 1."""

    number: int
    scale: float


class _Turn(NamedTuple):
    axis: str
    shares: list[Share]


class _PhaseOrMixer(NamedTuple):
    where: tuple[int, ...] | Site  # the qubits of a phase, or the site of a mixer
    share: Share | None  # None for an Euler angle


class Fusion:
    """Collect gates on numbered qubits. How they are fused never depends on an angle."""

    def __init__(self, qubits: int) -> None:
        self._values: list[TensorLike] = [1.0]
        self._traced = [False]  # for each number
        self._waiting: list[list[_Turn | np.ndarray]] = [[] for _ in range(qubits)]
        self._steps: list[_PhaseOrMixer] = []
        self._runs: list[list[_Turn]] = []
        self._prepared: set[int] = set()  # qubits that need a mixer before their first coupling
        self._coupled: set[int] = set()
        self.sites: dict[int, Site] = {}  # of the qubits that have left |0⟩

    def hold(self, value: TensorLike, size: int = 1) -> range:
        """Keep a scalar or a vector, and return the places of its numbers."""
        self._values.append(value)
        self._traced += [is_traced(value)] * size
        return range(len(self._traced) - size, len(self._traced))

    def is_untouched(self, qubit: int) -> bool:
        return qubit not in self.sites and not self._waiting[qubit]

    def start(self, site: Site) -> None:
        self.sites |= dict.fromkeys(site.qubits, site)

    def turn(self, qubit: int, axis: str, share: Share) -> None:
        self._waiting[qubit].append(_Turn(axis, [share]))

    def matrix(self, qubit: int, matrix: np.ndarray) -> None:
        waiting = self._waiting[qubit]
        if waiting and isinstance(last := waiting[-1], np.ndarray):
            waiting[-1] = matrix @ last
        else:
            waiting.append(matrix)

    def phase(self, qubits: tuple[int, ...], share: Share) -> None:
        if len(qubits) == 1:
            return self.turn(qubits[0], "Z", share)
        for qubit in qubits:
            if self._close(qubit) and qubit not in self._coupled:
                self._prepared.add(qubit)
        self._coupled.update(qubits)
        return self._steps.append(_PhaseOrMixer(qubits, share))

    def mix(self, site: Site, share: Share) -> None:
        for qubit in site.qubits:
            self._close(qubit)
        self._steps.append(_PhaseOrMixer(site, share))

    def _close(self, qubit: int) -> bool:
        """Turn a qubit's waiting gates into steps, and return whether one of them is a mixer."""
        waiting, site = self._waiting[qubit], Site((qubit,))
        if qubit not in self.sites:
            self.start(site)
            waiting = _from_plus(waiting)
        if not waiting:
            return False
        self._waiting[qubit] = []
        turns = _merged(waiting)
        before = turns.pop(0).shares if turns and turns[0].axis == "Z" else []
        after = turns.pop().shares if turns and turns[-1].axis == "Z" else []
        middle = [_PhaseOrMixer(site, share) for turn in turns for share in turn.shares]
        if len(turns) > 1:
            self._runs.append(turns)
            middle = [
                _PhaseOrMixer((qubit,), None),
                _PhaseOrMixer(site, None),
                _PhaseOrMixer((qubit,), None),
            ]
        elif turns and turns[0].axis == "Y":
            before, after = [*before, Share(0, -_QUARTER_TURN)], [Share(0, _QUARTER_TURN), *after]
        self._steps += [_PhaseOrMixer((qubit,), share) for share in before] + middle
        self._steps += [_PhaseOrMixer((qubit,), share) for share in after]
        return bool(turns)

    def finish(self, names: Sequence[int]) -> tuple[Circuit, RotationRuns | None, TensorLike]:
        """Return the circuit, in which qubit q is `names[q]`, with its runs and its angles."""
        for qubit in range(len(names)):
            self._close(qubit)
        circuit, slots, size = self._layered(names)
        uses = [(*s.share, slot) for s, slot in zip(self._steps, slots, strict=True) if s.share]
        turns = [turn for run in self._runs for turn in run]
        uses += [(*share, size + at) for at, turn in enumerate(turns) for share in turn.shares]
        numbers, scales, targets = np.array(uses).reshape(-1, 3).T
        angles = accumulate(
            self._values, targets.astype(int), size + len(turns), numbers.astype(int), scales
        )
        if not turns:
            return circuit, None, angles
        runs = RotationRuns(
            axes=np.array(["XYZ".index(turn.axis) for turn in turns]),
            starts=np.cumsum([0, *map(len, self._runs)]),
            slots=slots[[step.share is None for step in self._steps]].reshape(-1, 3),
            moving=np.array([self._moves(run) for run in self._runs]),
        )
        return circuit, runs, angles

    def _moves(self, run: list[_Turn]) -> bool:
        return any(self._traced[share.number] for turn in run for share in turn.shares)

    def _layered(self, names: Sequence[int]) -> tuple[Circuit, np.ndarray, int]:
        def renamed(site: Site) -> Site:
            return Site(tuple(sorted(names[q] for q in site.qubits)), site.allows_empty)

        # If some qubits must be prepared, all wait for them, so the first layer has no coupling.
        layering = Layering(len(names), first_coupling=int(bool(self._prepared)))
        sites = {site: renamed(site) for site in self.sites.values()}
        for site in sites.values():
            layering.start(site)
        for where, _ in self._steps:
            if isinstance(where, Site):
                layering.mix([sites[where]])
            else:
                layering.phases([tuple(names[q] for q in where)])
        return layering.finish()


def _from_plus(gates: list[_Turn | np.ndarray]) -> list[_Turn | np.ndarray]:
    """Return gates that do to |+⟩, where the kernels start, what these do to |0⟩."""
    while gates and isinstance(gates[0], _Turn) and gates[0].axis == "Z":
        gates = gates[1:]
    if gates and isinstance(gates[0], np.ndarray):
        return [gates[0] @ HADAMARD, *gates[1:]]
    if gates and isinstance(gates[0], _Turn) and gates[0].axis == "Y":
        return [_fixed("Y", -_QUARTER_TURN), *gates]
    return [_fixed("Z", _QUARTER_TURN), _fixed("X", _QUARTER_TURN), *gates]


def _fixed(axis: str, angle: float) -> _Turn:
    return _Turn(axis, [Share(0, angle)])


def _merged(gates: list[_Turn | np.ndarray]) -> list[_Turn]:
    """Return the gates as rotations, merging neighbours that share an axis."""
    turns: list[_Turn] = []
    for gate in gates:
        for turn in [gate] if isinstance(gate, _Turn) else _as_turns(gate):
            if turns and turns[-1].axis == turn.axis:
                turns[-1].shares.extend(turn.shares)
            else:
                turns.append(turn)
    return turns


def _as_turns(matrix: np.ndarray) -> list[_Turn]:
    angles = zip("ZXZ", euler_angles(matrix), strict=False)
    return [_fixed(axis, angle) for axis, angle in angles if not abs(angle) < _ROUNDING]
