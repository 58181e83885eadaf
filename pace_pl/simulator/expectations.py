"""⟨Z⟩ and ⟨ZZ⟩ over a whole circuit, each a product of at most two values from its components."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.components import Component
from pace_pl.simulator.method import Method, Outcome, Pairs, Task
from pace_pl.simulator.planner import Options
from pace_pl.simulator.queries import Answer, Differentiable, Word, holding
from pace_pl.simulator.reduction import Circuit


class _Alike(NamedTuple):
    """Components that differ only in their angles. Many are tiny, so they share one call."""

    members: list[Component]
    stacked: Component  # with a leading axis of members on its slots
    method: Method
    pairs: Pairs
    columns: np.ndarray  # (members, values): where their values lie among those of all components


class Expectations(Differentiable):
    """The expectation of each word of one or two qubits."""

    def __init__(self, circuit: Circuit, options: Options, words: tuple[Word, ...]) -> None:
        components = holding(circuit, [q for word in words for q in word])
        owner = {q: component for component in components for q in component.local}
        pairs: dict[Component, list[Word]] = {component: [] for component in components}
        for word in sorted(words):
            if len(word) == 2 and owner[word[0]] is owner[word[1]]:
                pairs[owner[word[0]]].append(word)
        tasks = {
            c: Task("expectation", tuple((c.local[a], c.local[b]) for a, b in pairs[c]))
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

    def _batch(self, columns: dict[Component, list[int]]) -> list[_Alike]:
        alike = defaultdict(list)
        for component, method in self._methods.items():
            apart = None if method.exact else component  # each has a fidelity of its own
            alike[method, self._tasks[component].pairs, apart].append(component)
        return [
            _Alike(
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
        outcomes: dict[Component, Outcome] = {}
        for batch in self._batches:
            outcome = _run(batch, angles, shares, local)
            batch.stacked.place(outcome.gradient, gradient)
            outcomes |= dict.fromkeys(batch.members, outcome)
        values = local[:, self._first] * local[:, self._second]
        return Answer(values, gradient, self._finished([outcomes[c] for c in self._methods]))

    def _share(self, angles: np.ndarray, weights: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The weight on each component's own values, by the product rule."""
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
    batch: _Alike, angles: np.ndarray, shares: np.ndarray | None, local: np.ndarray
) -> Outcome:
    """Simulate each member at each point, and write their values into `local`."""
    points = Angles(*map(np.concatenate, batch.stacked.angles(angles)))
    weights = None if shares is None else np.concatenate(shares.take(batch.columns, axis=1))
    outcome = batch.method.expectations(points, batch.pairs, weights)
    local[:, batch.columns] = outcome.values.reshape(-1, *batch.columns.shape)
    return outcome
