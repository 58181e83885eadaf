"""The exact solver, beside a plain single-commodity flow model in HiGHS's own branch and bound.

python benchmarks/exact.py [--limit SECONDS] [--seed N] [--cases NAME ...]

Both solvers get the same fully presolved problem. Presolve is timed once, in a column of its own.
"""

import argparse
import time

import numpy as np
from groupings import grouping
from scipy import optimize, sparse

from pace_pl.errors import InfeasibleError
from pace_pl.grid.io.builtin import BUILTIN_CASES
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.milp.solve import solve_exact
from pace_pl.islanding.presolve.reduce import LEVELS, presolve
from pace_pl.islanding.problem import Problem

HARD = ["case145", "case_ACTIVSg500", "case1888rte"]
HARD_KINDS = [("compact", 6), ("winding", 4), ("scattered", 4), ("random", 2)]


def flow_model(working, limit):
    """Each root sends one unit to every other node of its island, along uncut edges only."""
    nodes, edges, count = working.nodes, len(working.edges), working.islands
    ends = (np.repeat(np.arange(edges), 2), working.edges.ravel())
    slope = sparse.csr_array((np.tile([-1.0, 1.0], edges), ends), shape=(edges, nodes))
    each, edge = sparse.eye_array(count), sparse.eye_array(edges)
    cut = nodes * sparse.kron(edge, np.ones((1, count)))
    others = np.setdiff1d(range(nodes), [np.argmax(working.group == k) for k in range(count)])
    rows = [  # columns: x[i, k], z[e, k], flow[e]
        ([sparse.kron(sparse.eye_array(nodes), np.ones((1, count))), None, None], 1, 1),
        ([sparse.kron(slope, each), sparse.eye_array(edges * count), None], 0, np.inf),
        ([sparse.kron(working.sizes[None], each), None, None], working.min_size, np.inf),
        ([sparse.kron(1.0 * working.is_load[None], each), None, None], 1, np.inf),
        ([None, cut, edge], -np.inf, nodes),
        ([None, cut, -edge], -np.inf, nodes),
        ([None, None, slope.T.tocsr()[others]], 1, 1),
    ]
    heights = [next(b.shape[0] for b in blocks if b is not None) for blocks, _, _ in rows]
    blocks, lower, upper = zip(*rows, strict=True)
    widths = nodes * count, edges * count, edges
    least = np.repeat([0.0, 0.0, -nodes], widths)
    least[: widths[0]] = (working.group[:, None] == np.arange(count)).ravel()
    cost = np.concatenate([np.zeros(widths[0]), np.repeat(working.weights, count), np.zeros(edges)])
    result = optimize.milp(
        cost,
        integrality=np.repeat([1, 0, 0], widths),
        bounds=optimize.Bounds(least, np.repeat([1, 1, nodes], widths)),
        constraints=(sparse.bmat(blocks), np.repeat(lower, heights), np.repeat(upper, heights)),
        options={"time_limit": limit, "mip_rel_gap": 1e-9},
    )
    status = {0: "optimal", 2: "infeasible"}.get(result.status, "time_limit")
    return status, result.fun, result.mip_dual_bound


def branch_and_cut(working, limit):
    certificate = solve_exact(working, time_limit=limit, reduce=False)
    return certificate.status, certificate.cut_mw, certificate.bound_mw


def attempt(solver, working, limit):
    """Whether the solver settled the problem, and its two cells."""
    started = time.perf_counter()
    status, cut, bound = solver(working, limit)
    outcome = "no split" if cut is None else f"{cut:.3f}"
    if status == "time_limit":
        outcome += f", unproven (bound {bound or 0:.1f})"
    return status != "time_limit", f"{outcome} | {time.perf_counter() - started:.2f}"


def row(label, problem, limit):
    """Print the problem's row, and return whether each solver settled it."""
    started = time.perf_counter()
    try:
        core = presolve(problem, level="full").working
    except InfeasibleError:
        core = None
    free = "" if core is None else len(core.free)
    first = f"{label} | {problem.islands} | {free} | {time.perf_counter() - started:.2f}"
    if core is None:
        both = [(True, "no split, by presolve | 0")] * 2
    else:
        both = [attempt(solver, core, limit) for solver in (branch_and_cut, flow_model)]
    settled, cells = zip(*both, strict=True)
    print(f"| {first} | {' | '.join(cells)} |", flush=True)
    return settled


def table(title, problems, limit):
    print(f"## {title}, at most {limit:g} s each\n")
    print("| Problem | K | Free nodes | Presolve, s | Our cut, MW | s | Flow model's cut, MW | s |")
    print("| --- " * 8 + "|")
    settled = [row(label, problem, limit) for label, problem in problems.items() if problem]
    ours, theirs = np.reshape(settled, (-1, 2)).sum(axis=0, dtype=int)
    print(f"\nOf {len(settled)}, our solver settled {ours} and the flow model {theirs}.\n")


def main(options):
    solve_exact(Problem(load_grid("case24_ieee_rts")).working, reduce=False)  # compile
    names = [name for name in BUILTIN_CASES if name in (options.cases or BUILTIN_CASES)]
    builtin = {name: Problem(load_grid(name)) for name in names}
    generated = {
        f"{name}, {kind}": grouping(name, kind, count, options.seed)
        for name in options.cases or HARD
        for kind, count in HARD_KINDS
    }
    table("Built-in groups", builtin, options.limit)
    table("Generated groups", generated, options.limit)
    print("## E2 qubits after presolve\n\n| Grid | None | Light | Full | Seconds for both |")
    print("| --- | --- | --- | --- | --- |")
    for name, problem in builtin.items():
        started = time.perf_counter()
        versions = [problem, *(presolve(problem, level=level) for level in LEVELS)]
        qubits = " | ".join(str((p.islands - 1) * len(p.working.free)) for p in versions)
        print(f"| {name} | {qubits} | {time.perf_counter() - started:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=8.0)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", nargs="+")
    main(parser.parse_args())
