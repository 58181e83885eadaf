import numpy as np
import pytest
from hypothesis import given, settings

from pace_pl.errors import InputError
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.milp.solve import solve_exact
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.repair.repair import repair
from pace_pl.islanding.violations import feasible
from tests.reference import CASES
from tests.strategies import feasible_splits, make_grid, problems


def noise(working, shots, seed=0):
    """Uniform labels, with invalid nodes and mislabelled anchors."""
    return np.random.default_rng(seed).integers(-1, working.islands, (shots, working.nodes))


def best_cut(problem, repaired):
    cuts = np.where(feasible(problem.working, repaired), problem.working.cut(repaired), np.inf)
    assert problem.broken_rules(problem.bus_islands(repaired[cuts.argmin()])) == []
    return cuts.min()


@settings(max_examples=60)
@given(problems(max_buses=10, max_min_size=4))
def test_reaches_the_optimum_and_calls_nothing_else_feasible(problem):
    working, splits = problem.working, {split: cut for cut, split in feasible_splits(problem)}
    repaired = repair(working, noise(working, 40))
    assert repaired.min() >= 0
    anchors = working.group >= 0
    assert (repaired[:, anchors] == working.group[anchors]).all()
    verdicts = [problem.bus_islands(row) in splits for row in repaired]
    assert feasible(working, repaired).tolist() == verdicts
    if splits:
        assert best_cut(problem, repaired) == pytest.approx(min(splits.values()))


@pytest.mark.parametrize("effort", [0, 1])
@given(problem=problems(solvable=True))
def test_a_feasible_sample_never_gets_worse_however_it_is_numbered(problem, effort):
    working = problem.working
    samples = np.array([problem.labels_of(split) for _, split in feasible_splits(problem)])
    repaired = repair(working, (samples + 1) % problem.islands, effort=effort)
    assert feasible(working, repaired).all()
    assert (working.cut(repaired) <= working.cut(samples)).all()


def test_each_sample_is_repaired_on_its_own():
    working = Problem(load_grid("case89pegase")).working
    samples = noise(working, 80)
    before = samples.copy()
    together = repair(working, samples)
    assert len(np.unique(together, axis=0)) > 1
    assert (samples == before).all()
    assert (repair(working, samples[::-1])[::-1] == together).all()
    assert (repair(working, samples[70:71]) == together[70]).all()


@pytest.mark.parametrize("name", CASES)
def test_reaches_the_reference_optima_from_noise(name):
    problem = Problem(load_grid(name))
    shots = 50 if problem.working.nodes < 1000 else 8
    for seed in range(2):
        repaired = repair(problem.working, noise(problem.working, shots, seed))
        assert best_cut(problem, repaired) == pytest.approx(CASES[name]["cut_mw"], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "groups", "min_size"),
    [
        ("case118", [[1, 69], [46, 87], [10, 12]], 2),
        ("case57", [[1, 9], [2, 6], [12]], 2),
        ("case57", [[1], [8]], 27),
        ("case39", [[30], [32], [35]], 12),
    ],
)
def test_matches_the_exact_solver_where_connectivity_or_size_binds(name, groups, min_size):
    problem = Problem(load_grid(name), groups, min_size=min_size)
    repaired = repair(problem.working, noise(problem.working, 100))
    assert best_cut(problem, repaired) == pytest.approx(solve_exact(problem.working).cut_mw)


def test_without_effort_it_mends_but_does_not_search():
    working = Problem(load_grid("case300")).working
    mended, searched = (repair(working, noise(working, 50), effort=e) for e in (0, 1))
    assert feasible(working, mended).all()
    assert (working.cut(searched) <= working.cut(mended) + 1e-9).all()
    assert working.cut(searched).mean() < working.cut(mended).mean() - 1


def test_handles_no_samples_and_a_grid_without_flow():
    grid = make_grid([(1, 2, 0), (2, 3, 0), (3, 4, 0), (4, 5, 0)], {1, 5}, {2, 3})
    working = Problem(grid, [[1], [5]]).working
    assert repair(working, np.zeros((0, 5), dtype=int)).shape == (0, 5)
    assert repair(working, np.full((1, 5), -1)).tolist() == [[0, 0, 1, 1, 1]]


@pytest.mark.parametrize(
    ("labels", "effort"),
    [([0] * 9, 1), ([[0] * 8], 1), ([[2] * 9], 1), ([[0.5] * 9], 1), ([[0] * 9], -1)],
)
def test_refuses_bad_arguments(labels, effort):
    with pytest.raises(InputError):
        repair(Problem(load_grid("case9")).working, labels, effort=effort)
