from dataclasses import replace

import pytest

from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.problem import Problem
from pace_pl.solver.records import Rates, Step, Training
from pace_pl.solver.solve import solve


@pytest.fixture(scope="session")
def grid():
    return load_grid("case14")


@pytest.fixture(scope="session")
def exact(grid):
    return solve(Problem(grid), method="exact")


@pytest.fixture(scope="session")
def sampled(exact):
    """The same split, with made-up circuit fields whose every number is known."""
    angles = ((0.25,), (-0.5,))
    history = tuple(
        Step(start, round_, angles, -n - start, {"size": 1 / (n + 1)}, {"size": 10.0 + round_})
        for start, round_ in ((0, 0), (1, 0), (1, 1))
        for n in range(3)
    )
    cut = exact.cut_mw
    return replace(
        exact,
        method="qaoa",
        feasible_rate=0.9,
        optimal_rate=0.6,
        raw_feasible_rate=0.125,
        raw_optimal_rate=0.0001,
        cuts=((cut, 0.6), (cut + 20, 0.3)),
        control=Rates(feasible_rate=0.7, optimal_rate=0.2, cuts=((cut + 5, 0.7),)),
        qubits=9,
        layers=1,
        terms=15,
        device="pace.exact",
        simulation={"method": "dense", "exact": True},
        training=Training(angles, -3.0, "enumerated", 1, 1, {"size": 11.0}, (), history),
    )


@pytest.fixture(scope="session")
def not_found(exact):
    return replace(
        exact,
        status="not_found",
        feasible=False,
        broken_rules=("island 2 has no load",),
        margins=(),
        checks=(),
        gap=None,
    )
