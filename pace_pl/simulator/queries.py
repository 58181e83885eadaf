"""Compute the shots, probabilities, expectations and likelihoods of a whole circuit.

Each query combines the results of the circuit's components, and takes and returns NumPy arrays.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from pennylane.typing import TensorLike

from pace_pl.errors import CapacityError, InputError
from pace_pl.simulator import planner
from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.components import Component, split
from pace_pl.simulator.memory import format_size, free_memory
from pace_pl.simulator.method import Method, MethodResult, Pairs, SimulationTask
from pace_pl.simulator.plan import Plan
from pace_pl.simulator.planner import Options
from pace_pl.simulator.reduction import Circuit
from pace_pl.tracing import namespace

Word = tuple[int, ...]  # the qubits of a product of Z, ascending

_WORTH_CHECKING = 2**28  # bytes


class Answer(NamedTuple):
    values: np.ndarray
    gradient: np.ndarray  # zero unless weights were given
    plan: Plan


class CircuitQuery:
    """Hold the components that a result needs, each with its task and its chosen method."""

    def __init__(self, tasks: dict[Component, SimulationTask], options: Options) -> None:
        self._tasks, self._options = tasks, options
        choices = {c: planner.choose(c.structure, task, options) for c, task in tasks.items()}
        self._methods = {component: choice.method for component, choice in choices.items()}
        self.plan = Plan(tuple(choice.plan for choice in choices.values()))
        self._exact, self._bytes = self.plan.exact, self.plan.bytes

    def check_gradient(self) -> None:
        """Refuse an approximate gradient, unless the approximate method was chosen by name."""
        if self._options.method == "mps":
            return
        for component, method in self._methods.items():
            if not method.exact:
                task = self._tasks[component]
                raise planner.refusal(component.structure, task, self._options, gradient=True)

    def check_memory(self) -> None:
        """Refuse to run if other programs have taken the memory that the plan needs."""
        if self._bytes > _WORTH_CHECKING and self._bytes > (free := free_memory()):
            raise CapacityError(
                f"The simulation needs {format_size(self._bytes)} of memory, but only "
                f"{format_size(free)} is free. Close other programs, or set max_memory below that."
            )

    def _finished(self, outcomes: Sequence[MethodResult]) -> Plan:
        if self._exact:
            return self.plan
        parts = zip(self.plan.components, outcomes, strict=True)
        return Plan(tuple(replace(part, fidelity=float(out.fidelity)) for part, out in parts))


class Sampling(CircuitQuery):
    """Draw shots of the components that hold the given qubits. The other columns stay zero."""

    def __init__(self, circuit: Circuit, options: Options, qubits: Word, shots: int) -> None:
        check_shots(shots, circuit.structure.qubits, options)
        task = SimulationTask("sample", shots=shots)
        super().__init__(dict.fromkeys(components_with(circuit, qubits), task), options)
        self.shape = (shots, circuit.structure.qubits)

    def draw(self, angles: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Plan]:
        check_angles(angles)
        bits, outcomes = np.zeros(self.shape, np.uint8), []
        for component, method in self._methods.items():
            outcomes.append(method.sample(component.angles(angles), len(bits), rng))
            bits[:, list(component.local)] = outcomes[-1].values
        return bits, self._finished(outcomes)


class Differentiable(CircuitQuery, ABC):
    """This is a query for a vector of `size` values that depend smoothly on the angles."""

    size: int

    @abstractmethod
    def evaluate(self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray) -> Answer:
        """Return the values and the gradient of `weights @ values`, for a batch of points."""

    @property
    def top_frequency(self) -> float:
        """Return the highest frequency at which the values oscillate in any one angle."""
        sites = (site for component in self._tasks for site in component.structure.sites)
        return max([2, *(len(site.qubits) + site.allows_empty for site in sites)]) / 2


class PointByPoint(Differentiable):
    """Evaluate one point at a time, for work that is too heavy to gain from batching."""

    @abstractmethod
    def _point(
        self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, Plan]:
        """Return the values and the plan as it ran. Fill in the gradient if there are weights."""

    def evaluate(self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray) -> Answer:
        values, gradient = np.empty((len(angles), self.size)), np.zeros_like(angles)
        plans = [self.plan] * len(angles)
        for i, point in enumerate(angles):
            chosen = None if weights is None else weights[i]
            values[i], plans[i] = self._point(point, chosen, bits[i], gradient[i])
        return Answer(values, gradient, min(plans, key=_fidelity))


class Probabilities(PointByPoint):
    """Compute the distribution of the given qubits, with the first as the highest bit."""

    def __init__(self, circuit: Circuit, options: Options, qubits: tuple[int, ...]) -> None:
        self.size = 2 ** len(qubits)
        _check_result(32 * self.size, f"Probabilities of {len(qubits)} wires", "wires", options)
        components = components_with(circuit, qubits)
        super().__init__(dict.fromkeys(components, SimulationTask("probabilities")), options)
        self._asked = {c: tuple(c.local[q] for q in qubits if q in c.local) for c in components}
        self._shapes = [[2 if q in c.local else 1 for q in qubits] for c in components]

    def _point(
        self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, Plan]:
        def marginal(component: Component, shares: np.ndarray | None) -> np.ndarray:
            method, asked = self._methods[component], self._asked[component]
            outcome = method.probabilities(component.angles(angles), asked, shares)
            component.place(outcome.gradient, gradient)
            return outcome.values

        if len(self._methods) == 1:
            return marginal(next(iter(self._methods)), weights), self.plan
        factors = [
            marginal(component, None).reshape(shape)
            for component, shape in zip(self._methods, self._shapes, strict=True)
        ]
        joint = reduce(np.multiply, factors, np.ones(()))
        for i, component in enumerate(self._methods):
            if weights is not None:
                others = [*factors[:i], *factors[i + 1 :]]
                shares = reduce(np.multiply, others, weights.reshape(joint.shape))
                foreign = tuple(axis for axis, n in enumerate(self._shapes[i]) if n == 1)
                marginal(component, shares.sum(axis=foreign).ravel())
        return joint.ravel(), self.plan


def _fidelity(plan: Plan) -> float:
    return math.inf if (fidelity := plan.fidelity) is None else fidelity


def components_with(circuit: Circuit, qubits: Sequence[int]) -> list[Component]:
    """Return the components that hold any of the qubits."""
    wanted = set(qubits)
    return [component for component in split(circuit) if not wanted.isdisjoint(component.local)]


def check_angles(angles: np.ndarray) -> None:
    if not np.isfinite(angles).all():
        raise InputError("Cannot sample a circuit with an angle that is NaN or infinite.")


def check_shots(shots: int, qubits: int, options: Options) -> None:
    _check_result(9 * shots * qubits, f"{shots} shots", "shots", options)


def _check_result(size: int, result: str, unit: str, options: Options) -> None:
    if size > options.limits.max_memory:
        raise CapacityError(
            f"{result} would take {format_size(size)} of memory, over the cap of "
            f"{format_size(options.limits.max_memory)}. Ask for fewer {unit}, or raise max_memory."
        )


class _Batch(NamedTuple):
    """Hold components that differ only in their angles. Many are tiny, so they share one call."""

    members: list[Component]
    stacked: Component  # with a leading axis of members on its slots
    method: Method
    pairs: Pairs
    columns: np.ndarray  # (members, values): where their values lie among those of all components


class Expectations(Differentiable):
    """Compute each ⟨Z⟩ or ⟨ZZ⟩, as a product of at most two values from the components."""

    def __init__(self, circuit: Circuit, options: Options, words: tuple[Word, ...]) -> None:
        components = components_with(circuit, [q for word in words for q in word])
        owner = {q: component for component in components for q in component.local}
        pairs: dict[Component, list[Word]] = {component: [] for component in components}
        for word in sorted(words):
            if len(word) == 2 and owner[word[0]] is owner[word[1]]:
                pairs[owner[word[0]]].append(word)
        tasks = {
            c: SimulationTask("expectation", tuple((c.local[a], c.local[b]) for a, b in pairs[c]))
            for c in components
        }
        super().__init__(tasks, options)

        given = {c: [*((q,) for q in c.local), *pairs[c]] for c in components}
        column = {word: i for i, word in enumerate(w for c in components for w in given[c])}
        self._batches = self._batch({c: [column[w] for w in given[c]] for c in components})
        self.size, self._one = len(words), len(column)  # one more column holds the factor 1
        factors = [
            (column[w], self._one) if w in column else (column[w[:1]], column[w[1:]]) for w in words
        ]
        self._first, self._second = np.array(factors, int).reshape(-1, 2).T
        self._spans_components = bool((self._second != self._one).any())

    def _batch(self, columns: dict[Component, list[int]]) -> list[_Batch]:
        alike = defaultdict(list)
        for component, method in self._methods.items():
            apart = None if method.exact else component  # each has a fidelity of its own
            alike[method, self._tasks[component].pairs, apart].append(component)
        return [
            _Batch(
                members,
                replace(members[0], slots=np.stack([member.slots for member in members])),
                method,
                pairs,
                np.array([columns[member] for member in members]),
            )
            for (method, pairs, _), members in alike.items()
        ]

    def evaluate(self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray) -> Answer:
        local, gradient = np.ones((len(angles), self._one + 1)), np.zeros_like(angles)
        shares = None if weights is None else self._share(angles, weights, local)
        outcomes: dict[Component, MethodResult] = {}
        for batch in self._batches:
            outcome = _run(batch, angles, shares, local)
            batch.stacked.place(outcome.gradient, gradient)
            outcomes |= dict.fromkeys(batch.members, outcome)
        values = local[:, self._first] * local[:, self._second]
        return Answer(values, gradient, self._finished([outcomes[c] for c in self._methods]))

    def _share(self, angles: np.ndarray, weights: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Return the weight on each component's own values, by the product rule."""
        shares = np.zeros_like(local)
        if not self._spans_components:
            shares[:, self._first] = weights
            return shares
        for batch in self._batches:
            _run(batch, angles, None, local)
        np.add.at(shares.T, self._first, (weights * local[:, self._second]).T)
        np.add.at(shares.T, self._second, (weights * local[:, self._first]).T)
        return shares


