"""The Fubini-Study metric of an ansatz, from exact derivatives of its state vector.

The state and its derivative in each param pass through the circuit together, by the product rule.
No difference is taken, so the result is as precise at any scale of the coefficients.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
from jax.flatten_util import ravel_pytree
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from scipy.linalg import hadamard

from pace_pl.devices.circuits import decomposed
from pace_pl.errors import CapacityError, InputError
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.losses import as_floats
from pace_pl.qaoa.parameters import Params
from pace_pl.qaoa.pytree import PyTree, flatten_params, tracers_in
from pace_pl.simulator.memory import format_size, free_memory
from pace_pl.tracing import Array

_SPARE_STATES = 4  # the state itself, and the copies that applying a gate makes
_FUSED_QUBITS = 4  # a gate on this many qubits takes little longer than a gate on one


class _GateWithDerivatives(NamedTuple):
    """A matrix on some qubits, and its derivative in each param that it depends on."""

    qubits: list[int]
    matrix: np.ndarray
    derivatives: dict[int, np.ndarray]


class _StateWithDerivatives:
    """A tensor with an axis for each qubit, and its derivative in each param."""

    def __init__(self, value: np.ndarray, count: int) -> None:
        self.value = value
        self.derivatives = np.zeros((count, *value.shape), complex)
        self.nonzero: set[int] = set()  # the params that have acted so far

    def apply(self, gate: _GateWithDerivatives) -> None:
        for param in self.nonzero:
            self.derivatives[param] = _product(gate.matrix, self.derivatives[param], gate.qubits)
        for param, matrix in gate.derivatives.items():
            self.derivatives[param] += _product(matrix, self.value, gate.qubits)
        self.nonzero.update(gate.derivatives)
        self.value = _product(gate.matrix, self.value, gate.qubits)

    def apply_phase(self, words: np.ndarray, angles: np.ndarray, jacobian: np.ndarray) -> None:
        """Apply `exp(-i/2·Σ angle·word)`. `words` holds each product of Z as a mask of qubits."""
        width = self.value.ndim
        for param in np.flatnonzero(jacobian.any(axis=0)).tolist():
            self.derivatives[param] -= (
                0.5j * _diagonal(words, jacobian[:, param], width) * self.value
            )
            self.nonzero.add(param)
        phase = np.exp(-0.5j * _diagonal(words, angles, width))
        for param in self.nonzero:
            self.derivatives[param] *= phase
        self.value *= phase


class _MixerValues(NamedTuple):
    """What depends on β in one mixer: the angle of each rotation, and any other gate's matrix."""

    angles: Array
    matrices: list[Array]


class _RecordedMixer:
    """The basic gates of a mixer, which are the same in every layer except for their values."""

    def __init__(self, ansatz: QAOA) -> None:
        self._ansatz = ansatz
        self._gates: list[tuple[Operator, bool]] = []  # each with whether JAX traces it

    def record(self, betas: Array) -> _MixerValues:
        """Keep the gates at traced β, and return their traced values."""
        block = self._ansatz.mixing_gates(betas[None], range(self._ansatz.qubits))[1]
        self._gates = [(g, bool(tracers_in(g.data))) for g in decomposed(block, _is_basic)]
        _require_unitary(gate for gate, _ in self._gates)
        traced = [gate for gate, is_traced in self._gates if is_traced]
        angles = jnp.array([gate.data[0] for gate in traced if _is_rotation(gate)], float)
        return _MixerValues(angles, [gate.matrix() for gate in traced if not _is_rotation(gate)])

    def gates(
        self, values: _MixerValues, by_beta: _MixerValues, jacobian: np.ndarray
    ) -> Iterator[_GateWithDerivatives]:
        """Yield one layer's gates. `jacobian` is that of its β in the params."""
        angles = zip(values.angles, by_beta.angles, strict=True)
        matrices = zip(values.matrices, by_beta.matrices, strict=True)
        for gate, is_traced in self._gates:
            if not is_traced:
                yield _GateWithDerivatives(gate.wires.tolist(), np.asarray(gate.matrix()), {})
                continue
            if _is_rotation(gate):
                angle, slopes = next(angles)
                with qml.QueuingManager.stop_recording():
                    rotation = bind_new_parameters(gate, [angle])
                    by_angle = qml.operation.operation_derivative(rotation)
                    matrix, slopes = rotation.matrix(), np.multiply.outer(by_angle, slopes)
            else:
                matrix, slopes = next(matrices)
            params = np.flatnonzero(jacobian[slopes.any(axis=(0, 1))].any(axis=0)).tolist()
            derivatives = {param: slopes @ jacobian[:, param] for param in params}
            yield _GateWithDerivatives(gate.wires.tolist(), matrix, derivatives)


