"""`pace-pl solve`."""

import argparse
import json
from dataclasses import replace

from pace_pl.cli.arguments import given_settings, load_problem
from pace_pl.cli.console import confirmation, progress_bar
from pace_pl.errors import InfeasibleError
from pace_pl.grid.model import Grid
from pace_pl.settings import Settings
from pace_pl.solver.pipeline import estimate, solve
from pace_pl.solver.result import Result


def run(args: argparse.Namespace) -> int:
    options = given_settings(args)
    settings = Settings.resolve(**options)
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
        if args.json:
            none = Result(case=args.case, method=settings.method, status="infeasible")
            print(replace(none, notes=(str(error),)).to_json())
        raise
    return deliver(replace(result, coherency=coherency and coherency.to_dict()), problem.grid, args)


def deliver(result: Result, grid: Grid, args: argparse.Namespace) -> int:
    """Print the result, and return the exit code."""
    print(result.to_json() if args.json else result)
    return 0 if result.feasible else 1
