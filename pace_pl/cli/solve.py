"""`pace-pl solve`: split a grid, then print and write the result."""

import argparse
import json
from dataclasses import replace

from pace_pl.cli.arguments import given_rules, given_settings, load_inputs, make_problem
from pace_pl.cli.console import confirmation, progress_bar, say
from pace_pl.errors import InfeasibleError, InputError
from pace_pl.grid.model import Grid
from pace_pl.islanding.problem import resolve_groups
from pace_pl.settings import Settings
from pace_pl.solver.conclusion import rule_fields
from pace_pl.solver.records import GridMap
from pace_pl.solver.result import Result
from pace_pl.solver.solve import estimate, solve


def run(args: argparse.Namespace) -> int:
    options = given_settings(args)
    settings = Settings.resolve(**options)
    if args.dry_run and args.out is not None:
        raise InputError("--dry-run makes no result to write. Leave out --out.")
    check_output_folder(args)
    grid, groups, coherency = load_inputs(args.case, args)
    try:
        problem = make_problem(grid, groups, args)
        if args.dry_run:
            plan = estimate(problem, device=args.device, **options)
            print(json.dumps({"format": 1} | plan.to_dict()) if args.json else plan)
            return 0
        with progress_bar() as progress:
            confirm = confirmation(args.yes)
            result = solve(
                problem, device=args.device, confirm=confirm, progress=progress, **options
            )
    except InfeasibleError as error:
        no_split = Result(
            case=grid.name,
            method=settings.method,
            status="infeasible",
            groups=resolve_groups(grid, groups),
            min_size=args.min_size,
            settings=settings.to_dict(),
            notes=(str(error),),
            outages=grid.outages,
            grid=GridMap.of(grid),
            **rule_fields(given_rules(args), [grid]),
        )
        if args.json:
            print(no_split.to_json())
        _write(no_split, grid, args)  # so that no old switching list remains
        raise
    analysis = coherency.to_dict() if coherency else None
    return output_result(replace(result, coherency=analysis), grid, args)


def check_output_folder(args: argparse.Namespace) -> None:
    """Refuse a folder that cannot be written, before any work is done."""
    if args.out is not None:
        from pace_pl.report.output import check_output_directory

        check_output_directory(args.out)


def output_result(result: Result, grid: Grid, args: argparse.Namespace) -> int:
    """Print and write the result, and return the exit code."""
    try:
        print(result.to_json() if args.json else result, flush=True)
    finally:
        _write(result, grid, args)  # even if standard output was closed
    holds = result.dynamics is None or result.dynamics.stable_split
    rejected = result.settings["require_passing"] and not (result.checks_passed and holds)
    return 0 if result.feasible and not rejected else 1


def _write(result: Result, grid: Grid, args: argparse.Namespace) -> None:
    if args.out is not None:
        from pace_pl.report.output import write_output

        written = write_output(result, args.out, grid=grid)
        say(f"Wrote {', '.join(path.name for path in written)} to {args.out}")
