"""Questions about a whole circuit, answered from its components. NumPy in, NumPy out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from pace_pl.errors import CapacityError, InputError
from pace_pl.simulator import planner
from pace_pl.simulator.components import Component, split
from pace_pl.simulator.memory import format_size, free_memory
from pace_pl.simulator.method import Outcome, Task
from pace_pl.simulator.plan import Plan
from pace_pl.simulator.planner import Options
from pace_pl.simulator.reduction import Circuit

Word = tuple[int, ...]  # the qubits of a product of Z, ascending

_WORTH_CHECKING = 2**28  # bytes


class Answer(NamedTuple):
    values: np.ndarray
    gradient: np.ndarray  # zero unless weights were given
    plan: Plan


class Query:
    """Some components, each with its task and the method chosen for it."""

    def __init__(self, tasks: dict[Component, Task], options: Options) -> None:
        self._tasks, self._options = tasks, options
        choices = {c: planner.choose(c.structure, task, options) for c, task in tasks.items()}
        self._methods = {component: choice.method for component, choice in choices.items()}
        self.plan = Plan(tuple(choice.plan for choice in choices.values()))
        self._exact, self._bytes = self.plan.exact, self.plan.bytes

    def check_gradient(self) -> None:
        """A gradient is exact or refused, unless the approximate method was asked for by name."""
        if self._options.method == "mps":
            return
        for component, method in self._methods.items():
            if not method.exact:
                task = self._tasks[component]
                raise planner.refusal(component.structure, task, self._options, gradient=True)

    def check_memory(self) -> None:
        """The plan follows the cap, which is fixed; other programs may have taken the memory."""
        if self._bytes > _WORTH_CHECKING and self._bytes > (free := free_memory()):
            raise CapacityError(
                f"The simulation needs {format_size(self._bytes)} of memory, but only "
                f"{format_size(free)} is free. Close other programs, or set max_memory below that."
            )

    def _finished(self, outcomes: Sequence[Outcome]) -> Plan:
        if self._exact:
            return self.plan
        parts = zip(self.plan.components, outcomes, strict=True)
        return Plan(tuple(replace(part, fidelity=float(out.fidelity)) for part, out in parts))


class Sampling(Query):
    """Shots of the components that hold some qubits. The other columns stay zero."""

    def __init__(self, circuit: Circuit, options: Options, qubits: Word, shots: int) -> None:
        check_shots(shots, circuit.structure.qubits, options)
        task = Task("sample", shots=shots)
        super().__init__(dict.fromkeys(holding(circuit, qubits), task), options)
        self.shape = (shots, circuit.structure.qubits)

    def draw(self, angles: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Plan]:
        check_angles(angles)
        bits, outcomes = np.zeros(self.shape, np.uint8), []
        for component, method in self._methods.items():
            outcomes.append(method.sample(component.angles(angles), len(bits), rng))
            bits[:, list(component.local)] = outcomes[-1].values
        return bits, self._finished(outcomes)


class Differentiable(Query, ABC):
    """A vector of `size` values that depend smoothly on the angles."""

    size: int

    @abstractmethod
    def evaluate(self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray) -> Answer:
        """The values, and the gradient of `weights @ values`, along a leading axis of points."""

    @property
    def top_frequency(self) -> float:
        """The fastest that the values can oscillate in any one angle."""
        sites = (site for component in self._tasks for site in component.structure.sites)
        return max([2, *(len(site.qubits) + site.allows_empty for site in sites)]) / 2


class PointByPoint(Differentiable):
    """For work that is too heavy to gain from batching."""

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
    """The distribution of some qubits, the first being the highest bit."""

    def __init__(self, circuit: Circuit, options: Options, qubits: tuple[int, ...]) -> None:
        self.size = 2 ** len(qubits)
        _check_result(32 * self.size, f"Probabilities of {len(qubits)} wires", "wires", options)
        components = holding(circuit, qubits)
        super().__init__(dict.fromkeys(components, Task("probabilities")), options)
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


def holding(circuit: Circuit, qubits: Sequence[int]) -> list[Component]:
    """The components that hold any of the qubits."""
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
