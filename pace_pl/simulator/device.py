"""The PennyLane device `pace.exact`. Importing it switches JAX to double precision."""

import copy
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
from pennylane import measurements as kinds
from pennylane.devices import ExecutionConfig, MCMConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.math import Interface
from pennylane.measurements import MeasurementProcess, ShotsLike
from pennylane.operation import Operator
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import PostprocessingFn, Result
from pennylane.wires import Wires, WiresLike

from pace_pl.errors import InputError
from pace_pl.simulator.compatibility import patch_pennylane
from pace_pl.simulator.execution import SAMPLED, Execution
from pace_pl.simulator.fallback.default_qubit import DefaultQubitExecution
from pace_pl.simulator.fallback.lightning import LightningRoute
from pace_pl.simulator.measurements import LogLikelihoodMP
from pace_pl.simulator.memory import parse_size, total_memory
from pace_pl.simulator.method import Limits
from pace_pl.simulator.plan import Plan
from pace_pl.simulator.planner import METHODS, Options
from pace_pl.simulator.rewriting.gates import at_point, basic_gates
from pace_pl.simulator.routes import DrawCount, KernelRoute, RunLog, TapePlans
from pace_pl.simulator.seeding import Seed, SeedLike
from pace_pl.simulator.shifts import FRESH_SHIFTS, KEYED_SHIFTS, from_variances
from pace_pl.simulator.unsupported import NoSimulatorError, UnsupportedError, cannot_run

patch_pennylane()

_OWN_GRADIENTS = ("best", "backprop", "adjoint", "device")
_JAX = (Interface.JAX, Interface.JAX_JIT)
_TRACEABLE = (Interface.AUTO, Interface.NUMPY, Interface.AUTOGRAD, *_JAX)


