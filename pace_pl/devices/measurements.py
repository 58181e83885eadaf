"""Computing a tape's measurements from the shots of a few circuits that measure every wire."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    SampleMP,
    VarianceMP,
)
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript

from pace_pl.devices.circuits import samples_to_counts, whole_counts
from pace_pl.errors import CapacityError
from pace_pl.simulator.samples import Samples

_MATRIX_WIRES = 10  # the most wires of an observable that is diagonalised as a matrix
_LISTED_WIRES = 26  # the most wires for which every outcome is listed
Basis = Mapping[int, Hashable]  # for each wire a Pauli letter, or the hash of another observable
PauliTerms: TypeAlias = Mapping[PauliWord, complex]
TapeResult: TypeAlias = Any  # a number, an array, a dict of counts, or nested tuples of those
Reading = Callable[[Sequence["CircuitShots"]], TapeResult]  # computes one measurement


class CircuitShots:
    """The shots of one circuit. Means use the weights, which mitigation may have made uneven."""

    def __init__(self, samples: Samples, rng: np.random.Generator) -> None:
        self.samples, self.bits, self.shares, self._rng = samples, samples.bits, samples.shares, rng

    @cached_property
    def rows(self) -> np.ndarray:
        """The row of `bits` that each shot gave, with the shots in random order."""
        counts = whole_counts(self.samples, round(self.samples.counts.sum()))
        return self._rng.permutation(np.repeat(np.arange(len(counts)), counts))

    def split(self, sizes: Sequence[int]) -> list["CircuitShots"]:
        """Split the shots into the parts of a shot vector. If some are missing, all shrink."""
        ends = np.cumsum(sizes)[:-1] * len(self.rows) // sum(sizes)
        parts = np.split(self.bits[self.rows], ends)
        return [CircuitShots(Samples.from_shots(part), self._rng) for part in parts]


class MeasurementPlan:
    """The circuits that a tape's measurements need, and how to read results from their shots.

    The tape is on wires 0 … `qubits` - 1. Terms and measurements share a circuit wherever they
    agree on the basis of every wire.
    """

    def __init__(self, tape: QuantumScript, qubits: int) -> None:
        self._tape, self._qubits = tape, qubits
        self._bases: list[dict[int, Hashable]] = []
        self._others: dict[Hashable, Operator] = {}
        with qml.QueuingManager.stop_recording():
            self._readings = [self._reading(measurement) for measurement in tape.measurements]
            every_wire = [qml.sample(wires=range(qubits))]
            self.tapes = [
                qml.tape.QuantumScript([*tape.operations, *self._rotations(basis)], every_wire)
                for basis in self._bases
            ]

    def results(self, samples: Sequence[Samples], rng: np.random.Generator) -> TapeResult:
        draws = [CircuitShots(own, rng) for own in samples]
        if not self._tape.shots.has_partitioned_shots:
            return self._read(draws)
        sizes = list(self._tape.shots)
        parts = [draw.split(sizes) for draw in draws]
        return tuple(self._read([own[index] for own in parts]) for index in range(len(sizes)))

    def _read(self, draws: Sequence[CircuitShots]) -> TapeResult:
        values = tuple(reading(draws) for reading in self._readings)
        return values[0] if len(values) == 1 else values

    def _circuit_for(self, basis: Basis) -> int:
        """Return the number of a circuit that measures in this basis, adding one if needed."""
        for index, known in enumerate(self._bases):
            if all(known.get(wire, letter) == letter for wire, letter in basis.items()):
                known.update(basis)
                return index
        self._bases.append(dict(basis))
        return len(self._bases) - 1

    def _rotations(self, basis: Basis) -> Iterator[Operator]:
        for wire, letter in sorted(basis.items()):
            if letter in ("X", "Y"):
                yield qml.Hadamard(wire) if letter == "X" else qml.RX(np.pi / 2, wire)
        for key in dict.fromkeys(basis.values()):
            yield from self._others[key].diagonalizing_gates() if key in self._others else ()

    def _reading(self, measurement: MeasurementProcess) -> Reading:
        observable, wires = measurement.obs, list(measurement.wires or range(self._qubits))
        if observable is not None and not isinstance(measurement, ProbabilityMP):
            return self._of_observable(measurement)
        at = self._circuit_for(
            dict.fromkeys(wires, "Z") if observable is None else self._own_basis(observable)
        )
        if isinstance(measurement, ProbabilityMP) or getattr(measurement, "all_outcomes", False):
            _check_wires(measurement, _LISTED_WIRES, "has too many outcomes to list", len(wires))
        if isinstance(measurement, ProbabilityMP):
            return lambda draws: np.bincount(
                _numbered(draws[at].bits[:, wires]), draws[at].shares, 2 ** len(wires)
            )
        plain = measurement.mv is None and measurement.eigvals() is None
        if isinstance(measurement, CountsMP) and plain and not measurement.all_outcomes:
            return lambda draws: samples_to_counts(
                Samples.from_shots(draws[at].bits[draws[at].rows][:, wires])
            )
        order = qml.wires.Wires(range(self._qubits))
        return lambda draws: measurement.process_samples(
            draws[at].bits[draws[at].rows].astype(int), order
        )

    def _of_observable(self, measurement: MeasurementProcess) -> Reading:
        observable = measurement.obs
        if isinstance(measurement, ExpectationMP):
            return self._mean(observable)
        terms = observable.pauli_rep
        if (
            isinstance(measurement, VarianceMP)
            and terms is not None
            and _shared_basis(terms) is None
        ):
            square, mean = self._pauli_mean(terms @ terms), self._pauli_mean(terms)
            return lambda draws: square(draws) - mean(draws) ** 2
        at, values_of = self._values(observable)

        def read(draws: Sequence[CircuitShots]) -> TapeResult:
            values, shares = values_of(draws[at].bits), draws[at].shares
            if isinstance(measurement, VarianceMP):
                return shares @ (values - shares @ values) ** 2
            if isinstance(measurement, SampleMP):
                return values[draws[at].rows].astype(measurement.numeric_type)
            seen, counts = np.unique(values[draws[at].rows].round(12), return_counts=True)
            possible = observable.eigvals().real.round(12) if measurement.all_outcomes else seen
            return dict.fromkeys(np.unique(possible).tolist(), 0) | dict(
                zip(seen.tolist(), counts.tolist(), strict=True)
            )

        return read

    def _mean(self, observable: Operator) -> Reading:
        if observable.pauli_rep is not None:
            return self._pauli_mean(observable.pauli_rep)
        if isinstance(observable, qml.ops.Sum):
            means = [self._mean(term) for term in observable.operands]
            return lambda draws: sum(mean(draws) for mean in means)
        at, values_of = self._values(observable)
        return lambda draws: draws[at].shares @ values_of(draws[at].bits)

    def _pauli_mean(self, terms: PauliTerms) -> Reading:
        groups: dict[int, dict[PauliWord, complex]] = {}
        constant = np.float64(sum(np.real(weight) for word, weight in terms.items() if not word))
        for word in sorted(terms, key=len, reverse=True):  # long words first pack best
            if word and np.real(terms[word]):
                groups.setdefault(self._circuit_for(word), {})[word] = terms[word]
        return lambda draws: sum(
            (
                draws[at].shares @ _pauli_values(group, draws[at].bits)
                for at, group in groups.items()
            ),
            constant,
        )

    def _values(self, observable: Operator) -> tuple[int, Callable[[np.ndarray], np.ndarray]]:
        """Return one circuit that measures the whole observable, and each string's eigenvalue."""
        terms = observable.pauli_rep
        if terms is not None and (basis := _shared_basis(terms)) is not None:
            return self._circuit_for(basis), lambda bits: _pauli_values(terms, bits)
        at, wires = self._circuit_for(self._own_basis(observable)), list(observable.wires)
        eigenvalues = np.real(observable.eigvals())
        return at, lambda bits: eigenvalues[_numbered(bits[:, wires])]

    def _own_basis(self, observable: Operator) -> Basis:
        _check_wires(observable, _MATRIX_WIRES, "is too wide to diagonalise", len(observable.wires))
        self._others[observable.hash] = observable
        return dict.fromkeys(observable.wires, observable.hash)


def _shared_basis(terms: PauliTerms) -> Basis | None:
    """Return the one basis in which every Pauli word is diagonal, if there is one."""
    letters = {pair for word in terms for pair in word.items()}
    return dict(letters) if len(dict(letters)) == len(letters) else None


def _pauli_values(terms: PauliTerms, bits: np.ndarray) -> np.ndarray:
    in_word = np.zeros((bits.shape[1], len(terms)), dtype=np.float32)
    for column, word in enumerate(terms):
        in_word[list(word), column] = 1
    return (1 - 2 * (bits @ in_word % 2)) @ np.real(np.array(list(terms.values()), dtype=complex))


def _numbered(bits: np.ndarray) -> np.ndarray:
    return bits @ (1 << np.arange(bits.shape[1])[::-1])


def _check_wires(what: Operator | MeasurementProcess, most: int, reason: str, wires: int) -> None:
    if wires > most:
        raise CapacityError(
            f"{type(what).__name__} on {wires} wires {reason}: the limit is {most}. Measure fewer "
            "wires, counts, or the mean of a sum of Pauli words."
        )
