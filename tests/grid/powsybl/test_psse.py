import json
import sys
import warnings

import pytest

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.changes import scale_loads, take_out
from pace_pl.grid.coherency import find_groups
from pace_pl.grid.groups import read_groups
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.lookup import find_elements
from tests.dynamics.oracle import stock_system
from tests.grid.powsybl.samples import export_text, networks, solve, stock, weights

KUNDUR = stock("kundur").read_text()


@pytest.fixture(scope="module")
def kundur():
    return load_grid(stock("kundur"))


def edited(*changes, text=KUNDUR):
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    return text


@pytest.mark.parametrize("name", ["kundur", "ieee14", "ieee39", "npcc", "wecc"])
def test_every_branch_agrees_with_andes(name):
    with warnings.catch_warnings(action="error", category=PaceWarning):
        grid = load_grid(stock(name))
    system = stock_system(f"{name}/{name}.raw")
    line = system.Line
    theirs = zip(line.bus1.v, line.bus2.v, line.a1.e, line.a2.e, strict=True)
    expected = [(a, b, (sent - back) / 2 * system.config.mva) for a, b, sent, back in theirs]
    assert [(b.from_bus, b.to_bus) for b in grid.branches] == [(a, b) for a, b, _ in expected]
    assert [b.transfer_mw for b in grid.branches] == pytest.approx(
        [mw for _, _, mw in expected], abs=0.1
    )


def test_nordic44_agrees_with_pypowsybl_and_keeps_its_units_apart():
    with warnings.catch_warnings(action="error", category=PaceWarning):
        grid = load_grid(stock("N44_BC"))
    network = solve(networks.load(stock("N44_BC")))
    flows = [*network.get_lines().itertuples(), *network.get_2_windings_transformers().itertuples()]
    expected = [(abs(row.p1) + abs(row.p2)) / 2 for row in flows]
    assert [b.flow_mw for b in grid.branches] == pytest.approx(expected, abs=0.01)
    assert (len(grid.buses), len(grid.generators), grid.source.hertz) == (44, 80, 50)
    assert [unit.name for unit in grid.generators if unit.bus == 3000] == ["1", "2", "3"]
    losses = sum(row.p1 + row.p2 for row in flows)
    surplus = sum(u.p_mw for u in grid.generators) - sum(bus.load_mw for bus in grid.buses)
    assert surplus == pytest.approx(losses, abs=0.01)


def test_numbers_names_and_ids_are_the_users(kundur):
    assert [(bus.number, bus.name) for bus in kundur.buses][2:5] == [
        (3, "12"),
        (4, "11"),
        (5, "101"),
    ]
    ties = [b for b in kundur.branches if (b.from_bus, b.to_bus) == (7, 8)]
    assert [(b.id, b.name) for b in ties] == [(k, f"7-8 circuit {k}") for k in "123"]
    unit = kundur.generators[0]
    assert (unit.name, unit.rating_mva, unit.source_pu, unit.p_max_mw) == ("1", 900, (0, 0.25), 900)
    assert kundur.source.hertz == 60
    assert read_groups("1,2;name:12,name:11", kundur) == ((1, 2), (3, 4))


def test_a_circuit_is_found_by_its_id_and_not_its_place(save):
    grid = load_grid(save(edited(("7,      8,'1 '", "7,      8,'A '")), "k.raw"))
    assert [b.index for b in find_elements(grid, "8-7:a,7-8:3,7-8 circuit 2")] == [5, 7, 6]
    with pytest.raises(InputError, match="have the ids A, 2, 3"):
        find_elements(grid, "7-8:1")


