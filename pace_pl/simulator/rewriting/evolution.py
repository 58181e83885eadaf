"""`exp(-i·time·H)` as basic gates. It is exact: terms that do not commute stay together."""

import itertools
from collections import defaultdict
from typing import Any

import jax.numpy as jnp
import numpy as np
import pennylane as qml
from autograd.tracer import getval
from scipy.cluster.hierarchy import DisjointSet

from pace_pl.errors import CapacityError
from pace_pl.simulator.memory import format_size
from pace_pl.simulator.paulis import sentence
from pace_pl.simulator.rewriting.matrices import WIDEST_DIAGONAL, diagonal_gates, unitary_gates
from pace_pl.simulator.rewriting.rotations import rotation
from pace_pl.simulator.tracing import is_traced, namespace

_MATRIX_COPIES = 6
_SQUARINGS = 24
_ROUNDING = 1e-12


def evolution_gates(op: Any, power: Any, max_memory: int) -> list[Any] | None:
    """The gates of a power of `qml.evolve` or `qml.exp`, or None unless it is unitary."""
    time = op.param if isinstance(op, qml.ops.Evolution) else 1j * op.coeff
    time = time if isinstance(power, int) and power == 1 else time * power
    terms = sentence(op.base)
    if terms is None:
        _check_memory(op.wires, max_memory)
        return _by_matrix(op.base.matrix(), time, op.wires)
    gates = []
    for words in _tangles(terms):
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


def _tangles(terms: Any) -> list[list[Any]]:
    """The smallest sets of words such that words of different sets commute."""
    by_wire: dict[Any, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for word in terms:
        for wire, letter in word.items():
            by_wire[wire][letter].append(word)
    joined = DisjointSet(terms)
    for by_letter in by_wire.values():
        for these, those in itertools.combinations(by_letter.values(), 2):
            for a, b in itertools.product(these, those):
                if not a.commutes_with(b):
                    joined.merge(a, b)
    tangles = defaultdict(list)
    for word in terms:
        tangles[joined[word]].append(word)
    return list(tangles.values())


def _by_matrix(matrix: Any, time: Any, wires: Any) -> list[Any] | None:
    matrix = matrix if is_traced(matrix) else np.asarray(matrix)
    if not is_traced(matrix) and not np.allclose(matrix, np.conj(matrix).T):
        matrix, time = 1j * matrix, -1j * time  # as in exp(1j * H)
        if not np.allclose(matrix, np.conj(matrix).T):
            return None
    if is_traced(matrix):
        xp = namespace(matrix, time)
        unitary = _exponential(-1j * xp.reshape(time, (*np.shape(time), 1, 1)) * matrix)
        one_wire = len(wires) == 1
        return unitary_gates(unitary, wires) if one_wire else [qml.QubitUnitary(unitary, wires)]
    if (time := _real(time)) is None:
        return None
    values, vectors = np.linalg.eigh(matrix)
    into, back = qml.QubitUnitary(vectors.conj().T, wires), qml.QubitUnitary(vectors, wires)
    return [into, *_diagonal(values, time, wires), back]


def _diagonal(values: np.ndarray, time: Any, wires: Any) -> list[Any]:
    if len(wires) <= WIDEST_DIAGONAL:
        return diagonal_gates(values, wires, time)
    times = qml.math.reshape(time, (*np.shape(time), 1))
    return [qml.DiagonalQubitUnitary(qml.math.exp(-1j * times * values), wires)]


def _exponential(matrix: Any) -> Any:
    """By scaling and squaring, which Autograd can follow too. `exp - 1` keeps the precision."""
    xp, identity = namespace(matrix), np.eye(matrix.shape[-1])
    small = matrix / 2**_SQUARINGS
    excess = small + xp.matmul(xp.matmul(small, small), identity / 2 + small / 6)
    for _ in range(_SQUARINGS):
        excess = 2 * excess + xp.matmul(excess, excess)
    return identity + excess


def _plain(coefficient: Any) -> Any:
    is_real = isinstance(coefficient, complex) and not coefficient.imag
    return coefficient.real if is_real else coefficient


def _real(value: Any) -> Any:
    """Its real part. One that has another too gives None, or NaN if that shows only in the run."""
    plain = getval(value)
    if "complex" not in str(getattr(plain, "dtype", type(plain))):
        return value
    stray = qml.math.abs(qml.math.imag(value)) > _ROUNDING
    if qml.math.is_abstract(stray):
        return jnp.where(stray, np.nan, value.real)
    return None if qml.math.any(stray) else qml.math.real(value)


def _check_memory(wires: Any, max_memory: int) -> None:
    if (size := _MATRIX_COPIES * 16 * 4 ** len(wires)) > max_memory:
        raise CapacityError(
            f"The exact evolution of terms that do not commute, on {len(wires)} wires, takes "
            f"{format_size(size)} of memory, over the cap of {format_size(max_memory)}. Use "
            "qml.TrotterProduct or qml.qaoa.mixer_layer, which apply one term at a time."
        )
