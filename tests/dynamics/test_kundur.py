"""Kundur's two areas, from the RAW and .dyr files that ANDES installs."""

from pathlib import Path

import numpy as np
import pytest

from pace_pl.dynamics.andes import quietly
from pace_pl.dynamics.event import Event
from pace_pl.dynamics.findings import Dynamics
from pace_pl.dynamics.grouping import swing_groups
from pace_pl.dynamics.simulation import simulate_event
from pace_pl.dynamics.stability import check_stability
from pace_pl.grid.io.load import load_grid
from pace_pl.records import from_plain, to_plain
from tests.dynamics.oracle import stock, stock_system

AREAS = [[1, 2, 5, 6, 7], [3, 4, 8, 9, 10]]


def test_a_quick_clearing_keeps_the_grid_in_step(kundur, kundur_dyr):
    event = Event(kundur_dyr, 8, 0.1)
    found = check_stability(kundur, event)
    assert (found.stable_unsplit, found.stable_split, found.islands) == (True, None, ())
    assert "events in kundur_full.dyr (1) are left out" in found.notes[0]
    assert swing_groups(kundur, simulate_event(kundur, event), 2).groups == ((1, 2), (3, 4))


def test_a_slow_clearing_needs_the_split(kundur, kundur_dyr):
    event = Event(kundur_dyr, 8, 0.7)
    assert swing_groups(kundur, simulate_event(kundur, event), 2).groups == ((1, 2), (3, 4))
    found = check_stability(kundur, event, AREAS)
    assert (found.stable_unsplit, found.stable_split) == (False, True)
    assert [island.max_spread_deg for island in found.islands] == pytest.approx([18, 24], abs=0.5)
    assert min(island.min_hz for island in found.islands) == pytest.approx(58.8, abs=0.05)
    assert max(island.max_hz for island in found.islands) == pytest.approx(62.4, abs=0.05)
    assert from_plain(Dynamics, to_plain(found)) == found
    curves = found.curves_split.machines
    assert [(curve.bus, curve.island) for curve in curves] == [(1, 1), (2, 1), (3, 2), (4, 2)]
    drawn = np.ptp([curve.angles_deg for curve in curves[2:]], axis=0).max()
    assert drawn == pytest.approx(found.islands[1].max_spread_deg, abs=0.5)


@pytest.mark.parametrize(
    ("raw", "dyr", "bus"),
    [
        ("kundur/kundur.raw", "kundur/kundur_gencls.dyr", 8),  # reactances from the RAW file
        ("ieee14/ieee14.raw", "ieee14/ieee14.dyr", 4),  # taps, shunts and stabilisers
        ("npcc/npcc.raw", "npcc/npcc_full.dyr", 105),  # several units on a bus
    ],
)
def test_the_swings_are_those_of_andes_on_its_own_reading(raw, dyr, bus):
    ours = simulate_event(load_grid(stock(raw)), Event(stock(dyr), bus, 0.05, duration=1.1))
    system = stock_system(raw, dyr, [("Fault", {"bus": bus, "tf": 0.2, "tc": 0.25})])
    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm = 1.3, 1 / 60, 1
    with quietly():
        assert system.TDS.run()
    machines = [model for model in (system.GENCLS, system.GENROU) if model.n]
    assert ours.buses.tolist() == [bus for model in machines for bus in model.bus.v]
    series = system.dae.ts
    angles = np.degrees(series.x[:, np.concatenate([model.delta.a for model in machines])])
    theirs = np.array([np.interp(ours.times + 0.2, series.t, curve) for curve in angles.T]).T
    assert np.ptp(theirs - theirs[0], axis=1).max() > 3
    assert ours.angles - ours.angles[0] == pytest.approx(theirs - theirs[0], abs=0.3)


def test_the_shunts_at_the_ends_of_a_line_open_with_it(kundur, kundur_dyr, tmp_path):
    """The charging of the lines 7-8, written instead as a shunt at each end."""
    ratings = "    0.00,    0.00,    0.00"
    charged, text = f"0.33000,{ratings}" + ",  0.00000" * 4, Path(kundur.origin).read_text()
    assert text.count(charged) == 3
    (raw := tmp_path / "ends.raw").write_text(text.replace(charged, f"0,{ratings},0,.165,0,.165"))
    event = Event(kundur_dyr, 8, 0.05, "7-8:2", duration=1.1)
    first, second = (simulate_event(grid, event, AREAS) for grid in (kundur, load_grid(raw)))
    assert second.frequencies[-1] == pytest.approx(first.frequencies[-1], abs=1e-4)


def test_a_fault_that_has_cleared_does_not_linger_as_a_voltage_of_zero(kundur, kundur_dyr):
    """From its own first guess, ANDES keeps bus 1 at 0 pu here, and so loses step."""
    assert simulate_event(kundur, Event(kundur_dyr, 1, 0.3, duration=2)).stable