NAMED = edited(("'101         '", "'Växjö, N/1  '"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("K.RAW", NAMED.replace("\n", "\r\n").encode("cp1252") + b"\x1a"),
        ("k.raw", NAMED.encode("utf-8-sig")),
        ("k.Raw", NAMED.replace("\n", "\r\n").encode("utf-16")),
        ("k.txt", NAMED.replace("\n", "\r").encode()),
        ("k", "\n" + NAMED.removesuffix("\n").removesuffix("Q")),
    ],
    ids=["windows", "marked", "utf-16", "mac", "no suffix"],
)
def test_a_file_reads_the_same_however_it_was_saved(kundur, save, name, content):
    grid = load_grid(save(content, name))
    assert grid.branches == kundur.branches
    assert grid.buses[4].name == "Växjö, N/1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (edited(("100.00,  32,", "100.00,  34,")), "is PSS/E version 34, and only"),
        (edited(("100.00,  32,", "100.00,  30,")), "version 30"),
        (edited((",  32, 0, 1, 60.00", "")), "states no PSS/E version"),
        (edited(("0,   100.00", "1,   100.00")), "only lists changes"),
        (KUNDUR[: KUNDUR.index("     8,      9,'1 '")], "ends before its last section"),
        (edited(("     9,     10,'2 '", "     9,     77,'2 '")), "not in its bus table.*77"),
        (edited(("1159.000", "11x9.000")), "cannot be read as PSS/E"),
        (edited(("1575.000", "91575.00")), "does not converge.*--flow dc"),
        (KUNDUR.replace("1.00000,1,  100.0", "1.00000,0,  100.0"), "no generator in service"),
    ],
    ids=range(9),
)
def test_a_bad_case_is_named(save, text, message):
    with pytest.raises(InputError, match=message):
        load_grid(save(text, "k.raw"))


def test_the_missing_extra_names_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=r"pip install 'pace-pl\[formats\]'"):
        load_grid(stock("kundur"))


def test_voltage_dependent_loads_draw_their_power_at_the_stored_voltage(save):
    parts = "1159.000,   -73.500,     0.000,     0.000,     0.000,     0.000"
    grid = load_grid(save(edited((parts, "959, -73.5, 100, 10, 100, -20")), "k.raw"))
    v, bus = 0.95621, grid.buses[6]
    assert bus.load_mw == pytest.approx(959 + 100 * v + 100 * v**2)
    assert bus.load_mvar == pytest.approx(-73.5 + 10 * v + 20 * v**2)
    assert any("stored voltage" in note for note in grid.notes)


def test_what_pypowsybl_drops_gets_a_warning(save):
    motor = (
        "7,'1',1,1,2,1,1,1,1,1,100,230,1,50,1,1,1,1,1,0,0.1,3,0.01,0.1,999,999,0,1,0,1.2,0,0,0,1"
    )
    series = "'UPFC',7,8,1,100,0,1,9999,9999,0.9,1.1,1,0,0.05,100,1,0,0,0,0,''"
    text = edited(
        ("End of GNE device data\n", f"End of GNE device data\n{motor}\n0\n"),
        ("Begin FACTS device data\n", f"Begin FACTS device data\n{series}\n"),
        ("100.00,  32,", "100.00,  33,"),
    )
    with pytest.warns(PaceWarning, match=r"induction machines, series FACTS devices \(UPFC\)"):
        grid = load_grid(save(text, "k.raw"))
    assert any("not modelled" in note for note in grid.notes)


def test_an_isolated_bus_is_left_out_with_its_unit_and_load(kundur, save):
    unit = next(line for line in KUNDUR.splitlines() if line.startswith("     4,'1 ',"))
    text = edited(
        (" 0 /End of Bus", "11,'OFF',20,4,1,1,1,1,0\n 0 /End of Bus"),
        (" 0 /End of Load", "11,'1',1,1,1,5,1,0,0,0,0,1,1\n 0 /End of Load"),
        (" 0 /End of Generator", f"11{unit[6:]}\n 0 /End of Generator"),
        (" 0 /End of Branch", "10,11,'1',0,0.05,0.5,0,0,0,0,0,0,0,1,1,0,1,1\n 0 /End of Branch"),
    )
    grid = load_grid(save(text, "k.raw"))
    assert weights(grid) == pytest.approx(weights(kundur))
    assert grid.notes == ("Isolated buses are left out: 11.",)


