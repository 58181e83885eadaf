"""The share of raw shots that are optimal, on groupings that the presets were not chosen on.

python benchmarks/presets.py [--set choosing|reporting] [--options JSON] [--only N...]

`tuned` was chosen on the built-in groups and on the choosing set. Quote only the reporting set.
"""

import argparse
import json
import statistics
import time
import warnings
from itertools import count

from groupings import grouping
from measuring import row

import pace_pl as pace

CASES = ["case24_ieee_rts", "case30", "case39", "case57", "case_RTS_GMLC", "case118"]
SHAPES = [("compact", 2), ("winding", 2), ("compact", 3), ("compact", 4)]
SHOTS = 2000


def is_a_question(problem):
    """Whether a split exists, and presolve leaves the circuit at least six bits to decide."""
    try:
        pace.solve(problem, method="exact", check=False)
    except pace.InfeasibleError:
        return False
    return pace.indicators(pace.presolve(problem)).qubits >= 6


def sets():
    """For each grid and shape, the first two different groupings: one for each set."""
    for case in CASES:
        for kind, islands in SHAPES:
            found = {}
            for seed in count():
                problem = grouping(case, kind, islands, seed)
                if problem and is_a_question(problem):
                    found.setdefault(frozenset(problem.groups), problem)
                if len(found) == 2 or seed == 40:
                    break
            if len(found) == 2:
                yield dict(zip(("choosing", "reporting"), found.values(), strict=True))


def problems(name):
    pairs = list(sets())
    other = "reporting" if name == "choosing" else None
    seen = {(p["choosing"].grid.name, frozenset(p["choosing"].groups)) for p in pairs}
    chosen = [pair[name] for pair in pairs]
    return [p for p in chosen if other or (p.grid.name, frozenset(p.groups)) not in seen]


def main(name, options, only):
    warnings.simplefilter("ignore", pace.PaceWarning)
    row("", "Grid", "Islands", "Qubits", "Depth", "Raw optimal", "Random", "Fidelity", "Seconds")
    row(*["---"] * 9)
    rates = []
    for number, problem in enumerate(problems(name), 1):
        if only and number not in only:
            continue
        began = time.perf_counter()
        result = pace.solve(problem, seed=1, shots=SHOTS, check=False, repair_effort=0, **options)
        rates.append(result.raw_optimal_rate)
        simulation = result.simulation
        row(
            number,
            problem.grid.name,
            problem.islands,
            result.qubits,
            result.layers,
            f"{result.raw_optimal_rate:.3f}",
            f"{result.control.raw_optimal_rate:.3f}",
            "exact" if simulation["exact"] else f"{simulation['fidelity']:.2f}",
            f"{time.perf_counter() - began:.0f}",
        )
    low = sum(rate < 0.005 for rate in rates)
    print(f"Median {statistics.median(rates):.3f}; {low} of {len(rates)} are under 0.005")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=("choosing", "reporting"), default="reporting")
    parser.add_argument("--options", type=json.loads, default={"preset": "tuned"})
    parser.add_argument("--only", type=int, nargs="*")
    args = parser.parse_args()
    main(args.set, args.options, args.only)
