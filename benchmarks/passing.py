"""What --require-passing finds, beside the least cut: passes, load lost and time.

python benchmarks/passing.py [CASE ...] [--time-limit SECONDS] [--groupings N] [--seed N]

Each case is solved with its built-in groups, and with N generated groupings of each kind.
"""

import argparse
import time
import warnings

from groupings import grouping
from measuring import row

import pace_pl as pace
from pace_pl.studies.inputs import standard_cases

KINDS = {"compact": 3, "scattered": 3, "large": 2}  # and their numbers of islands


def problems(case, count):
    yield "built-in", pace.Problem(pace.load_grid(case))
    for kind, islands in KINDS.items():
        for seed in range(count):
            if problem := grouping(case, kind, islands, seed):
                yield f"{kind} {seed}", problem


def cells(result):
    unsolved = sum(not check.converged for check in result.checks)
    verdict = "passes" if result.checks_passed else f"{unsolved} unsolved" if unsolved else "fails"
    return f"{result.cut_mw:,.1f}", verdict, f"{result.lost_mw:,.1f}"


def main(args):
    options = {"method": "exact", "time_limit": args.time_limit, "seed": args.seed}
    columns = ("Grid", "Groups", "Least cut, MW", "AC check", "Lost, MW")
    row(*columns, "Search's cut, MW", "AC check", "Lost, MW", "Seconds", "Times the least cut's")
    row(*["---"] * 2, *["---:", "---", "---:"] * 2, "---:", "---:")
    pace.solve(pace.Problem(pace.load_grid("case9")), **options)  # imports and compilation
    pairs = {"built-in": [], "generated": []}
    for case in args.cases or standard_cases():
        for name, problem in problems(case, args.groupings):
            try:
                start = time.perf_counter()
                least = pace.solve(problem, **options)
            except pace.InfeasibleError:
                continue
            if not least.feasible:
                continue
            middle = time.perf_counter()
            found = pace.solve(problem, require_passing=True, **options)
            seconds = time.perf_counter() - middle
            pairs.get(name, pairs["generated"]).append((least, found))
            ratio = f"{seconds / (middle - start):,.0f}"
            row(case, name, *cells(least), *cells(found), f"{seconds:.1f}", ratio)
    print()
    for name, results in pairs.items():
        for way, column in zip(("least cut", "search"), zip(*results, strict=True), strict=False):
            print(
                f"{name} groups, {way}: {sum(r.checks_passed for r in column)} of {len(column)} "
                f"pass, and {sum(r.lost_mw for r in column):,.0f} MW are lost in all."
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help="(default: those to 300 buses)")
    parser.add_argument("--time-limit", type=float, default=5.0, metavar="SECONDS")
    parser.add_argument("--groupings", type=int, default=1, metavar="N", help="of each kind")
    parser.add_argument("--seed", type=int, default=1, metavar="N")
    warnings.simplefilter("ignore", pace.PaceWarning)
    main(parser.parse_args())
