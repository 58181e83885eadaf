"""What --dynamics and --machines add to a problem: its groups, and the inertias of a rule."""

import argparse
from typing import TYPE_CHECKING, Any

from pace_pl.cli.console import progress_bar
from pace_pl.errors import InputError
from pace_pl.settings import OPTIONS

if TYPE_CHECKING:
    from pace_pl.grid.coherency import Coherency
    from pace_pl.grid.model import Grid
    from pace_pl.islanding.rules import Rule


def only_for_inertias(args: argparse.Namespace) -> bool:
    """Whether --dynamics comes without an event, to serve --max-rocof alone."""
    return _event_flags(args).keys() == {"dynamics"} and args.max_rocof is not None


def check_machines(args: argparse.Namespace) -> None:
    """Refuse a table that nothing would read."""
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
    """The groups of --islands: from the event's swings if there is one, or by slow coherency."""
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
