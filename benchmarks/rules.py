"""Repair of uniformly random labels under operating rules, with the exact solver as the referee.

python benchmarks/rules.py [--shots N] [--seconds S] [--cases NAME ...]

python benchmarks/rules.py --fields

Each grid gets compact groups, and rules that its least cut breaks. With --fields it measures
instead how many raw shots meet a rule, with its multiplier in the circuit and without.
"""

import argparse
import random
import time
from collections import defaultdict

import numpy as np
from groupings import grouping

import pace_pl as pace
from pace_pl.islanding.margins import exchange_by_bus, margins
from pace_pl.islanding.milp.solve import solve_exact
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.rules import MaxExchange, MinReserve, MustOpen
from pace_pl.islanding.violations import feasible

CASES = ["case30", "case39", "case57", "case89pegase", "case118", "case_ACTIVSg200", "case300"]


def broken_by_the_least_cut(problem, rng):
    islands = problem.bus_islands(solve_exact(problem.working).labels)
    sent, totals = exchange_by_bus(problem.grid), margins(problem.grid, islands)
    exchange = max(abs(sum(sent[bus] for bus in island)) for island in islands)
    tightest = min(totals, key=lambda margin: margin.delta_p_mw)
    grouped = set().union(*problem.groups)
    ends = sorted({(branch.from_bus, branch.to_bus) for branch in problem.grid.branches})
    return {
        "half the exchange": MaxExchange(exchange / 2),
        "a tenth of the exchange": MaxExchange(exchange / 10),
        "more reserve": MinReserve(tightest.delta_p_mw + tightest.load_mw / 10),
        "two lines open": MustOpen(rng.sample([e for e in ends if grouped.isdisjoint(e)], 2)),
    }


def timed_repair(working, shots):
    noise = np.random.default_rng(1).integers(0, working.islands, (shots, working.nodes))
    labels = np.where(working.group >= 0, working.group, noise)
    repair(working, labels[:1])  # compile, or load the compiled code
    began = time.process_time()
    repaired = repair(working, labels)
    seconds = time.process_time() - began
    return np.where(feasible(working, repaired), working.cut(repaired), np.inf), seconds


def main(options):
    scores, verdicts = defaultdict(list), defaultdict(list)
    for case in options.cases:
        for count in (2, 3):
            plain = grouping(case, "compact", count, seed=1)
            plain_seconds = timed_repair(plain.working, options.shots)[1]
            for kind, rule in broken_by_the_least_cut(plain, random.Random(case)).items():
                working = Problem(plain.grid, plain.groups, rules=[rule]).working
                certificate = solve_exact(working, time_limit=options.seconds)
                verdicts[kind].append(certificate.status)
                if certificate.status == "optimal":
                    cuts, seconds = timed_repair(working, options.shots)
                    gap = max(cuts.min() / certificate.cut_mw - 1, 0)
                    scores[kind].append((gap, np.isfinite(cuts).mean(), seconds / plain_seconds))
    print("| Rule | Optimum reached | Worst gap | Feasible shots | Time | No split | Unproven |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for kind, rows in scores.items():
        gaps, valid, ratios = np.array(rows).T
        print(
            f"| {kind} | {np.sum(gaps < 1e-7)} of {len(gaps)} | {gaps.max():.1%} "
            f"| {valid.mean():.0%} | {np.median(ratios):.1f}× "
            f"| {verdicts[kind].count('infeasible')} | {verdicts[kind].count('time_limit')} |"
        )
    print(f"\n{options.shots} shots. Time: the median ratio to repair without the rule.")


def fields():
    grid, rules = pace.load_grid("case57"), [MaxExchange(40)]
    print("| Multiplier | Qubits | Two-qubit gates | Raw shots within 40 MW, seeds 1 to 3 |")
    print("| --- | --- | --- | --- |")
    plain = pace.solve(Problem(grid), layers=3, seed=1, check=False)
    print(f"| no rule | {plain.qubits} | {plain.compiled['two_qubit_gates']} | |")
    for label, as_fields in (("in the objective alone", False), ("as fields", True)):
        runs = [
            pace.solve(
                Problem(grid, rules=rules), layers=3, seed=seed, fields=as_fields, check=False
            )
            for seed in (1, 2, 3)
        ]
        met = ", ".join(f"{run.raw_met['exchange']:.1%}" for run in runs)
        print(f"| {label} | {runs[0].qubits} | {runs[0].compiled['two_qubit_gates']} | {met} |")
    print("\nRandom bits:", *(f"{run.control.raw_met['exchange']:.1%}" for run in runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=5, help="the referee's time limit")
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--fields", action="store_true")
    arguments = parser.parse_args()
    fields() if arguments.fields else main(arguments)
