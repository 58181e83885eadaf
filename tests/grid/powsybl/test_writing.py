import csv
import os
import subprocess
import sys
import warnings
from pathlib import Path

import networkx as nx
import pytest

import pace_pl as pace
from pace_pl.errors import PaceWarning
from pace_pl.grid.changes import take_out
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.io.powsybl import library, write
from pace_pl.grid.io.write import plan_grid_file, split_grid_file
from pace_pl.islanding.ac_check.check import check_islands
from tests.grid.powsybl.samples import (
    UCTE,
    cgmes_micro_grid,
    export_text,
    merged_micro_grid,
    networks,
    pack,
    quietly,
    stock,
)

REGULATES_BUSBAR = Path(__file__).parents[2] / "data" / "faults" / "regulates_busbar.zip"
AREAS = [[1, 2, 5, 6, 7], [3, 4, 8, 9, 10]]
MODELS = {
    "three.raw": lambda: stock("wscc9_3wxfr").read_bytes(),
    "nordic.raw": lambda: stock("N44_BC").read_bytes(),
    "ieee.rawx": lambda: export_text(
        networks.create_ieee14(), "PSS/E", {"psse.export.raw-format": "false"}
    ),
    "ring.uct": lambda: UCTE,
    "ties.xiidm": lambda: export_text(merged_micro_grid(), "XIIDM"),
    "bays.xiidm": lambda: export_text(networks.create_metrix_tutorial_six_buses_network(), "XIIDM"),
    "be.zip": lambda: pack(cgmes_micro_grid("be")),
    "merged.zip": lambda: pack(cgmes_micro_grid("be", "nl")),
    "remote.zip": REGULATES_BUSBAR.read_bytes,
}


def cut(grid, islands):
    return grid.branches_between({bus: k for k, buses in enumerate(islands) for bus in buses})


def halves(grid):
    """Two connected islands, each with a unit and a load."""
    graph = nx.Graph([(b.from_bus, b.to_bus) for b in grid.branches])
    hosts = sorted({unit.bus for unit in grid.generators if unit.in_service and unit.p_mw > 1})
    loads = {bus.number for bus in grid.buses if bus.load_mw > 0}
    splits = (nx.voronoi_cells(graph, {hosts[0], other}).values() for other in hosts[:0:-1])
    return next(list(split) for split in splits if all(loads & island for island in split))


def assert_holds_the_plan(grid, checks, planned):
    label = {bus.number: bus.id or bus.number for bus in grid.buses}
    meant = {label[s.bus]: s for check in checks for s in check.operating_point.buses}
    solved = planned.source.solved
    voltage = dict(zip(solved.numbers.tolist(), solved.bus[:, 7], strict=True))
    found = {bus.id or bus.number: voltage[bus.number] for bus in planned.buses}
    assert {key: found[key] for key in meant} == pytest.approx(
        {key: state.voltage_pu for key, state in meant.items()}, abs=1e-3
    )
    output = sum(unit.p_mw for check in checks for unit in check.operating_point.units)
    assert sum(unit.p_mw for unit in planned.generators) == pytest.approx(output, abs=0.5)


