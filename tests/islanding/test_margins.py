import pytest

from pace_pl.errors import InputError
from pace_pl.grid.load import load_grid
from pace_pl.grid.model import Bus, Generator, Grid
from pace_pl.islanding.margins import Margin, margins
from tests.reference import CASES

GRID = Grid(
    "two",
    (Bus(1, load_mw=30, load_mvar=5), Bus(2, load_mw=-4)),
    (),
    (Generator(1, 20, 50, 15), Generator(1, 7, 100, 40, in_service=False)),
)


def test_matches_the_published_margins():
    name = "case_RTS_GMLC"
    found = margins(load_grid(name), CASES[name]["islands"], count_offline=True)
    assert [m.delta_p_mw for m in found] == pytest.approx([3948.9, 730.3, 1320.6], abs=0.05)
    assert [m.delta_q_mvar for m in found] == pytest.approx([834, 1011, 821], abs=0.5)


def test_offline_units_add_capacity_on_request_and_never_output():
    assert margins(GRID, [[1], [2]]) == (
        Margin(1, 30, 5, 20, 50, 15, 20, 10, -10),
        Margin(1, -4, 0, 0, 0, 0, 4, 0, 4),
    )
    assert margins(GRID, [[1]], count_offline=True) == (
        Margin(1, 30, 5, 20, 150, 55, 120, 50, -10),
    )


def test_refuses_an_unknown_bus():
    with pytest.raises(InputError, match="unknown bus 3"):
        margins(GRID, [[1, 3]])
