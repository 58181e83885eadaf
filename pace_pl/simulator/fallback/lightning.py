"""Answer the kernels' queries with lightning.qubit.

Every gradient here is that of one diagonal observable. The adjoint method gives it in memory that
does not grow with depth. So `jit`, `vmap` and higher derivatives work as on the kernels.
"""

import copy
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike
from scipy import sparse

from pace_pl.kernels import kernel
from pace_pl.simulator.accumulation import accumulate
from pace_pl.simulator.fallback import estimate
from pace_pl.simulator.plan import ComponentPlan, Plan
from pace_pl.simulator.planner import Options
from pace_pl.simulator.queries import (
    CircuitQuery,
    Expectations,
    Likelihoods,
    PointByPoint,
    Probabilities,
    Sampling,
    Word,
    check_angles,
    check_shots,
    counted_rows,
)
from pace_pl.simulator.rewriting.gates import FIXED, without_layers
from pace_pl.simulator.rewriting.native import constant_matrix
from pace_pl.simulator.rewriting.rotations import ROTATIONS, generator
from pace_pl.simulator.routes import SimulatorRoute
from pace_pl.simulator.unsupported import cannot_run
from pace_pl.tracing import is_traced

NAME = "lightning.qubit"
_WIDEST_MATRIX = 8
_SECONDS_PER_GATE = 6e-5
_SECONDS_PER_AMPLITUDE = 1.5e-9  # for each gate
_GRADIENT_SWEEPS = 6
_BYTES = 72  # for each amplitude
_GRADIENT_BYTES = 224  # a diagonal observable is copied several times on its way into lightning


class LightningCircuit:
    """Hold gates on numbered qubits without their angles, so that no traced value is kept."""

    def __init__(self, gates: list[Operator], turning: list[int], moving: list[bool]) -> None:
        self.gates, self._turning, self._moving = gates, turning, np.array(moving, bool)
        # PennyLane counts all parameters, and a matrix is one.
        self._trainable = np.cumsum([0, *(len(g.data) for g in gates)])[turning][self._moving]
        self.touched = {q for gate in gates for q in gate.wires}

    def probabilities(self, angles: np.ndarray, qubits: Word, asked: Word) -> np.ndarray:
        return qml.device(NAME, wires=qubits).execute(self._tape(angles, qml.probs(wires=asked)))

    def gradient(self, angles: np.ndarray, qubits: Word, observable: Operator) -> np.ndarray:
        gradient = np.zeros_like(angles)
        if self._moving.any():
            tape = self._tape(angles, qml.expval(observable))
            gradient[self._moving] = qml.device(NAME, wires=qubits).compute_derivatives(tape)
        return gradient

    def _tape(self, angles: np.ndarray, measurement: MeasurementProcess) -> QuantumScript:
        gates = list(self.gates)
        for at, angle in zip(self._turning, angles.tolist(), strict=True):
            gates[at] = copy.copy(gates[at])
            gates[at].data = (angle,)
        return qml.tape.QuantumScript(gates, [measurement], None, self._trainable.tolist())


class LightningRoute(SimulatorRoute):
    """Send queries to lightning.qubit. `reason` is what the kernels could not do."""

    longest_word = math.inf

    def __init__(
        self, gates: Sequence[Operator], wires: Sequence[Hashable], options: Options, reason: str
    ) -> None:
        self.options, self.reason, self.width = options, reason, len(wires)
        qubit = {wire: q for q, wire in enumerate(wires)}
        blanks: list[Operator] = []
        values: dict[int, TensorLike] = {}
        with qml.QueuingManager.stop_recording():
            for gate in (part for whole in without_layers(gates) for part in _parts(whole)):
                qubits = [qubit[wire] for wire in gate.wires]
                if gate.name in ROTATIONS:
                    values[len(blanks)] = gate.data[0]
                    blanks.append(type(gate)(0.0, wires=qubits))
                else:
                    blanks.append(_constant(gate, qubits, first=not blanks))
        self.program = LightningCircuit(blanks, list(values), list(map(is_traced, values.values())))
        self.angles = accumulate(list(values.values()), np.arange(len(values)), len(values))

    def query(self, kind: type[CircuitQuery], *description: Hashable) -> Any:
        return _QUERIES[kind](self, *description)


def _parts(gate: Operator) -> list[Operator]:
    """Drop a global phase, and decompose PauliRot, which lightning cannot differentiate."""
    if gate.name != "PauliRot":
        return [] if gate.name == "GlobalPhase" else [gate]
    ((letters, _),) = generator(gate)

    def turns(sign: int) -> list[Operator]:
        kinds = {"X": (qml.RY, -sign * math.pi / 2), "Y": (qml.RX, sign * math.pi / 2)}
        return [kinds[x][0](kinds[x][1], [wire]) for wire, x in letters.items() if x != "Z"]

    return [*turns(1), qml.MultiRZ(gate.data[0], list(letters)), *turns(-1)]


def _constant(gate: Operator, qubits: list[int], first: bool) -> Operator:
    if gate.name in FIXED:
        return type(gate)(wires=qubits)
    if gate.name == "MultiControlledX":
        return qml.MultiControlledX(qubits, gate.control_values)
    is_state = isinstance(gate, qml.StatePrep) and not gate.is_sparse
    if first and is_state and not is_traced(gate.data[0]):
        return qml.StatePrep(np.asarray(gate.data[0], complex), qubits)
    if (matrix := constant_matrix(gate, _WIDEST_MATRIX)) is None:
        raise cannot_run(gate)
    return qml.QubitUnitary(matrix, qubits)


