"""`pace-pl solve`."""

import argparse
import json
from dataclasses import replace

from pace_pl.cli.arguments import given_settings, load_problem
from pace_pl.cli.console import confirmation, progress_bar, say
from pace_pl.errors import InfeasibleError
from pace_pl.grid.model import Grid
from pace_pl.settings import Settings
from pace_pl.solver.pipeline import estimate, solve
from pace_pl.solver.result import GridMap, Result


def run(args: argparse.Namespace) -> int:
    options = given_settings(args)
    settings = Settings.resolve(**options)
    check_out(args)
    problem = None
    try:
        problem, coherency = load_problem(args.case, args)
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
        if not args.dry_run:
            none = Result(
                case=args.case, method=settings.method, status="infeasible", notes=(str(error),)
            )
            if problem:
                none = replace(none, groups=problem.groups, grid=GridMap.of(problem.grid))
            if args.json:
                print(none.to_json())
            # Written too, so that no old switching list remains.
            _write(none, problem.grid if problem else None, args)
        raise
    return deliver(replace(result, coherency=coherency and coherency.to_dict()), problem.grid, args)


def check_out(args: argparse.Namespace) -> None:
    """Refuse a folder that cannot be written, before any work is done."""
    if args.out is not None:
        from pace_pl.report.output import check_output_directory

        check_output_directory(args.out)


def deliver(result: Result, grid: Grid, args: argparse.Namespace) -> int:
    """Print and write the result, and return the exit code."""
    try:
        print(result.to_json() if args.json else result, flush=True)
    finally:
        _write(result, grid, args)  # even if the reader of standard output has gone
    rejected = result.settings["require_passing"] and not result.checks_passed
    return 0 if result.feasible and not rejected else 1


def _write(result: Result, grid: Grid | None, args: argparse.Namespace) -> None:
    if args.out is not None:
        from pace_pl.report.output import write_output

        written = write_output(result, args.out, grid=grid)
        say(f"Wrote {', '.join(path.name for path in written)} to {args.out}")