@pytest.mark.filterwarnings("ignore::pace_pl.errors.PaceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_split_and_plan_come_back_in_their_own_format(save, name):
    grid = load_grid(save(MODELS[name](), name))
    islands = halves(grid)
    opened, checks = cut(grid, islands), check_islands(grid, islands, max_shed=1)
    split_name, content = split_grid_file(grid, opened)
    assert split_name == name.replace(".", "_split.")
    split = load_grid(save(content, split_name), flow="dc")
    assert sorted(map(len, split.pieces)) == sorted(map(len, islands))
    plan_name, content = plan_grid_file(grid, opened, [c.operating_point for c in checks])
    assert plan_name == name.replace(".", "_plan.")
    assert_holds_the_plan(grid, checks, load_grid(save(content, plan_name)))


@pytest.mark.filterwarnings("ignore::pace_pl.errors.PaceWarning")
@pytest.mark.filterwarnings("ignore:Column.*is deprecated")
@pytest.mark.parametrize("control", ["remote voltage", "remote voltage, off", "remote Q", "none"])
def test_an_islands_slack_holds_its_own_bus_whatever_it_regulated(save, control):
    network = networks.load(REGULATES_BUSBAR)
    unit = "B6-G1 "
    if control == "none":
        network.remove_elements(unit)
        network.create_generators(
            id=unit, voltage_level_id="VL6", bus_id="B6", min_p=0, max_p=220, target_p=140,
            target_q=10, voltage_regulator_on=False,
        )  # fmt: skip
    elif control != "remote voltage":
        network.update_generators(id=unit, voltage_regulator_on=False)
    if control == "remote Q":
        if "regulation_mode" not in network.get_generators(all_attributes=True):
            pytest.skip("pypowsybl has this mode from 1.17")
        network.update_generators(id=unit, regulation_mode="REACTIVE_POWER", regulation_value=5.0)
        network.update_generators(id=unit, regulating=True)
    grid = load_grid(network)
    islands = [[1, 2, 3], [4, 5, 6]]
    opened, checks = cut(grid, islands), check_islands(grid, islands)
    assert split_grid_file(grid, opened)[0].endswith(".xiidm")
    name, content = plan_grid_file(grid, opened, [check.operating_point for check in checks])
    assert name.endswith(".xiidm")
    path = save(content, name)
    assert_holds_the_plan(grid, checks, load_grid(path))
    written = networks.load(path).get_generators(all_attributes=True).loc[unit]
    (held,) = (s.voltage_pu for s in checks[1].operating_point.buses if s.bus == 6)
    kv = network.get_voltage_levels().nominal_v["VL6"]
    assert (written.voltage_regulator_on, written.regulated_element_id) == (True, unit)
    assert written.target_v == pytest.approx(held * kv)


@pytest.mark.parametrize(
    ("path", "groups"), [(REGULATES_BUSBAR, "B1-G1;B6-G1"), (stock("wscc9"), "1;2,3")]
)
def test_the_command_writes_the_users_format_and_no_warning(tmp_path, path, groups):
    command = ["solve", path, "--groups", groups, "--method", "exact", "--out", tmp_path]
    python = [sys.executable, "-W", "always:Column:DeprecationWarning", "-m", "pace_pl"]
    run = subprocess.run([*python, *command], capture_output=True, text=True, check=True)
    files = [f"{path.stem}_{kind}{path.suffix}" for kind in ("split", "plan")]
    written = ", ".join(["result.json", "switching.csv", *files, "report.html"])
    assert run.stderr == f"Wrote {written} to {tmp_path}\n"


def test_only_javas_warnings_are_kept_from_standard_error(capfd):
    java = b"WARNING: A restricted method in java.lang.System has been called\n\n"
    with library._without_java_warnings():
        os.write(2, java + b"WARNING: from another thread\n")
    os.write(2, b"later\n")
    assert capfd.readouterr().err == "WARNING: from another thread\nlater\n"


def test_a_raw_file_changes_only_where_it_must_and_shows_its_outages(save):
    text = stock("kundur").read_text().replace("'101 ", "'Växjö").replace("\n", "\r\n")
    grid = take_out(load_grid(save(text.encode("cp1252"), "k.raw")), "9-10:2")
    _, content = split_grid_file(grid, cut(grid, AREAS))
    pairs = zip(text.split("\r\n"), content.decode("cp1252").split("\r\n"), strict=True)
    changed = ["".join(new.split(",")[:3]).split() for old, new in pairs if old != new]
    assert [row for row in changed if "'" not in row[0]] == [
        ["7", f"8'{k}", "'"] for k in "123"
    ] + [["9", "10'2", "'"]]
    assert len(changed) == 4 + 4 + 1  # those, the units' solved outputs, and the new swing bus
    assert "3,'12          ',  20.0000,3," in content.decode("cp1252")


@pytest.mark.parametrize("bus", [4, 5, 6])
def test_one_winding_is_opened(save, bus):
    grid = load_grid(stock("wscc9_3wxfr"))
    _, content = split_grid_file(grid, [grid.windings[1][bus]])
    (left,) = (b for b in load_grid(save(content, "a.raw")).branches if b.element == "trafo3w")
    assert {left.from_bus, left.to_bus} == {4, 5, 6} - {bus}


def test_an_island_with_no_solution_is_out_of_service(save):
    grid = load_grid(stock("kundur"))
    (check,) = check_islands(grid, AREAS, only=[0])
    with pytest.warns(PaceWarning, match="leaves out bus 3"):
        name, content = plan_grid_file(grid, cut(grid, AREAS), [check.operating_point])
    assert name == "kundur_plan.raw"
    assert [bus.number for bus in load_grid(save(content, name)).buses] == AREAS[0]


def test_a_file_that_does_not_read_back_becomes_matpower(save, monkeypatch):
    monkeypatch.setattr(write, "apply_state", lambda *_, **__: None)  # an export that ignores us
    grid = quietly(merged_micro_grid())
    islands = halves(grid)
    checks = check_islands(grid, islands, max_shed=1)
    with pytest.warns(PaceWarning, match="cannot be written as XIIDM.*not switched"):
        name, content = plan_grid_file(
            grid, cut(grid, islands), [check.operating_point for check in checks]
        )
    assert name.endswith("_plan.m") and b"cannot be written as XIIDM" in content
    with warnings.catch_warnings(action="error", category=PaceWarning):
        planned = load_grid(save(content, name))
    assert len(planned.pieces) == 2
    meant = [unit.p_mw for check in checks for unit in check.operating_point.units]
    assert sorted(u.p_mw for u in planned.generators) == pytest.approx(sorted(meant), abs=0.01)


@pytest.mark.filterwarnings("ignore::pace_pl.errors.PaceWarning")
def test_a_solve_gives_its_list_and_its_files_in_the_users_terms(tmp_path):
    grid = load_grid(stock("kundur"))
    result = pace.solve(pace.Problem(grid, "1,2;3,4"), steps=1, shots=200, seed=0)
    written = {path.name for path in pace.write_output(result, tmp_path, grid=grid)}
    assert {"kundur_split.raw", "kundur_plan.raw"} <= written
    rows = csv.DictReader((tmp_path / "switching.csv").read_text("utf-8-sig").splitlines())
    assert [(r["from_bus"], r["to_bus"], r["id"]) for r in rows] == [("7", "8", k) for k in "123"]
    assert {order.name for check in result.checks for order in check.redispatch} == {"1"}
    assert "7-8 circuit 2" in (tmp_path / "report.html").read_text("utf-8")
    assert pace.load_result(tmp_path / "result.json").open_branches == result.open_branches
