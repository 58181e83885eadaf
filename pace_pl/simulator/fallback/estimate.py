"""Check a full state vector on another simulator against the same limits as the kernels."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

from pennylane.operation import Operator

from pace_pl.errors import CapacityError
from pace_pl.simulator.memory import format_size
from pace_pl.simulator.method import Limits
from pace_pl.simulator.plan import ComponentPlan, Plan
from pace_pl.simulator.planner import Options
from pace_pl.simulator.queries import CircuitQuery

_WIDEST = 900  # qubits, past which a float cannot count the amplitudes


def amplitudes(qubits: int) -> int:
    return 2 ** min(qubits, _WIDEST)


def depth(gates: Sequence[Operator]) -> int:
    """Return the length of the longest chain of gates."""
    reached: dict[Hashable, int] = defaultdict(int)
    for gate in gates:
        level = 1 + max((reached[wire] for wire in gate.wires), default=0)
        reached.update(dict.fromkeys(gate.wires, level))
    return max(reached.values(), default=0)


def _over_limits(part: ComponentPlan, limits: Limits, work: str) -> CapacityError | None:
    """Return the error for a plan that does not fit, or None."""
    excess = max(part.bytes / limits.max_memory, part.seconds / limits.max_seconds)
    if excess <= 1:
        return None
    width = part.qubits - math.ceil(math.log2(excess))
    fitting = f" About {width} wires would fit." if width > 0 and part.qubits < _WIDEST else ""
    return CapacityError(
        f"The kernels of pace.exact cannot {part.reason}, so the circuit needs a full state of "
        f"{part.qubits} wires on {part.method}. By estimate {work} takes {format_size(part.bytes)} "
        f"and {part.seconds:.2g} s, and the limits are {format_size(limits.max_memory)} and "
        f"{limits.max_seconds:g} s. Do without that term, or raise max_memory or max_seconds."
        + fitting
    )


class FallbackQuery(CircuitQuery):
    """Plan a query with its gradient if that fits. If not, the value alone may still run."""

    def __init__(
        self, forward: ComponentPlan, backward: ComponentPlan | None, options: Options
    ) -> None:
        super().__init__({}, options)
        if error := _over_limits(forward, options.limits, "it"):
            raise error
        self.gradient_error = (
            _over_limits(backward, options.limits, "its gradient") if backward else None
        )
        part = backward if backward and not self.gradient_error else forward
        self.plan, self._bytes = Plan((part,)), part.bytes

    def check_gradient(self) -> None:
        if self.gradient_error:
            raise self.gradient_error
