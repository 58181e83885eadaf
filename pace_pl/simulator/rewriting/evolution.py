"""Write `exp(-i·time·H)` exactly as basic gates. Terms that do not commute stay together."""

import itertools
from collections import defaultdict
from collections.abc import Hashable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
from autograd.tracer import getval
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.typing import TensorLike
from pennylane.wires import WiresLike
from scipy.cluster.hierarchy import DisjointSet

from pace_pl.errors import CapacityError, InputError
from pace_pl.simulator.callbacks import host_callback
from pace_pl.simulator.memory import format_size
from pace_pl.simulator.observables import sentence
from pace_pl.simulator.rewriting.rotations import (
    WIDEST_DIAGONAL,
    diagonal_gates,
    rotation,
    unitary_gates,
)
from pace_pl.tracing import constant, is_traced, namespace

_MATRIX_COPIES = 6
_SQUARINGS = 24
_ROUNDING = 1e-12
_SKEW = 1e-6  # how far a traced matrix may be from Hermitian, which allows for single precision


def evolution_gates(op: Operator, power: TensorLike, max_memory: int) -> list[Operator] | None:
    """Return the gates of a power of `qml.evolve` or `qml.exp`, or None if it is not unitary."""
    time = op.param if isinstance(op, qml.ops.Evolution) else 1j * op.coeff
    time = time if isinstance(power, int) and power == 1 else time * power
    terms = sentence(op.base)
    if terms is None:
        _check_memory(op.wires, max_memory)
        return _by_matrix(op.base.matrix(), time, op.wires)
    gates, sets = [], _noncommuting_sets(terms)
    time = _checked(time, [_plain(terms[words[0]]) for words in sets if len(words) == 1])
    for words in sets:
        if len(words) == 1:
            angle = _real(2 * _plain(terms[words[0]]) * time)
            found = None if angle is None else [rotation(angle, words[0])]
        else:
            wires = list(dict.fromkeys(wire for word in words for wire in word))
            _check_memory(wires, max_memory)
            found = _by_matrix(sum(terms[w] * w.to_mat(wires) for w in words), time, wires)
        if found is None:
            return None
        gates += found
    return gates


def _noncommuting_sets(terms: PauliSentence) -> list[list[PauliWord]]:
    """Return the smallest sets of words such that words of different sets commute."""
    by_wire: dict[Hashable, dict[str, list[PauliWord]]] = defaultdict(lambda: defaultdict(list))
    for word in terms:
        for wire, letter in word.items():
            by_wire[wire][letter].append(word)
    joined = DisjointSet(terms)
    for by_letter in by_wire.values():
        for these, those in itertools.combinations(by_letter.values(), 2):
            for a, b in itertools.product(these, those):
                if not a.commutes_with(b):
                    joined.merge(a, b)
    sets = defaultdict(list)
    for word in terms:
        sets[joined[word]].append(word)
    return list(sets.values())


def _by_matrix(matrix: TensorLike, time: TensorLike, wires: WiresLike) -> list[Operator] | None:
    matrix = matrix if is_traced(matrix) else np.asarray(matrix)
    if not is_traced(matrix) and not np.allclose(matrix, np.conj(matrix).T):
        matrix, time = 1j * matrix, -1j * time  # as in exp(1j * H)
        if not np.allclose(matrix, np.conj(matrix).T):
            return None
    if is_traced(matrix):
        xp = namespace(matrix, time)
        generator = xp.reshape(time, (*np.shape(time), 1, 1)) * matrix
        value: TensorLike = constant(generator)
        stray = abs(value - value.conj().swapaxes(-1, -2)).max() > _SKEW * (1 + abs(value).max())
        if qml.math.is_abstract(stray):
            generator = generator + _zero_unless(stray)
        elif stray:
            return None
        unitary = _exponential(-1j * generator)
        one_wire = len(wires) == 1
        return unitary_gates(unitary, wires) if one_wire else [qml.QubitUnitary(unitary, wires)]
    if (time := _real(_checked(time, [1.0]))) is None:
        return None
    values, vectors = np.linalg.eigh(matrix)
    into, back = qml.QubitUnitary(vectors.conj().T, wires), qml.QubitUnitary(vectors, wires)
    return [into, *_diagonal(values, time, wires), back]


def _diagonal(values: np.ndarray, time: TensorLike, wires: WiresLike) -> list[Operator]:
    if len(wires) <= WIDEST_DIAGONAL:
        return diagonal_gates(values, wires, time)
    times = qml.math.reshape(time, (*np.shape(time), 1))
    return [qml.DiagonalQubitUnitary(qml.math.exp(-1j * times * values), wires)]


def _exponential(matrix: TensorLike) -> TensorLike:
    """Exponentiate by scaling and squaring, which Autograd can trace. `exp - 1` keeps precision."""
    xp, identity = namespace(matrix), np.eye(matrix.shape[-1])
    small = matrix / 2**_SQUARINGS
    excess = small + xp.matmul(xp.matmul(small, small), identity / 2 + small / 6)
    for _ in range(_SQUARINGS):
        excess = 2 * excess + xp.matmul(excess, excess)
    return identity + excess


def _plain(coefficient: TensorLike) -> TensorLike:
    is_real = isinstance(coefficient, complex) and not coefficient.imag
    return coefficient.real if is_real else coefficient


def _real(value: TensorLike) -> TensorLike | None:
    """Return the real part, or None if the value is known to have an imaginary part."""
    if not _is_complex(value):
        return value
    if qml.math.is_abstract(value):
        return value.real
    return None if qml.math.any(abs(qml.math.imag(value)) > _ROUNDING) else qml.math.real(value)


def _is_complex(value: TensorLike) -> bool:
    plain = getval(value)
    return "complex" in str(getattr(plain, "dtype", type(plain)))


def _checked(time: TensorLike, coefficients: list[TensorLike]) -> TensorLike:
    """Return the time, tied to one check at run time that all the traced angles are real."""
    angles = [2 * c * time for c in coefficients if _is_complex(c) or _is_complex(time)]
    strays = [(abs(a.imag) > _ROUNDING).any() for a in angles if qml.math.is_abstract(a)]
    return time + _zero_unless(reduce(jnp.logical_or, strays)) if strays else time


def _zero_unless(stray: jax.Array) -> jax.Array:
    """Return a zero whose computation raises an error if the evolution is not unitary."""

    def check(found: np.ndarray) -> np.ndarray:
        if found.any():
            raise InputError(
                "An exponential in the circuit is not unitary, which pace.exact cannot run under "
                "jax.jit or jax.vmap. Write exp(-i·t·H) as qml.evolve(H, t) with real numbers, or "
                "call the QNode outside them."
            )
        return np.zeros(found.shape)

    return host_callback(check, jax.ShapeDtypeStruct((), float), stray, pure=True)


def _check_memory(wires: WiresLike, max_memory: int) -> None:
    if (size := _MATRIX_COPIES * 16 * 4 ** len(wires)) > max_memory:
        raise CapacityError(
            f"The exact evolution of terms that do not commute, on {len(wires)} wires, takes "
            f"{format_size(size)} of memory, over the cap of {format_size(max_memory)}. Use "
            "qml.TrotterProduct or qml.qaoa.mixer_layer, which apply one term at a time."
        )
