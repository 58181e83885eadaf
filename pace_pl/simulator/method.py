"""What every simulation method offers on one connected component. NumPy in, NumPy out."""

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
    """What a method may spend."""

    max_memory: int  # bytes
    max_seconds: float = 300.0
    max_bond: int = 32


@dataclass(frozen=True)
class SimulationTask:
    """One piece of work, described without its numbers so that it can be costed."""

    kind: Literal["expectation", "sample", "likelihood", "probabilities"]
    pairs: Pairs = ()  # of an expectation
    shots: int = 0  # strings to draw, or to score


Task = SimulationTask  # the name that pace_pl.devices imports


class SimulationCost(NamedTuple):
    """Estimated time and peak memory of one run, with its gradient where there is one."""

    seconds: float  # on `REFERENCE_CORES`
    bytes: int
    shared: float = 0.0  # one thread's seconds for the part that threads can share
    most_threads: int = 1

    def seconds_on(self, cores: int) -> float:
        """The time on so many cores."""
        here, there = (min(count, self.most_threads) for count in (cores, REFERENCE_CORES))
        return self.seconds + self.shared * (1 / here - 1 / there)


class MethodResult(NamedTuple):
    """Values, and the gradient in the angles of `weights @ values` where weights were given."""

    values: np.ndarray
    gradient: Angles | None = None
    fidelity: float = 1.0

    def point(self, index: int | None) -> "MethodResult":
        """One point of a batch, or with None this point as a batch of one."""
        gradient = self.gradient and Angles(*(part[index] for part in self.gradient))
        return MethodResult(self.values[index], gradient, self.fidelity)

    @staticmethod
    def joined(batches: "list[MethodResult]") -> "MethodResult":
        """Several batches as one, with the lowest of their fidelities."""
        if len(batches) == 1:
            return batches[0]
        values, gradients, fidelities = zip(*batches, strict=True)
        gradient = gradients[0] and Angles(*map(np.concatenate, zip(*gradients, strict=True)))
        return MethodResult(np.concatenate(values), gradient, min(fidelities))


class Method(ABC):
    """A way to simulate one structure. Instances are reused, so they keep their own plans.

    Building one is cheap. Several threads may call it at once. Only tasks that `cost` accepts
    are run. An approximate method is asked for gradients only where the user named it.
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
        """The estimate, even if beyond the limits, or None if this method cannot do the task."""

    def bid(self, task: SimulationTask, to_beat: float) -> SimulationCost | None:
        """`cost`, or None as soon as that is sure to exceed `to_beat` seconds."""
        return self.cost(task)

    def expectation(self, angles: Angles, pairs: Pairs, weights: np.ndarray | None) -> MethodResult:
        """Values are ⟨Z_q⟩ for every qubit, then ⟨Z_a·Z_b⟩ for each pair (a < b, each once)."""
        raise NotImplementedError

    def expectations(
        self, angles: Angles, pairs: Pairs, weights: np.ndarray | None
    ) -> MethodResult:
        """`expectation` along a leading axis of points. Override it to beat this loop."""
        outcomes = []
        for index, point in enumerate(zip(*angles, strict=True)):
            chosen = None if weights is None else weights[index]
            outcomes.append(self.expectation(Angles(*point), pairs, chosen).point(None))
        return MethodResult.joined(outcomes)

    def likelihood(
        self, angles: Angles, bits: np.ndarray, weights: np.ndarray | None
    ) -> MethodResult:
        """Values are log p(bits[s]) for each row of `bits`, (strings, qubits) uint8."""
        raise NotImplementedError

    def probabilities(
        self, angles: Angles, qubits: tuple[int, ...], weights: np.ndarray | None
    ) -> MethodResult:
        """Values are the marginal distribution of `qubits`, the first as the highest bit."""
        raise NotImplementedError

    def sample(self, angles: Angles, shots: int, rng: np.random.Generator) -> MethodResult:
        """Values are independent shots in random order, (shots, qubits) uint8."""
        raise NotImplementedError
