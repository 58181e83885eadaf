"""A planned circuit: what will be trained, and where it will be sampled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pace_pl.devices.backends.protocol import Backend
from pace_pl.devices.device import PaceDevice
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.shot_gradients import SHOT_ESTIMATORS
from pace_pl.settings import Settings
from pace_pl.solver.objective import Objective
from pace_pl.solver.records import Training


@dataclass(frozen=True, eq=False)
class Circuit:
    """What is trained on `simulator` and sampled on `device`. A grid's has a formulation."""

    objective: Objective
    settings: Settings
    device: PaceDevice
    simulator: Any
    formulation: Any = None
    mps_layers: int = 0  # the greatest depth to train on a matrix product state

    @property
    def backend(self) -> Backend:
        return self.device.backend

    @property
    def ansatz(self) -> QAOA:
        return self.objective.loss.ansatz

    @property
    def total_steps(self) -> int:
        """The most evaluations of the objective that training can make."""
        settings = self.settings
        depths = self.ansatz.layers if settings.grow else 1
        return (settings.steps or 0) * ((settings.starts or 1) + depths + settings.rounds - 2)

    @property
    def batches(self) -> list[tuple[int, int]]:
        """At most these (circuits, shots) go to the device, the final sampling included."""
        shots, on_device = self.settings.shots, SHOT_ESTIMATORS.get(self.settings.train)
        if on_device is None:
            return [(1, shots)]
        step = on_device.circuits_per_step(self.ansatz, self.objective.loss.cost)
        return [(step, shots)] * self.total_steps + [(1, shots)]

    def tape(self, training: Training) -> Any:
        """The trained circuit, with no measurement."""
        ansatz = self.ansatz.with_layers(len(training.angles[0]))
        ansatz = ansatz.with_fields(training.fields) if training.fields else ansatz
        return ansatz.tape(ansatz.gates(np.array(training.angles)))
