"""Small random problems with operating rules, and their splits by enumeration."""

import math
import random
from dataclasses import replace

from pace_pl.errors import InfeasibleError
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.rules import KeepClosed, LinearRule, MaxExchange, MinReserve, MustOpen
from tests.strategies import enumerate_splits, random_case


def redrawn(grid, rng):
    """The same network with other flows, directions, loads and limits."""
    flows = [rng.randint(-200, 200) / 4 for _ in grid.branches]
    return replace(
        grid,
        buses=tuple(replace(b, load_mw=b.load_mw * rng.randint(1, 12) / 4) for b in grid.buses),
        branches=tuple(
            replace(branch, flow_mw=abs(mw), transfer_mw=mw)
            for branch, mw in zip(grid.branches, flows, strict=True)
        ),
        generators=tuple(
            replace(unit, p_max_mw=rng.choice([10, 30, 50, 50, 70, math.inf]))
            for unit in grid.generators
        ),
    )


def exchange(grid, island):
    return abs(
        sum(b.transfer_mw * ((b.from_bus in island) - (b.to_bus in island)) for b in grid.branches)
    )


def reserve(grid, island):
    capacity = sum(unit.p_max_mw for unit in grid.generators if unit.bus in island)
    return capacity - sum(bus.load_mw for bus in grid.buses if bus.number in island)


def holds(rule, grid, island):
    """A rule by its definition, without its rows."""
    if isinstance(rule, MaxExchange):
        return exchange(grid, island) <= rule.mw + 1e-9
    if isinstance(rule, MinReserve):
        return reserve(grid, island) >= rule.mw - 1e-9
    if isinstance(rule, KeepClosed):
        return all((a in island) == (b in island) for a, b in rule.pairs)
    if isinstance(rule, MustOpen):
        return not any(a in island and b in island for a, b in rule.pairs)
    return rule.least <= sum(rule.amounts.get(bus, 0) for bus in island) <= rule.most


def splits_under(rules, points, groups, min_size):
    """The mean cut of each split that meets every rule at every point."""
    cuts = [{s: cut for cut, s in enumerate_splits(point, groups, min_size)} for point in points]
    return {
        split: sum(each[split] for each in cuts) / len(cuts)
        for split in cuts[0]
        if all(split in each for each in cuts)
        and all(holds(r, point, island) for r in rules for point in points for island in split)
    }


def _draw_rule(rng, points, split):
    """A rule that `split` meets with nothing to spare, or just fails to."""
    grid, miss = points[0], rng.choice([0, 0, 0, 0.25, 8])
    buses = [bus.number for bus in grid.buses]
    kind = rng.choice(["exchange", "reserve", "pair", "pair", "own", "own"])
    if kind == "exchange":
        return MaxExchange(max(0, max(exchange(p, i) for p in points for i in split) - miss))
    if kind == "reserve":
        return MinReserve(min(500, *(reserve(p, i) for p in points for i in split)) + miss)
    if kind == "pair":
        a, b = rng.choice([rng.sample(buses, 2), *((b.from_bus, b.to_bus) for b in grid.branches)])
        together = any(a in island and b in island for island in split)
        return (KeepClosed if together != (miss > 1) else MustOpen)([(a, b)])
    unit = rng.choice([1, 1, 2.0**-30, 2.0**30])
    amounts = {bus: unit * rng.randint(-9, 9) for bus in rng.sample(buses, rng.randint(2, 5))}
    totals = [sum(amounts.get(bus, 0) for bus in island) for island in split]
    bounds = {"least": min(totals), "most": max(totals)}
    if rng.random() < 0.5:
        bounds = rng.choice([{"least": min(totals) + miss * unit}, {"most": max(totals)}])
    return LinearRule("own", amounts, **bounds)


def ruled_problems(count, seed=0, max_buses=9):
    """Yield each problem with the mean cut of each of its splits. Some have none."""
    rng = random.Random(seed)
    while count:
        grid, groups, min_size = random_case(rng, rng.randint(6, max_buses), rng.randint(2, 3), 2)
        points = [redrawn(grid, rng) for _ in range(rng.choice([1, 1, 1, 2]))]
        if len(points) > 1:  # one bus has no load at the second point
            buses = points[1].buses
            points[1] = replace(points[1], buses=(replace(buses[0], load_mw=0.0), *buses[1:]))
        if len(unruled := splits_under([], points, groups, min_size)) < 4:
            continue
        target = rng.choice(sorted(unruled))
        rules = [_draw_rule(rng, points, target) for _ in range(rng.randint(1, 3))]
        splits = splits_under(rules, points, groups, min_size)
        try:
            problem = Problem(points[0], groups, min_size=min_size, rules=rules, points=points[1:])
        except InfeasibleError:
            assert not splits
            continue
        count -= 1
        yield problem, splits
