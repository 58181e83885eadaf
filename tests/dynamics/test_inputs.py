"""What a .dyr file may look like, and what is refused."""

from pathlib import Path

import pytest

from pace_pl.dynamics import andes as engine
from pace_pl.dynamics.dyr import read_dyr
from pace_pl.dynamics.event import Event
from pace_pl.dynamics.simulation import scenario_of, simulate_event
from pace_pl.errors import InputError
from pace_pl.grid.changes import take_out
from pace_pl.grid.io.load import load_grid
from tests.dynamics.oracle import stock

NINE = "1 'GENCLS' 1 23.64 0 /\n2 'GENCLS' 1 6.4 0 /\n3 'GENCLS' 1 3.01 0 /\n"


def written(tmp_path, content, name="grid.dyr"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize(
    "content",
    [
        NINE.replace("\n", "\r\n").encode("utf-16"),
        ("/ Süd, 'old'\n" + NINE.replace("/", "/ café")).encode("cp1252"),
        NINE.encode("utf-8-sig") + b"\x1a",
        NINE.replace(" ", ", "),
        NINE.replace(" ", "\t").lower(),
        NINE.replace("'", '"'),
        "@! BUS 'MODEL' ID H D\n// machines\n\n" + NINE.replace("' 1 ", "'\n  '1 '\n"),
        NINE.replace("23.64", "0.2364D+02"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content):
    records = read_dyr(written(tmp_path, content, "GRID.DYR")).records
    assert [(record.unit, record.value("H")) for record in records] == [
        ((1, "1"), 23.64),
        ((2, "1"), 6.4),
        ((3, "1"), 3.01),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NINE + "2 'STAB2A' 1 1 2 /", r"does not support: STAB2A \(1\)"),
        (NINE + "2 'USRMDL' 1 'MYGOV' 5 0 /", "does not support: USRMDL"),
        (NINE + "99 'GENCLS' 1 3 0 /", "does not match case9: it describes bus 99 ID 1"),
        (NINE.replace("3 'GENCLS' 1", "3 'GENCLS' 2"), "it describes bus 3 ID 2"),
        (NINE.rpartition("3 'GEN")[0], "no machine for bus 3 ID 1"),
        (NINE + "3 'GENCLS' 1 3 0 /", "bus 3 ID 1: it is described twice"),
        (NINE.replace("GENCLS' 1 3.01 0", "IEEEVC' 1 0 0"), "no machine model .* among IEEEVC"),
        (NINE[:-2], "record at line 3 does not end"),
        (NINE.replace("/", "", 1), "record at line 1 does not end"),
        (NINE.replace("6.4 0", "6.4"), "GENCLS at bus 2 has 1 values, and needs 2: H D"),
        (NINE.replace("6.4", "6,4"), "GENCLS at bus 2 has 3 values"),
        (NINE.replace("6.4", "six"), "has H = 'SIX'"),
        (NINE.replace("6.4", "nan"), "has H = nan"),
        (NINE.replace("6.4", "-6.4"), "positive inertia"),
        ("bus,h\n1,5\n", "line 1: 'BUS,H' is not a record"),
        ("Line 'Toggle' Line_8 2.0 /", "holds no dynamic models"),
        ("", "is empty"),
    ],
)
def test_a_bad_file_is_named(nine, tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        scenario_of(nine, Event(written(tmp_path, content), 8, 0.1))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("1 'SEXS' 1 .1 10 100 .1 0 5 /", "bus 1 both EXDC2 and SEXS"),
        ("1 'IEEEST' 1 1 77 0 0 0 0 0 0 1 1 1 1 1 1 1 .1 -.1 0 0 /", "idx=77.* remote buses"),
    ],
)
def test_models_that_do_not_fit_together_are_named(kundur, kundur_dyr, tmp_path, record, message):
    path = written(tmp_path, Path(kundur_dyr).read_text() + record)
    with pytest.raises(InputError, match=message):
        simulate_event(kundur, Event(path, 8, 0.1))


