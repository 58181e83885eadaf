"""Summarise what is wrong with an island, in the few numbers that guide the search."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pace_pl.islanding.ac_check.findings import IslandCheck

# These express every violation in MW. They order the search, and appear in no result.
_VOLTAGE_SHARE = 1.0  # of the island's load, for each per unit outside a band
_VIOLATION_SHARE = 0.002  # of the island's load, for any violation, however slight
_UNSOLVED_SHARE = 2.0  # of the island's load


@dataclass(frozen=True)
class Deficits:
    """Hold what is wrong with one island, each figure at its worst operating point."""

    passed: bool
    secure: bool
    unsolved: bool
    collapses: bool
    shed_share: float
    lost_mw: float
    excess_mw: float  # the load lost beyond what `max_shed` allows
    short_mw: float  # the load lost because generation is short
    violation_mw: float  # every other violation, expressed in MW
    locations: tuple[tuple[int, float], ...]  # the bus and the MW of each such violation

    @classmethod
    def of(cls, checks: Sequence[IslandCheck]) -> "Deficits":
        locations = [list(_located_violations(check)) for check in checks]
        violations = [
            sum(mw for _, mw in found) + _unlocated_mw(check)
            for check, found in zip(checks, locations, strict=True)
        ]
        return cls(
            passed=all(check.passed for check in checks),
            secure=all(check.secure for check in checks),
            unsolved=not all(check.converged for check in checks),
            collapses=any(check.collapses or not check.converged for check in checks),
            shed_share=max(check.shed_share for check in checks),
            lost_mw=max(map(lost_mw, checks)),
            excess_mw=max(0, *(lost_mw(c) - c.max_shed * c.load_mw for c in checks)),
            short_mw=max(lost_mw(c) * (c.converged and not c.collapses) for c in checks),
            violation_mw=max(violations),
            locations=tuple(location for found in locations for location in found),
        )


def lost_mw(check: IslandCheck) -> float:
    """Return the load that an island cannot serve. That is all of it if there is no solution."""
    return check.shed_mw if check.converged else check.load_mw


def lacking_mvar(check: IslandCheck) -> float:
    """Return the MVAr that an island lacks at full load, or infinity if it has no solution."""
    return max(check.unmet_mvar, 0.0) if check.converged else math.inf


def _located_violations(check: IslandCheck) -> list[tuple[int, float]]:
    base_mw, locations = _VIOLATION_SHARE * check.load_mw, []
    for branch in check.overloads:
        allowed = max(100, branch.before_percent or 0)
        mva = base_mw + branch.rating_mva * max(0, branch.loading_percent - allowed) / 100
        locations += [(branch.from_bus, mva / 2), (branch.to_bus, mva / 2)]
    for bus in check.voltages:
        past = min(abs(bus.voltage_pu - pu) for pu in (bus.limit_pu, bus.before_pu or bus.limit_pu))
        locations.append((bus.bus, base_mw + _VOLTAGE_SHARE * check.load_mw * past))
    if check.collapses:
        locations += [(bus.bus, bus.shed_mw) for bus in check.shedding]
    return locations


def _unlocated_mw(check: IslandCheck) -> float:
    """Return the violations that belong to the whole island and to no single bus."""
    if not check.converged:
        return _UNSOLVED_SHARE * check.load_mw
    return abs(check.unmet_mw) + abs(check.unmet_mvar)