def _run(
    batch: _Batch, angles: np.ndarray, shares: np.ndarray | None, local: np.ndarray
) -> MethodResult:
    """Simulate each member at each point, and write their values into `local`."""
    points = Angles(*map(np.concatenate, batch.stacked.angles(angles)))
    weights = None if shares is None else np.concatenate(shares.take(batch.columns, axis=1))
    outcome = batch.method.expectations(points, batch.pairs, weights)
    local[:, batch.columns] = outcome.values.reshape(-1, *batch.columns.shape)
    return outcome


_NOT_A_BIT, _SKIPPED = 2, 3


def marked_strings(bits: TensorLike, weights: TensorLike) -> TensorLike:
    """Return the strings as bytes, with a mark on each that has no weight."""
    xp = namespace(bits, weights)
    checked = xp.where((bits == 0) | (bits == 1), bits, _NOT_A_BIT)
    return xp.where(weights[:, None] == 0, _SKIPPED, checked).astype(np.uint8)


def counted_rows(bits: np.ndarray) -> np.ndarray:
    """Return the rows of `marked_strings` that have a weight."""
    rows = np.flatnonzero((bits[:, :1] != _SKIPPED).any(axis=1))
    if (bits[rows] > 1).any():
        raise InputError("The bits given to log_likelihood must all be 0 or 1.")
    return rows


