"""Models with tables, options and layouts that a reader could pass over."""

import json

import pandapower as pp
import pytest
from pandapower.control.util import characteristic
from pytest import approx

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.groups import read_groups
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.io.write import split_grid_file
from pace_pl.islanding.ac_check.check import check_islands
from pace_pl.islanding.margins import margins
from tests.grid.models import FAULTS, RING, chain_net, flows

pytestmark = pytest.mark.filterwarnings("error::pace_pl.errors.PaceWarning")
SWITCHED = (FAULTS / "extra_tables.m").read_text()


def split_file(grid, first):
    opened = grid.branches_between({bus.number: bus.number in first for bus in grid.buses})
    return opened, *split_grid_file(grid, opened)


def test_a_closed_switch_is_a_branch(save):
    grid = load_grid(FAULTS / "extra_tables.m")
    opened, name, content = split_file(grid, {1, 2})
    assert [(b.element, b.index) for b in opened] == [("branch", 2), ("switch", 1)]
    assert opened[1].flow_mw == approx(40 - 40 / 3, abs=0.05)  # a ring of three equal lines
    assert set(map(min, load_grid(save(content, name)).pieces)) == {1, 3}


@pytest.mark.parametrize("row", ["1 4 0 0 0 200 1", "1 4 0 0 1 200 0", ""])
def test_an_open_switch_is_none(save, row):
    assert len(load_grid(save(SWITCHED.replace("1 4 0 0 1 200 1;", row))).branches) == 3


@pytest.mark.parametrize(
    ("row", "message"),
    [("1 9 0 0 1 200 1", "names bus 9"), ("1 4 0 0 2 200 1", "state 2"), ("1 4 1", "3 columns")],
)
def test_a_faulty_switch_is_named(save, row, message):
    with pytest.raises(InputError, match=message):
        load_grid(save(SWITCHED.replace("1 4 0 0 1 200 1", row)))


@pytest.mark.parametrize(
    "table",
    [
        "storage = [40 5 0 20 100 50 70 0.8 0.9 100 -50 70 0.1 0 0 0 1]",
        "load3p = [1 4 1 1275 1800 2375 0.85 0.9 0.95]",
        "convdc = elsewhere(3)",
        "electrolyser = [40 5 1; 20 3 1]",
    ],
)
def test_a_table_that_is_not_modelled_is_named(save, table):
    name = table.split()[0]
    with pytest.warns(PaceWarning, match=f"not modelled: {name}"):
        assert name in load_grid(save(f"{RING}mpc.{table};")).notes[-1]


def test_tables_without_power_raise_no_warning(save):
    extras = "mpc.storage = []; mpc.gencost = [2 0 0 2 1 0]; mpc.freq = 50; mpc.areas = [1 10];"
    assert load_grid(save(RING + extras + "mpc.authors = {'a', 'b', 'c'};")).notes == ()


def test_the_split_file_says_what_is_missing():
    with pytest.warns(PaceWarning) as caught:
        split_file(load_grid(FAULTS / "slack_over_limit.m"), {1, 2})
    (message,) = (str(warning.message) for warning in caught)
    assert "50 MW is missing" in message and "whose limit is 55 MW" in message
    assert "within limits" not in message


def test_an_island_that_converges_on_its_slack_alone_is_still_short():
    with pytest.warns(PaceWarning, match="50 MW is missing"):
        split_file(load_grid(FAULTS / "pump_dropped.m"), {1, 2})


def test_the_split_of_a_net_with_a_shared_slack_solves():
    net = chain_net()
    pp.set_user_pf_options(net, distributed_slack=True)
    written = pp.from_json_string(split_file(load_grid(net), {0, 1})[2].decode())
    pp.runpp(written, numba=False)
    assert written.res_gen.p_mw[0] == approx(15, abs=0.1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("Characteristic", {}),
        ("SplineCharacteristic", {"fill_value": (11.0, 30.0)}),
        ("SplineCharacteristic", {"interpolator_kind": "Pchip"}),
        ("LogSplineCharacteristic", {}),
    ],
)
def test_an_impedance_that_follows_its_tap(save, kind, options):
    net = chain_net()
    pp.create_load(net, low := pp.create_bus(net, 20), 5)
    pp.create_transformer(net, 1, low, "25 MVA 110/20 kV", tap_pos=2)
    curve = getattr(characteristic, kind)(net, [1.5, 3, 9], [11.0, 20.0, 30.0], **options)
    net.trafo = net.trafo.drop(
        columns=["tap_dependency_table", "id_characteristic_table"], errors="ignore"
    )
    net.trafo[["tap_dependent_impedance", "vk_percent_characteristic"]] = True, curve.index
    grid = load_grid(save(pp.to_json(net), "tap.json"))
    written = pp.from_json_string(split_file(grid, {2, 3})[2].decode())
    pp.runpp(net, numba=False)
    assert grid.source.net.res_trafo.ql_mvar[0] == approx(net.res_trafo.ql_mvar[0], abs=1e-9)
    assert grid.source.net.res_line.p_from_mw[0] == approx(20.072, abs=2e-3)
    assert written.characteristic.object[0](2) == approx(curve(2))