def test_the_file_of_another_grid_is_refused(kundur):
    with pytest.raises(InputError, match=r"ieee14\.dyr does not match kundur: .* bus 6 ID 1"):
        scenario_of(kundur, Event(stock("ieee14/ieee14.dyr"), 8, 0.1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fault": 77}, "The fault: unknown bus 77 in case9"),
        ({"clear": 0}, "clear must be a time in seconds"),
        ({"clear": "soon"}, "clear must be a time in seconds"),
        ({"clear": 100}, "not in cycles or milliseconds"),
        ({"split_after": -1}, "split_after must be"),
        ({"duration": float("nan")}, "duration must be"),
        ({"trip": "4-8"}, "No branch in service joins buses 4 and 8"),
        ({"trip": "1-4"}, "would by itself cut case9 in two"),
        ({"trip": "gen:1"}, "Only a branch"),
        ({"dynamics": "missing.dyr"}, "Cannot read the dynamics file"),
    ],
)
def test_a_bad_event_is_named(nine, nine_dyr, changes, message):
    with pytest.raises(InputError, match=message):
        scenario_of(nine, Event(**{"dynamics": nine_dyr, "fault": 8, "clear": 0.1} | changes))


@pytest.mark.parametrize("islands", [[], [[1, 4], [2, 3]], [[1, 4, 5], [2, 3, 5, 6, 7, 8, 9]]])
def test_islands_must_cover_the_grid(nine, nine_dyr, islands):
    with pytest.raises(InputError, match="each bus of case9 once"):
        simulate_event(nine, Event(nine_dyr, 8, 0.1), islands)


def test_a_unit_that_is_lost_with_its_bus_still_matches(nine, nine_dyr):
    with pytest.warns(match="cut off bus 3"):
        grid = take_out(nine, "3-6,gen@3")
    assert [unit.generator.bus for unit in scenario_of(grid, Event(nine_dyr, 8, 0.1)).units] == [
        1,
        2,
    ]


def test_whatever_is_assumed_gets_a_note(tmp_path):
    """Of case14's five units, three are condensers. Neither governor allows its output."""
    content = (
        "1 'GENSAL' 1 5 .05 .1 4 0 1.5 .9 .3 .2 .1 0 0 /\n2 'GENCLS' 1 5 0 /\n"
        "1 'TGOV1' 1 .05 .5 1 0 1 1 0 /\n2 'IEESGO' 1 .1 0 .2 .2 5 .4 20 .7 .5 1 .9 /"
    )
    event = Event(written(tmp_path, content), 9, 0.02, duration=1.1)
    notes = " ".join(simulate_event(load_grid("case14"), event).notes)
    assert "GENSAL as GENROU" in notes
    assert (
        "no model in grid.dyr, so they are taken as negative loads: bus 3 ID 1, bus 6 ID 1" in notes
    )
    assert "0.3 per unit is assumed at bus 2." in notes
    assert "exceed at rest: TGOV1 VMAX." in notes
    assert "IEESGO models do not start at rest" in notes


def test_an_edited_file_is_simulated_again(nine, tmp_path):
    event = Event(written(tmp_path, NINE), 8, 0.1, duration=1.2)
    first = simulate_event(nine, event)
    assert simulate_event(nine, event) is first
    written(tmp_path, NINE.replace("6.4", "0.64"))
    assert (first.stable, simulate_event(nine, event).stable) == (True, False)


def test_a_run_is_silent_and_leaves_no_files(nine, tmp_path, monkeypatch, capfd, caplog):
    monkeypatch.chdir(tmp_path)
    Path("andes.rc").write_text("[PQ]\np2p = 7\n")  # which would spoil the loads, if it were read
    swings = simulate_event(nine, Event(written(tmp_path, NINE), 6, 0.03, duration=1.1))
    assert swings.frequencies == pytest.approx(60, abs=0.5)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["andes.rc", "grid.dyr"]
    assert capfd.readouterr() == ("", "")
    assert [record for record in caplog.records if record.name.startswith("andes")] == []


def test_a_missing_extra_names_its_command(nine_dyr, monkeypatch):
    monkeypatch.setattr(engine, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'pip install "pace-pl\[dynamics\]"'):
        read_dyr(nine_dyr)