@simulator_tracking
@single_tape_support
class ExactDevice(qml.devices.Device):
    """A fast, differentiable simulator for QAOA and circuits like it: `qml.device("pace.exact")`.

    Its kernels run any gate on one wire, CNOTs, and diagonal gates on two wires. Other circuits go
    to lightning.qubit or default.qubit. `NUMBA_NUM_THREADS` or `OMP_NUM_THREADS` lowers the number
    of threads.

    Args:
        wires: A number of wires, their labels, or None to take them from each circuit.
        seed: Makes the shots repeatable; each call still draws new ones. It is anything that
            `numpy.random.default_rng` takes, or a JAX key. A key given inside `jit`, `vmap` or
            `scan` acts as in `with_seed`.
        method: `"auto"` picks the quickest exact method for each component, and falls back on
            `"mps"`. `"dense"`, `"closed-form"`, `"light-cone"`, `"amplitude"` and `"mps"` force one
            method, and `"tensor"` any of the middle three; no other simulator then steps in.
        max_memory: Bytes, or text like `"4GiB"`. The default is half of the machine's, or of a
            container's limit.
        max_seconds: The longest estimated time that one component may take.
        max_bond: The largest bond dimension of a matrix product state.
        shots: Deprecated by PennyLane. Set them on the QNode.

    Example:
        >>> device = qml.device("pace.exact")
        >>> @qml.qnode(device)
        ... def parity(theta):
        ...     for wire in range(100):
        ...         qml.RX(theta, wire)
        ...     return qml.expval(qml.Z(0) @ qml.Z(99))  # cos²θ
        >>> round(float(jax.grad(parity)(np.pi / 4)), 6), device.last_plan.exact
        (-1.0, True)
    """

    name = "pace.exact"

    def __init__(
        self,
        wires: WiresLike | int | None = None,
        *,
        seed: SeedLike = None,
        method: str = "auto",
        max_memory: float | str | None = None,
        max_seconds: float = Limits.max_seconds,
        max_bond: int = Limits.max_bond,
        shots: ShotsLike = None,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, but is {method!r}.")
        self._options = Options(method, _limits(max_memory, max_seconds, max_bond))
        self._seed = Seed(seed)
        self._log = RunLog()

    @property
    def method(self) -> str:
        """Return the method that was asked for. `last_plan` says what ran."""
        return self._options.method

    @property
    def limits(self) -> Limits:
        """Return the `max_memory`, `max_seconds` and `max_bond` that apply."""
        return self._options.limits

    @property
    def last_plan(self) -> Plan | None:
        """Return the plan of the latest simulation, with its fidelity, or None before the first."""
        jax.effects_barrier()
        return self._log.latest.plan if self._log.latest else None

    @property
    def drawn(self) -> DrawCount:
        """Count the `shots` and sampled circuits (`jobs`) of this device and its seeded copies.

        A draw counts each time that it runs, also inside `jit`, and never when it is only traced.
        """
        jax.effects_barrier()
        return self._log.drawn

    def with_seed(self, seed: SeedLike) -> "ExactDevice":
        """Return a copy with another seed. It shares the options, `last_plan` and `drawn`.

        Args:
            seed: as for the device. With a JAX key, which may be traced, the copy's first draw is
                a pure function of the key and the circuit, and so is each later one.

        Returns:
            The copy. Make one for each call.

        >>> import jax, pennylane as qml
        >>> device = qml.device("pace.exact")
        >>> def shots(key):
        ...     tape = qml.tape.QuantumScript([qml.H(0)], [qml.sample()], shots=20)
        ...     return device.with_seed(key).execute(tape)
        >>> bool((shots(jax.random.key(1)) == jax.jit(shots)(jax.random.key(1))).all())
        True
        """
        twin = copy.copy(self)
        twin._seed, twin._log = Seed(seed, pure_key=True), self._log
        return twin

    def plan(self, tape: QuantumScript) -> Plan:
        """Return how a tape would run, without running it. Work beyond the limits is refused."""
        return self._planned_tape(tape).plan

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        """Leave estimates from shots, and other frameworks, to PennyLane's parameter shift."""
        if execution_config is None:
            return True
        return execution_config.gradient_method in _OWN_GRADIENTS and _can_trace(
            execution_config, circuit
        )

    supports_vjp = supports_derivatives

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        """Choose the gradient method. With "backprop", PennyLane passes traced values through."""
        config = config or qml.devices.ExecutionConfig()
        if config.gradient_method in (None, *_OWN_GRADIENTS) and _can_trace(config, circuit):
            return replace(config, gradient_method="backprop", use_device_gradient=True)
        if config.gradient_method is qml.gradients.param_shift:
            config = replace(
                config, gradient_method=KEYED_SHIFTS if self._seed.pure else FRESH_SHIFTS
            )
        # A traced key cannot enter the callback in which PennyLane would run the circuits.
        return replace(config, convert_to_numpy=False) if self._seed.pure else config

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        return qml.CompilePipeline(check_tape)

    def execute(
        self, circuits: QuantumScriptBatch, execution_config: ExecutionConfig | None = None
    ) -> tuple[Result, ...]:
        tapes = [self._planned_tape(tape, execution_config) for tape in circuits]
        results = tuple(tape.run(self._seed) for tape in tapes)
        config = execution_config
        if config and config.gradient_method == "backprop" and config.interface in _JAX:
            return jax.tree.map(_as_jax, results, is_leaf=lambda leaf: isinstance(leaf, dict))
        return results

    def __getstate__(self) -> dict[str, object]:
        """Leave out the log, so that a copy in another process starts with no runs."""
        return vars(self) | {"_log": RunLog()}

    def _planned_tape(
        self, tape: QuantumScript, config: ExecutionConfig | None = None
    ) -> "PlannedTape":
        mcm_config = config.mcm_config if config else None
        return PlannedTape(tape, self.wires, self._options, self._log, mcm_config)


def _can_trace(config: ExecutionConfig, tape: QuantumScript | None) -> bool:
    if tape is not None and tape.shots:
        return config.interface in _TRACEABLE and all(
            isinstance(measurement, SAMPLED) for measurement in tape.measurements
        )
    return config.interface in _TRACEABLE


def _as_jax(result: Result) -> Result:
    return result if isinstance(result, dict) else jnp.asarray(result)


def _limits(max_memory: float | str | None, max_seconds: float, max_bond: int) -> Limits:
    if not isinstance(max_seconds, numbers.Real) or not max_seconds > 0:
        raise InputError(f"max_seconds must be a positive number, but is {max_seconds!r}.")
    if not isinstance(max_bond, numbers.Integral) or max_bond < 1:
        raise InputError(f"max_bond must be a whole number from 1, but is {max_bond!r}.")
    total = total_memory()
    cap = total // 2 if max_memory is None else min(parse_size(max_memory), total)
    return Limits(cap, float(max_seconds), int(max_bond))


_FROM_SHOTS = (kinds.SampleMeasurement, kinds.ClassicalShadowMP, kinds.ShadowExpvalMP)


class PlannedTape:
    """Expand a tape's gates, split its batch, and choose a simulator for each point.

    Nothing is simulated before `run`.
    """

    def __init__(
        self,
        tape: QuantumScript,
        device_wires: Wires | None,
        options: Options,
        log: RunLog,
        mcm_config: MCMConfig | None,
    ) -> None:
        self._options, self._log, self._mcm_config = options, log, mcm_config
        self._free_wires = device_wires is None
        tape, self._collect = from_variances(tape)
        gates = basic_gates(tape.operations, options.limits.max_memory)
        self._wires = _wire_order(tape, gates, device_wires)
        for measurement in tape.measurements:
            _check(measurement, bool(tape.shots), len(self._wires))
        tape = qml.tape.QuantumScript(gates, tape.measurements, tape.shots)
        self._is_batch = tape.batch_size is not None
        if tape.batch_size == 0:
            raise InputError("A batch of parameters is empty. Give at least one point.")
        points = ([at_point(gate, at) for gate in gates] for at in range(tape.batch_size or 0))
        tapes = [tape.copy(operations=point) for point in points] or [tape]
        self._points = [self._plan_point(point) for point in tapes]

    @property
    def plan(self) -> Plan:
        """Return the plan of one point of the batch."""
        return self._points[0].plans.plan

    def run(self, seed: Seed) -> Result:
        results = [self._collect(point.run(seed)) for point in self._points]
        if not self._is_batch:
            return results[0]
        return jax.tree.map(_stacked, *results, is_leaf=lambda leaf: isinstance(leaf, dict))

    def _plan_point(self, tape: QuantumScript) -> Execution | DefaultQubitExecution:
        wires, options = self._wires, self._options
        try:
            kernels = partial(KernelRoute, wires=wires, options=options)
            return Execution(tape, wires, kernels, TapePlans(self._log))
        except UnsupportedError as error:
            reason = error.what
        if options.method != "auto":
            raise InputError(
                f'pace.exact cannot {reason} with method="{options.method}". Leave method at '
                '"auto", which hands such a circuit to lightning.qubit or default.qubit.'
            )
        try:
            lightning = partial(LightningRoute, wires=wires, options=options, reason=reason)
            return Execution(tape, wires, lightning, TapePlans(self._log))
        except UnsupportedError as error:
            reason = error.what
        return DefaultQubitExecution(
            tape,
            wires,
            options,
            TapePlans(self._log),
            reason=reason,
            free_wires=self._free_wires,
            mcm_config=self._mcm_config,
        )


@qml.transform
def check_tape(tape: QuantumScript) -> tuple[QuantumScriptBatch, PostprocessingFn]:
    """Refuse what no simulator of pure states could do."""
    for op in tape.operations:
        if isinstance(op, qml.operation.Channel | qml.QubitDensityMatrix):
            raise NoSimulatorError(f"{cannot_run(op)} Use default.mixed for mixed states.")
    for measurement in tape.measurements:
        _check_kind(measurement, bool(tape.shots))
    return [tape], lambda results: results[0]


def _check_kind(measurement: MeasurementProcess, has_shots: bool) -> None:
    name = type(measurement).__name__
    is_exact = isinstance(measurement, kinds.StateMeasurement | LogLikelihoodMP)
    is_sampled = isinstance(measurement, _FROM_SHOTS)
    if is_sampled if has_shots else is_exact:
        return
    if is_sampled:
        fix = "needs shots. Set them on the QNode: qml.set_shots(qnode, 1000)"
    elif is_exact:
        fix = "is exact, and not accepted with finite shots. Use it in a QNode without shots"
    else:
        fix = "is measured neither from shots nor from a state. Use a device that was made for it"
    raise NoSimulatorError(f"{'log_likelihood' if name == 'LogLikelihoodMP' else name} {fix}.")


def _check(measurement: MeasurementProcess, has_shots: bool, wires: int) -> None:
    _check_kind(measurement, has_shots)
    if isinstance(measurement, LogLikelihoodMP) and np.shape(measurement.bits)[1] != wires:
        raise InputError(
            f"log_likelihood needs a bit for each of the {wires} wires, but its strings have "
            f"{np.shape(measurement.bits)[1]}."
        )


def _wire_order(
    tape: QuantumScript, gates: list[Operator], device_wires: Wires | None
) -> Sequence[Hashable]:
    """Return the device's wires, or else the tape's in the order that default.qubit gives."""
    acted_on = dict.fromkeys(w for op in (*tape.operations, *gates) for w in op.wires.labels)
    measured = dict.fromkeys(w for m in tape.measurements for w in m.wires.labels)
    idle = [wire for wire in measured if wire not in acted_on]
    if all(isinstance(wire, int) for wire in idle):
        idle.sort()
    wires = [w for w in (*acted_on, *idle) if not isinstance(w, qml.allocation.DynamicWire)]
    if device_wires is None:
        count = len(wires) - len(idle)
        numbered = set(wires) == set(range(len(wires)))
        # Where each measurement names its wires, their order shows nowhere.
        named = all(measurement.wires for measurement in tape.measurements)
        in_order = numbered and (named or set(wires[:count]) == set(range(count)))
        return qml.wires.Wires(range(len(wires)) if in_order else wires)
    known = set(device_wires)
    if unknown := [wire for wire in wires if wire not in known]:
        raise InputError(
            f"The circuit uses wires {unknown}, which the device lacks. "
            "Add them to its wires, or leave wires unset."
        )
    return device_wires


def _stacked(*results: Result) -> Result:
    return list(results) if isinstance(results[0], dict) else qml.math.stack(results)