def test_a_bus_behind_a_grid_forming_converter_is_left_supplied():
    net = chain_net()
    pp.create_load(net, far := pp.create_bus(net, 110), 10)
    near_dc, far_dc = pp.create_bus_dc(net, 150), pp.create_bus_dc(net, 150)
    pp.create_line_dc_from_parameters(net, near_dc, far_dc, 20, 0.02, 1)
    for bus, dc, modes in (
        (1, near_dc, ("q_mvar", 0, "vm_pu", 1)),
        (far, far_dc, ("slack", 1, "p_mw", 0)),
    ):
        names = "control_mode_ac", "control_value_ac", "control_mode_dc", "control_value_dc"
        pp.create_vsc(net, bus, dc, 0.1, 5, 0.15, **dict(zip(names, modes, strict=True)))
    grid = load_grid(net)
    assert "grid-forming DC converter" in grid.notes[0] and "no path" not in " ".join(grid.notes)
    assert margins(grid, [[0, 1]])[0].link_mw == approx(-10, abs=0.05)
    assert all(check.passed for check in check_islands(grid, [[0, 1], [2, 3]]))
    written = pp.from_json_string(split_file(grid, {0, 1})[2].decode())
    pp.runpp(written, numba=False)
    assert written.res_load.p_mw.tolist() == approx([20, 15, 10])


def test_a_piece_without_a_slack_is_solved_too():
    net = chain_net()
    net.line.loc[1, "in_service"] = False
    grid = load_grid(net)
    assert flows(grid) == approx([20, 15], abs=0.1) and "bus 2" in grid.notes[0]


@pytest.mark.parametrize("version", [1.2, 1.5])
def test_json_in_the_layout_of_pandapower_1(save, version):
    def table(**columns):
        return {
            name: dict(zip(("0", "10"), cells, strict=False)) for name, cells in columns.items()
        }

    on = {"in_service": [True], "name": [None]}
    line = dict.fromkeys(("df", "parallel", "length_km", "max_i_ka", "x_ohm_per_km"), (1,))
    settings = {"version": version, "f_hz": 50.0, "sn_kva": 1000.0, "name": ""}
    document = {
        "bus": table(vn_kv=[20, 20], in_service=[True, True], name=["a", "b"], type="bb"),
        "ext_grid": table(bus=[0], vm_pu=[1.0], va_degree=[0.0], **on),
        "load": table(bus=[10], p_kw=[2500.0], q_kvar=[0.0], scaling=[1.0], **on),
        "line": table(from_bus=[0], to_bus=[10], r_ohm_per_km=[0], c_nf_per_km=[0], **line, **on),
    } | (settings if version < 1.4 else {"parameters": {"parameter": settings}})
    grid = load_grid(save(json.dumps(document), "old.json"))
    assert [(b.number, b.load_mw) for b in grid.buses] == [(0, 0), (10, 2.5)]
    assert flows(grid) == approx([2.5])


@pytest.mark.parametrize(
    "text",
    [
        "bus,group\n1.00E+01,A\n3.5e1,B\n2E+01,A",
        "bus;group\n1,00E+01;1E+00\n35;2,00E+00\n20;1",
        "1.0E+01 2.0E+01\n3.50E+01",
    ],
)
def test_buses_in_scientific_notation(ring, save, text):
    assert read_groups(save(text, "g.csv"), ring) == ((10, 20), (35,))


def test_scientific_notation_that_may_be_rounded(ring):
    with pytest.warns(PaceWarning, match="any of the buses 35, 40"):
        assert read_groups("10;4E+01", ring) == ((10,), (40,))
    with pytest.raises(InputError, match="unknown bus"):
        read_groups("10;3.51E+01", ring)


@pytest.mark.parametrize(
    ("sound", "damaged"),
    [
        (b"north", b"no\xffth"),
        (b"north", b"north\x81"),
        (b"1", b"\xb11"),
        ("Süd".encode(), b"S\xc3\xffd"),
        ("Süd-Höhe".encode(), b"S\xfcd-H\xc3\xb6he"),
        (b"north", "no\ufffdth".encode()),
    ],
)
def test_a_label_with_a_damaged_byte_is_no_new_group(ring, save, sound, damaged):
    content = b"bus,group\n10,%s\n20,%s\n35,other" % (sound, damaged)
    with pytest.raises(InputError, match=r"line 3: the label .* not UTF-8"):
        read_groups(save(content, "g.csv"), ring)


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "utf-16"])
def test_labels_in_another_encoding_are_sound(ring, save, encoding):
    content = "bus,group\n10,Süd\n20,Süd\n35,Höhe\n40,Nord".encode(encoding)
    assert read_groups(save(content, "g.csv"), ring) == ((10, 20), (35,), (40,))
