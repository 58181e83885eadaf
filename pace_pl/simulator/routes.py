"""Prepare a circuit for one simulator, run queries on it, and record what ran."""

import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from pace_pl.errors import PaceWarning
from pace_pl.simulator import autodiff
from pace_pl.simulator.autodiff import NO_BITS, QueryEvaluator
from pace_pl.simulator.callbacks import staged_draw
from pace_pl.simulator.plan import Plan
from pace_pl.simulator.planner import Options
from pace_pl.simulator.queries import CircuitQuery, Sampling
from pace_pl.simulator.rewriting.euler import RotationRuns
from pace_pl.simulator.rewriting.native import rewrite
from pace_pl.simulator.seeding import Stream
from pace_pl.tracing import constant, namespace

POOR_FIDELITY = 0.9
_COUNTING = threading.Lock()


class DrawCount(NamedTuple):
    """Hold a number of shots, and the number of circuits (`jobs`) that they came from."""

    shots: int = 0
    jobs: int = 0


class RunLog:
    """Hold what a device and its copies have run: the latest tape's plans, and all the shots."""

    def __init__(self) -> None:
        self.latest: TapePlans | None = None
        self.drawn = DrawCount()

    def count_draw(self, shots: int) -> None:
        with _COUNTING:  # XLA may run several draws at once
            self.drawn = DrawCount(self.drawn.shots + shots, self.drawn.jobs + 1)


class TapePlans:
    """Hold the plans of one tape's queries. Compiled functions keep this alive, not the tape."""

    def __init__(self, log: RunLog) -> None:
        self._plans: dict[tuple[CircuitQuery, Hashable], Plan] = {}
        self.log = log

    @property
    def plan(self) -> Plan:
        return Plan(tuple(part for plan in self._plans.values() for part in plan.components))

    def expect(self, query: CircuitQuery, basis: Hashable = ()) -> Callable[[Plan], None]:
        """Add a query to the plan. Call the result whenever it has run."""
        self._plans[query, basis] = query.plan
        return partial(self._report, query, basis)

    def check_memory(self) -> None:
        for query, _ in self._plans:
            query.check_memory()

    def _report(self, query: CircuitQuery, basis: Hashable, plan: Plan) -> None:
        self._plans[query, basis] = plan
        self.log.latest = self
        if plan is not query.plan and (fidelity := plan.fidelity or 0.0) < POOR_FIDELITY:
            warnings.warn(
                f"The simulation is approximate and its estimated fidelity is only {fidelity:.2g}, "
                "so results may be biased. Raise max_bond and max_seconds, or use fewer layers.",
                PaceWarning,
                stacklevel=2,
            )


class SimulatorRoute(ABC):
    """Hold a circuit in one simulator's form. Its vector of angles may be traced."""

    longest_word: ClassVar[float]  # the most qubits in a word that its `Expectations` takes
    angles: TensorLike
    runs: RotationRuns | None = None

    @abstractmethod
    def query(self, kind: type[CircuitQuery], *description: Hashable) -> Any:
        """Return a planned query of this kind, or this simulator's equivalent of it."""

    def values(self, evaluator: QueryEvaluator) -> TensorLike:
        if namespace(self.angles) is jnp:
            return autodiff.jax_values(evaluator, self.angles)
        return autodiff.autograd_values(self.angles, NO_BITS, evaluator=evaluator)

    def weighted_sum(
        self, evaluator: QueryEvaluator, weights: TensorLike, bits: TensorLike = NO_BITS
    ) -> TensorLike:
        if namespace(self.angles, weights, bits) is jnp:
            return autodiff.jax_weighted_sum(evaluator, self.angles, weights, bits)
        return (weights * autodiff.autograd_values(self.angles, bits, evaluator=evaluator)).sum()

    def draw(
        self, query: Sampling, report: Callable[[Plan], None], log: RunLog, stream: Stream
    ) -> TensorLike:
        runs, open_stream = self.runs, stream.open

        def draw(angles: np.ndarray, keys: np.ndarray) -> np.ndarray:
            query.check_memory()
            bits = np.empty(angles.shape[:-1] + query.shape, np.uint8)
            for point in np.ndindex(angles.shape[:-1]):
                placed = runs.kernel_angles(angles[point]) if runs else angles[point]
                bits[point], plan = query.draw(placed, open_stream(keys[point]))
                log.count_draw(query.shape[0])
                report(plan)
            return bits

        angles = constant(self.angles)
        if namespace(angles, stream.key) is jnp or autodiff.is_staging():
            bits = staged_draw(draw, angles, stream.key, query.shape, pure=stream.pure)
            return bits.astype(int)
        # Outside `jit`, hiding a tracer from differentiation leaves an immutable JAX array.
        return draw(np.asarray(angles), np.asarray(stream.key)).astype(int)


class KernelRoute(SimulatorRoute):
    """Send queries to the kernels, by the methods that the planner chooses."""

    longest_word = 2

    def __init__(
        self, gates: Sequence[Operator], wires: Sequence[Hashable], options: Options
    ) -> None:
        self._circuit, self.runs, self.angles = rewrite(gates, wires)
        self._options = options

    def query(self, kind: Any, *description: Hashable) -> Any:
        return _query(kind, self._circuit, self._options, *description)


@lru_cache(maxsize=64)
def _query(kind: Any, *description: Hashable) -> Any:
    return kind(*description)
