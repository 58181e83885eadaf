"""Read an operator as a sum of Pauli words."""

import itertools
import operator
from functools import reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord

from pace_pl.tracing import is_traced

_WIDEST_MATRIX = 2
_WIDEST_PRODUCT = 4  # of matrices: it has up to four times the words for each further wire
_ROUNDING = 1e-15


def sentence(op: Any) -> Any:
    """The operator's `PauliSentence`, or None if it holds a matrix on more than two wires."""
    if op.pauli_rep is not None:
        return op.pauli_rep
    if isinstance(op, qml.ops.SProd):
        base = sentence(op.base)
        return base and PauliSentence({word: op.scalar * value for word, value in base.items()})
    is_sum = isinstance(op, qml.ops.Sum)
    if is_sum or (isinstance(op, qml.ops.Prod) and len(op.wires) <= _WIDEST_PRODUCT):
        parts = [sentence(operand) for operand in op.operands]
        if any(part is None for part in parts):
            return None
        return reduce(operator.add if is_sum else operator.matmul, parts)
    return _of_matrix(op) if op.has_matrix and len(op.wires) <= _WIDEST_MATRIX else None


def _of_matrix(op: Any) -> Any:
    matrix, found = op.matrix(), PauliSentence()
    for letters in itertools.product("IXYZ", repeat=len(op.wires)):
        word = PauliWord(dict(zip(op.wires, letters, strict=True)))
        value = qml.math.sum(matrix * word.to_mat(op.wires).conj()) / len(matrix)
        if is_traced(value) or np.abs(value) > _ROUNDING * np.abs(matrix).max():
            found[word] = value
    return found
