"""One tape: reduce it, plan every measurement, and only then run them."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from pennylane import measurements as kinds

from pace_pl.errors import CapacityError, InputError, PaceWarning
from pace_pl.simulator import autograd_bridge, jax_bridge, observables
from pace_pl.simulator.derivatives import NO_BITS, Evaluator
from pace_pl.simulator.expectations import Expectations
from pace_pl.simulator.likelihood import Likelihoods, marked
from pace_pl.simulator.measurements import LogLikelihoodMP, ZSum
from pace_pl.simulator.plan import Plan
from pace_pl.simulator.planner import Options
from pace_pl.simulator.queries import Probabilities, Query, Sampling, Word
from pace_pl.simulator.reduction import reduce
from pace_pl.simulator.seeding import Seed, Stream
from pace_pl.simulator.tracing import accumulate, constant, is_traced, namespace, real

POOR_FIDELITY = 0.9

_ANALYTIC = (kinds.ExpectationMP, kinds.VarianceMP, kinds.ProbabilityMP, LogLikelihoodMP)
SAMPLED = (kinds.SampleMP, kinds.CountsMP)

Deferred = Callable[[], Any]


@lru_cache(maxsize=64)
def _query(kind: Any, *description: Hashable) -> Any:
    return kind(*description)


class Progress:
    """The plans of one tape's queries. Compiled functions keep this alive, and not the tape."""

    def __init__(self, on_run: Callable[["Progress"], None]) -> None:
        self.plans: dict[Query, Plan] = {}
        self._on_run = on_run

    @property
    def plan(self) -> Plan:
        return Plan(tuple(part for plan in self.plans.values() for part in plan.components))

    def report(self, query: Query, plan: Plan) -> None:
        self.plans[query] = plan
        self._on_run(self)
        if plan is not query.plan and (fidelity := plan.fidelity or 0.0) < POOR_FIDELITY:
            warnings.warn(
                f"The simulation is approximate and its estimated fidelity is only {fidelity:.2g}, "
                "so results may be biased. Raise max_bond and max_seconds, or use fewer layers.",
                PaceWarning,
                stacklevel=2,
            )