class _OnLightning(estimate.FallbackQuery):
    """Simulate only the qubits that a gate touches, and those that are `asked` about."""

    def __init__(self, route: LightningRoute, task: str, asked: Iterable[int] = ()) -> None:
        self._program = program = route.program
        self._qubits = tuple(sorted(program.touched.union(asked))) or (0,)
        size = estimate.amplitudes(len(self._qubits))
        matrices = [len(gate.data[0]) for gate in program.gates if gate.name == "QubitUnitary"]
        sweeps = len(program.gates) + sum(matrices) + len(self._qubits)
        forward = ComponentPlan(
            task=task,
            qubits=len(self._qubits),
            layers=estimate.depth(program.gates),
            method=NAME,
            exact=True,
            fidelity=1.0,
            seconds=len(program.gates) * _SECONDS_PER_GATE + sweeps * _SECONDS_PER_AMPLITUDE * size,
            bytes=_BYTES * size,
            reason=route.reason,
        )
        backward = replace(
            forward, seconds=_GRADIENT_SWEEPS * forward.seconds, bytes=_GRADIENT_BYTES * size
        )
        super().__init__(forward, None if task == "sample" else backward, route.options)

    def _shares(self, angles: np.ndarray, qubits: Word) -> np.ndarray:
        return self._program.probabilities(angles, self._qubits, qubits)

    def _slopes(self, angles: np.ndarray, indices: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Return the gradient of the observable with this diagonal. Repeated indices add up."""
        shape = (2 ** len(self._qubits),) * 2
        matrix = sparse.csr_matrix((entries, (indices, indices)), shape)
        observable = qml.SparseHamiltonian(matrix, self._qubits)
        return self._program.gradient(angles, self._qubits, observable)


class _Sampling(_OnLightning):
    def __init__(self, route: LightningRoute, qubits: Word, shots: int) -> None:
        check_shots(shots, route.width, route.options)
        super().__init__(route, "sample")
        self.shape = (shots, route.width)

    @qml.QueuingManager.stop_recording()
    def draw(self, angles: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Plan]:
        check_angles(angles)
        totals = np.cumsum(self._shares(angles, self._qubits))
        outcomes = np.searchsorted(totals[:-1], totals[-1] * rng.random(self.shape[0]), "right")
        bits = np.zeros(self.shape, np.uint8)
        for place, qubit in enumerate(reversed(self._qubits)):
            bits[:, qubit] = outcomes >> place & 1
        return bits, self.plan


class _Expectations(_OnLightning, PointByPoint):
    """Use the Walsh transform. A Hamiltonian would cost lightning two states for each thread."""

    def __init__(self, route: LightningRoute, words: tuple[Word, ...]) -> None:
        super().__init__(route, "expectation", (q for word in words for q in word))
        place = {qubit: 1 << at for at, qubit in enumerate(reversed(self._qubits))}
        self.size, self._masks = len(words), [sum(place[q] for q in word) for word in words]

    @qml.QueuingManager.stop_recording()
    def _point(
        self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, Plan]:
        if not self.size:
            return np.zeros(0), self.plan
        if weights is not None and weights.any():
            entries = _walsh(np.bincount(self._masks, weights, 2 ** len(self._qubits)))
            gradient[:] = self._slopes(angles, np.arange(len(entries)), entries)
        return _walsh(np.array(self._shares(angles, self._qubits)))[self._masks], self.plan


class _Probabilities(_OnLightning, PointByPoint):
    def __init__(self, route: LightningRoute, qubits: tuple[int, ...]) -> None:
        super().__init__(route, "probabilities", qubits)
        self.size, self._asked = 2 ** len(qubits), qubits

    @qml.QueuingManager.stop_recording()
    def _point(
        self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, Plan]:
        if not self._asked:
            return np.ones(1), self.plan
        if weights is not None and weights.any():
            ordered = weights.reshape([2] * len(self._asked)).transpose(np.argsort(self._asked))
            spread = ordered.reshape([1 + (q in self._asked) for q in self._qubits])
            entries = np.broadcast_to(spread, [2] * len(self._qubits)).ravel()
            gradient[:] = self._slopes(angles, np.arange(len(entries)), entries)
        return self._shares(angles, self._asked), self.plan


class _Likelihoods(_OnLightning, PointByPoint):
    def __init__(self, route: LightningRoute, strings: int) -> None:
        super().__init__(route, "likelihood")
        self.size = strings

    @qml.QueuingManager.stop_recording()
    def _point(
        self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, Plan]:
        values, rows = np.zeros(self.size), counted_rows(bits)
        if len(rows):
            held = bits[rows][:, self._qubits]
            indices = held @ 2 ** np.arange(len(self._qubits))[::-1]
            possible = held.sum(axis=1) == bits[rows].sum(axis=1)  # the other qubits are 0
            shares = self._shares(angles, self._qubits)[indices] * possible
            with np.errstate(divide="ignore"):
                values[rows] = np.log(shares)
                if weights is not None:
                    gradient[:] = self._slopes(angles, indices, weights[rows] / shares)
        return values, self.plan


@kernel(nogil=True)
def _walsh(values: np.ndarray) -> np.ndarray:
    """Replace entry m by the sum over i of `values[i]·(-1)^popcount(i & m)`, in place."""
    step = 1
    while step < len(values):
        for first in range(0, len(values), 2 * step):
            for i in range(first, first + step):
                values[i], values[i + step] = (
                    values[i] + values[i + step],
                    values[i] - values[i + step],
                )
        step *= 2
    return values


_QUERIES: dict[type[CircuitQuery], Any] = {
    Sampling: _Sampling,
    Expectations: _Expectations,
    Probabilities: _Probabilities,
    Likelihoods: _Likelihoods,
}
