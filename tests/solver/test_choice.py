import json

import pytest

import pace_pl as pace
from pace_pl.cli.main import main
from pace_pl.islanding.checks.check import check_islands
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
