"""Hand a whole tape to default.qubit, which runs inside the caller's own trace."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
from pennylane import measurements as kinds
from pennylane.devices import MCMConfig
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from pace_pl.errors import InputError
from pace_pl.simulator import autodiff
from pace_pl.simulator.callbacks import staged_draw
from pace_pl.simulator.execution import single_or_tuple, untraceable_counts
from pace_pl.simulator.fallback import estimate
from pace_pl.simulator.measurements import LogLikelihoodMP, plain_observable
from pace_pl.simulator.plan import ComponentPlan
from pace_pl.simulator.planner import Options
from pace_pl.simulator.queries import counted_rows, marked_strings
from pace_pl.simulator.rewriting.gates import without_layers
from pace_pl.simulator.rewriting.native import constant_matrix
from pace_pl.simulator.routes import TapePlans
from pace_pl.simulator.seeding import Seed
from pace_pl.simulator.unsupported import NoSimulatorError, cannot_run
from pace_pl.tracing import constant, namespace

NAME = "default.qubit"
_STATES = 5  # state vectors in memory at once, without a gradient
_STATES_PER_GATE = 2  # state vectors that backpropagation keeps
_MATRIX_COPIES = 4
_SECONDS_PER_GATE = 3e-4
_SECONDS_PER_AMPLITUDE = 1e-8  # for each gate
_SECONDS_PER_EIGENVALUE_STEP = 1e-9
_GRADIENT_SWEEPS = 3
_WITHOUT_MATRIX = {"StatePrep", "AmplitudeEmbedding", "MultiControlledX", "GlobalPhase"}
_REDUCED = (kinds.DensityMatrixMP, kinds.VnEntropyMP, kinds.MutualInfoMP, kinds.PurityMP)


class DefaultQubitExecution:
    """Plan and run a tape, as `Execution` does. `reason` is what the kernels could not do.

    `free_wires` lets default.qubit add the wires that it needs for measurements in mid-circuit.
    """

    def __init__(
        self,
        tape: QuantumScript,
        wires: Sequence[Hashable],
        options: Options,
        plans: TapePlans,
        *,
        reason: str,
        free_wires: bool,
        mcm_config: MCMConfig | None,
    ) -> None:
        gates = without_layers(tape.operations)
        for gate in gates:
            if isinstance(gate, qml.ops.Sum) and constant_matrix(gate, widest=8) is None:
                raise InputError(
                    f"{cannot_run(gate, 'it is not unitary')} PennyLane takes an unused sum for a "
                    "gate: build Hamiltonians outside the QNode."
                )
        with qml.QueuingManager.stop_recording():
            measurements = [_plain(measurement, wires) for measurement in tape.measurements]
        self._asked, self._mcm_config, self.plans = tape.measurements, mcm_config, plans
        self._tape = qml.tape.QuantumScript(gates, measurements, tape.shots)
        self._numbers = self._tape.get_parameters(trainable_only=False)
        added = sum(isinstance(g, qml.ops.MidMeasure) or g.name == "Allocate" for g in gates)
        self._wires = None if free_wires and added else wires
        forward = _estimate(self._tape, len(wires) + added * free_wires, reason)
        backward = None if tape.shots else _with_gradient(forward, len(gates))
        # Plain numbers cannot be differentiated, and then need no room for it.
        is_traced = namespace(*self._numbers) is not np
        query = estimate.FallbackQuery(forward, backward if is_traced else None, options)
        if query.gradient_error:
            autodiff.refuse_derivative(self._numbers, query.gradient_error)
        self._report = partial(plans.expect(query), query.plan)

    def run(self, seed: Seed) -> Result:
        """Return the results, nested as PennyLane expects."""
        self.plans.check_memory()
        tape = self._tape
        own_seed, is_deferred = self._seed(seed) if tape.shots else (0, False)
        device = qml.device(NAME, wires=self._wires, seed=own_seed)
        config = qml.devices.ExecutionConfig(
            gradient_method=None if tape.shots else "backprop",
            interface=qml.math.get_interface(*self._numbers),
            mcm_config=self._mcm_config or qml.devices.MCMConfig(),
        )
        try:
            config = device.setup_execution_config(config, tape)
            tapes, collect = device.preprocess_transforms(config)([tape])
        except DeviceError as error:
            raise NoSimulatorError(f"Neither pace.exact nor {NAME} can run this. {error}") from None
        (results,) = collect(device.execute(tapes, config))
        _when_run(self._report)
        if tape.shots:
            if not is_deferred:
                self.plans.log.count_draw(tape.shots.total_shots)
            return results
        listed = [results] if len(self._asked) == 1 else results
        return single_or_tuple([_finished(*pair) for pair in zip(self._asked, listed, strict=True)])

    def _seed(self, seed: Seed) -> tuple[np.random.Generator | jax.Array, bool]:
        """Return default.qubit's seed, and whether the shots are drawn inside a trace.

        The seed is a JAX key if they are, or if they must equal shots that are. Inside a trace,
        the callback that makes the key also counts the draw.
        """
        stream = seed.next_stream()
        traced = namespace(*self._numbers, stream.key) is jnp or autodiff.is_staging()
        if not traced and not stream.pure:
            return stream.open(np.asarray(stream.key)), False
        is_counted = any(isinstance(m, kinds.CountsMP) for m in self._asked)
        if traced and is_counted:
            raise untraceable_counts()
        open_stream, log, shots = stream.open, self.plans.log, self._tape.shots.total_shots

        def draw(_: np.ndarray, keys: np.ndarray) -> np.ndarray:
            numbers = np.empty((*keys.shape[:-1], 8), np.uint8)
            for point in np.ndindex(keys.shape[:-1]):
                numbers[point] = open_stream(keys[point]).integers(256, size=8)
                if traced:
                    log.count_draw(shots)
            return numbers

        # Under vmap, each point must get a key of its own.
        point = sum(jnp.sum(jnp.real(constant(n))) for n in self._numbers if namespace(n) is jnp)
        numbers = staged_draw(draw, point, stream.key, (8,), pure=stream.pure)
        return jax.lax.bitcast_convert_type(numbers.reshape(2, 4), jnp.uint32), traced


def _when_run(report: Callable[[], None]) -> None:
    if autodiff.is_staging():
        jax.debug.callback(report)
    else:
        report()


def _plain(measurement: MeasurementProcess, wires: Sequence[Hashable]) -> MeasurementProcess:
    if isinstance(measurement, LogLikelihoodMP):
        return qml.probs(wires=wires)
    return plain_observable(measurement)


def _finished(measurement: MeasurementProcess, result: Result) -> Result:
    if not isinstance(measurement, LogLikelihoodMP):
        return result
    bits, weights = constant(measurement.bits), constant(measurement.weights)
    xp = namespace(result, bits, weights)
    if namespace(bits, weights) is np:
        counted_rows(marked_strings(bits, weights))
    indices = bits.astype(int) @ 2 ** np.arange(bits.shape[1])[::-1] * (weights != 0)
    shares = (jnp.asarray(result) if xp is jnp else result)[indices]
    return xp.sum(weights * xp.log(xp.where(weights == 0, 1.0, shares)))


def _estimate(tape: QuantumScript, qubits: int, reason: str) -> ComponentPlan:
    gates, size = tape.operations, estimate.amplitudes(qubits)
    gate_wires = [len(gate.wires) for gate in gates if gate.name not in _WITHOUT_MATRIX]
    widest = max([0, *(_matrix_wires(m) for m in tape.measurements)])
    entries = estimate.amplitudes(2 * max([widest, *gate_wires]))
    sweeps = len(tape.measurements) + sum(2 ** max(min(w, 60) - 2, 0) for w in gate_wires)
    seconds = len(gates) * _SECONDS_PER_GATE + sweeps * _SECONDS_PER_AMPLITUDE * size
    shot_bytes = 16 * qubits * (tape.shots.total_shots or 0)
    return ComponentPlan(
        task="sample" if tape.shots else "state",
        qubits=qubits,
        layers=estimate.depth(gates),
        method=NAME,
        exact=True,
        fidelity=1.0,
        seconds=seconds + _SECONDS_PER_EIGENVALUE_STEP * estimate.amplitudes(3 * widest),
        bytes=16 * (_STATES * size + _MATRIX_COPIES * entries) + shot_bytes,
        reason=reason,
    )


def _matrix_wires(measurement: MeasurementProcess) -> int:
    """Return the width of the matrix that default.qubit builds for a measurement."""
    observable = measurement.obs
    if observable is None:
        return len(measurement.wires) * isinstance(measurement, _REDUCED)
    if isinstance(measurement, kinds.ExpectationMP) or observable.name == "Projector":
        return 0
    overlaps = getattr(getattr(observable, "base", observable), "has_overlapping_wires", False)
    return len(observable.wires) * overlaps


def _with_gradient(part: ComponentPlan, gates: int) -> ComponentPlan:
    kept = 16 * _STATES_PER_GATE * gates * estimate.amplitudes(part.qubits)
    return replace(part, seconds=_GRADIENT_SWEEPS * part.seconds, bytes=part.bytes + kept)
