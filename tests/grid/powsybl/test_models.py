import pickle

import pytest

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.changes import take_out
from pace_pl.grid.groups import read_groups
from pace_pl.grid.io.load import load_grid
from tests.grid.powsybl.samples import (
    UCTE,
    cgmes_micro_grid,
    export,
    export_text,
    merged_micro_grid,
    networks,
    pack,
    quietly,
    solve,
)


def assert_agrees(grid, network):
    """Every two-ended branch has pypowsybl's flow."""
    theirs = solve(network).get_branches()
    ours = {b.id: b.flow_mw for b in grid.branches if b.element not in ("switch", "trafo3w")}
    expected = ((theirs.p1.abs() + theirs.p2.abs()) / 2)[theirs.connected1 & theirs.connected2]
    assert ours == pytest.approx(expected.to_dict(), abs=0.02)
    assert not any("differ from pypowsybl" in note for note in grid.notes)


@pytest.mark.parametrize("country", ["be", "nl"])
def test_a_cgmes_micro_grid_agrees_with_pypowsybl(save, country):
    path = save(pack(cgmes_micro_grid(country)), "model.zip")
    with pytest.warns(PaceWarning) as caught:
        grid = load_grid(path)
    assert any("beyond these borders" in str(w.message) for w in caught)
    assert_agrees(grid, getattr(networks, f"create_micro_grid_{country}_network")())


def test_two_cgmes_models_meet_in_tie_lines(save):
    grid = quietly(save(pack(cgmes_micro_grid("be", "nl")), "model.zip"))
    assert sum(branch.element == "tie_line" for branch in grid.branches) == 5
    assert not any("borders" in note for note in grid.notes)
    assert_agrees(grid, merged_micro_grid())


@pytest.mark.parametrize(
    "create",
    [
        merged_micro_grid,
        networks.create_ieee300,
        networks.create_four_substations_node_breaker_network,
        networks.create_metrix_tutorial_six_buses_network,
        networks.create_eurostag_tutorial_example1_with_tie_lines_and_areas,
    ],
)
def test_an_xiidm_file_agrees_with_pypowsybl(save, create):
    grid = quietly(save(export_text(create(), "XIIDM"), "model.xml"))
    assert_agrees(grid, create())


def test_a_network_in_memory_is_not_changed_and_its_grid_can_be_pickled():
    network = networks.create_ieee14()
    before = export_text(network, "XIIDM")
    grid = pickle.loads(pickle.dumps(load_grid(network)))
    assert export_text(network, "XIIDM") == before
    assert [bus.number for bus in grid.buses] == list(range(1, 15))
    assert grid.branches == load_grid(network).branches


def test_groups_and_outages_go_by_ids_and_names():
    network = merged_micro_grid()
    grid, units = quietly(network), network.get_generators(all_attributes=True)
    bus_of = {bus.id: bus.number for bus in grid.buses}
    first, second, last = (units.iloc[k] for k in (0, 1, -1))
    spec = f"{first.name},{second.bus_breaker_bus_id};{last['name']}"
    expected = [bus_of[unit.bus_breaker_bus_id] for unit in (first, second, last)]
    assert read_groups(spec, grid) == (tuple(expected[:2]), (expected[2],))
    line = network.get_lines().index[0]
    after = take_out(grid, [line, last.name])
    assert {b.id for b in grid.branches} - {b.id for b in after.branches} == {line}
    assert [unit.name for unit in after.generators if not unit.in_service] == [last.name]


def test_a_node_breaker_model_has_busbars_for_buses_and_couplers_between_them():
    network = networks.create_four_substations_node_breaker_network()
    grid = load_grid(network)
    assert [bus.id for bus in grid.buses] == sorted(network.get_busbar_sections().index)
    (coupler,) = (b for b in grid.branches if b.element == "switch")
    assert coupler.id == "S1VL2_COUPLER"
    # The second busbar has no unit, so all that it serves crosses the coupler.
    far = next(bus for bus in grid.buses if bus.id == "S1VL2_BBS2")
    assert (far.load_mw, far.link_mw) == (160, pytest.approx(-10.11 - 80.88, abs=1.1))
    assert coupler.flow_mw == pytest.approx(far.load_mw - far.link_mw)
    assert len(grid.pieces) == 2  # DC lines join nothing
    stored = load_grid(network, flow="stored")
    assert stored.branches[-1].flow_mw == pytest.approx(160 + 10.11 + 80.88, abs=0.01)


def test_open_ends_and_open_windings_still_agree():
    network = merged_micro_grid()
    network.update_lines(id=network.get_lines().index[0], connected2=False)
    transformer = network.get_3_windings_transformers().index[0]
    network.update_3_windings_transformers(id=transformer, connected2=False)
    grid = quietly(network)
    assert not grid.windings
    assert_agrees(grid, network)


def test_a_large_imbalance_goes_to_a_unit_and_a_small_one_is_declared():
    grid = load_grid(networks.create_eurostag_tutorial_example1_network())  # twice what is needed
    assert sum(unit.p_mw for unit in grid.generators) == pytest.approx(605.6, abs=0.1)
    with pytest.warns(PaceWarning, match="45.2 MW over"):
        grid = load_grid(merged_micro_grid())
    assert sum(bus.link_mw for bus in grid.buses) == pytest.approx(-45.17, abs=0.01)


def test_power_that_the_tables_lack_is_noticed():
    network = networks.create_ieee14()
    network.update_buses(id="VL14_0", fictitious_p0=20.0)
    with pytest.warns(PaceWarning, match="Something that carries power is not modelled"):
        load_grid(network)


def test_a_load_with_no_path_is_left_out_with_a_warning():
    network = networks.create_ieee14()
    network.update_lines(id=["L9-14-1", "L13-14-1"], connected2=[False, False])
    with pytest.warns(PaceWarning, match="left out: 14"):
        assert len(load_grid(network).buses) == 13


def test_an_equivalent_injection_is_an_exchange_and_not_a_unit(save):
    grid = quietly(save(pack(export(merged_micro_grid(), "CGMES")), "model.zip"))
    assert len(grid.generators) == 5
    assert any("BE-Line_1_EI" in note for note in grid.notes)


def test_ucte(save):
    path = save(UCTE.replace("\n", "\r\n").encode("cp1252"), "RING.UCT")
    grid = quietly(path)
    assert_agrees(grid, networks.load_from_string("ring.uct", UCTE))
    number = {bus.id: bus.number for bus in grid.buses}
    assert read_groups("FNORD 11;FSUD  11,Forêt", grid) == (
        (number["FNORD 11"],),
        (number["FSUD  11"], number["FEST  11"]),
    )
    assert [b.id for b in grid.branches if b.element == "switch"] == ["FSUD  11 FSUD  12 1"]
    assert grid.buses[number["FNORD 11"] - 1].link_mw == pytest.approx(-40, abs=0.1)


@pytest.mark.parametrize(
    ("dropped", "message"), [("_BD", "boundary files"), ("_SSH", "SSH"), ("_EQ.", "EQ, SSH and TP")]
)
def test_an_incomplete_cgmes_model_is_named(save, dropped, message):
    files = {name: text for name, text in cgmes_micro_grid("be").items() if dropped not in name}
    with pytest.raises(InputError, match=message):
        load_grid(save(pack(files), "model.zip"))
