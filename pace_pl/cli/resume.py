"""`pace-pl resume`: continue, list or give up an interrupted remote run."""

import argparse
import json

from pace_pl.cli.console import progress_bar
from pace_pl.devices.jobs.ledger import give_up, unfinished_runs


def run(args: argparse.Namespace) -> int:
    if args.list:
        runs = unfinished_runs()
        if args.json:
            print(json.dumps({"format": 1, "runs": [summary.to_dict() for summary in runs]}))
        else:
            print("\n".join(map(str, runs)) or "No run is unfinished.")
        return 0
    if args.give_up:
        summary = give_up(args.run)
        advice = f"Gave up {summary}\nNo job is cancelled: do that in the vendor's console."
        print(json.dumps({"format": 1} | summary.to_dict()) if args.json else advice)
        return 0

    from pace_pl.cli.solve import check_output_folder, output_result
    from pace_pl.solver.resume import resume_with_grid

    check_output_folder(args)
    with progress_bar() as progress:
        result, grid = resume_with_grid(args.run, args.retry_failed, args.budget, None, progress)
    return output_result(result, grid, args)
