"""The front of cut against exchange or reserve, beside enumeration."""

import csv
import json
import math

import pytest

import pace_pl as pace
from pace_pl.cli.main import main
from tests.cases import builtin
from tests.islanding import ruled

PROBLEMS = [pair for pair in ruled.ruled_problems(12, seed=5, max_buses=8) if len(pair[1]) > 1]


def front_of(splits, level):
    """Each (level, cut) that no other split equals or beats in both, the loosest first."""
    front = []
    for point in sorted((round(level(split), 6), round(cut, 6)) for split, cut in splits.items()):
        if not front or point[1] < front[-1][1]:
            front.append(point)
    return front[::-1]


@pytest.mark.parametrize("against", ["exchange", "reserve"])
@pytest.mark.parametrize(("problem", "splits"), PROBLEMS)
def test_the_front_is_the_one_that_enumeration_finds(problem, splits, against):
    sign, measure = (1, ruled.exchange) if against == "exchange" else (-1, ruled.reserve)
    table = pace.studies.tradeoff(problem, against=against, solves=200)
    found = table.dropna(subset="cut_mw")
    assert list(
        zip(sign * found[f"{against}_mw"].round(6), found.cut_mw.round(6), strict=True)
    ) == (front_of(splits, lambda s: max(sign * measure(p, i) for p in problem.points for i in s)))
    assert set(found.status) == {"optimal"} and "--solves" not in "".join(table.note)


def test_each_point_has_the_verdict_and_loss_of_its_own_solve():
    problem = builtin("case24_ieee_rts")
    table = pace.studies.tradeoff(problem, against="reserve", limits=[0, -500, -100])
    assert table.limit_mw.tolist() == [-500, -100, 0]
    assert table.status.tolist() == ["optimal", "optimal", "infeasible"]
    for row in table.head(2).itertuples():
        ruled_problem = pace.Problem(problem.grid, rules=[pace.MinReserve(row.limit_mw)])
        result = pace.solve(ruled_problem, method="exact")
        checks = pace.check_islands(problem.grid, result.islands)
        assert (row.cut_mw, row.verdict) == (result.cut_mw, "fails")
        assert row.lost_mw == pytest.approx(sum(check.shed_mw for check in checks))
        assert row.reserve_mw >= row.limit_mw and checks[2].verdict in row.faults
    assert table.lost_mw[1] < table.lost_mw[0] and math.isnan(table.cut_mw[2])


def test_a_front_that_is_cut_short_says_so():
    table = pace.studies.tradeoff("case30", solves=3, check=False)
    assert len(table) <= 3 and "--solves" in table.note.iloc[-1]


def test_the_command_writes_a_table_a_figure_and_a_manifest(tmp_path, capsys):
    assert main(["study", "tradeoff", "case9", "--groups", "1,3;2", "--out", str(tmp_path)]) == 0
    assert "passes" in capsys.readouterr().out
    manifest = json.loads((tmp_path / "tradeoff.json").read_text())
    assert manifest["files"] == ["tradeoff.csv", "tradeoff_1_case9.png", "tradeoff_1_case9.svg"]
    assert "no split exists" in (tmp_path / "tradeoff_1_case9.svg").read_text("utf-8")
    with (tmp_path / "tradeoff.csv").open(encoding="utf-8-sig", newline="") as file:
        assert next(csv.DictReader(file))["verdict"] == "fails"
    assert main(["study", "tradeoff", "case14", "--limits", "50", "--out", str(tmp_path)]) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"against": "losses"}, "one of exchange, reserve"),
        ({"limits": [10, -1]}, "0 MW or more"),
        ({"limits": ["ten"]}, "finite number"),
        ({"limits": []}, "is empty"),
        ({"solves": 0}, "at least 1"),
        ({"layers": 2}, "MILP alone"),
        ({"limit": 2}, "Did you mean 'limits'"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(pace.InputError, match=message):
        pace.studies.tradeoff("case9", **arguments)
