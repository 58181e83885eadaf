"""The operating rules. Each is a set of rows that are linear in the buses of an island."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral, Real

from pace_pl.errors import InputError
from pace_pl.grid.model import Grid
from pace_pl.islanding.margins import exchange_by_bus, reserve_by_bus
from pace_pl.islanding.rule_table import COUNTING, ROUNDING

RESERVED = (*COUNTING, "validity", "connectivity", "coherency")


class Rule(ABC):
    """State a condition that every island must meet, for `Problem(..., rules=[...])`.

    A subclass sets `name` and writes `rows`, which is called once for each operating point. It
    may also write `__str__`, and `eased`, so that the nearest limit is found if no split exists.

    Example:
        >>> import pace_pl as pace
        >>> class TwoUnits(pace.Rule):
        ...     name = "units"
        ...
        ...     def rows(self, grid):
        ...         ones = {unit.bus: 1 for unit in grid.generators}
        ...         return [pace.LinearRule(self.name, ones, least=2)]
        >>> problem = pace.Problem(pace.load_grid("case14"), rules=[TwoUnits()])
        >>> problem.working.rules.names
        ('size', 'generator', 'load', 'units')
    """

    name: str

    @abstractmethod
    def rows(self, grid: Grid) -> Sequence["LinearRule"]:
        """Return the linear conditions that make up this rule on `grid`."""

    def eased(self, by: float) -> "Rule | None":
        """Return the rule with its limit loosened by `by`, in its own unit; None if it has none."""
        return None

    def parts(self) -> Sequence["Rule"]:
        """Return rules that together equal this one, so that a diagnosis can name just a few."""
        return (self,)

    def faults(self, grid: Grid, islands: Sequence[set[int]]) -> list[str]:
        """Return one sentence for each way in which `islands`, sets of buses, break the rule."""
        return [
            f"Island {number} {self._fault(row, total)}."
            for row in self.rows(grid)
            for number, total in row.broken_totals(islands)
        ]

    def _fault(self, row: "LinearRule", total: float) -> str:
        side, bound = ("below", row.least) if total < row.least else ("above", row.most)
        return f"breaks the rule {row.name!r}: its total of {total:.8g} is {side} {bound:.10g}"

    def __str__(self) -> str:
        return f"the rule {self.name!r}"


@dataclass(frozen=True)
class LinearRule(Rule):
    """State your own rule: `least ≤ Σ_i amounts[i]·Y[i, k] ≤ most` for every island k.

    Args:
        name: What results and messages call the rule. Several rules may share a name.
        amounts: A number of either sign for each bus. A bus that is left out counts as 0.
        least: The lowest total that an island may have.
        most: The highest total. Give at least one of the two bounds.

    Example:
        >>> import pace_pl as pace
        >>> hospitals = pace.LinearRule("hospitals", {5: 1, 7: 1, 9: 1}, most=2)
        >>> problem = pace.Problem(pace.load_grid("case9"), rules=[hospitals])
        >>> problem.broken_rules([[1, 4], [2, 3, 5, 6, 7, 8, 9]])[-1]
        "Island 2 breaks the rule 'hospitals': its total of 3 is above 2."
    """

    name: str
    amounts: Mapping[int, float]
    _: KW_ONLY
    least: float = -math.inf
    most: float = math.inf

    def __post_init__(self) -> None:
        name = self.name
        if not (isinstance(name, str) and name.strip()) or name in RESERVED:
            raise InputError(
                f"A rule needs a name of its own, other than {', '.join(RESERVED)}; got {name!r}."
            )
        if not hasattr(self.amounts, "items"):
            raise InputError(
                f"The amounts of the rule {name!r} must map bus numbers to numbers, as in "
                f"{{4: 1.0, 5: -2.5}}; got a {type(self.amounts).__name__}."
            )
        amounts = {
            _bus_number(bus, f"The rule {name!r}"): _number(
                amount, f"In {name!r}, bus {bus}'s amount"
            )
            for bus, amount in self.amounts.items()
        }
        least, most = (
            end if bound is None or bound == end else _number(bound, f"A bound of {name!r}")
            for bound, end in ((self.least, -math.inf), (self.most, math.inf))
        )
        if least > most or (least, most) == (-math.inf, math.inf):
            raise InputError(
                f"The rule {name!r} needs `least` or `most`, or both with least ≤ most; "
                f"got {least} and {most}."
            )
        vars(self).update(amounts=amounts, least=least, most=most)

    def rows(self, grid: Grid) -> Sequence["LinearRule"]:
        return (self,)

    def eased(self, by: float) -> Rule:
        return replace(self, least=self.least - by, most=self.most + by)

    @property
    def tolerance(self) -> float:
        """Return how far rounding may carry a total past a bound."""
        return ROUNDING * math.fsum(map(abs, self.amounts.values()))

    def broken_totals(self, islands: Sequence[set[int]]) -> list[tuple[int, float]]:
        """Return the number (from 1) and the total of each island that is out of bounds."""
        totals = (math.fsum(self.amounts.get(bus, 0.0) for bus in island) for island in islands)
        least, most = self.least - self.tolerance, self.most + self.tolerance
        return [(k, total) for k, total in enumerate(totals, 1) if not least <= total <= most]

    def __str__(self) -> str:
        bounds = {"at least": self.least, "at most": self.most}
        said = [f"{words} {bound:.10g}" for words, bound in bounds.items() if math.isfinite(bound)]
        return f"a total of {' and '.join(said)} for {self.name!r}"


@dataclass(frozen=True)
class MaxExchange(Rule):
    """Limit what each island loses or gains at the split: `|Σ_i e_i·Y[i, k]| ≤ mw`.

    `e_i` is the power that bus i sends into its AC branches, from `exchange_by_bus`.

    Args:
        mw: The limit, 0 or more.

    Example:
        >>> import pace_pl as pace
        >>> problem = pace.Problem(pace.load_grid("case57"), rules=[pace.MaxExchange(40)])
        >>> round(pace.solve(problem, method="exact", check=False).cut_mw, 1)
        158.6
    """

    mw: float
    name = "exchange"

    def __post_init__(self) -> None:
        vars(self)["mw"] = _number(self.mw, "The exchange limit in MW")
        if self.mw < 0:
            raise InputError(
                f"The exchange limit holds for imports and exports alike, so it must be 0 MW or "
                f"more; got {self.mw:g}."
            )

    def rows(self, grid: Grid) -> Sequence[LinearRule]:
        return (LinearRule(self.name, exchange_by_bus(grid), least=-self.mw, most=self.mw),)

    def eased(self, by: float) -> Rule:
        return replace(self, mw=self.mw + by)

    def _fault(self, row: LinearRule, total: float) -> str:
        way = "exports" if total > 0 else "imports"
        return f"{way} {abs(total):.3f} MW, above the exchange limit of {self.mw:.10g} MW"

    def __str__(self) -> str:
        return f"an exchange of at most {self.mw:.10g} MW"


@dataclass(frozen=True)
class MinReserve(Rule):
    """Require each island's capacity to exceed its load by `mw`: `ΔP = ΣPmax - ΣPd ≥ mw`.

    Args:
        mw: The least reserve. A negative one allows a shortfall of that size.
        count_offline: Whether units that are out of service count too.

    Example:
        >>> import pace_pl as pace
        >>> problem = pace.Problem(pace.load_grid("case9"), rules=[pace.MinReserve(100)])
        >>> result = pace.solve(problem, method="exact", check=False)
        >>> min(margin.delta_p_mw for margin in result.margins) >= 100
        True
    """

    mw: float
    count_offline: bool = False
    name = "reserve"

    def __post_init__(self) -> None:
        vars(self)["mw"] = _number(self.mw, "The least reserve in MW")
        if not isinstance(self.count_offline, bool):
            raise InputError(f"count_offline must be true or false; got {self.count_offline!r}.")

    def rows(self, grid: Grid) -> Sequence[LinearRule]:
        reserve = reserve_by_bus(grid)
        for unit in grid.generators:
            if self.count_offline and not unit.in_service and unit.bus in reserve:
                reserve[unit.bus] += unit.p_max_mw
        # Capping a bus at what covers every deficit changes no verdict, and keeps amounts finite.
        ample = max(self.mw, 0.0) - math.fsum(mw for mw in reserve.values() if mw < 0)
        amounts = {bus: min(mw, ample) for bus, mw in reserve.items()}
        return (LinearRule(self.name, amounts, least=self.mw),)

    def eased(self, by: float) -> Rule:
        return replace(self, mw=self.mw - by)

    def _fault(self, row: LinearRule, total: float) -> str:
        return f"has a reserve of {total:.3f} MW, below the {self.mw:.10g} MW that it needs"

    def __str__(self) -> str:
        return f"a reserve of at least {self.mw:.10g} MW"


@dataclass(frozen=True, init=False)
class PairRule(Rule):
    """State a rule on pairs of buses, with one row for each pair."""

    pairs: tuple[tuple[int, int], ...]

    def __init__(self, pairs: str | Iterable[Sequence[int]]) -> None:
        vars(self)["pairs"] = _pairs(pairs, f"The {self.name} rule")

    def parts(self) -> Sequence[Rule]:
        return [type(self)([pair]) for pair in self.pairs]

    def faults(self, grid: Grid, islands: Sequence[set[int]]) -> list[str]:
        place = "different islands" if self.name == "closed" else "one island"
        return [
            f"Buses {a} and {b} are in {place}, and {a}-{b} must be {self.name}."
            for (a, b), row in zip(self.pairs, self.rows(grid), strict=True)
            if row.broken_totals(islands)
        ]

    def __str__(self) -> str:
        return f"{', '.join(f'{a}-{b}' for a, b in self.pairs)} {self.name}"


class KeepClosed(PairRule):
    """Keep both buses of each pair in one island: `Y[a, k] = Y[b, k]`.

    Args:
        pairs: Pairs of bus numbers, or text such as "4-5,7-9".

    Example:
        >>> import pace_pl as pace
        >>> pace.KeepClosed("4-5,7-9").pairs
        ((4, 5), (7, 9))
    """

    name = "closed"

    def rows(self, grid: Grid) -> Sequence[LinearRule]:
        return [LinearRule(self.name, {a: 1, b: -1}, least=0, most=0) for a, b in self.pairs]


class MustOpen(PairRule):
    """Put the buses of each pair in different islands: `Y[a, k] + Y[b, k] ≤ 1`.

    Args:
        pairs: Pairs of bus numbers, or text such as "4-5,7-9".

    Example:
        >>> import pace_pl as pace
        >>> problem = pace.Problem(pace.load_grid("case9"), rules=[pace.MustOpen([(5, 6)])])
        >>> opened = pace.solve(problem, method="exact", check=False).open_branches
        >>> (5, 6) in [(branch.from_bus, branch.to_bus) for branch in opened]
        True
    """

    name = "open"

    def rows(self, grid: Grid) -> Sequence[LinearRule]:
        return [LinearRule(self.name, {a: 1, b: 1}, most=1) for a, b in self.pairs]


def rows_at(rule: Rule, points: Sequence[Grid]) -> list[LinearRule]:
    """Return a rule's rows at every point, skipping points whose rows equal the first's."""
    first, *others = (list(rule.rows(point)) for point in points)
    rows = first + [row for other in others if other != first for row in other]
    if not all(isinstance(row, LinearRule) for row in rows):
        raise InputError(f"{type(rule).__name__}.rows must return a list of LinearRule.")
    return rows


def _number(value: object, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number; got {value!r}.")
    return float(value)


def _bus_number(value: object, owner: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{owner} takes buses by their whole numbers; got {value!r}.")
    return int(value)


def _pairs(given: object, owner: str) -> tuple[tuple[int, int], ...]:
    unreadable = InputError(
        f'{owner} takes pairs of bus numbers, such as "4-5,7-9" or [(4, 5), (7, 9)]; '
        f"got {given!r:.80}."
    )
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    for item in re.split("[,;]", given) if isinstance(given, str) else _listed(given):
        if isinstance(item, str):
            match = re.fullmatch(r"\s*([0-9]{1,18})\s*[-–]\s*([0-9]{1,18})\s*", item)
            item = map(int, match.groups()) if match else ()
        if len(ends := [_bus_number(bus, owner) for bus in _listed(item)]) != 2:
            raise unreadable
        if ends[0] == ends[1]:
            raise InputError(f"{owner} pairs bus {ends[0]} with itself. Name two buses.")
        pairs.setdefault(frozenset(ends), (ends[0], ends[1]))
    if not pairs:
        raise unreadable
    return tuple(pairs.values())


def _listed(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) else []
