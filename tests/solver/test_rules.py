"""Operating rules, operating points and grids in pieces, through the commands and stored files."""

import json
from dataclasses import replace

import pytest

import pace_pl as pace
from pace_pl.cli.main import main
from pace_pl.settings import Settings
from pace_pl.solver.request import read_request, write_request
from pace_pl.studies.sweeps.file import read_sweep


def solved(capsys, *arguments):
    code = main(["solve", *map(str, arguments), "--json"])
    out, err = capsys.readouterr()
    return code, json.loads(out or "null"), err


def test_the_flags_reach_the_result_and_the_report(capsys, tmp_path):
    flags = ["--keep-closed", "4-12", "--max-exchange", "10", "--min-reserve", "-500"]
    code, result, _ = solved(capsys, "case30", *flags, "--method", "exact", "--out", tmp_path)
    assert (code, result["cut_mw"]) == (0, pytest.approx(66.1833, abs=1e-3))
    assert 0 < max(result["exchange_mw"]) == pytest.approx(-min(result["exchange_mw"]))
    assert max(result["exchange_mw"]) <= 10
    again = pace.Problem(pace.load_grid("case30"), rules=pace.load_result(tmp_path).rules)
    assert again.rules == (pace.MaxExchange(10), pace.MinReserve(-500), pace.KeepClosed("4-12"))
    assert "at most 10 MW; a reserve of" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "how", [["--method", "exact"], ["--no-certificate"], ["--presolve", "--presolve-level", "full"]]
)
def test_an_impossible_limit_is_named_with_the_nearest(capsys, how):
    code, result, err = solved(capsys, "case14", "--max-exchange", "50", *how)
    assert (code, result["status"]) == (1, "infeasible")
    assert result["rules"] == [{"rule": "exchange", "mw": 50}]
    assert "nearest limit that can be met is an exchange of at most 88.25 MW" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--must-open", "4-99"], "unknown bus 99"),
        (["--keep-closed", "4"], "pairs of bus numbers"),
        (["--max-exchange", "nan"], "finite number"),
        (["--load-spread", "10"], "±10% is 0.1"),
        (["--load-draws", "3"], "Add --load-spread"),
        (["--operating-point", "case14"], "not the same network"),
    ],
)
def test_bad_flags_name_their_cause(capsys, flags, message):
    code, _, err = solved(capsys, "case9", *flags)
    assert code == 2 and message in err


def test_fields_make_most_raw_shots_meet_the_limit_at_no_cost_in_gates():
    grid, options = pace.load_grid("case57"), {"layers": 3, "seed": 1, "shots": 300, "check": False}
    plain = pace.estimate(pace.Problem(grid), **options).compiled
    result = pace.solve(pace.Problem(grid, rules=[pace.MaxExchange(40)]), **options)
    assert result.raw_met["exchange"] >= 0.6 > 10 * result.control.raw_met["exchange"]
    assert (result.qubits, result.compiled["two_qubit_gates"]) == (50, plain.two_qubit_gates)
    assert result.status == "optimal"


def test_a_split_passes_only_if_it_does_at_every_point(tmp_path):
    grid = pace.load_grid("case9")
    heavy = pace.scale_loads(grid, {5: 3.0})  # more than the unit in its island can give
    problem = pace.Problem(grid, points=[heavy], rules=[pace.MustOpen("5-6")])
    result = pace.solve(problem, method="exact")
    opened = {branch.index for branch in result.open_branches}
    cuts = [sum(b.flow_mw for b in at.branches if b.index in opened) for at in (grid, heavy)]
    assert [point.cut_mw for point in result.points] == pytest.approx(cuts)
    assert (result.status, result.cut_mw) == ("optimal", pytest.approx(sum(cuts) / 2))
    assert [point.checks_passed for point in result.points] == [True, False]
    assert result.checks_passed is False and "island 1 at point 2: fails" in str(result)
    pace.write_output(result, tmp_path, grid=grid)
    assert "not passed at operating point 2" in (tmp_path / "report.html").read_text("utf-8")
    assert pace.load_result(tmp_path).points == result.points


@pytest.mark.parametrize("has_file", [True, False])
def test_a_ledger_gives_back_the_very_same_rules_and_points(has_file):
    grid = pace.load_grid("case14")
    grid = grid if has_file else replace(grid, origin=None)
    rules = [pace.MaxExchange(95), pace.MinReserve(0), pace.LinearRule("own", {9: 0.1}, most=1)]
    problem = pace.Problem(grid, "1,2,3;6,8", rules=rules, points=pace.spread_loads(grid, 0.1))
    again, _ = read_request(json.loads(json.dumps(write_request(problem, Settings()))))
    assert (again.working.weights == problem.working.weights).all()
    assert (again.working.rules.amounts == problem.working.rules.amounts).all()
    assert again.rules == problem.rules
    assert [point.source is not None for point in again.points] == [has_file] * 5


def test_a_sweep_has_a_case_and_a_key_for_each_limit():
    plain, ruled, spread = (
        read_sweep({"cases": ["case9"]} | keys).cases
        for keys in (
            {},
            {"max_exchange": [50, 30], "keep_closed": [[4, 5], [7, 8]]},
            {"load_spread": 0.1, "load_draws": 1, "load_seed": [1, 2]},
        )
    )
    assert [case.label for case in ruled] == ["case9, max_exchange 50", "case9, max_exchange 30"]
    assert ruled[1].problem.rules == (pace.MaxExchange(30), pace.KeepClosed("4-5,7-8"))
    assert len({case.fingerprint for case in (*plain, *ruled, *spread)}) == 5


def test_a_net_in_two_pieces_is_split_in_the_one_that_holds_the_groups(tmp_path):
    grid = pace.load_grid("pandapower:mv_oberrhein")
    result = pace.solve(pace.Problem(grid, [[318], [0]]), method="exact")
    assert set().union(*result.islands) == grid.pieces[0] and len(grid.pieces[1]) == 70
    assert any("left as they are" in note for note in result.notes)
    written = pace.write_output(result, tmp_path, grid=grid)
    assert any(path.name.endswith("_split.json") for path in written)
    assert "Island 0" not in (tmp_path / "report.html").read_text("utf-8")
