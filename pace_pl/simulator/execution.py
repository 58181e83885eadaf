"""Plan all the measurements of one tape, and only then run them."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from operator import add

import numpy as np
import pennylane as qml
from pennylane import measurements as kinds
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result, TensorLike

from pace_pl.errors import CapacityError, InputError
from pace_pl.simulator import observables
from pace_pl.simulator.accumulation import real
from pace_pl.simulator.autodiff import QueryEvaluator
from pace_pl.simulator.measurements import LogLikelihoodMP
from pace_pl.simulator.observables import Basis, DiagonalTerms, cannot_measure
from pace_pl.simulator.queries import (
    CircuitQuery,
    Expectations,
    Likelihoods,
    Probabilities,
    Sampling,
    marked_strings,
)
from pace_pl.simulator.routes import SimulatorRoute, TapePlans
from pace_pl.simulator.seeding import Seed
from pace_pl.simulator.unsupported import UnsupportedError
from pace_pl.tracing import constant, is_traced

SAMPLED = (kinds.SampleMP, kinds.CountsMP)
_KNOWN = (kinds.ExpectationMP, kinds.VarianceMP, kinds.ProbabilityMP, LogLikelihoodMP, *SAMPLED)
_INTO_Z = {"X": partial(qml.RY, -math.pi / 2), "Y": partial(qml.RX, math.pi / 2)}

Deferred = Callable[[], Result]


class Execution:
    """Plan a tape's measurements, or raise UnsupportedError. Nothing runs before `run`."""

    def __init__(
        self,
        tape: QuantumScript,
        wires: Sequence[Hashable],
        open_route: Callable[[list[Operator]], SimulatorRoute],
        plans: TapePlans,
    ) -> None:
        for measurement in tape.measurements:
            if not isinstance(measurement, _KNOWN) or measurement.mv is not None:
                raise UnsupportedError(f"give {type(measurement).__name__}")
            if measurement.obs is None and measurement.eigvals() is not None:
                raise cannot_measure(measurement)
        self._gates, self._shots, self._wires = tape.operations, tape.shots, wires
        self._open_route, self.plans = open_route, plans
        self._qubit = {wire: q for q, wire in enumerate(wires)}
        self._routes: dict[Hashable, SimulatorRoute] = {}
        self._bases: list[Basis] = []  # of the draws, which measurements share where they can
        prepare = self._from_shots if tape.shots else self._analytic
        self._results: list[Callable[..., Result]] = [prepare(m) for m in tape.measurements]
        self._draws = [self._draw(basis) for basis in self._bases]

    def run(self, seed: Seed) -> Result:
        """Return the results, nested as PennyLane expects."""
        self.plans.check_memory()
        if not self._shots:
            return single_or_tuple([result() for result in self._results])
        draws = [draw(seed.next_stream()) for draw in self._draws]
        bins = ([bits[first:last] for bits in draws] for first, last in self._shots.bins())
        return single_or_tuple(
            [single_or_tuple([r(shots) for r in self._results]) for shots in bins]
        )

    def _route(self, basis: Basis) -> SimulatorRoute:
        """Return the circuit, followed by the gates that turn the basis into Z."""
        turned = _turned(basis)
        if turned not in self._routes:
            with qml.QueuingManager.stop_recording():
                turns = [_INTO_Z[letter]([self._wires[q]]) for q, letter in turned]
            self._routes[turned] = self._open_route([*self._gates, *turns])
        return self._routes[turned]

    def _evaluator(
        self, basis: Basis, kind: type[CircuitQuery], *description: Hashable
    ) -> QueryEvaluator:
        route = self._route(basis)
        query = route.query(kind, *description)
        return QueryEvaluator(query, self.plans.expect(query, _turned(basis)), route.runs)

    def _draw(self, basis: Basis) -> Callable[..., TensorLike]:
        route = self._route(basis)
        query = route.query(Sampling, tuple(sorted(basis)), self._shots.total_shots)
        report = self.plans.expect(query, _turned(basis))
        return partial(route.draw, query, report, self.plans.log)

    def _qubits(self, measurement: MeasurementProcess) -> tuple[int, ...]:
        return tuple(self._qubit[wire] for wire in measurement.wires or self._wires)

    def _basis(self, measurement: MeasurementProcess) -> Basis:
        """Return the basis in which the measurement lists its outcomes."""
        if measurement.obs is None:
            return dict.fromkeys(self._qubits(measurement), "Z")
        if _is_sorted_by_eigenvalue(measurement.obs):
            raise cannot_measure(measurement)
        return self._in_one_basis(measurement).basis

    def _in_one_basis(self, measurement: MeasurementProcess) -> DiagonalTerms:
        first, *others = observables.read(measurement.obs, self._qubit)
        if others:
            raise cannot_measure(measurement)
        return first

    def _analytic(self, measurement: MeasurementProcess) -> Deferred:
        if isinstance(measurement, LogLikelihoodMP):
            return self._likelihood(constant(measurement.bits), real(constant(measurement.weights)))
        if isinstance(measurement, kinds.ProbabilityMP):
            return self._probabilities(self._basis(measurement), self._qubits(measurement))
        groups = observables.read(measurement.obs, self._qubit)
        if isinstance(measurement, kinds.ExpectationMP):
            return self._mean(groups)
        if len(groups) == 1:
            return self._variance(groups[0])
        if len(measurement.wires) > 2:
            raise cannot_measure(measurement)
        mean = self._mean(groups)
        square = self._mean(observables.read(measurement.obs, self._qubit, squared=True))
        return lambda: square() - mean() ** 2

    def _mean(self, groups: list[DiagonalTerms]) -> Deferred:
        parts = [part for terms in groups for part in self._parts_of_mean(terms)]
        return lambda: reduce(add, (part() for part in parts))

    def _parts_of_mean(self, terms: DiagonalTerms) -> list[Deferred]:
        basis, words, weights = terms
        route = self._route(basis)
        short = [at for at, word in enumerate(words) if 0 < len(word) <= route.longest_word]
        evaluator = self._evaluator(basis, Expectations, tuple(words[at] for at in short))
        chosen = weights if len(short) == len(words) else weights[np.array(short, int)]

        def apart(at: int) -> Deferred:
            if not (word := words[at]):
                return lambda: weights[at]
            shares = self._probabilities(basis, word)
            return lambda: weights[at] * (shares() * observables.signs(word, word)).sum()

        others = sorted({*range(len(words))} - {*short})
        return [partial(route.weighted_sum, evaluator, chosen), *map(apart, others)]

    def _likelihood(self, bits: TensorLike, weights: TensorLike) -> Deferred:
        evaluator, route = self._evaluator({}, Likelihoods, len(bits)), self._route({})
        return lambda: route.weighted_sum(evaluator, weights, marked_strings(bits, weights))

    def _variance(self, terms: DiagonalTerms) -> Deferred:
        qubits = tuple(sorted({q for word in terms.words for q in word}))
        probabilities = self._probabilities(terms.basis, qubits)

        def variance() -> TensorLike:
            shares, values = probabilities(), terms.on_outcomes(qubits)
            return (shares * (values - (shares * values).sum()) ** 2).sum()

        return variance

    def _probabilities(self, basis: Basis, qubits: tuple[int, ...]) -> Deferred:
        route = self._route(basis)
        try:
            return partial(route.values, self._evaluator(basis, Probabilities, qubits))
        except CapacityError:
            if len(qubits) > 2:
                raise
        # Too wide to hold, but one or two bits are described by their ⟨Z⟩ and ⟨ZZ⟩.
        words = tuple(dict.fromkeys([qubits[:1], qubits[-1:], tuple(sorted(qubits))]))
        evaluator = self._evaluator(basis, Expectations, words)
        signs = np.array([observables.signs(word, qubits) for word in words])
        return lambda: (1 + route.values(evaluator) @ signs) / 2 ** len(qubits)

    def _from_shots(self, measurement: MeasurementProcess) -> Callable[[list[TensorLike]], Result]:
        if isinstance(measurement, kinds.ExpectationMP):
            groups = observables.read(measurement.obs, self._qubit)
            placed = [(terms, observables.join(self._bases, terms.basis)) for terms in groups]
            return lambda draws: reduce(add, (t.on_shots(draws[at]).mean() for t, at in placed))
        by_outcome = measurement.obs is None or isinstance(measurement, kinds.ProbabilityMP)
        terms = None if by_outcome else self._in_one_basis(measurement)
        place = observables.join(self._bases, terms.basis if terms else self._basis(measurement))

        def result(draws: list[TensorLike]) -> Result:
            bits = draws[place]
            if isinstance(measurement, kinds.CountsMP) and is_traced(bits):
                raise untraceable_counts()
            if terms is None:
                return measurement.process_samples(bits, self._wires)
            return self._statistic(measurement, terms, terms.on_shots(bits))

        return result

    def _statistic(
        self, measurement: MeasurementProcess, terms: DiagonalTerms, values: TensorLike
    ) -> Result:
        if isinstance(measurement, kinds.VarianceMP):
            return values.var()
        if isinstance(measurement, kinds.SampleMP):
            return values.astype(measurement.numeric_type)
        possible = np.empty(0)
        if measurement.all_outcomes:
            possible = np.unique(terms.on_outcomes(self._qubits(measurement)))
        seen = zip(*np.unique(values, return_counts=True), strict=True)
        return dict.fromkeys(possible, 0) | dict(seen)


def untraceable_counts() -> InputError:
    return InputError(
        "qml.counts returns a dict, which jax.jit and jax.vmap cannot trace. "
        "Return qml.sample() instead, or call the QNode outside them."
    )


def single_or_tuple(results: Sequence[Result]) -> Result:
    return results[0] if len(results) == 1 else tuple(results)


def _turned(basis: Basis) -> tuple[tuple[int, str], ...]:
    return tuple(sorted(item for item in basis.items() if item[1] != "Z"))


def _is_sorted_by_eigenvalue(observable: Operator) -> bool:
    """Return whether PennyLane diagonalises it as a matrix, which reorders the outcomes."""
    if isinstance(observable, qml.ops.SProd):
        return _is_sorted_by_eigenvalue(observable.base)
    if isinstance(observable, qml.ops.Sum | qml.ops.Prod):
        operands = observable.operands
        return observable.has_overlapping_wires or any(map(_is_sorted_by_eigenvalue, operands))
    return observable.name not in ("PauliX", "PauliY", "PauliZ", "Identity")
