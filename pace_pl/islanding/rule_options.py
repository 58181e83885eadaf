"""Build rules and operating points from the keys that flags and sweep files share."""

from collections.abc import Callable, Mapping
from typing import Any

from pace_pl.errors import InputError
from pace_pl.grid.changes import take_out
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.model import Grid
from pace_pl.islanding.operating_points import spread_loads
from pace_pl.islanding.rule_json import read_rules
from pace_pl.islanding.rules import KeepClosed, MaxExchange, MinReserve, MustOpen, Rule

RULE_KEYS = ("max_exchange", "min_reserve", "keep_closed", "must_open", "rules")
POINT_KEYS = ("operating_points", "load_spread", "load_draws", "load_seed")


def rules_of(keys: Mapping[str, Any]) -> list[Rule]:
    """Return the rules that `keys` ask for. A key that is missing or None is ignored."""
    kinds: dict[str, Callable[[Any], Rule]] = {
        "max_exchange": MaxExchange,
        "min_reserve": lambda mw: MinReserve(mw, keys.get("count_offline", False)),
        "keep_closed": KeepClosed,
        "must_open": MustOpen,
    }
    given = [kind(keys[key]) for key, kind in kinds.items() if keys.get(key) is not None]
    return [*given, *read_rules(keys.get("rules"))]


def points_of(keys: Mapping[str, Any], grid: Grid) -> list[Grid]:
    """Return the further operating points: those loaded like `grid`, then any random draws."""
    cases = keys.get("operating_points") or []
    points = [load_grid(case, flow=grid.flow) for case in cases]
    if grid.outages:
        points = [take_out(point, grid.outages) for point in points]
    named = {"count": "load_draws", "seed": "load_seed"}
    draws = {name: keys[key] for name, key in named.items() if keys.get(key) is not None}
    if keys.get("load_spread") is not None:
        return [*points, *spread_loads(grid, keys["load_spread"], **draws)]
    if draws:
        raise InputError(
            "--load-draws and --load-seed describe a spread of the loads. Add --load-spread SHARE."
        )
    return points