def test_three_windings_are_a_triangle_whose_cuts_weigh_each_winding():
    grid = load_grid(stock("wscc9_3wxfr"))
    (row,) = solve(networks.load(stock("wscc9_3wxfr"))).get_3_windings_transformers().itertuples()
    for bus, p_mw in ((4, row.p1), (5, row.p2), (6, row.p3)):
        opened = grid.branches_between({b.number: b.number == bus for b in grid.buses})
        (winding,) = (b for b in opened if b.element == "trafo3w")
        assert (winding.from_bus, winding.name) == (bus, "4-5-6 circuit 1")
        assert winding.flow_mw == pytest.approx(abs(p_mw), abs=row.p1 + row.p2 + row.p3 + 1e-3)


def test_outages_and_scaled_loads_match_an_edited_file(kundur, save):
    tie = next(line for line in KUNDUR.splitlines() if line.startswith("     7,      8,'2 '"))
    text = edited(
        (tie, tie.replace("0.00000,1,1,", "0.00000,0,1,")),
        ("1575.000,   -89.900", "1417.5, -80.91"),
    )
    changed = scale_loads(take_out(kundur, "7-8:2"), {8: 0.9})
    assert weights(changed) == pytest.approx(weights(load_grid(save(text, "k.raw"))), abs=1e-3)


def test_dc_and_stored_flows(kundur):
    stored, dc = (load_grid(stock("kundur"), flow=flow) for flow in ("stored", "dc"))
    assert weights(stored) == pytest.approx(weights(kundur), abs=0.1)
    assert stored.generators[0].p_mw == pytest.approx(kundur.generators[0].p_mw, abs=0.1)
    ties = sum(b.transfer_mw for b in dc.branches if (b.from_bus, b.to_bus) == (7, 8))
    assert ties == pytest.approx(1575 - 1400)
    with pytest.warns(PaceWarning, match="not a solved one"):
        load_grid(stock("ieee39"), flow="stored")


def test_version_35_reads_alike_as_raw_and_rawx_and_has_its_switching_devices(save):
    network = networks.create_ieee14()
    raw = export_text(network, "PSS/E")
    rawx = json.loads(export_text(network, "PSS/E", {"psse.export.raw-format": "false"}))
    expected = sorted(b.flow_mw for b in load_grid(network).branches)
    for text, name in ((raw, "a.raw"), (json.dumps(rawx), "a.json")):
        found = sorted(b.flow_mw for b in load_grid(save(text, name)).branches)
        assert found == pytest.approx(expected, abs=0.01)
    breaker = "14,15,'@1',0.0001," + "30," * 12 + "1,1,1,2,'BAY'"
    text = edited(
        ("0 / END OF BUS", "15,'NEW',12,1,1,1,1,1,0,1.04,0.96,1.1,0.9\n0 / END OF BUS"),
        ("0 / END OF LOAD", "15,'1',1,1,1,9,1,0,0,0,0,1,1,0,2,0,1,''\n0 / END OF LOAD"),
        ("0 / END OF SYSTEM SWITCHING", f"@! a comment\n{breaker}\n0 / END OF SYSTEM SWITCHING"),
        text=raw,
    )
    grid = load_grid(save(text, "b.raw"))
    (switch,) = (b for b in grid.branches if b.element == "switch")
    assert (switch.id, switch.to_bus, switch.flow_mw) == ("@1", 15, pytest.approx(9 - 2))
    assert grid.source.solved.bus[-1, -2:].tolist() == [1.04, 0.96]


def test_a_case_with_substations_and_dc_lines_keeps_its_bus_table(save):
    network = networks.create_four_substations_node_breaker_network()
    grid = load_grid(save(export_text(network, "PSS/E"), "four.raw"))
    assert [bus.number for bus in grid.buses] == [1, 2, 3, 4, 5]
    links = [bus.link_mw for bus in grid.buses]
    assert links == pytest.approx([-90, 0, 10, 80, 0], abs=1.5)
    assert any("Substation data" in note for note in grid.notes)


def test_a_star_point_does_not_hinder_outages_or_coherency():
    grid = load_grid(stock("wscc9_3wxfr"))
    plain = load_grid(stock("wscc9"))
    assert weights(take_out(grid, "4-5-6 circuit 1")) == pytest.approx(weights(plain), abs=1e-3)
    assert sorted(bus for group in find_groups(grid, 2).groups for bus in group) == [1, 2, 3]
