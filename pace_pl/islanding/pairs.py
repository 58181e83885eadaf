"""Operating rules on pairs of buses: those kept closed, and those that must open."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

from pace_pl.errors import InfeasibleError, InputError
from pace_pl.grid.model import Grid, Groups
from pace_pl.islanding import wording
from pace_pl.islanding.rules import LinearRule, Rule, bus_number


@dataclass(frozen=True, init=False)
class PairRule(Rule):
    """A rule on pairs of buses, with one row for each pair."""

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
    """Both buses of each pair are in one island: `Y[a, k] = Y[b, k]`.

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
    """The buses of each pair are in different islands: `Y[a, k] + Y[b, k] ≤ 1`.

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


def screen_pairs(rules: Sequence[Rule], groups: Groups, untouched: Collection[int]) -> None:
    """Raise InfeasibleError where pairs kept closed join two groups, or a pair that must open."""
    closed, opened = (
        [pair for rule in rules if isinstance(rule, kind) for pair in rule.pairs]
        for kind in (KeepClosed, MustOpen)
    )
    if not closed + opened:
        return
    import networkx as nx

    for a, b in closed + opened:
        if a in untouched or b in untouched:
            raise InputError(
                f"The pair {a}-{b} has a bus in a piece of the grid that holds no group, and so is "
                "not split. Drop the pair, or give that piece a group."
            )
    hubs = [(index,) for index in range(len(groups))]  # tuples, to differ from every bus
    ties = nx.Graph([*closed, *((hub, bus) for hub in hubs for bus in groups[hub[0]])])
    apart: list[tuple] = [*combinations(hubs, 2), *opened]
    for a, b in apart:
        if a in ties and b in ties and nx.has_path(ties, a, b):
            path = nx.shortest_path(ties, a, b)
            kept = [f"{i}-{j}" for i, j in pairwise(path) if i not in hubs and j not in hubs]
            held = [node[0] for node in path if node in hubs]
            if a in hubs:
                raise InfeasibleError(
                    f"No split exists: keeping {', '.join(kept)} closed joins "
                    f"{wording.groups(held)}. Let one such pair open, or merge the groups."
                )
            causes = [f"keeping {', '.join(kept)} closed"] * bool(kept)
            causes += [wording.groups([index]) for index in held]
            raise InfeasibleError(
                f"No split exists: {a}-{b} must open, but its buses are held together by "
                f"{' and '.join(causes)}. Drop one of these."
            )


def _pairs(given: Any, owner: str) -> tuple[tuple[int, int], ...]:
    unreadable = InputError(
        f'{owner} takes pairs of bus numbers, such as "4-5,7-9" or [(4, 5), (7, 9)]; '
        f"got {given!r:.80}."
    )
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    for item in re.split("[,;]", given) if isinstance(given, str) else _listed(given):
        if isinstance(item, str):
            match = re.fullmatch(r"\s*([0-9]{1,18})\s*[-–]\s*([0-9]{1,18})\s*", item)
            item = map(int, match.groups()) if match else ()
        if len(ends := [bus_number(bus, owner) for bus in _listed(item)]) != 2:
            raise unreadable
        if ends[0] == ends[1]:
            raise InputError(f"{owner} pairs bus {ends[0]} with itself. Name two buses.")
        pairs.setdefault(frozenset(ends), (ends[0], ends[1]))
    if not pairs:
        raise unreadable
    return tuple(pairs.values())


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) else []
