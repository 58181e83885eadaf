"""The record of which methods the device chose, and of their estimated costs."""

import math
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

from pace_pl.simulator.memory import format_size


@dataclass(frozen=True)
class ComponentPlan:
    """Describe how one task runs on one connected component."""

    task: str
    qubits: int
    layers: int
    method: str
    exact: bool
    fidelity: float | None  # 1 if exact; otherwise an estimate, known only after the run
    seconds: float  # on the cores of this process
    bytes: int
    bond: int | None = None  # of a matrix product state
    reason: str | None = None  # what the kernels could not do, where another simulator runs
    reference_seconds: float | None = None  # on two cores, if that differs


@dataclass(frozen=True)
class Plan:
    """Describe how a circuit is simulated. It comes from `device.plan(tape)` or `last_plan`.

    `seconds` and `bytes` are estimates, and include the gradient where the task has one.

    Attributes:
        components: For each independent part of the circuit, its own method, exactness, fidelity,
            time and memory, with its task, qubits, layers and any bond dimension.
    """

    components: tuple[ComponentPlan, ...]

    @property
    def method(self) -> str:
        """Return the methods used, such as "dense" or "dense+light-cone"."""
        return "+".join(sorted({part.method for part in self.components})) or "none"

    @property
    def exact(self) -> bool:
        """Return whether every component's method is exact."""
        return all(part.exact for part in self.components)

    @property
    def fidelity(self) -> float | None:
        """Return the product over the components, or None until an approximate plan has run."""
        known = [part.fidelity for part in self.components if part.fidelity is not None]
        return math.prod(known, start=1.0) if len(known) == len(self.components) else None

    @property
    def seconds(self) -> float:
        """Return the estimated time on this machine."""
        return math.fsum(part.seconds for part in self.components)

    @property
    def reference_seconds(self) -> float:
        """Return the time on two cores. A choice that uses it is the same on every machine."""
        return math.fsum(part.reference_seconds or part.seconds for part in self.components)

    @property
    def bytes(self) -> int:
        """Return the peak memory. Components run one after another."""
        return max((part.bytes for part in self.components), default=0)

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as plain values, ready for JSON."""
        names = ("method", "exact", "fidelity", "seconds", "bytes")
        summary = {name: getattr(self, name) for name in names}
        parts = [asdict(part) for part in self.components]
        for part in parts:
            del part["reference_seconds"]
            if part["reason"] is None:
                del part["reason"]
        return summary | {"components": parts}

    def __str__(self) -> str:
        quality = "exact" if self.exact else "approximate"
        if not self.exact and self.fidelity is not None:
            quality += f", fidelity {self.fidelity:.3g}"
        lines = [
            f"{self.method} ({quality}), about {self.seconds:.2g} s, {format_size(self.bytes)}"
        ]
        kinds = Counter((p.qubits, p.layers, p.task, p.method) for p in self.components)
        for (qubits, layers, task, method), count in sorted(kinds.items(), reverse=True):
            lines.append(f"  {count} × {qubits} qubits at depth {layers}: {task} by {method}")
        reasons = dict.fromkeys(part.reason for part in self.components if part.reason)
        return "\n".join([*lines, *(f"  The kernels cannot {reason}." for reason in reasons)])
