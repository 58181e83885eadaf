"""The back end for `ibm:fake_*`, which simulates a chip's recorded calibration on this machine."""

import time
import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.random import Generator
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import fake_provider

from pace_pl.devices.backends.gate_level import GateBackend, Measured, next_seed
from pace_pl.devices.circuits import GateCircuit, Order, components
from pace_pl.devices.estimate import Resources
from pace_pl.devices.ibm.calibration import Calibration
from pace_pl.devices.ibm.compiler import COMPILER_OPTIONS, IbmCompiler, Template
from pace_pl.devices.ibm.trajectories import Trajectories, UnsuitableError
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.names import DeviceString, unknown_device
from pace_pl.errors import CapacityError, InputError, PaceWarning
from pace_pl.simulator.samples import Samples

_METHODS = ("auto", "aer", "pauli")
# The widest connected set of qubits in use for each of Aer's methods.
_DENSITY_QUBITS, _STATE_QUBITS = 9, 18
_MAX_BOND = 16
_NOTE = "A calibrated noise model: a stand-in for hardware, without crosstalk, idling or drift."


class NoiseModelBackend(GateBackend):
    def __init__(
        self, string: DeviceString, seed: int | None, chip: BackendV2 | None = None
    ) -> None:
        string.allow_only((*COMPILER_OPTIONS, "method", "max_seconds"))
        super().__init__(string, seed)
        self._method = string.options.get("method", "auto")
        if self._method not in _METHODS:
            raise InputError(f"method must be one of {', '.join(_METHODS)}, not {self._method!r}.")
        self._max_seconds = string.number("max_seconds", least=1) or 1800.0
        chip = chip or _snapshot(string.name)
        self.max_qubits = chip.num_qubits
        self._compiler = IbmCompiler(chip, string)
        self._calibration = Calibration(chip)
        self._plans: dict[Hashable, Trajectories | None] = {}
        self._used: set[str] = set()

    def _describe(self) -> dict[str, Any]:
        engines = sorted(self._used)
        return {"method": "noise model", "exact": False, "engines": engines, "note": _NOTE}

    def _resources(self, circuit: GateCircuit) -> Resources:
        return self._compiler.resources(circuit)

    def _preflight(self, circuits: Sequence[GateCircuit], shots: int) -> list[str]:
        for circuit in circuits:
            if trajectories := self._plan(circuit):
                trajectories.methods(shots, self._max_seconds)
        return [_NOTE]

    def _measure(
        self, orders: Sequence[Order], ledger: Ledger | None, rng: Generator
    ) -> list[Measured]:
        results = []
        for circuit, shots in ((c, order.shots) for order in orders for c in order.circuits):
            template, trajectories = self._compiler.template(circuit), self._plan(circuit)
            start = time.perf_counter()
            if trajectories is None:
                bits = self._by_aer(template, circuit, shots, rng)
            else:
                methods = trajectories.methods(shots, self._max_seconds)
                self._used |= {f"Pauli trajectories, {method.name}" for method in methods}
                bits = trajectories.sample(circuit, self._calibration, methods, shots, rng)
            flips = np.array([self._calibration.readout_flips(q) for q in template.readout])
            bits ^= rng.random(bits.shape) < np.where(bits, flips[:, 1], flips[:, 0])
            results.append(Measured(Samples.from_shots(bits), template.readout))
            self.device_seconds += time.perf_counter() - start
        return results

    def _plan(self, circuit: GateCircuit) -> Trajectories | None:
        if circuit.structure not in self._plans:
            self._plans[circuit.structure] = self._choose_engine(circuit)
        return self._plans[circuit.structure]

    def _choose_engine(self, circuit: GateCircuit) -> Trajectories | None:
        """Return Pauli trajectories if they apply and are needed, or else None to use Aer."""
        template = self._compiler.template(circuit)
        widest = max(map(len, _parts(template)))
        if self._method == "pauli" or (self._method == "auto" and widest > _DENSITY_QUBITS):
            with suppress(UnsuitableError):
                return Trajectories(circuit, template)
        if widest > _STATE_QUBITS:
            warnings.warn(
                f"Noise on these {widest} connected qubits is simulated by a matrix product state "
                f"of bond {_MAX_BOND}, which is approximate and can take over a second a shot. "
                "Use --mixer x, with method=auto, to avoid it.",
                PaceWarning,
                stacklevel=2,
            )
        return None

    def _by_aer(
        self, template: Template, circuit: GateCircuit, shots: int, rng: Generator
    ) -> np.ndarray:
        """Return bits before readout error, simulating each connected set of qubits apart."""
        operations = Template(template.bind(circuit)).operations
        read: dict[int, np.ndarray] = {}
        for part in _parts(template):
            own = [(operation, on) for operation, on in operations if on[0] in part]
            read |= dict(zip(part, self._simulate(own, part, shots, rng).T, strict=True))
        return np.column_stack([read[qubit] for qubit in template.readout])

    def _simulate(
        self,
        operations: list[tuple[Instruction, tuple[int, ...]]],
        part: list[int],
        shots: int,
        rng: Generator,
    ) -> np.ndarray:
        small, noise = QuantumCircuit(len(part)), NoiseModel()
        for operation, on in operations:
            small.append(operation, [part.index(qubit) for qubit in on])
        small.measure_all()
        method = _aer_method(len(part))
        # When Aer simulates each shot, relaxation is many times slower than its Pauli twirl.
        twirled = method != "density_matrix" and self._method != "aer"
        error_of = self._calibration.twirled_error if twirled else self._calibration.gate_error
        for name, on in dict.fromkeys((operation.name, on) for operation, on in operations):
            if (error := error_of(name, on)) is not None:
                noise.add_quantum_error(error, name, [part.index(qubit) for qubit in on])
        self._used.add(f"Aer {method}" + ", Pauli noise" * twirled)
        simulator = AerSimulator(
            method=method, noise_model=noise, matrix_product_state_max_bond_dimension=_MAX_BOND
        )
        result = simulator.run(small, shots=shots, seed_simulator=next_seed(rng)).result()
        if not result.success:
            raise CapacityError(f"Aer could not simulate {len(part)} qubits: {result.status}")
        samples = Samples.from_counts(result.get_counts())  # qubit 0 is on the right
        return rng.permutation(np.repeat(samples.bits[:, ::-1], samples.counts, axis=0))


def _snapshot(name: str) -> BackendV2:
    for kind in vars(fake_provider).values():
        if f"ibm:{getattr(kind, 'backend_name', '')}" == name and kind.props_filename:
            return kind()
    raise unknown_device(name)


def _parts(template: Template) -> list[list[int]]:
    return components(template.readout, (on for _, on in template.operations))


def _aer_method(qubits: int) -> str:
    if qubits <= _DENSITY_QUBITS + 1:
        return "density_matrix"
    return "statevector" if qubits <= _STATE_QUBITS else "matrix_product_state"
