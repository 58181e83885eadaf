"""Repair of uniformly random bits, with the exact solver as the referee.

python benchmarks/repair.py [--shots N] [--seed N] [--cases NAME ...]
"""

import argparse
import json
import random
import time
from pathlib import Path

import numpy as np
from groupings import KINDS, grouping

from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.milp.solve import solve_exact
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.violations import feasible

REFERENCE = json.loads((Path(__file__).parents[1] / "tests/data/cases.json").read_text())
VARIED = [
    "case24_ieee_rts", "case30", "case39", "case57", "case60nordic", "case_RTS_GMLC",
    "case89pegase", "case118", "case145", "case_ACTIVSg200", "case300", "case_ACTIVSg500",
]  # fmt: skip
REFEREE_SECONDS = 5


def repaired_cuts(working, shots, seed):
    """The cut of each uniform E2 sample after repair, infinite if infeasible, and the seconds."""
    bits = np.random.default_rng(seed).integers(0, 2, (shots, working.nodes, working.islands - 1))
    ones = bits.sum(axis=2)
    labels = np.select([ones == 0, ones == 1], [working.islands - 1, bits.argmax(axis=2)], -1)
    labels = np.where(working.group >= 0, working.group, labels)
    started = time.perf_counter()
    repaired = repair(working, labels)
    seconds = time.perf_counter() - started
    return np.where(feasible(working, repaired), working.cut(repaired), np.inf), seconds


def reference_table(options):
    print(f"## Built-in groups, {options.shots} shots\n")
    print("| Grid | Nodes | Feasible | Optimal | Gap of the best | ms per shot |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case in REFERENCE:
        if options.cases and case["case"] not in options.cases:
            continue
        working = Problem(load_grid(case["case"])).working
        repaired_cuts(working, 1, 0)  # compile, or load the compiled code
        cuts, seconds = repaired_cuts(working, options.shots, options.seed)
        gap = round(cuts.min() / case["cut_mw"] - 1, 5) + 0.0
        print(
            f"| {case['case']} | {working.nodes} | {np.isfinite(cuts).mean():.1%} "
            f"| {np.mean(cuts < case['cut_mw'] + 1e-3):.1%} | {gap:.2%} "
            f"| {1e3 * seconds / options.shots:.2f} |",
            flush=True,
        )


def judged(kind, options):
    """For each problem with a proven optimum: the feasible share, the optimal share, the gap."""
    rng, scores, unproven = random.Random(f"{kind} {options.seed}"), [], 0
    for case in options.cases or VARIED:
        for count in rng.sample(range(2, 7), 2):
            if (problem := grouping(case, kind, count, options.seed)) is None:
                continue
            certificate = solve_exact(problem.working, time_limit=REFEREE_SECONDS)
            unproven += certificate.status == "time_limit"
            if certificate.status == "optimal":
                cuts, _ = repaired_cuts(problem.working, options.shots, options.seed)
                gaps = (cuts - certificate.cut_mw) / max(certificate.cut_mw, 1.0)
                scores.append((np.isfinite(cuts).mean(), np.mean(gaps < 1e-7), gaps.min()))
    return np.reshape(scores, (-1, 3)), unproven


def varied_table(options):
    print(f"\n## Generated groups, K from 2 to 6, {options.shots} shots\n")
    print("| Groups | Optimum reached | Worst gap | Feasible shots | Optimal shots | Unproven |")
    print("| --- | --- | --- | --- | --- | --- |")
    for kind in KINDS:
        scores, unproven = judged(kind, options)
        if len(scores):
            valid, optimal, gaps = scores.T
            print(
                f"| {kind} | {np.count_nonzero(optimal)} of {len(scores)} | {abs(gaps).max():.2%} "
                f"| {valid.mean():.1%} | {optimal.mean():.1%} | {unproven} |",
                flush=True,
            )
    print(f"\nUnproven: left out, as the referee did not finish in {REFEREE_SECONDS} s.\n")
    print("\n".join(f"- {kind}: {meaning}" for kind, meaning in KINDS.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", nargs="+")
    arguments = parser.parse_args()
    reference_table(arguments)
    varied_table(arguments)
