import copy
import io
import json
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower import topology
from pandapower.control import ConstControl
from pandapower.io_utils import to_dict_of_dfs

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.io.write import split_grid_file
from tests.grid.models import flows, substation

HV, MV, LV = {3, 5, 6, 8}, {11, 12}, {20, 21}
SPLITS = {
    "lv winding": [HV | MV, LV],
    "hv winding": [HV, MV | LV],
    "whole transformer": [HV, MV, LV],
    "couplers": [{3, 5}, {6, 8} | MV | LV],
    "line and winding": [{3}, {5, 6, 8} | MV, LV],
}


@pytest.fixture(scope="module")
def plain():
    return substation(winding_switch=True)


@pytest.fixture
def net(plain):
    return copy.deepcopy(plain)


@pytest.fixture(scope="module")
def grid(plain):
    return load_grid(plain)


def opening(grid, islands):
    return grid.branches_between({bus: k for k, buses in enumerate(islands) for bus in buses})


def pieces(net):
    graph = topology.create_nxgraph(net)
    return {frozenset(piece) for piece in topology.connected_components(graph)} - {frozenset({30})}


def workbook(net):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream, engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)
            for cell in (cell for row in writer.sheets[name] for cell in row):
                cell.data_type = "s" if cell.data_type == "f" else cell.data_type
    return stream.getvalue()


def test_the_net_is_not_changed_and_keeps_its_own_numbers(net):
    before = pp.to_json(net)
    grid = load_grid(net)
    grid.source.network()
    split_grid_file(grid, opening(grid, SPLITS["couplers"]))
    assert pp.to_json(net) == before
    assert {bus.number for bus in grid.buses} == HV | MV | LV
    assert (grid.buses[1].name, grid.buses[1].position) == ("B5", (5, -5))
    assert ("line", 7) not in {(branch.element, branch.index) for branch in grid.branches}


@pytest.mark.parametrize(("flow", "run"), [("ac", pp.runpp), ("dc", pp.rundcpp)])
def test_coupler_flows_match_couplers_with_a_small_impedance(net, flow, run):
    found = {
        b.index: b.flow_mw for b in load_grid(net, flow=flow).branches if b.element == "switch"
    }
    net.switch["z_ohm"] = 1e-3
    run(net, numba=False)
    expected = net.res_switch.p_from_mw[[40, 41, 42]].abs().to_dict()
    assert found == pytest.approx(expected, abs=1e-3)
    with_impedance = load_grid(net, flow=flow).branches[-3:]
    assert {b.index: b.flow_mw for b in with_impedance} == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("side", "buses"), [("hv", HV), ("mv", MV), ("lv", LV)])
def test_opening_a_winding_cuts_its_own_flow(net, grid, side, buses):
    pp.runpp(net, numba=False)
    (opened,) = opening(grid, [buses, (HV | MV | LV) - buses])
    losses = net.res_trafo3w.pl_mw[2]
    assert opened.flow_mw == pytest.approx(abs(net.res_trafo3w[f"p_{side}_mw"][2]), abs=losses)
    identity = ("switch", 52, "T1 lv breaker") if side == "lv" else ("trafo3w", 2, "T1")
    assert (opened.element, opened.index, opened.name, opened.side) == (*identity, side)


@pytest.mark.parametrize("split", SPLITS)
def test_applying_the_switching_list_gives_exactly_the_islands(net, grid, split):
    islands, opened = SPLITS[split], opening(grid, SPLITS[split])
    for branch in opened:
        if branch.element == "switch":
            net.switch.loc[branch.index, "closed"] = False
        elif branch.side:
            pp.create_switch(net, branch.from_bus, branch.index, "t3", closed=False)
        else:
            net[branch.element].loc[branch.index, "in_service"] = False
    assert pieces(net) == set(map(frozenset, islands))

    cut = [b for b in grid.branches if not any({b.from_bus, b.to_bus} <= i for i in islands)]
    assert sum(b.flow_mw for b in opened) == pytest.approx(sum(b.flow_mw for b in cut))
    assert len({(b.element, b.index) for b in opened}) == len(opened)

    network = grid.source.network(opened)
    labels = network.pieces()
    found = {frozenset(network.numbers[labels == k].tolist()) - {-1} for k in set(labels)}
    assert found - {frozenset()} == pieces(net)

    written = pp.from_json_string(split_grid_file(grid, opened)[1].decode())
    pp.runpp(written, numba=False)
    assert pieces(written) == pieces(net)
    assert written.res_bus.vm_pu.drop(30).notna().all()


