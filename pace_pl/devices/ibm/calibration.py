"""The noise of a chip's gates and readout, built only for the gates that a circuit uses."""

from functools import cache

import numpy as np
from qiskit.providers import BackendV2
from qiskit.quantum_info import Chi, pauli_basis
from qiskit.transpiler import Target
from qiskit_aer.noise import QuantumError, pauli_error
from qiskit_aer.noise.device import basic_device_gate_errors


class Calibration:
    """A chip's noise as Aer models it: depolarisation and thermal relaxation after each gate."""

    def __init__(self, chip: BackendV2) -> None:
        self._target = chip.target
        self._properties = chip.properties()
        self.gate_error = cache(self._gate_error)
        self.pauli_error = cache(self._pauli_error)

    def readout_flips(self, qubit: int) -> tuple[float, float]:
        """Return P(read 1 | 0) and P(read 0 | 1)."""
        known = self._properties.qubit_property(qubit)
        average = known.get("readout_error", (0.0,))[0]
        up, down = (
            known.get(key, (average,))[0] for key in ("prob_meas1_prep0", "prob_meas0_prep1")
        )
        return up, down

    def twirled_error(self, name: str, on: tuple[int, ...]) -> QuantumError | None:
        """Return the Pauli twirl of a gate's error, or None if the gate has no error."""
        twirl = self.pauli_error(name, on)
        return twirl and pauli_error(list(zip(pauli_basis(len(on)), twirl[0], strict=True)))

    def _gate_error(self, name: str, on: tuple[int, ...]) -> QuantumError | None:
        """Return a gate's error, or None if it has none."""
        chip = self._target
        alone = Target(qubit_properties=[chip.qubit_properties[qubit] for qubit in on])
        alone.add_instruction(
            chip.operation_from_name(name), {tuple(range(len(on))): chip[name][on]}, name=name
        )
        return next((error for _, _, error in basic_device_gate_errors(target=alone)), None)

    def _pauli_error(self, name: str, on: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the Pauli twirl as arrays: each Pauli's probability, and its X then Z bits."""
        error = self.gate_error(name, on)
        if error is None:
            return None
        weights = Chi(error.to_quantumchannel()).data.diagonal().real.clip(0)
        paulis = pauli_basis(len(on))
        return weights / weights.sum(), np.hstack([paulis.x, paulis.z]).astype(np.uint8)
