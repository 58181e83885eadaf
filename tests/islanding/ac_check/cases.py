"""Small PYPOWER cases whose islands can be solved by hand."""

import numpy as np

from pace_pl.grid.io.builtin import builtin_groups
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.ac_check.check import check_islands
from pace_pl.islanding.milp.solve import solve_exact
from pace_pl.islanding.problem import Problem


def best_islands(grid):
    problem = Problem(grid, builtin_groups(grid))
    return problem.bus_islands(solve_exact(problem.working).labels)


def unit(bus, mw=0, *, least=0, most=1000, mvar=1000, pu=1.0):
    return [bus, mw, 0, mvar, -mvar, pu, 100, 1, most, least]


def line(start, end, *, r=0.0, x=0.01, b=0.0, mva=0):
    return [start, end, r, x, b, mva, 0, 0, 0, 0, 1, -360, 360]


def grid_beside_a_strong_one(loads, units, lines, *, tie=2, band=(0.9, 1.1), flow="ac"):
    """Buses 1, 2, ... with these complex loads, and bus `tie` joined to the slack at bus 91."""
    hosts = {row[0] for row in units}
    loads = {**dict(enumerate(map(complex, loads), 1)), 91: 0j, 92: 50 + 0j}
    bus = [
        [n, 3 if n == 91 else 1 + (n in hosts), s.real, s.imag, 0, 0, 1, 1, 0, 230, 1, *band[::-1]]
        for n, s in loads.items()
    ]
    tables = {
        "bus": bus,
        "gen": [*units, unit(91, least=-5000, most=5000, mvar=5000)],
        "branch": [*lines, line(tie, 91, x=0.001), line(91, 92, x=0.001)],
    }
    case = {name: np.array(rows, dtype=float) for name, rows in tables.items()}
    return load_grid(case | {"version": "2", "baseMVA": 100.0}, flow=flow)


def check_alone(loads, units, lines, *, max_shed=0.0, **options):
    """The check of that island once the tie is open."""
    grid = grid_beside_a_strong_one(loads, units, lines, **options)
    own, strong = check_islands(grid, [range(1, len(loads) + 1), [91, 92]], max_shed=max_shed)
    assert strong.passed
    return own
