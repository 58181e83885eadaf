"""Every format's source keeps the GridSource contract, here on the 9-bus grid of the WSCC."""

import pandapower.networks
import pytest

from pace_pl.errors import InputError
from pace_pl.grid.changes import take_out
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.model import Grid
from tests.grid.powsybl.samples import stock

MODELS = {".m": lambda: "case9", ".json": pandapower.networks.case9, ".raw": lambda: stock("wscc9")}


@pytest.fixture(scope="module", params=MODELS)
def loaded(request):
    return request.param, load_grid(MODELS[request.param]())


def test_only_matpower_rates_by_power_and_has_no_storage_table(loaded):
    suffix, grid = loaded
    assert grid.source.rates_by_current == (suffix != ".m")
    assert grid.source.inverters_may_charge == (suffix == ".m")


@pytest.mark.filterwarnings("ignore::pace_pl.errors.PaceWarning")
def test_a_source_still_knows_a_bus_that_an_outage_cut_off(loaded):
    _, grid = loaded
    unit = grid.generators[-1]
    (step_up,) = (b for b in grid.branches if unit.bus in (b.from_bus, b.to_bus))
    after = take_out(grid, [unit, step_up])
    assert after.source.bus_numbers() - {bus.number for bus in after.buses} == {unit.bus}


def test_a_source_writes_its_own_format_and_stays_as_it_was(loaded, save):
    suffix, grid = loaded
    unit, before = grid.generators[-1], grid.source.network()
    line = next(b for b in grid.branches if b.flow_mw < 40)
    name, content = grid.source.split_file("nine", [line], [(unit, 70.0)])
    written = load_grid(save(content, name))
    assert name == "nine" + suffix
    assert (len(written.branches), written.generators[-1].p_mw) == (8, pytest.approx(70))
    after = grid.source.network()
    assert (after.gen == before.gen).all() and (after.branch == before.branch).all()


def test_a_grid_without_a_source_says_what_needed_one(ring):
    by_hand = Grid("mine", ring.buses, ring.branches, ring.generators)
    with pytest.raises(InputError, match="mine has no impedances, which are needed to test"):
        by_hand.require_source("to test")
