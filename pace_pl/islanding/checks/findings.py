"""What the AC check of an island found. docs/island-checks.md describes every field."""

from collections.abc import Iterator
from dataclasses import dataclass

from pace_pl.grid.operating_point import OperatingPoint


@dataclass(frozen=True)
class VoltageViolation:
    """A bus outside its band. `before_pu` is None where the whole grid has no AC solution."""

    bus: int
    name: str
    voltage_pu: float
    limit_pu: float
    before_pu: float | None


@dataclass(frozen=True)
class Overload:
    """A branch above its rating. A bus of -1 is an inner node, such as a transformer's star."""

    element: str
    index: int
    name: str
    from_bus: int
    to_bus: int
    rating_mva: float
    loading_percent: float
    before_percent: float | None


@dataclass(frozen=True)
class Redispatch:
    """A unit whose output changes. `name` is its machine or equipment id, if it has one."""

    element: str
    index: int
    bus: int
    before_mw: float
    after_mw: float
    tripped: bool = False
    name: str = ""


@dataclass(frozen=True)
class Shedding:
    """A bus that sheds part of its load, at constant power factor.

    With an `element`, the load is that unit's consumption, and its Redispatch is the same order.
    """

    bus: int
    load_mw: float
    shed_mw: float
    element: str = ""
    index: int = 0


@dataclass(frozen=True)
class SetPoint:
    """A generator bus whose voltage set point changes."""

    bus: int
    before_pu: float
    after_pu: float


@dataclass(frozen=True, kw_only=True, repr=False)
class IslandCheck:
    """The steady state of one island after redispatch and load shedding.

    `voltages` and `overloads` are what the split caused or made worse; the `earlier_` ones were
    there before it. Worst come first.
    """

    converged: bool
    failure: str = ""
    slack_bus: int | None = None
    load_mw: float = 0.0
    losses_mw: float = 0.0
    shed_mw: float = 0.0
    max_shed: float = 0.0
    collapses: bool = False  # the load was shed to get any solution, not for want of MW
    curtailed_mw: float = 0.0  # of negative loads
    unmet_mw: float = 0.0  # needed beyond every limit; negative for a surplus
    unmet_mvar: float = 0.0
    lowest_pu: float | None = None
    highest_pu: float | None = None
    highest_loading_percent: float | None = None
    redispatch: tuple[Redispatch, ...] = ()
    shedding: tuple[Shedding, ...] = ()
    set_points: tuple[SetPoint, ...] = ()
    cleared: int = 0  # new violations that balancing alone would have left
    voltages: tuple[VoltageViolation, ...] = ()
    overloads: tuple[Overload, ...] = ()
    earlier_voltages: tuple[VoltageViolation, ...] = ()
    earlier_overloads: tuple[Overload, ...] = ()
    notes: tuple[str, ...] = ()
    operating_point: OperatingPoint | None = None

    @property
    def shed_share(self) -> float:
        return self.shed_mw / self.load_mw if self.shed_mw else 0.0

    @property
    def secure(self) -> bool:
        """Whether the island runs within its limits, once any lack of MW has been shed."""
        return not any(self._faults())

    @property
    def passed(self) -> bool:
        """Whether the island is secure, and sheds no more than `max_shed` of its load."""
        return self.secure and self.shed_share <= self.max_shed

    @property
    def verdict(self) -> str:
        """One line that says whether the island passes, and why."""
        reasons = list(self._faults())
        if self.shed_mw and not self.collapses:
            reasons.append(f"sheds {self._shedding}")
            if self.secure and not self.passed:
                reasons[-1] += f" where {100 * self.max_shed:g}% is allowed, and is then secure"
        elif self.secure:
            reasons.append("serves all its load with no new violation")
        if self.cleared:
            reasons.append(f"redispatch clears {_counted(self.cleared, 'violation')}")
        if tripped := sum(unit.tripped for unit in self.redispatch):
            reasons.append(f"trips {_counted(tripped, 'unit')}")
        return f"{'passes' if self.passed else 'fails'}: {'; '.join(reasons)}"

    @property
    def _shedding(self) -> str:
        return f"{_amount(self.shed_mw)} MW ({self.shed_share:.1%})"

    def _faults(self) -> Iterator[str]:
        if not self.converged:
            yield self.failure or "the AC power flow does not converge"
        if self.collapses:
            within = "" if self.unmet_mvar else " within reactive limits"
            yield f"no AC solution{within} until it sheds {self._shedding}"
        for unmet, unit in ((self.unmet_mw, "MW"), (self.unmet_mvar, "MVAr")):
            if unmet:
                yield f"{'lacks' if unmet > 0 else 'cannot absorb'} {_amount(abs(unmet))} {unit}"
        if self.voltages:
            count, worst = _counted(len(self.voltages), "new voltage violation"), self.voltages[0]
            yield f"{count} (worst {worst.voltage_pu:.3f} pu at bus {worst.bus})"
        if self.overloads:
            count, top = _counted(len(self.overloads), "new overload"), self.overloads[0]
            yield f"{count} (worst {top.loading_percent:.1f}% on {top.element} {top.index})"

    def __repr__(self) -> str:
        return f"IslandCheck({self.verdict})"


def _amount(value: float) -> str:
    return f"{value:,.1f}" if value >= 1 else f"{value:.2g}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
