"""The interface of a simulation method, which takes and returns NumPy arrays."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from pace_pl.simulator.circuit import Angles, Structure

Pairs = tuple[tuple[int, int], ...]

# Estimates for this many cores choose the method and the depth. If they followed the machine's
# cores, a seed would give another run on another machine, or on a Dask worker.
REFERENCE_CORES = 2


@dataclass(frozen=True)
class Limits:
    """Hold the memory, time and bond dimension that a method may use."""

    max_memory: int  # bytes
    max_seconds: float = 300.0
    max_bond: int = 32


@dataclass(frozen=True)
class SimulationTask:
    """Describe a piece of work without its angles, so that its cost can be estimated."""

    kind: Literal["expectation", "sample", "likelihood", "probabilities"]
    pairs: Pairs = ()  # the qubits of each ZZ term of an expectation
    shots: int = 0  # strings to draw, or to score


class SimulationCost(NamedTuple):
    """Hold the estimated time and peak memory of one run, with its gradient if it has one."""

    seconds: float  # on `REFERENCE_CORES`
    bytes: int
    shared: float = 0.0  # one thread's seconds for the part that threads can share
    most_threads: int = 1

    def seconds_on(self, cores: int) -> float:
        """Return the time on this many cores."""
        here, there = (min(count, self.most_threads) for count in (cores, REFERENCE_CORES))
        return self.seconds + self.shared * (1 / here - 1 / there)


class MethodResult(NamedTuple):
    """Hold the values and, if weights were given, the gradient of `weights @ values`."""

    values: np.ndarray
    gradient: Angles | None = None
    fidelity: float = 1.0

    def point(self, index: int | None) -> "MethodResult":
        """Return one point of a batch. With None, return this point as a batch of one."""
        gradient = self.gradient and Angles(*(part[index] for part in self.gradient))
        return MethodResult(self.values[index], gradient, self.fidelity)

    @staticmethod
    def joined(batches: "list[MethodResult]") -> "MethodResult":
        """Join several batches into one, with the lowest of their fidelities."""
        if len(batches) == 1:
            return batches[0]
        values, gradients, fidelities = zip(*batches, strict=True)
        gradient = gradients[0] and Angles(*map(np.concatenate, zip(*gradients, strict=True)))
        return MethodResult(np.concatenate(values), gradient, min(fidelities))


class Method(ABC):
    """A method simulates one connected structure. Instances are reused, and keep their plans.

    It is cheap to build, and several threads may call it at once. It is given only tasks that
    `cost` accepts. An approximate method is asked for gradients only if the user chose it by name.
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = True

    def __init__(self, structure: Structure, limits: Limits) -> None:
        self.structure = structure
        self.limits = limits
        self.coupled_layers = [
            at for at in range(structure.layers) if at not in structure.uncoupled
        ]

    @abstractmethod
    def cost(self, task: SimulationTask) -> SimulationCost | None:
        """Return the estimate, even beyond the limits, or None if the method cannot do the task."""

    def bid(self, task: SimulationTask, to_beat: float) -> SimulationCost | None:
        """Return `cost`, or None as soon as that is sure to exceed `to_beat` seconds."""
        return self.cost(task)

    def expectation(self, angles: Angles, pairs: Pairs, weights: np.ndarray | None) -> MethodResult:
        """Return ⟨Z_q⟩ for every qubit, then ⟨Z_a·Z_b⟩ for each pair (a < b, each once)."""
        raise NotImplementedError

    def expectations(
        self, angles: Angles, pairs: Pairs, weights: np.ndarray | None
    ) -> MethodResult:
        """Run `expectation` along a leading axis of points. A subclass may have a faster way."""
        outcomes = []
        for index, point in enumerate(zip(*angles, strict=True)):
            chosen = None if weights is None else weights[index]
            outcomes.append(self.expectation(Angles(*point), pairs, chosen).point(None))
        return MethodResult.joined(outcomes)

    def likelihood(
        self, angles: Angles, bits: np.ndarray, weights: np.ndarray | None
    ) -> MethodResult:
        """Return log p(bits[s]) for each row of `bits`, (strings, qubits) uint8."""
        raise NotImplementedError

    def probabilities(
        self, angles: Angles, qubits: tuple[int, ...], weights: np.ndarray | None
    ) -> MethodResult:
        """Return the marginal distribution of `qubits`, with the first as the highest bit."""
        raise NotImplementedError

    def sample(self, angles: Angles, shots: int, rng: np.random.Generator) -> MethodResult:
        """Return independent shots in random order, (shots, qubits) uint8."""
        raise NotImplementedError
