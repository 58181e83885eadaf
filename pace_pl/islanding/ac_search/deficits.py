"""What is wrong with an island, in the few numbers that steer the search."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pace_pl.islanding.ac_check.findings import IslandCheck

# These put every fault in MW. They order the search, and appear in no result.
_VOLTAGE_SHARE = 1.0  # of the island's load, for each per unit outside a band
_VIOLATION_SHARE = 0.002  # of the island's load, for any violation, however slight
_UNSOLVED_SHARE = 2.0  # of the island's load


@dataclass(frozen=True)
class Trouble:
    """One island, at the worst of its operating points."""

    passed: bool
    secure: bool
    unsolved: bool
    collapses: bool
    shed_share: float
    lost_mw: float
    excess_mw: float  # what it loses beyond what it may
    short_mw: float  # what it loses for want of generation
    strain_mw: float  # every other fault
    spots: tuple[tuple[int, float], ...]  # the buses at those faults, and the strain at each

    @classmethod
    def of(cls, checks: Sequence[IslandCheck]) -> "Trouble":
        spots = [list(_spots(check)) for check in checks]
        strains = [
            sum(mw for _, mw in found) + _unplaced_mw(check)
            for check, found in zip(checks, spots, strict=True)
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
            strain_mw=max(strains),
            spots=tuple(spot for found in spots for spot in found),
        )


def lost_mw(check: IslandCheck) -> float:
    """The load that an island cannot serve: all of it, where it has no AC solution."""
    return check.shed_mw if check.converged else check.load_mw


def lacking_mvar(check: IslandCheck) -> float:
    """How far an island that has shed nothing against collapse is from standing; 0 if it stands."""
    return max(check.unmet_mvar, 0.0) if check.converged else math.inf


def _spots(check: IslandCheck) -> list[tuple[int, float]]:
    slight, spots = _VIOLATION_SHARE * check.load_mw, []
    for branch in check.overloads:
        allowed = max(100, branch.before_percent or 0)
        mva = slight + branch.rating_mva * max(0, branch.loading_percent - allowed) / 100
        spots += [(branch.from_bus, mva / 2), (branch.to_bus, mva / 2)]
    for bus in check.voltages:
        past = min(abs(bus.voltage_pu - pu) for pu in (bus.limit_pu, bus.before_pu or bus.limit_pu))
        spots.append((bus.bus, slight + _VOLTAGE_SHARE * check.load_mw * past))
    if check.collapses:
        spots += [(bus.bus, bus.shed_mw) for bus in check.shedding]
    return spots


def _unplaced_mw(check: IslandCheck) -> float:
    """The faults of the island as a whole."""
    if not check.converged:
        return _UNSOLVED_SHARE * check.load_mw
    return abs(check.unmet_mw) + abs(check.unmet_mvar)
