"""What all back ends that take plain gates share: checks, splitting and mitigation."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pace_pl.devices.backend import Estimate, Resources, TooWideError, check_shots
from pace_pl.devices.circuits import Circuit, from_tapes
from pace_pl.devices.strings import DeviceString
from pace_pl.simulator.samples import Samples

if TYPE_CHECKING:
    from pace_pl.devices.ledger import Ledger


class Measured(NamedTuple):
    samples: Samples
    readout: tuple[int, ...]  # the device's qubit that gave each column


class GateBackend(ABC):
    """A subclass compiles and measures plain circuits, and sets its limits."""

    remote = False
    max_qubits: int | None = None
    shot_range: tuple[int, int | None] = (1, None)

    def __init__(self, string: DeviceString, seed: int | None) -> None:
        self.name = str(string)
        self.device_seconds = 0.0
        self._label = string.name
        self._rng = np.random.default_rng(seed)

    @property
    @abstractmethod
    def simulation(self) -> dict[str, Any]: ...

    @abstractmethod
    def _resources(self, circuit: Circuit) -> Resources: ...

    @abstractmethod
    def _measure(
        self, circuits: Sequence[Circuit], shots: int, ledger: "Ledger | None"
    ) -> list[Measured]: ...

    def pennylane_device(self, wires: int) -> Any:
        return None

    def compiled(self, tape: Any) -> Resources:
        (circuit,) = from_tapes([tape])
        self._check_width(circuit.qubits)
        return self._resources(circuit)

    def estimate(self, tape: Any, batches: Sequence[tuple[int, int]]) -> Estimate:
        for shots in Counter(shots for _, shots in batches):
            check_shots(self._label, shots, *self.shot_range)
        circuits = sum(count for count, _ in batches)
        total = sum(count * shots for count, shots in batches)
        return Estimate(self.name, circuits, circuits, total, False, 0.0, self.compiled(tape))

    def sample(
        self, tapes: Sequence[Any], shots: int, *, ledger: "Ledger | None" = None
    ) -> list[Samples]:
        check_shots(self._label, shots, *self.shot_range)
        circuits = from_tapes(tapes)
        for circuit in circuits:
            self._check_width(circuit.qubits)
        return [result.samples for result in self._measure(circuits, int(shots), ledger)]

    def _check_width(self, qubits: int) -> None:
        if self.max_qubits is not None and qubits > self.max_qubits:
            message = (
                f"The circuit needs {qubits} qubits, and {self._label} takes {self.max_qubits}."
            )
            raise TooWideError(message, qubits, self.max_qubits)

    def _next_seed(self) -> int:
        return int(self._rng.integers(1, 2**31))  # Qiskit reads 0 as no seed