def test_an_island_of_inverters_gets_a_slack(net):
    net.gen.loc[1, "in_service"] = False
    pp.create_sgen(net, 21, 3)
    grid = load_grid(net)
    written = pp.from_json_string(split_grid_file(grid, opening(grid, SPLITS["lv winding"]))[1])
    assert written.gen.bus[written.gen.slack].tolist() == [21]


def test_every_kind_of_element_is_counted_and_modelled(net):
    pp.create_storage(net, 11, 1.5, 10)
    pp.create_storage(net, 5, -0.5, 10, min_p_mw=-2)
    pp.create_ward(net, 3, 1, 0.2, 0.3, 0.1)
    pp.create_xward(net, 6, 0.7, 0.1, 0.2, 0.1, 1, 300, 1.02)
    pp.create_motor(net, 20, 0.9, 0.8, efficiency_percent=90)
    pp.create_load(net, 21, 4, scaling=0.5)
    pp.create_load(net, 21, 40, in_service=False)
    pp.create_dcline(net, 3, 20, 1, 1, 0.01, 1.02, 1.0)
    pp.create_impedance(net, 3, 6, 0.01, 0.3, 100)
    grid = load_grid(net)
    loads = {3: 1, 5: 4, 6: 0.7, 8: 7, 11: 10.5, 12: 2, 20: 6, 21: 3}
    assert {bus.number: bus.load_mw for bus in grid.buses} == pytest.approx(loads)
    limits = [(unit.element, unit.p_max_mw) for unit in grid.generators]
    assert limits == [("ext_grid", np.inf), ("gen", 30), ("gen", 15), ("sgen", 2), ("storage", 2)]

    pp.runpp(net, numba=False)
    solved = grid.source.network().solve()
    own = solved.numbers >= 0
    expected = net.res_bus.loc[solved.numbers[own], ["vm_pu", "va_degree"]]
    np.testing.assert_allclose(solved.bus[own, 7:9], expected, atol=1e-4)


def test_unsupplied_load_is_reported_and_a_living_piece_is_kept(net):
    pp.create_load(net, 30, 1)
    with pytest.warns(PaceWarning, match="left out: 30"):
        load_grid(net)
    pp.create_gen(net, 30, 1)
    assert 30 in [bus.number for bus in load_grid(net).buses]


def test_stored_flows(net, grid):
    with pytest.raises(InputError, match="stores no"):
        load_grid(net, flow="stored")
    pp.runpp(net, numba=False)
    net.load["p_mw"] *= 1000
    assert flows(load_grid(net, flow="stored")) == pytest.approx(flows(grid))


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "message"),
    [
        ("load", 2, "p_mw", 9000, "does not converge.*--flow dc"),
        ("load", 2, "p_mw", np.nan, "load 2 has no p_mw"),
        ("line", 9, "to_bus", 77, "line 9 has a to_bus that is not"),
        ("switch", 50, "element", 77, "switch 50 is on a line that does not exist"),
        ("ext_grid", 0, "in_service", False, "no slack"),
        ("trafo3w", 2, "vk_hv_percent", np.nan, "substation"),
    ],
)
def test_a_faulty_net_is_named(net, table, index, column, value, message):
    net[table].loc[index, column] = value
    with pytest.raises(InputError, match=message):
        load_grid(net)


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_files_load_and_are_written_back_with_their_controllers(net, grid, save, suffix):
    ConstControl(net, "load", "p_mw", [0])
    loaded = load_grid(save(pp.to_json(net) if suffix == ".json" else workbook(net), "n" + suffix))
    assert flows(loaded) == pytest.approx(flows(grid))
    assert loaded.buses == grid.buses
    assert loaded.branches[0].name == "=Feeder"

    name, content = split_grid_file(loaded, opening(loaded, SPLITS["hv winding"]))
    path = save(content, name)
    assert name == "n_split" + suffix
    assert len(load_grid(path).branches) == len(grid.branches) - 2
    theirs = (pp.from_json if suffix == ".json" else pp.from_excel)(str(path))
    assert theirs.line.name[4] == "=Feeder"
    assert isinstance(theirs.controller.object[0], ConstControl)


