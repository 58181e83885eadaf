"""Noisy shots of a wide QAOA circuit, with one Pauli trajectory for each shot.

A compiled circuit consists of Clifford gates and the original's rotations. A Pauli error passes
through a Clifford gate as another Pauli, and reverses each rotation with which it anticommutes. So
a noisy shot is a clean shot of the original circuit with some angles negated and some result bits
flipped. The methods of pace.exact can draw that shot without the routing.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford

from pace_pl.devices.circuits import GateCircuit
from pace_pl.devices.ibm.calibration import Calibration
from pace_pl.devices.ibm.compiler import Template
from pace_pl.errors import InputError
from pace_pl.simulator.components import split
from pace_pl.simulator.memory import total_memory
from pace_pl.simulator.method import Limits, Method, SimulationTask
from pace_pl.simulator.planner import Options, choose
from pace_pl.simulator.reduction import reduce

# The frame bits, X's then Z's, whose parity says that an error anticommutes with a rotation.
_REVERSED_BY = {"rz": [0], "rx": [1], "rzz": [0, 1]}


class UnsuitableError(InputError):
    """The circuit is not layered QAOA, or was not compiled to Cliffords and its own rotations."""


class Trajectories:
    def __init__(self, circuit: GateCircuit, template: Template) -> None:
        self._template = template
        self._gates = len(circuit.gates)
        for operation, _ in template.operations:
            if not operation.is_parameterized():
                _symplectic(operation.name, tuple(operation.params))
            elif operation.name not in _REVERSED_BY:
                raise UnsuitableError(f"{operation.name} is not a Pauli rotation")
        # Marked angles show which gate lands in each slot of the simulator's angle vector.
        try:
            (layered, marks), (_, ones) = (
                reduce(replace(circuit, angles=angles).operations(), range(circuit.qubits))
                for angles in (np.arange(1.0, self._gates + 1), np.ones(self._gates))
            )
        except InputError as error:
            raise UnsuitableError("it has gates other than those of plain QAOA") from error
        if not np.isin(ones, (0, 1)).all():
            raise UnsuitableError("it repeats a gate within a layer")
        self._gate_in_slot = np.rint(marks).astype(int) - 1  # -1 where there is none
        self._components = split(layered)

    def methods(self, shots: int, max_seconds: float) -> list[Method]:
        """Return the simulator's method for each component, or raise CapacityError."""
        options = Options("auto", Limits(total_memory() // 2, max_seconds / shots))
        task = SimulationTask("sample", shots=1)
        return [choose(part.structure, task, options).method for part in self._components]

    def sample(
        self,
        circuit: GateCircuit,
        calibration: Calibration,
        methods: list[Method],
        shots: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Return the bits before readout error, with shape (shots, qubits)."""
        reversals, bits = self._propagate(calibration, shots, rng)
        angles = np.append(circuit.angles, 0.0)[self._gate_in_slot]
        reversed_slots = reversals[:, self._gate_in_slot]
        for part, method in zip(self._components, methods, strict=True):
            own = np.packbits(reversed_slots[:, part.slots.ravel()], axis=1)
            _, firsts, pattern = np.unique(own, axis=0, return_index=True, return_inverse=True)
            for number, first in enumerate(firsts):
                rows = np.flatnonzero(pattern == number)
                signed = part.angles(np.where(reversed_slots[first], -angles, angles))
                bits[rows[:, None], [*part.local]] ^= method.sample(signed, len(rows), rng).values
        return bits

    def _propagate(
        self, calibration: Calibration, shots: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each shot, the gates that its errors reverse and the bits that they flip."""
        width = self._template.circuit.num_qubits
        frame = np.zeros((shots, 2 * width), dtype=np.uint8, order="F")
        reversals = np.zeros((shots, self._gates + 1), dtype=np.uint8)
        for operation, on in self._template.operations:
            columns = [*on, *(width + qubit for qubit in on)]
            if operation.is_parameterized():
                parity = frame[:, columns][:, _REVERSED_BY[operation.name]].sum(axis=1) % 2
                for parameter in operation.params[0].parameters:
                    reversals[:, parameter.index] = parity
            else:
                action = _symplectic(operation.name, tuple(operation.params))
                frame[:, columns] = frame[:, columns] @ action % 2
            if (error := calibration.pauli_error(operation.name, on)) is not None:
                weights, paulis = error
                frame[:, columns] ^= paulis[rng.choice(len(weights), shots, p=weights)]
        return reversals, frame[:, list(self._template.readout)]


@cache
def _symplectic(name: str, angles: tuple[float, ...]) -> np.ndarray:
    """Return the matrix by which a Clifford gate maps a row of X bits and Z bits."""
    gate = get_standard_gate_name_mapping()[name].base_class(*map(float, angles))
    try:
        return Clifford.from_matrix(gate.to_matrix()).symplectic_matrix.astype(np.uint8)
    except QiskitError as error:
        raise UnsuitableError("its compiled form has fixed gates that are not Cliffords") from error
