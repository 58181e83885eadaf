"""The studies on the grids of 9 to 57 buses: the figures that docs/published.md quotes.

python benchmarks/studies.py STUDY [STUDY ...] [--cases CASE ...] [--out DIR]

Each study's tables, figures and manifest go to a folder of its own, and the main columns are
printed. The studies run with fewer steps and less time a cell than their defaults, to keep each
within minutes. The noise study and the gate counts need the `ibm` extra.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
from published import PUBLISHED

import pace_pl as pace
from pace_pl.report.studies.tables import plain_rows, tables

CHIP = "ibm:fake_marrakesh"
BRIEF = {"steps": 20, "starts": 2, "rounds": 2}
RATES = [
    f"{who}{rate}_rate"
    for rate in ("raw_feasible", "raw_optimal", "feasible", "optimal")
    for who in ("", "control_")
]


def resources(problems, out):
    table = saved(pace.studies.resources(), out)
    show(table.pivot_table("qubits", ["buses", "case"], "formulation", sort=False).reset_index())
    table = saved(pace.studies.resources(formulation="e2-lagrangian"), out / "default")
    show(table[["case", "qubits", "terms", "fits"]])


def landscape(problems, out):
    data = saved(pace.studies.landscape(problems, starts=2, steps=20), out)
    show(tables(data)[""][["case", "formulation", "scale_mw", "cost_range", "rms_slope"]])
    options = {"formulation": "e2-lagrangian", "layers": 2, "points": 24, "starts": 1}
    saved(pace.studies.landscape(problems, cell_time=5, **options), out / "slices")


def trainability(problems, out):
    options = {"depths": [1, 2], "samples": 100, "starts": 6, "steps": 60, "cell_time": 1}
    found = tables(saved(pace.studies.trainability(problems, **options), out))
    variance = ["variance", "variance_low", "variance_high"]
    show(found[""][["case", "formulation", "layers", *variance, "success_rate", "status"]])
    show(found["_qubit_decay"].drop(columns="qubit_decay_intercept"))


def ablation(problems, out):
    table = saved(pace.studies.ablation(problems, seeds=[1, 2], cell_time=1, **BRIEF), out)
    sizes = ["qubits", "terms", "depth", "two_qubit_gates", "two_qubit_gates_ratio"]
    show(
        table[["case", "formulation", *sizes, *RATES[:2], *RATES[-2:], "gap", "seconds", "status"]]
    )


def noise(problems, out):
    """Sample the published circuits ideally, and under the noise model of their chip."""
    found = []
    for label, problem in problems.items():
        layers, shots, _ = PUBLISHED[label]
        options = {"devices": ["pace.exact", CHIP], "layers": layers, "shots": shots}
        options["mitigate"] = layers == 1  # on the two widest circuits it changes nothing
        found.append(saved(pace.studies.noise(problem, training_time=20, **options), out / label))
    table = pd.concat(found)
    labels = ["case", "device", "mitigate"]
    show(table[[*labels, "qubits", "layers", "depth", "two_qubit_gates", "cut_mw", "status"]])
    show(table[[*labels, *RATES]])
    show(table[[*labels, "energy_mw", "energy_error_mw", "control_energy_mw", "note"]])


def sensitivity(problems, out):
    table = saved(pace.studies.sensitivity(problems, layers=1, **BRIEF), out)
    branches = table[table["kind"] == "branch"]
    largest = branches.loc[
        branches["effect_mw"].abs().groupby(branches["case"], sort=False).idxmax()
    ]
    show(largest[["case", "expected_cut_mw", "parameter", "value", "gradient", "effect_mw"]])


def sweep(problems, out):
    plan = {"cases": [*problems.values()], "layers": 1, "mixer": ["x", "valid"]} | BRIEF
    # A fresh folder of points, so that every figure is of this run.
    with tempfile.TemporaryDirectory() as points:
        table = saved(pace.studies.sweep(plan, points, workers=1), out)
    show(table[["case", "mixer", *RATES[:2], *RATES[-2:], "cut_mw"]])


STUDIES = {
    study.__name__: study
    for study in (resources, noise, landscape, trainability, ablation, sensitivity, sweep)
}


def saved(result, folder):
    pace.save_study(result, folder)
    return result


def show(table):
    def text(value):
        if isinstance(value, float):
            return f"{value:.3g}" if abs(value) < 10 else f"{value:,.3f}"
        return "" if value is None else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *plain_rows(table)]
    print("\n".join(f"| {' | '.join(map(text, row))} |" for row in rows), end="\n\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--cases", nargs="+", choices=PUBLISHED, default=PUBLISHED)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "out" / "studies")
    args = parser.parse_args()
    if unknown := set(args.studies) - STUDIES.keys():
        parser.error(f"no such study: {', '.join(unknown)}")
    warnings.simplefilter("ignore", pace.PaceWarning)  # each table has its cells' status
    problems = {case: pace.Problem(pace.load_grid(case)) for case in args.cases}
    for name in args.studies:
        print(f"## {name}\n", flush=True)
        start = time.process_time()
        STUDIES[name](problems, args.out / name)
        print(f"{time.process_time() - start:.0f} s of CPU in this process.\n", flush=True)


if __name__ == "__main__":
    main()
