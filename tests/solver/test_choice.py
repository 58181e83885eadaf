import json
import re
from dataclasses import replace

import pytest

import pace_pl as pace
from pace_pl.cli.main import main
from pace_pl.grid.changes import scale_loads
from pace_pl.islanding.ac_check.check import check_islands
from tests.cases import builtin
from tests.strategies import feasible_splits, make_grid


@pytest.mark.parametrize("presolve", [{}, {"presolve": True}, {"presolve_level": "full"}])
@pytest.mark.parametrize("options", [{"method": "exact"}, {"layers": 1, "steps": 0, "seed": 1}])
def test_the_best_split_that_passes_is_the_one_that_enumeration_finds(options, presolve):
    options = options | presolve
    problem = pace.Problem(builtin("case9").grid, [[1, 3], [2]])
    passing = [
        cut
        for cut, islands in feasible_splits(problem)
        if all(check.passed for check in check_islands(problem.grid, islands))
    ]
    least = pace.solve(problem, **options)
    chosen = pace.solve(problem, require_passing=True, **options)
    assert (least.status, least.checks_passed) == ("optimal", False)
    assert (chosen.status, chosen.checks_passed) == ("feasible", True)
    assert chosen.cut_mw == pytest.approx(min(passing))
    assert chosen.gap == pytest.approx(min(passing) / least.cut_mw - 1)


def test_the_command_exits_1_where_no_candidate_passes(capsys):
    command = "solve case9 --groups 1,3;2 --method exact --require-passing --candidates 1 --json"
    assert main(command.split()) == 1
    result = json.loads(capsys.readouterr().out)
    assert (result["feasible"], result["checks_passed"]) == (True, False)
    assert "No candidate passes" in result["notes"][-1]


def test_a_grid_without_impedances_cannot_be_required_to_pass():
    problem = pace.Problem(make_grid([(1, 2, 1)], {1, 2}, {1, 2}), [[1], [2]], min_size=1)
    assert pace.solve(problem).checks_passed is None
    with pytest.raises(pace.InputError, match="no impedances"):
        pace.solve(problem, require_passing=True)


def first_line(result):
    return str(result).splitlines()[0]


def test_where_none_passes_the_plan_loses_least_of_all_splits():
    """Enumeration of its 168 splits gives 93.3 MW, and the least cut sheds 157.2 MW."""
    options = {"method": "exact", "seed": 1}
    least = pace.solve(builtin("case24_ieee_rts"), **options)
    found = pace.solve(builtin("case24_ieee_rts"), require_passing=True, candidates=2, **options)
    assert first_line(least).endswith("MW; fails the AC check and loses 157.2 MW of load")
    assert (found.checks_passed, found.lost_mw) == (False, pytest.approx(93.3, abs=0.05))
    assert "loses least" in found.notes[-1]


def test_the_note_names_a_max_shed_with_which_a_split_passes():
    problem = pace.Problem(builtin("case39").grid, "30,37,38,39;33,34,35,36;31,32")
    options = {"method": "exact", "require_passing": True, "candidates": 2, "seed": 1}
    found = pace.solve(problem, **options)
    share = float(re.search(r"--max-shed ([\d.]*\d)", found.notes[-1])[1])
    assert not found.checks_passed
    assert pace.solve(problem, max_shed=share, **options).checks_passed


def test_a_split_must_pass_at_every_operating_point():
    grid, groups = builtin("case9").grid, [[1, 2], [3]]
    peak = scale_loads(grid, {5: 1.6})
    options = {"method": "exact", "require_passing": True, "seed": 1}
    problem = pace.Problem(grid, groups, points=[peak])
    passing = [
        cut
        for cut, islands in feasible_splits(problem)
        if all(check.passed for point in (grid, peak) for check in check_islands(point, islands))
    ]
    alone, both = pace.solve(pace.Problem(grid, groups), **options), pace.solve(problem, **options)
    assert (both.checks_passed, both.cut_mw) == (True, pytest.approx(min(passing)))
    assert both.islands != alone.islands
    assert first_line(both).endswith("loses no load at the worst of 2 operating points")


def test_the_first_line_gives_the_verdict_and_the_load_lost():
    result = pace.solve(builtin("case9"), method="exact")
    assert first_line(result).endswith("MW; passes the AC check and loses no load")
    dark = replace(result.checks[0], converged=False)
    result = replace(result, checks=(dark, result.checks[1]), checks_passed=False)
    assert "fails the AC check and loses 90.0 MW of load, counting" in first_line(result)
    unchecked = pace.solve(builtin("case9"), method="exact", check=False)
    assert (unchecked.lost_mw, first_line(unchecked)[-20:]) == (None, "no AC check was made")
