"""The PennyLane device that runs any QNode on any back end."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.devices.preprocess import validate_device_wires
from pennylane.math import Interface
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pace_pl.devices.backends.exact import ExactBackend
from pace_pl.devices.backends.protocol import Backend, Shots, shots_of_each
from pace_pl.devices.backends.remote import RemoteBackend
from pace_pl.devices.circuits import reveal_batches
from pace_pl.devices.estimate import Usage
from pace_pl.devices.jobs.billing import BillingSession
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.measurements import MeasurementPlan, TapeResult
from pace_pl.errors import InputError, TooWideError
from pace_pl.simulator.autodiff import is_staging
from pace_pl.simulator.samples import Samples
from pace_pl.simulator.shifts import FRESH_SHIFTS, from_variances

_OWN_GRADIENTS = ("best", "backprop", "adjoint", "device")
_READ_FROM_SHOTS = qml.measurements.SampleMeasurement
_ONLY_FROM_SHOTS = (qml.measurements.SampleMP, qml.measurements.CountsMP)
_UNBATCHED = qml.CompilePipeline(reveal_batches, qml.transforms.broadcast_expand)


def _expand(
    tape: QuantumScript, *arguments: Any, **options: Any
) -> tuple[list[QuantumScript], Callable[[Sequence[TapeResult]], TapeResult]]:
    """Split a broadcast tape first, because the shift rule cannot take a broadcast angle."""
    points, stack = _UNBATCHED([tape])
    parts = [FRESH_SHIFTS.expand_transform(point, *arguments, **options) for point in points]

    def collect(results: Sequence[TapeResult]) -> TapeResult:
        found = iter(results)
        return stack([gather([next(found) for _ in tapes]) for tapes, gather in parts])[0]

    return [each for tapes, _ in parts for each in tapes], collect


_PARAMETER_SHIFT = qml.transform(
    FRESH_SHIFTS.tape_transform, expand_transform=_expand, final_transform=True
)


@simulator_tracking
@single_tape_support
class PaceDevice(qml.devices.Device):
    """The PennyLane device that `pace.device` returns.

    With shots, a batch of circuits is checked, compiled and sampled as one. Without shots, a
    simulator computes the exact result and its own gradient.

    Attributes:
        name: the device string, with a name such as `ibm:least_busy` resolved.
        usage: the `shots`, `jobs` and `usd` used so far.
    """

    def __init__(
        self,
        backend: Backend,
        billing: BillingSession | None = None,
        *,
        wires: int | Iterable[Hashable] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(wires=wires)
        self.backend, self.billing = backend, billing
        self._counted, self._circuits = Usage(), 0
        self._drawn_before = self._drawn()
        if backend.remote:  # a replay must make the random choices that the first run made
            seed = seed or 0
        self.rng = np.random.default_rng(None if seed is None else [seed, 1])

    @property
    def name(self) -> str:
        """The device string, with a name such as `ibm:least_busy` resolved."""
        return self.backend.name

    @property
    def usage(self) -> Usage:
        """The shots, jobs and dollars used. With a run's name, its earlier jobs count too."""
        if self.billing is not None:
            return self.billing.usage
        usage = replace(self._counted, seconds=self.backend.device_seconds)
        if not isinstance(self.backend, ExactBackend):
            return usage
        # A compiled loss draws on pace.exact itself, so only the simulator has the whole count.
        shots, circuits = np.subtract(self._drawn(), self._drawn_before).tolist()
        return replace(usage, shots=shots, jobs=usage.jobs + max(circuits - self._circuits, 0))

    @property
    def simulation(self) -> dict[str, Any]:
        """A description of how the samples are made, with at least `method` and `exact`."""
        return self.backend.simulation

    def attach(self, ledger: Ledger) -> None:
        """Use the account and region where the ledger's jobs are, or record them in a new one."""
        if isinstance(self.backend, RemoteBackend):
            self.backend.attach(ledger)

    def draw(
        self,
        tapes: Sequence[QuantumScript],
        shots: Shots,
        ledger: Ledger | None = None,
        seed: int | None = None,
    ) -> list[Samples]:
        """Measure wires 0 … n - 1 of each tape, in one batch.

        A solve or a study that has its own billing session passes its own `ledger`.

        With a `seed`, a simulator's samples depend only on the seed and the tapes, and the
        device's own random stream does not move. A remote device and `braket:local` ignore it.
        """
        check_seed(seed)
        if not tapes:
            return []
        with self.billing.batch() if self.billing else nullcontext(ledger) as book:
            samples = self.backend.sample(tapes, shots, ledger=book, seed=seed)
        self._count(sum(shots_of_each(shots, len(tapes))), len(tapes))
        return samples

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        """Only an exact result has its own gradient. Results from shots use parameter shift."""
        exact = circuit is not None and not circuit.shots
        return exact and getattr(execution_config, "gradient_method", "best") in _OWN_GRADIENTS

    supports_vjp = supports_derivatives

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        """Ask for "backprop" where we differentiate, so PennyLane passes traced values through."""
        config = config or qml.devices.ExecutionConfig()
        if circuit is not None:
            self._simulator_for(circuit)  # so that under `jit` a refusal comes while tracing
        if self.supports_derivatives(config, circuit):
            return replace(config, gradient_method="backprop", use_device_gradient=True)
        if config.gradient_method is qml.gradients.param_shift:
            if config.interface is Interface.NUMPY and is_staging():
                # Otherwise a circuit with fixed angles would be sampled only once, during tracing.
                config = replace(config, interface=Interface.JAX_JIT)
            return replace(config, gradient_method=_PARAMETER_SHIFT)
        return config

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        return _UNBATCHED + validate_device_wires(wires=self.wires, name=self.name)

    def execute(
        self, circuits: Sequence[QuantumScript], execution_config: ExecutionConfig | None = None
    ) -> tuple[TapeResult, ...]:
        plain = [from_variances(tape) for tape in circuits]
        config = execution_config or qml.devices.ExecutionConfig()
        results = self._results([tape for tape, _ in plain], config)
        return tuple(collect(result) for (_, collect), result in zip(plain, results, strict=True))

    def _results(
        self, circuits: Sequence[QuantumScript], config: ExecutionConfig
    ) -> tuple[TapeResult, ...]:
        simulators = [self._simulator_for(tape) for tape in circuits]
        plans = {
            index: MeasurementPlan(*self._numbered(_deferred(tape)))
            for index, tape in enumerate(circuits)
            if simulators[index] is None
        }
        tapes = [tape for plan in plans.values() for tape in plan.tapes]
        shots = [circuits[i].shots.total_shots for i in plans for _ in plans[i].tapes]
        samples = iter(self.draw(tapes, shots))
        return tuple(
            plans[index].results([next(samples) for _ in plans[index].tapes], self.rng)
            if index in plans
            else self._simulate(tape, simulators[index], config)
            for index, tape in enumerate(circuits)
        )

    def _simulator_for(self, tape: QuantumScript) -> Device | None:
        """Return the simulator that must take the whole tape, or None if sampling is enough."""
        if self.wires and (unknown := [wire for wire in tape.wires if wire not in self.wires]):
            raise InputError(
                f"The circuit uses wires {unknown}, which the device lacks. Add them to its "
                "wires, or leave wires unset."
            )
        if not (tape.wires or self.wires):
            raise InputError("The circuit has no wires. Name them in its measurement.")
        odd = [m for m in tape.measurements if not isinstance(m, _READ_FROM_SHOTS)]
        odd += [op for op in tape.operations if _needs_simulator(op)]
        if tape.shots and not odd:
            return None
        width = len(self._order(tape))
        if not tape.shots and any(isinstance(m, _ONLY_FROM_SHOTS) for m in tape.measurements):
            raise self._needs_shots()
        if (simulator := self.backend.pennylane_device(width)) is not None:
            return simulator
        if self.backend.pennylane_device(1) is not None:
            limit = self.backend.max_qubits or 0
            message = f"The circuit needs {width} qubits, and {self.name} takes {limit}."
            raise TooWideError(message, width, limit)
        if odd:
            raise InputError(
                f"{self.name} cannot run {_name_of(odd[0])}. It takes unitary gates, and gives "
                "counts, samples, probabilities, expectations and variances."
            )
        raise self._needs_shots()

    def _needs_shots(self) -> InputError:
        return InputError(
            f"{self.name} needs shots. Set them on the QNode, as in qml.qnode(device, shots=1000)."
        )

    def _simulate(
        self, tape: QuantumScript, simulator: Device, config: ExecutionConfig
    ) -> TapeResult:
        if simulator.wires and simulator.wires != self.wires:
            tape = _relabelled(tape, dict(zip(self._order(tape), simulator.wires, strict=False)))
        if tape.shots:
            self._count(tape.shots.total_shots, 1)
        method = "best" if config.gradient_method == "backprop" else None
        options = {"interface": config.interface, "max_diff": config.derivative_order}
        try:
            return qml.execute([tape], simulator, method, **(options if method else {}))[0]
        except qml.exceptions.DeviceError as error:
            raise InputError(f"{str(error).rstrip('.')}. Choose another device.") from error

    def _order(self, tape: QuantumScript) -> list[Hashable]:
        """Return the wires in the order that default.qubit gives a measurement that names none."""
        if self.wires:
            wireless = any(not measurement.wires for measurement in tape.measurements)
            known = [wire for wire in self.wires if wireless or wire in tape.wires]
            return known + [wire for wire in tape.wires if wire not in self.wires]
        numbered = set(tape.wires) == set(range(len(tape.wires)))
        return sorted(tape.wires) if numbered else list(tape.wires)

    def _numbered(self, tape: QuantumScript) -> tuple[QuantumScript, int]:
        order = self._order(tape)
        return _relabelled(tape, {wire: at for at, wire in enumerate(order)}), len(order)

    def _drawn(self) -> tuple[int, int]:
        """Return the shots and the circuits that pace.exact has drawn, or zeros for another."""
        backend = self.backend
        return backend.pennylane_device(1).drawn if isinstance(backend, ExactBackend) else (0, 0)

    def _count(self, shots: int, circuits: int) -> None:
        self._circuits += circuits
        self._counted = Usage(self._counted.shots + shots, self._counted.jobs + 1)


def check_seed(seed: object) -> None:
    if seed is not None and not (isinstance(seed, Integral) and int(seed) >= 0):
        raise InputError(f"seed must be None or a whole number from 0, but is {seed!r}.")


def _needs_simulator(op: Operator) -> bool:
    postselects = isinstance(op, qml.ops.MidMeasure) and op.postselect is not None
    return postselects or isinstance(op, qml.operation.Channel)


def _name_of(step: Operator | MeasurementProcess) -> str:
    if isinstance(step, qml.ops.MidMeasure):
        return "postselection"
    return getattr(step, "name", None) or f"the measurement {step!r}"


def _deferred(tape: QuantumScript) -> QuantumScript:
    """Replace each mid-circuit measurement by controlled gates and a wire that holds it."""
    if not any(isinstance(op, qml.ops.MidMeasure) for op in tape.operations):
        return tape
    return qml.defer_measurements(tape)[0][0]


def _relabelled(tape: QuantumScript, labels: dict[Hashable, Hashable]) -> QuantumScript:
    if all(old == new for old, new in labels.items()):
        return tape
    return qml.map_wires(tape, labels)[0][0]
