"""pace.exact as a back end. It takes whole layers, so nothing is compiled."""

import time
from collections.abc import Sequence
from typing import Any

import pennylane as qml

from pace_pl.devices.backends.protocol import Shots, check_shots, shots_of_each
from pace_pl.devices.circuits import from_tapes, logical_resources, width
from pace_pl.devices.estimate import Estimate, Resources
from pace_pl.simulator.samples import Samples


class ExactBackend:
    """It has no chip and no readout error, so `chip_aware` and `mitigate` change nothing."""

    remote = False

    def __init__(self, name: str, device: Any) -> None:
        self.name = name
        self.max_qubits = len(device.wires) if device.wires else None
        self.device_seconds = 0.0
        self._device = device
        self._plan: Any = None

    @property
    def simulation(self) -> dict[str, Any]:
        return self._plan.to_dict() if self._plan else {"method": "none yet", "exact": True}

    def pennylane_device(self, wires: int) -> Any:
        return self._device

    def compiled(self, tape: Any) -> Resources:
        return logical_resources(from_tapes([tape])[0])

    def estimate(self, tape: Any, batches: Sequence[tuple[int, int]]) -> Estimate:
        for shots in {shots for _, shots in batches}:
            self._plan = self._device.plan(self._measured(tape, shots))
        circuits = sum(count for count, _ in batches)
        total = sum(count * shots for count, shots in batches)
        return Estimate(self.name, circuits, circuits, total, False, 0.0, self.compiled(tape))

    def sample(
        self, tapes: Sequence[Any], shots: Shots, *, ledger: Any = None, seed: int | None = None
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

    def _measured(self, tape: Any, shots: int) -> Any:
        check_shots(self.name, shots)
        wires, labels = range(width(tape)), self._device.wires
        measured = qml.tape.QuantumScript(tape.operations, [qml.sample(wires=wires)], int(shots))
        if labels and len(labels) >= len(wires) and not set(wires) <= set(labels):
            return qml.map_wires(measured, dict(zip(wires, labels, strict=False)))[0][0]
        return measured
