"""What each addition to the published method buys, in the share of shots optimal before repair.

python benchmarks/additions.py [CASE...] [--seeds N] [--rows TEXT...]

Each cell is the mean over seeds, the range, and the depth. Nothing here depends on timing.
The defaults take a few minutes. Each further seed takes as long again, and case_RTS_GMLC longer.
"""

import argparse
import warnings

import numpy as np
from pypower.idx_bus import PD, QD

import pace_pl as pace
from pace_pl.grid.io.builtin import case_paths
from pace_pl.grid.io.matpower.statements import read_case_fields

CASES = ["case14", "case24_ieee_rts", "case30", "case57"]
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
    "deep + connectivity + grow": DEEP | {"connectivity": True, "grow": True},
    "deep, untrained ramp": DEEP | {"steps": 0},
    "deep, untrained, angles from another grid": DEEP | {"steps": 0, "layers": 8},
    "deep, untrained, angles from other loads": DEEP | {"steps": 0, "layers": 8},
    "tuned": {"preset": "tuned"},
    "tuned + grow": {"preset": "tuned", "grow": True},
}


def solve(problem, options, seed):
    return pace.solve(problem, seed=seed, shots=SHOTS, check=False, **options)


def donor(row, problem):
    """Where transferred angles are trained: case57 (for itself, case30), or with loads ±10%."""
    case = problem.grid.name
    if "another grid" in row:
        return pace.Problem(pace.load_grid("case30" if case == "case57" else "case57"))
    fields = read_case_fields(case_paths()[case].read_text(), case)
    buses = fields["bus"]
    buses[:, [PD, QD]] *= np.random.default_rng(0).uniform(0.9, 1.1, (len(buses), 1))
    return pace.Problem(pace.load_grid(fields), problem.groups)


def cell(results):
    rates = [result.raw_optimal_rate for result in results]
    depth = max(result.layers for result in results)
    spread = f" ({min(rates):.3f}–{max(rates):.3f})" if len(rates) > 1 else ""
    return f"{np.mean(rates):.3f}{spread}, p={depth}"


def main(cases, seeds, wanted):
    warnings.simplefilter("ignore", pace.PaceWarning)
    problems = [pace.Problem(pace.load_grid(case)) for case in cases]
    print("| Settings | " + " | ".join(cases) + " |\n" + "| --- " * (len(cases) + 1) + "|")
    for name, options in ROWS.items():
        if wanted and not any(text in name for text in wanted):
            continue
        runs = []
        for problem in problems:
            start = (
                {"initial_angles": solve(donor(name, problem), DEEP, 0)} if "from" in name else {}
            )
            runs.append([solve(problem, options | start, seed) for seed in range(seeds)])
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
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--rows", nargs="*", help="only the rows whose names hold these")
    args = parser.parse_args()
    main(args.cases, args.seeds, args.rows)