@pytest.fixture
def payload(save, monkeypatch):
    """A serialised object from a module that must never be imported."""
    monkeypatch.syspath_prepend(save("class Thing: pass", "uninvited.py").parent)
    yield {"_module": "uninvited", "_class": "Thing", "_object": "{}"}
    assert "uninvited" not in sys.modules


def test_json_cannot_import_a_module(net, save, payload):
    document = json.loads(pp.to_json(net))
    document["_object"]["name"] = payload
    with pytest.raises(InputError, match=r"uninvited\.Thing"):
        load_grid(save(json.dumps(document), "n.json"))
    net.bus["zone"] = [payload] * len(net.bus)
    with pytest.raises(InputError, match=r"uninvited\.Thing"):
        load_grid(save(pp.to_json(net), "n.json"))


def test_objects_in_controllers_and_geodata_stay_inert(net, save, payload):
    ConstControl(net, "load", "p_mw", [0])
    net.controller["object"] = [payload]
    assert "not run" in " ".join(load_grid(save(pp.to_json(net), "n.json")).notes)
    net.bus["geo"] = [payload] * len(net.bus)
    assert load_grid(save(workbook(net), "n.xlsx")).buses[0].position is None


def test_json_cannot_point_at_another_file(net, save):
    document = json.loads(pp.to_json(net))
    table = document["_object"]["load"]
    table["_object"] = str(save(table["_object"], "other.json"))
    with pytest.raises(InputError, match="not a pandapower net"):
        load_grid(save(json.dumps(document), "n.json"))


def test_flags_typed_into_a_workbook(net, save):
    def with_flag(text):
        book, stream = openpyxl.load_workbook(io.BytesIO(workbook(net))), io.BytesIO()
        book["load"].cell(2, list(net.load.columns).index("in_service") + 2, text)
        book.save(stream)
        return load_grid(save(stream.getvalue(), "n.xlsx"))

    assert with_flag("FALSE ").buses[1].load_mw == 0
    with pytest.raises(InputError, match="in_service of load 0 is 'off'"):
        with_flag("off")


def test_built_in_nets():
    assert sorted(flows(load_grid("pandapower:case14"))) == pytest.approx(
        sorted(flows(load_grid("case14"))), abs=1e-3
    )
    for name in ("case15", "from_json", "create_empty_network"):
        with pytest.raises(InputError, match="no net called"):
            load_grid(f"pandapower:{name}")


def test_a_file_from_pandapower_2(net, grid, save):
    net["version"] = net["format_version"] = "2.14.6"
    net["bus_geodata"] = pd.DataFrame(
        {"x": net.bus.index * 1.0, "y": net.bus.index * -1.0, "coords": None}, index=net.bus.index
    )
    net["line_geodata"] = pd.DataFrame({"coords": [[(3, -3), (5, -5)]]}, index=[4])
    net["bus"], net["line"] = net.bus.drop(columns="geo"), net.line.drop(columns="geo")
    percentages = [column for column in net.load if column.startswith("const_")]
    net["load"] = net.load.drop(columns=percentages).assign(
        const_z_percent=0.0, const_i_percent=0.0
    )
    loaded = load_grid(save(pp.to_json(net), "old.json"))
    assert (loaded.buses, flows(loaded)) == (grid.buses, pytest.approx(flows(grid)))