class Execution:
    """Building one plans the work. Nothing is simulated before `run`."""

    def __init__(
        self, tape: Any, wires: Sequence[Hashable], options: Options, progress: Progress
    ) -> None:
        self._wires, self._options, self._progress = wires, options, progress
        self._qubit = {wire: q for q, wire in enumerate(wires)}
        self._shots = tape.shots
        for measurement in tape.measurements:
            _check(measurement, bool(tape.shots))
        self._circuit, self._angles = reduce(tape.operations, wires)
        prepare = self._from_shots if tape.shots else self._analytic
        self._results: list[Callable[..., Any]] = [prepare(m) for m in tape.measurements]
        if tape.shots:
            qubits = tuple(sorted({q for m in tape.measurements for q in self._qubits(m)}))
            self._sampling = self._planned(Sampling, qubits, tape.shots.total_shots)

    def run(self, seed: Seed) -> Any:
        """The results, nested as PennyLane expects."""
        for query in self._progress.plans:
            query.check_memory()
        if not self._shots:
            return _unless_single([result() for result in self._results])
        bits = self._draw(seed.next_stream())
        return _unless_single(
            [
                _unless_single([result(bits[first:last]) for result in self._results])
                for first, last in self._shots.bins()
            ]
        )

    def _planned(self, kind: Any, *description: Hashable) -> Any:
        query = _query(kind, self._circuit, self._options, *description)
        self._progress.plans[query] = query.plan
        return query

    def _evaluator(self, kind: type[Query], *description: Hashable) -> Evaluator:
        query = self._planned(kind, *description)
        return Evaluator(query, partial(self._progress.report, query))

    def _qubits(self, measurement: Any) -> tuple[int, ...]:
        return tuple(self._qubit[wire] for wire in measurement.wires or self._wires)

    def _analytic(self, measurement: Any) -> Deferred:
        if isinstance(measurement, LogLikelihoodMP):
            return self._likelihood(constant(measurement.bits), real(constant(measurement.weights)))
        if isinstance(measurement, kinds.ProbabilityMP):
            if measurement.obs is not None:
                observables.z_terms(measurement.obs, self._qubit)
            return self._probabilities(self._qubits(measurement))
        if isinstance(measurement.obs, ZSum) and isinstance(measurement, kinds.ExpectationMP):
            words = measurement.obs.hyperparameters["words"]
            words = [tuple(sorted(self._qubit[wire] for wire in word)) for word in words]
            column = {word: i for i, word in enumerate(dict.fromkeys([(), *words]))}
            if max(map(len, column)) <= 2:
                targets = np.array([column[word] for word in words], int)
                weights = accumulate(measurement.obs.data, targets, len(column))
                evaluator = self._evaluator(Expectations, tuple(column)[1:])
                return lambda: weights[0] + self._weighted_sum(evaluator, weights[1:], NO_BITS)
        terms = observables.z_terms(measurement.obs, self._qubit)
        if isinstance(measurement, kinds.VarianceMP):
            return self._variance(terms)
        return self._mean(terms)

    def _mean(self, terms: dict[Word, Any]) -> Deferred:
        short = {word: value for word, value in terms.items() if 1 <= len(word) <= 2}
        long = {word: self._probabilities(word) for word in terms if len(word) > 2}
        evaluator = self._evaluator(Expectations, tuple(short))

        def mean() -> Any:
            weights = accumulate(list(short.values()), np.arange(len(short)), len(short))
            total = self._weighted_sum(evaluator, weights, NO_BITS) + terms.get((), 0.0)
            for word, probabilities in long.items():
                signs = observables.on_outcomes({word: 1.0}, word)
                total = total + terms[word] * (probabilities() * signs).sum()
            return total

        return mean

    def _likelihood(self, bits: Any, weights: Any) -> Deferred:
        if bits.shape[1] != len(self._wires):
            raise InputError(
                f"log_likelihood needs a bit for each of the {len(self._wires)} wires, but its "
                f"strings have {bits.shape[1]}."
            )
        evaluator = self._evaluator(Likelihoods, len(bits))
        return lambda: self._weighted_sum(evaluator, weights, marked(bits, weights))

    def _variance(self, terms: dict[Word, Any]) -> Deferred:
        qubits = tuple(sorted({q for word in terms for q in word}))
        probabilities = self._probabilities(qubits)

        def variance() -> Any:
            shares, values = probabilities(), observables.on_outcomes(terms, qubits)
            return (shares * (values - (shares * values).sum()) ** 2).sum()

        return variance

    def _probabilities(self, qubits: tuple[int, ...]) -> Deferred:
        try:
            return partial(self._values, self._evaluator(Probabilities, qubits))
        except CapacityError:
            if len(qubits) > 2:
                raise
        # Too wide to hold, but one or two bits are described by their ⟨Z⟩ and ⟨ZZ⟩.
        words = tuple(dict.fromkeys([qubits[:1], qubits[-1:], tuple(sorted(qubits))]))
        evaluator = self._evaluator(Expectations, words)
        signs = np.array([observables.on_outcomes({word: 1.0}, qubits) for word in words])
        return lambda: (1 + self._values(evaluator) @ signs) / 2 ** len(qubits)

    def _values(self, evaluator: Evaluator) -> Any:
        if namespace(self._angles) is jnp:
            return jax_bridge.values(evaluator, self._angles)
        return autograd_bridge.values(self._angles, NO_BITS, evaluator=evaluator)

    def _weighted_sum(self, evaluator: Evaluator, weights: Any, bits: Any) -> Any:
        if namespace(self._angles, weights, bits) is jnp:
            return jax_bridge.weighted_sum(evaluator, self._angles, weights, bits)
        return (weights * autograd_bridge.values(self._angles, bits, evaluator=evaluator)).sum()

    def _draw(self, stream: Stream) -> Any:
        query, report, open_stream = self._sampling, self._progress.report, stream.open

        def draw(angles: np.ndarray, keys: np.ndarray) -> np.ndarray:
            query.check_memory()
            bits = np.empty(angles.shape[:-1] + query.shape, np.uint8)
            for point in np.ndindex(angles.shape[:-1]):
                bits[point], plan = query.draw(angles[point], open_stream(keys[point]))
                report(query, plan)
            return bits

        angles = constant(self._angles)
        if namespace(angles, stream.key) is jnp or jax_bridge.is_staging():
            bits = jax_bridge.staged_draw(draw, angles, stream.key, query.shape, pure=stream.pure)
            return bits.astype(int)
        return draw(angles, np.asarray(stream.key)).astype(int)

    def _from_shots(self, measurement: Any) -> Callable[[Any], Any]:
        terms = None
        if measurement.obs is not None:
            terms = observables.z_terms(measurement.obs, self._qubit)

        def result(bits: Any) -> Any:
            if isinstance(measurement, kinds.CountsMP) and is_traced(bits):
                raise InputError(
                    "qml.counts returns a dict, which jax.jit and jax.vmap cannot trace. "
                    "Return qml.sample() instead, or call the QNode outside them."
                )
            if terms is None or isinstance(measurement, kinds.ProbabilityMP):
                return measurement.process_samples(bits, self._wires)
            return self._statistic(measurement, terms, observables.on_shots(terms, bits))

        return result

    def _statistic(self, measurement: Any, terms: dict[Word, Any], values: Any) -> Any:
        if isinstance(measurement, kinds.ExpectationMP):
            return values.mean()
        if isinstance(measurement, kinds.VarianceMP):
            return values.var()
        if isinstance(measurement, kinds.SampleMP):
            return values.astype(measurement.numeric_type)
        possible = np.empty(0)
        if measurement.all_outcomes:
            possible = np.unique(observables.on_outcomes(terms, self._qubits(measurement)))
        seen = zip(*np.unique(values, return_counts=True), strict=True)
        return dict.fromkeys(possible, 0) | dict(seen)


def _check(measurement: Any, has_shots: bool) -> None:
    name = type(measurement).__name__
    if isinstance(measurement, SAMPLED) and not has_shots:
        raise InputError(f"{name} needs shots. Set them on the QNode: qml.set_shots(qnode, 1000).")
    if isinstance(measurement, LogLikelihoodMP) and has_shots:
        raise InputError("log_likelihood is exact. Use it in a QNode without shots.")
    if not isinstance(measurement, _ANALYTIC + SAMPLED) or measurement.mv is not None:
        raise InputError(
            f"pace.exact cannot give {name}. It gives expval, var, probs, sample and counts. "
            "Use lightning.qubit or default.qubit for other measurements."
        )


def _unless_single(results: list[Any]) -> Any:
    return results[0] if len(results) == 1 else tuple(results)