class Likelihoods(PointByPoint):
    """Compute log p of each marked string as a sum over the components, or 0 if it is skipped."""

    def __init__(self, circuit: Circuit, options: Options, strings: int) -> None:
        super().__init__(
            dict.fromkeys(split(circuit), SimulationTask("likelihood", shots=strings)), options
        )
        self.size = strings
        self._joint_sites = [
            s for s in circuit.structure.sites if s.qubits[1:] or not s.allows_empty
        ]

    def _point(
        self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, Plan]:
        values = np.zeros(self.size)
        rows = counted_rows(bits)
        if not len(rows):
            return values, self.plan
        bits = bits[rows]
        self._check(bits)
        outcomes = []
        for component, method in self._methods.items():
            distinct, which = _distinct(bits[:, list(component.local)])
            merged = None if weights is None else np.bincount(which, weights[rows])
            outcome = method.likelihood(component.angles(angles), distinct, merged)
            component.place(outcome.gradient, gradient)
            values[rows] += outcome.values[which]
            outcomes.append(outcome)
        return values, self._finished(outcomes)

    def _check(self, bits: np.ndarray) -> None:
        for site in self._joint_sites:
            ones = bits[:, site.qubits].sum(axis=1)
            if ones.max() > 1 or not (site.allows_empty or ones.all()):
                raise InputError(
                    f"A string given to log_likelihood is impossible: columns {list(site.qubits)} "
                    "are not a state of their ValidState. Give it a weight of zero."
                )


def _distinct(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `np.unique(bits, axis=0, return_inverse=True)`, faster by sorting packed keys."""
    packed = np.ascontiguousarray(np.packbits(bits, axis=1))
    width = packed.shape[1]
    keys = packed @ 256 ** np.arange(width) if width < 8 else packed.view(f"V{width}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return np.ascontiguousarray(bits[first]), which
