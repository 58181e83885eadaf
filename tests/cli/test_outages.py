"""`--outage` in commands, results, ledgers and sweeps, and the plan file in the output."""

import json
from dataclasses import replace

import pandapower as pp
import pytest

import pace_pl as pace
from pace_pl.cli.main import main
from pace_pl.settings import Settings
from pace_pl.solver.request import read_request, write_request
from pace_pl.studies.inputs import Case
from pace_pl.studies.sweeps.file import read_sweep
from tests.grid.models import FAULTS, case_of, chain_net


def test_solve_with_outages_writes_them_into_every_file(tmp_path):
    command = "solve case14 --method exact --outage 5-6 --outage gen@3 --out"
    assert main([*command.split(), str(tmp_path)]) == 0
    result, plan = pace.load_result(tmp_path), pace.load_grid(tmp_path / "case14_plan.m")
    assert result.outages == ("branch:10", "gen:3") and "branch 10 (5-6)" in str(result)
    assert result.cut_mw != pytest.approx(88.2413, abs=0.01)
    assert 10 not in {b.index for b in plan.branches} and not plan.generators[2].in_service
    assert set(plan.pieces) == set(map(frozenset, result.islands))
    with pytest.raises(pace.InputError, match="Pass the grid that was solved"):
        pace.write_output(result, tmp_path, grid=pace.take_out(pace.load_grid("case14"), "5-6"))


def test_other_commands_take_outages(capsys):
    assert main(["resources", "case14", "--outage", "1-14"]) == 2
    assert "No branch in service joins buses 1 and 14" in capsys.readouterr().err
    assert main(["study", "resources", "--outage", "1-2", "--out", "unused"]) == 2
    assert "need a CASE" in capsys.readouterr().err


def replayed(grid, groups=None, **changes):
    request = write_request(pace.Problem(grid, groups), Settings())
    return read_request(json.loads(json.dumps(request | changes)))[0].grid


def test_a_ledger_reopens_the_grid_with_its_outages():
    grid = pace.take_out(pace.load_grid("case14"), "2-4,gen@3")
    again, snapshot = replayed(grid), replayed(grid, origin=None)
    assert again.source is not None and snapshot.source is None
    assert again.branches == grid.branches and again.outages == snapshot.outages == grid.outages
    assert pace.exchange_by_bus(snapshot) == pace.exchange_by_bus(grid)


def test_what_was_stored_before_an_idle_battery_counted_still_fits(tmp_path):
    net = chain_net()
    pp.create_storage(net, 3, 0, 100, min_p_mw=-30)
    pp.to_json(net, str(tmp_path / "net.json"))
    grid = pace.load_grid(tmp_path / "net.json")
    earlier = replace(grid, generators=grid.generators[:2])
    assert replayed(earlier, "0;2").generators == earlier.generators
    assert len({Case("", pace.Problem(g, "0;2")).fingerprint for g in (grid, earlier)}) == 1


def test_outages_are_an_axis_of_a_sweep():
    cases = read_sweep({"case": "case24_ieee_rts", "outages": ["", "15-21:1", "15-21:2"]}).cases
    (plain,) = read_sweep({"case": "case24_ieee_rts"}).cases
    assert cases[1].label == "case24_ieee_rts without 15-21:1"
    assert cases[0].describe() == plain.describe() and "outages" not in plain.describe()
    assert len({case.fingerprint for case in cases}) == 3
    (own,) = read_sweep({"cases": [{"case": "case14", "outage": "2-4,2-5"}]}).cases
    assert own.problem.grid.outages == ("branch:4", "branch:5")


def test_a_plan_file_needs_checks(tmp_path):
    grid = pace.load_grid("case14")
    result = pace.solve(pace.Problem(grid), method="exact", check=False)
    assert "case14_plan.m" not in {p.name for p in pace.write_output(result, tmp_path, grid=grid)}


def test_a_plan_past_the_limits_of_its_units_says_so(tmp_path):
    case = case_of({2: 90, 4: 10}, {1: 0, 3: 60}, [(1, 2, 0.1), (2, 3, 0.1), (3, 4, 0.1)])
    case["gen"][1, 9] = 50
    grid = pace.load_grid(case)
    result = pace.solve(pace.Problem(grid, "1;3"), method="exact")
    with pytest.warns(pace.PaceWarning, match="units of island 2 are 40 MW past"):
        pace.write_output(result, tmp_path, grid=grid)


@pytest.mark.filterwarnings("ignore::pace_pl.PaceWarning")
def test_a_piece_without_groups_is_written_as_it_is(tmp_path):
    lines = [(1, 2, 0.1), (2, 3, 0.1), (3, 4, 0.1), (7, 8, 0.1)]
    grid = pace.load_grid(case_of({2: 10, 4: 10, 8: 5}, {1: 0, 3: 5, 7: 5}, lines))
    pace.write_output(pace.solve(pace.Problem(grid, "1;3"), method="exact"), tmp_path, grid=grid)
    for name in ("case_split.m", "case_plan.m"):
        written = pace.load_grid(tmp_path / name)
        assert len(written.pieces) == 3 and written.branches[-1].flow_mw == pytest.approx(5)


@pytest.mark.filterwarnings("ignore::pace_pl.PaceWarning")
@pytest.mark.parametrize(
    ("name", "shown"), [("pump_dropped", "gen 3"), ("dc_margin", "DC links, MW")]
)
def test_the_report_shows_pumps_and_links(tmp_path, name, shown):
    result = pace.solve(pace.Problem(pace.load_grid(FAULTS / f"{name}.m"), "1;3"), method="exact")
    pace.write_output(result, tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert shown in page and ("Every load in the island" in page) is (name == "dc_margin")
