"""What the AC check of an island found."""

from collections.abc import Iterator
from dataclasses import dataclass

from pace_pl.grid.operating_point import OperatingPoint


@dataclass(frozen=True)
class VoltageViolation:
    """Describe a bus outside its band. `before_pu` is None if the whole grid has no solution."""

    bus: int
    name: str
    voltage_pu: float
    limit_pu: float
    before_pu: float | None


@dataclass(frozen=True)
class Overload:
    """Describe a branch above its rating. Bus -1 is an inner node, such as a star point."""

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
    """Describe a unit whose output changes. `name` is its machine or equipment id, if any."""

    element: str
    index: int
    bus: int
    before_mw: float
    after_mw: float
    tripped: bool = False
    name: str = ""


@dataclass(frozen=True)
class Shedding:
    """Describe a bus that sheds part of its load, at constant power factor.

    With an `element`, the load is that unit's consumption. Its Redispatch is the same action.
    """

    bus: int
    load_mw: float
    shed_mw: float
    element: str = ""
    index: int = 0


@dataclass(frozen=True)
class SetPoint:
    """Describe a generator bus whose voltage set point changes."""

    bus: int
    before_pu: float
    after_pu: float


@dataclass(frozen=True, kw_only=True, repr=False)
class IslandCheck:
    """Hold the steady state of one island after redispatch and load shedding.

    Without an AC solution, only `failure`, `load_mw`, `max_shed` and `notes` are filled in.
    `passed`, `secure`, `verdict` and `shed_share` follow from the fields, and are not in the JSON.

    Attributes:
        converged: Whether there is an AC solution.
        failure: Why there is no solution.
        slack_bus: The island's angle reference.
        load_mw: The load before shedding, including units that are loads.
        losses_mw: The losses in branches and shunts.
        shed_mw: The load shed.
        max_shed: The share of the load that may be shed.
        collapses: Whether load was shed to avoid voltage collapse, and not for a lack of MW.
        curtailed_mw: Output taken from negative loads.
        unmet_mw: The power needed beyond every limit, negative for a surplus. The voltages and
            flows assume that the units supply it, while `redispatch` stops at their limits.
        unmet_mvar: The same for reactive power.
        lowest_pu: The lowest voltage.
        highest_pu: The highest voltage.
        highest_loading_percent: The highest branch loading, or None if no rated branch is loaded.
        redispatch: Each unit that moves: `element`, `index`, `bus`, `before_mw`, `after_mw`,
            `tripped`, and its id as `name`.
        shedding: Each bus that sheds, at constant power factor, most first: `bus`, `load_mw` and
            `shed_mw`. With an `element` and `index` the load is that unit, which `redispatch`
            lists too.
        set_points: Each voltage set point that moves: `bus`, `before_pu` and `after_pu`.
        cleared: How many new violations were removed by changing outputs and set points.
        voltages: Violations that the split caused or made worse, worst first: `bus`, `name`,
            `voltage_pu`, `limit_pu` and `before_pu`.
        overloads: Overloads that the split caused or made worse, worst first: `element`, `index`,
            `name`, `from_bus`, `to_bus`, `rating_mva`, `loading_percent` and `before_percent`.
            Bus -1 is an inner node, such as a transformer's star point.
        earlier_voltages: Voltage violations that were there before the split.
        earlier_overloads: Overloads that were there before the split.
        notes: What was assumed for this island.
        operating_point: What the plan file applies: `slack_bus`; `buses`, each with `voltage_pu`,
            `angle_degrees` and the share of load `served`; and `units`, each with `p_mw`,
            `q_mvar` and `in_service`.
    """

    converged: bool
    failure: str = ""
    slack_bus: int | None = None
    load_mw: float = 0.0
    losses_mw: float = 0.0
    shed_mw: float = 0.0
    max_shed: float = 0.0
    collapses: bool = False
    curtailed_mw: float = 0.0
    unmet_mw: float = 0.0
    unmet_mvar: float = 0.0
    lowest_pu: float | None = None
    highest_pu: float | None = None
    highest_loading_percent: float | None = None
    redispatch: tuple[Redispatch, ...] = ()
    shedding: tuple[Shedding, ...] = ()
    set_points: tuple[SetPoint, ...] = ()
    cleared: int = 0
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
        """Return whether the island runs within its limits, after shedding any MW it lacks."""
        return not any(self._faults())

    @property
    def passed(self) -> bool:
        """Return whether the island is secure and sheds no more than `max_shed` of its load."""
        return self.secure and self.shed_share <= self.max_shed

    @property
    def verdict(self) -> str:
        """Return one line that says whether the island passes, and why."""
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