def metric_tensor(ansatz: QAOA, params: Params) -> np.ndarray:
    """Return `Re(⟨∂_i ψ|∂_j ψ⟩ - ⟨∂_i ψ|ψ⟩⟨ψ|∂_j ψ⟩)`, in the flattened params.

    ψ is the ideal state, with any ancillas. This runs in NumPy, so JAX cannot trace it. It raises
    CapacityError unless a state vector for each param fits in memory.
    """
    params = as_floats(params)
    count, width = len(flatten_params(params)), ansatz.width
    require_metric_memory(ansatz, count)
    mixer = _RecordedMixer(ansatz)

    @jax.jit  # compiling once is far quicker than compiling each small operation
    def differentiate(params: Params) -> PyTree:
        point, unravel = ravel_pytree(params)
        angles, jacobian = _value_and_jacobian(lambda x: ansatz.gates(unravel(x)), point)
        return angles, jacobian, jax.vmap(partial(_value_and_jacobian, mixer.record))(angles.betas)

    angles, jacobian, mixers = jax.device_get(differentiate(params))
    words = np.array([sum(1 << (width - 1 - q) for q in word) for word in ansatz.basis.words[1:]])

    state = _StateWithDerivatives(_start(ansatz, angles.betas[:1], width), count)
    for layer in range(ansatz.layers):
        state.apply_phase(words, angles.phases[layer], jacobian.phases[layer])
        values, by_beta = jax.tree.map(itemgetter(layer), mixers)
        for gate in _fused(mixer.gates(values, by_beta, jacobian.betas[layer]), count):
            state.apply(gate)

    psi, rows = state.value.ravel(), state.derivatives.reshape(count, -1)
    for row in rows:
        row -= np.vdot(psi, row) * psi
    parts = rows.view(float)  # Re⟨a|b⟩ is the dot product of the real and imaginary parts
    return parts @ parts.T


def require_metric_memory(ansatz: QAOA, count: int) -> None:
    """Raise CapacityError unless the metric in `count` params fits in half of the free memory."""
    width = ansatz.width
    needed = 16 * 2**width * (count + _SPARE_STATES)
    if needed > free_memory() // 2:
        size = format_size(needed) if width < 60 else "more memory than there is"
        raise CapacityError(f"{count} states of {width} qubits would take {size}.")


def _start(ansatz: QAOA, betas: Array, width: int) -> np.ndarray:
    gates = ansatz.mixing_gates(betas, range(ansatz.qubits))[0]
    _require_unitary(gates)
    tape = qml.tape.QuantumScript(gates, [qml.state()])
    (state,) = qml.execute([tape], qml.device("lightning.qubit", wires=width), diff_method=None)
    return np.array(state, complex).reshape((2,) * width)


def _value_and_jacobian(
    function: Callable[[jax.Array], PyTree], point: jax.Array
) -> tuple[PyTree, PyTree]:
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point)
    return value, jacobian


def _is_rotation(gate: Operator) -> bool:
    """Return whether the gate is `exp(iθG)`, for its one angle θ and a known G."""
    is_plain = not isinstance(gate, qml.ops.Exp | qml.ops.Pow)
    return is_plain and [np.ndim(value) for value in gate.data] == [0] and gate.has_generator


def _is_basic(gate: Operator) -> bool:
    """Return whether to use the gate's matrix, and not its decomposition."""
    if isinstance(gate, qml.QubitUnitary):
        return True
    is_small = len(gate.wires) <= _FUSED_QUBITS and gate.has_matrix
    is_array = isinstance(gate, qml.DiagonalQubitUnitary)
    return is_small and (is_array or _is_rotation(gate) or not tracers_in(gate.data))


def _require_unitary(gates: Iterable[Operator]) -> None:
    for gate in gates:
        if not (gate.has_matrix or gate.has_decomposition):
            raise InputError(f"The metric needs a pure state, and {gate.name} is not unitary.")


def _fused(gates: Iterable[_GateWithDerivatives], count: int) -> Iterator[_GateWithDerivatives]:
    """Multiply runs of gates on a few qubits into one, to pass over the states less often."""
    run: list[_GateWithDerivatives] = []
    qubits: set[int] = set()
    for gate in gates:
        if run and len(qubits.union(gate.qubits)) > _FUSED_QUBITS:
            yield _multiplied(run, sorted(qubits), count)
            run, qubits = [], set()
        run.append(gate)
        qubits.update(gate.qubits)
    if run:
        yield _multiplied(run, sorted(qubits), count)


def _multiplied(
    run: list[_GateWithDerivatives], qubits: list[int], count: int
) -> _GateWithDerivatives:
    if len(run) == 1:
        return run[0]
    size = 2 ** len(qubits)
    columns = _StateWithDerivatives(np.eye(size).reshape(*(2,) * len(qubits), size), count)
    for gate in run:
        columns.apply(gate._replace(qubits=[qubits.index(q) for q in gate.qubits]))
    derivatives = {p: columns.derivatives[p].reshape(size, size) for p in columns.nonzero}
    return _GateWithDerivatives(qubits, columns.value.reshape(size, size), derivatives)


def _product(matrix: np.ndarray, tensor: np.ndarray, axes: list[int]) -> np.ndarray:
    """Return the tensor with the matrix applied to these axes."""
    moved = np.moveaxis(tensor, axes, range(len(axes)))
    result = matrix @ moved.reshape(len(matrix), -1)
    return np.moveaxis(result.reshape(moved.shape), range(len(axes)), axes)


def _diagonal(words: np.ndarray, weights: np.ndarray, width: int) -> np.ndarray:
    """Return `Σ weight·word` on every string, by a Walsh-Hadamard transform."""
    values = np.zeros(2**width)
    values[words] = weights
    for first in range(0, width, _FUSED_QUBITS):
        size = 2 ** min(_FUSED_QUBITS, width - first)
        values = values.reshape(size, -1).T @ hadamard(size, float)  # these qubits move to the end
    return values.reshape((2,) * width)
