"""The back end for pace.exact. It takes whole QAOA layers, so nothing is compiled."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pace_pl.devices.backends.protocol import Shots, check_shots, shots_of_each
from pace_pl.devices.circuits import from_tapes, logical_resources, width
from pace_pl.devices.estimate import Estimate, Resources
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.simulator.samples import Samples

if TYPE_CHECKING:
    from pace_pl.simulator.device import ExactDevice


class ExactBackend:
    """The back end for pace.exact, where `chip_aware` and `mitigate` change nothing."""

    remote = False

    def __init__(self, name: str, device: "ExactDevice") -> None:
        self.name = name
        self.max_qubits = len(device.wires) if device.wires else None
        self.device_seconds = 0.0
        self._device = device
        self._plan: Any = None  # the simulator's plan for the latest circuit

    @property
    def simulation(self) -> dict[str, Any]:
        return self._plan.to_dict() if self._plan else {"method": "none yet", "exact": True}

    def pennylane_device(self, wires: int) -> "ExactDevice":
        return self._device

    def compiled(self, tape: QuantumScript) -> Resources:
        return logical_resources(from_tapes([tape])[0])

    def estimate(self, tape: QuantumScript, batches: Sequence[tuple[int, int]]) -> Estimate:
        for shots in {shots for _, shots in batches}:
            self._plan = self._device.plan(self._measured(tape, shots))
        circuits = sum(count for count, _ in batches)
        total = sum(count * shots for count, shots in batches)
        return Estimate(self.name, circuits, circuits, total, False, 0.0, self.compiled(tape))

    def sample(
        self,
        tapes: Sequence[QuantumScript],
        shots: Shots,
        *,
        ledger: Ledger | None = None,
        seed: int | None = None,
    ) -> list[Samples]:
        each = shots_of_each(shots, len(tapes))
        measured = list(map(self._measured, tapes, each))
        device = self._device if seed is None else self._device.with_seed(seed)
        start = time.perf_counter()
        results = qml.execute(measured, device, diff_method=None)
        self.device_seconds += time.perf_counter() - start
        self._plan = self._device.last_plan
        return [
            Samples.from_shots(rows.reshape(n, -1)) for rows, n in zip(results, each, strict=True)
        ]

    def _measured(self, tape: QuantumScript, shots: int) -> QuantumScript:
        check_shots(self.name, shots)
        wires, labels = range(width(tape)), self._device.wires
        measured = qml.tape.QuantumScript(tape.operations, [qml.sample(wires=wires)], int(shots))
        if labels and len(labels) >= len(wires) and not set(wires) <= set(labels):
            return qml.map_wires(measured, dict(zip(wires, labels, strict=False)))[0][0]
        return measured
