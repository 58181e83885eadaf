"""Measurements that only pace.exact has. They take whole arrays and work at any width."""

from collections.abc import Hashable, Iterable

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.typing import TensorLike

from pace_pl.errors import InputError


class LogLikelihoodMP(qml.measurements.MeasurementProcess):
    """This is the measurement that `log_likelihood` returns."""

    _shortname = "log_likelihood"
    numeric_type = float

    def __init__(self, bits: TensorLike, weights: TensorLike) -> None:
        self.bits, self.weights = bits, weights
        super().__init__()

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return ()

    @property
    def hash(self) -> int:
        return hash((self._shortname, id(self.bits), id(self.weights)))

    def _flatten(self) -> tuple[tuple[TensorLike, ...], tuple[()]]:
        return (self.bits, self.weights), ()

    @classmethod
    def _unflatten(
        cls, data: tuple[TensorLike, ...], metadata: tuple[tuple[Hashable, ...], ...]
    ) -> "LogLikelihoodMP":
        return cls(*data)


def log_likelihood(bits: TensorLike, weights: TensorLike) -> LogLikelihoodMP:
    """Measure `Σ_s weights[s]·log p(bits[s])`, on pace.exact without shots.

    `bits` is (strings, all wires), as `qml.sample()` gives it. Both arguments may be traced, and
    count as constants in a derivative. Strings whose weight is zero are skipped at no cost.
    With the circuit's own S shots and weights `(f(bits) - mean of f) / (S - 1)`, the gradient is
    an unbiased estimate of the gradient of the mean of f.
    """
    bits, weights = (np.array(a) if isinstance(a, list | tuple) else a for a in (bits, weights))
    if np.ndim(bits) != 2 or np.shape(weights) != np.shape(bits)[:1]:
        raise InputError(
            "log_likelihood takes bits of shape (strings, wires) and one weight for each string, "
            f"but got shapes {np.shape(bits)} and {np.shape(weights)}."
        )
    return LogLikelihoodMP(bits, weights)


class ZSum(qml.operation.Operator):
    """This is the observable that `z_sum` measures."""

    num_params = 1
    ndim_params = (1,)
    is_verified_hermitian = True

    def __init__(self, coefficients: TensorLike, words: Iterable[Iterable[Hashable]]) -> None:
        terms = tuple(map(tuple, words))
        if isinstance(coefficients, list | tuple):
            coefficients = qml.math.stack(coefficients) if coefficients else np.zeros(0)
        if np.shape(coefficients) != (len(terms),) or any(len({*w}) < len(w) for w in terms):
            raise InputError(
                "z_sum takes one weight for each word, and no wire twice in a word. It has "
                f"{len(terms)} words and weights of shape {np.shape(coefficients)}."
            )
        super().__init__(coefficients, wires=list(dict.fromkeys(w for word in terms for w in word)))
        self.hyperparameters["words"] = terms

    def queue(self, context: object = qml.QueuingManager) -> "ZSum":
        return self  # it is never a gate

    def _flatten(self) -> tuple[tuple[TensorLike, ...], Hashable]:
        return self.data, self.hyperparameters["words"]

    @classmethod
    def _unflatten(
        cls, data: tuple[TensorLike, ...], metadata: tuple[tuple[Hashable, ...], ...]
    ) -> "ZSum":
        return cls(data[0], metadata)


def plain_observable(measurement: MeasurementProcess) -> MeasurementProcess:
    """Return the measurement, with a Hamiltonian in place of the observable of `z_sum`."""
    if not isinstance(observable := measurement.obs, ZSum):
        return measurement
    words = observable.hyperparameters["words"]
    terms = [qml.pauli.PauliWord(dict.fromkeys(word, "Z")).operation() for word in words]
    return qml.expval(qml.Hamiltonian(observable.data[0], terms))


def z_sum(words: Iterable[Iterable[Hashable]], weights: TensorLike) -> MeasurementProcess:
    """Measure `Σ_t weights[t] · ⟨Π Z⟩` over the wires of `words[t]`, on pace.exact.

    `qml.Hamiltonian` takes a traced array apart, so JAX traces several operations for each term.
    This keeps the array whole. One simulation gives the gradient in angles and weights.

    Args:
        words: the wires of each term. An empty word is the constant 1.
        weights: a vector, which may be traced.

    Returns:
        The measurement.
    """
    return qml.expval(ZSum(weights, words))
