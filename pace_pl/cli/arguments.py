"""The flags that several commands share, and the library objects that are built from them.

`--help` imports this module, so each function imports anything heavy for itself.
"""

import argparse
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pace_pl.cli.console import progress_bar, say
from pace_pl.errors import InputError
from pace_pl.settings import OPTIONS, Settings

if TYPE_CHECKING:
    from pace_pl.grid.coherency import Coherency
    from pace_pl.grid.model import Grid
    from pace_pl.islanding.problem import GroupSpec, Problem
    from pace_pl.islanding.rules import Rule


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe a Problem. The caller adds the case itself."""
    group = parser.add_argument_group("problem")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--groups", help='coherent groups, as "1,2,3;6,8" or a file')
    source.add_argument(
        "--islands",
        type=int,
        metavar="K",
        help="find K groups, by slow coherency or from the fault",
    )
    group.add_argument(
        "--machines", metavar="FILE", help="inertias and reactances, for --islands or --max-rocof"
    )
    group.add_argument(
        "--min-size", type=int, default=2, metavar="N", help="least buses in an island (default: 2)"
    )
    group.add_argument(
        "--flow",
        choices=("ac", "dc", "stored"),
        default="ac",
        help="the power flow that weighs the branches (default: ac)",
    )
    add_rule_arguments(parser)
    group.add_argument(
        "--outage",
        action="append",
        default=[],
        metavar="ELEMENTS",
        help="take out branches or units first, as 4-5, 7-8:2, branch:7, gen:2 or gen@30 (by bus)",
    )


def add_rule_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of operating rules and loads. islanding/rule_options.py reads their keys."""
    rules = parser.add_argument_group("operating rules")
    for flag, text in (
        ("--max-exchange", "the most that an island may lose or gain at the split"),
        ("--min-reserve", "the least capacity above its load in each island; may be negative"),
    ):
        rules.add_argument(flag, type=float, metavar="MW", help=text)
    rules.add_argument(
        "--max-rocof",
        type=float,
        metavar="HZ_PER_S",
        help="the fastest that an island's frequency may start to move; takes inertias from "
        "--dynamics or --machines",
    )
    for flag, text in (("--keep-closed", "one island"), ("--must-open", "different islands")):
        rules.add_argument(
            flag,
            action="extend",
            type=lambda pairs: pairs.split(","),
            metavar="PAIRS",
            help=f"buses that must be in {text}, as 4-5,7-9",
        )
    loads = parser.add_argument_group("uncertain loads")
    loads.add_argument(
        "--operating-point",
        action="append",
        dest="operating_points",
        metavar="CASE",
        help="a further operating point of the same grid; repeat it for more",
    )
    loads.add_argument(
        "--load-spread",
        type=float,
        metavar="SHARE",
        help="draw points with each load within ±SHARE",
    )
    loads.add_argument("--load-draws", type=int, metavar="N", help="how many points (default: 4)")
    loads.add_argument(
        "--load-seed", type=int, metavar="SEED", help="the seed of the draws (default: 0)"
    )


def add_setting_arguments(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    """Add one flag for each setting. A flag that is not given leaves the preset's value."""
    groups: dict[str, argparse._ArgumentGroup] = {}
    for name in names:
        option, default = OPTIONS[name], getattr(Settings, name)
        details: dict[str, Any] = {"default": argparse.SUPPRESS, "help": option.help}
        if option.kind is bool:
            details["action"] = argparse.BooleanOptionalAction
        elif option.choices:
            details["choices"] = option.choices
        else:
            details |= {"type": option.kind, "metavar": name.rpartition("_")[2].upper()}
        if default is not None and default is not False:
            details["help"] += f" (default: {'on' if default is True else default})"
        if option.topic not in groups:
            groups[option.topic] = parser.add_argument_group(option.topic)
        groups[option.topic].add_argument("--" + name.replace("_", "-"), **details)


def load_problem(case: str, args: argparse.Namespace) -> "Problem":
    """Return the Problem that `case` and the problem flags describe."""
    grid, groups, _ = load_inputs(case, args)
    return make_problem(grid, groups, args)


def load_inputs(
    case: str, args: argparse.Namespace
) -> "tuple[Grid, GroupSpec | None, Coherency | None]":
    """Return the grid, its groups as `Problem` takes them, and any coherency analysis."""
    check_machines(args)
    grid = load_case(case, args)
    if args.islands is None:
        return grid, args.groups, None
    coherency = found_groups(grid, args)
    say(f"{coherency}\n")
    return grid, coherency.groups, coherency


def load_case(case: str, args: argparse.Namespace) -> "Grid":
    """Return the grid, with the flows and outages that the flags ask for."""
    from pace_pl.grid.changes import take_out
    from pace_pl.grid.io.load import load_grid

    return take_out(load_grid(case, flow=args.flow), args.outage)


def make_problem(grid: "Grid", groups: "GroupSpec | None", args: argparse.Namespace) -> "Problem":
    """Return the Problem of a loaded grid, with the flags' rules and operating points."""
    from pace_pl.islanding.problem import Problem
    from pace_pl.islanding.rule_options import points_of

    rules, points = given_rules(args), points_of(vars(args), grid)
    return Problem(grid, groups, min_size=args.min_size, rules=rules, points=points)


def given_rules(args: argparse.Namespace) -> "list[Rule]":
    from pace_pl.islanding.rule_options import rules_of

    return [*rules_of(vars(args)), *rocof_rules(args)]


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    given = {name: value for name, value in vars(args).items() if name in OPTIONS}
    if only_for_inertias(args):
        del given["dynamics"]
    return given


def only_for_inertias(args: argparse.Namespace) -> bool:
    """Return whether --dynamics is given without a fault, only to serve --max-rocof."""
    return _event_flags(args).keys() == {"dynamics"} and args.max_rocof is not None


def check_machines(args: argparse.Namespace) -> None:
    """Refuse a --machines table that nothing would read."""
    has_dyr = "dynamics" in args
    finds_modes = args.islands is not None and "fault" not in args
    if args.machines and not (finds_modes or (args.max_rocof is not None and not has_dyr)):
        raise InputError(
            "--machines is not used, as the .dyr file describes the machines. Leave it out."
            if has_dyr
            else "--machines is only used to find groups. Add --islands K, or --max-rocof."
        )


def rocof_rules(args: argparse.Namespace) -> "list[Rule]":
    if args.max_rocof is None:
        return []
    from pace_pl.dynamics.rocof import MaxRocof

    source = {"dynamics": args.dynamics} if "dynamics" in args else {"machines": args.machines}
    return [MaxRocof(args.max_rocof, **source)]


def found_groups(grid: "Grid", args: argparse.Namespace) -> "Coherency":
    """Find the groups of --islands, from the fault's swings if any, or by slow coherency."""
    if "fault" not in args:
        from pace_pl.grid.coherency import find_groups

        return find_groups(grid, args.islands, machines=args.machines)
    from pace_pl.dynamics.event import Event
    from pace_pl.dynamics.grouping import swing_groups
    from pace_pl.dynamics.simulation import simulate_event

    with progress_bar() as progress:
        swings = simulate_event(grid, Event(**_event_flags(args)), progress=progress)
    return swing_groups(grid, swings, args.islands)


def _event_flags(args: argparse.Namespace) -> dict[str, Any]:
    given = vars(args).items()
    return {k: value for k, value in given if k in OPTIONS and OPTIONS[k].topic == "dynamics"}
