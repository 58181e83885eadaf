"""What each addition to the published method buys, in the share of shots optimal before repair.

python benchmarks/additions.py [CASE...] [--seeds N] [--rows TEXT...]

Each cell is the mean over seeds, the range, and the depth. Nothing here depends on timing.
"""

import argparse
import warnings

import numpy as np

import pace_pl as pace

CASES = ["case14", "case24_ieee_rts", "case30", "case57", "case_RTS_GMLC"]
SHOTS = 4000
DEEP = {"presolve": True, "max_layers": 8}
ROWS = {
    "published": {},
    "presolve": {"presolve": True},
    "deep: presolve, up to 8 layers": DEEP,
    "deep + connectivity": DEEP | {"connectivity": True},
    "deep + separators": DEEP | {"separators": True},
    "deep + valid mixer": DEEP | {"mixer": "valid"},
    "deep + CVaR": DEEP | {"cvar": 0.2, "mean_share": 0.005},
    "deep + grow": DEEP | {"grow": True},
    "deep, untrained ramp": DEEP | {"steps": 0},
    "deep, untrained transfer": DEEP | {"steps": 0, "layers": 8},
    "tuned": {"preset": "tuned"},
}


def solve(problem, options, seed):
    return pace.solve(problem, seed=seed, shots=SHOTS, check=False, **options)


def cell(results):
    rates = [result.raw_optimal_rate for result in results]
    depth = max(result.layers for result in results)
    return f"{np.mean(rates):.3f} ({min(rates):.3f}–{max(rates):.3f}), p={depth}"


def main(cases, seeds, wanted):
    warnings.simplefilter("ignore", pace.PaceWarning)
    problems = [pace.Problem(pace.load_grid(case)) for case in cases]
    print("| Settings | " + " | ".join(cases) + " |\n" + "| --- " * (len(cases) + 1) + "|")
    for name, options in ROWS.items():
        if wanted and not any(text in name for text in wanted):
            continue
        if "transfer" in name:
            donor = pace.Problem(pace.load_grid("case_ieee30"), [[1, 2], [11, 13]])
            options = options | {"initial_angles": solve(donor, DEEP, 0)}
        runs = [[solve(problem, options, seed) for seed in range(seeds)] for problem in problems]
        print(f"| {name} | " + " | ".join(map(cell, runs)) + " |", flush=True)
        if name == "tuned":
            uniform = (
                f"{np.mean([r.control.raw_optimal_rate for r in results]):.4f}, "
                f"{results[0].qubits} qubits"
                for results in runs
            )
            print("| uniform on the tuned register | " + " | ".join(uniform) + " |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rows", nargs="*", help="only the rows whose names hold these")
    args = parser.parse_args()
    main(args.cases, args.seeds, args.rows)
