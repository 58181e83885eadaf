from dataclasses import replace
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from pace_pl.errors import InputError
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.model import Branch, Bus
from pace_pl.report.island_map import draw_map, island_map
from pace_pl.report.layout import plane, schematic
from pace_pl.report.markup import island_colour
from pace_pl.solver.records import GridMap
from pace_pl.solver.result import Result


def halves(buses, edges):
    """A result that splits the buses in two, in their order."""
    numbers = [bus.number for bus in buses]
    islands = tuple(numbers[: len(numbers) // 2]), tuple(numbers[len(numbers) // 2 :])
    first = set(islands[0])
    opened = tuple(Branch(a, b, 1.0) for a, b in edges if (a in first) != (b in first))
    plan = {"feasible": True, "islands": islands, "open_branches": opened}
    return Result(case="x", method="exact", status="feasible", grid=GridMap(buses, edges), **plan)


def places(drawing):
    buses = (bus for island in drawing["islands"] for bus in island["buses"])
    return {bus["bus"].number: complex(bus["x"], bus["y"]) for bus in buses}


def lattice(side):
    index = np.arange(side * side).reshape(side, side)
    pairs = (index[:, :-1], index[:, 1:]), (index[:-1], index[1:])
    return np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])


def test_the_map_shows_each_bus_in_its_island_and_each_opened_branch(exact):
    svg, at = ElementTree.fromstring(island_map(exact)), places(draw_map(exact))
    for k, buses in enumerate(exact.islands, 1):
        markers = svg.find(f"{{*}}g[@stroke='{island_colour(k)}']")
        assert {int(marker[0].text.split()[1]) for marker in markers} == set(buses)
    drawn = {
        frozenset(complex(*xy) for xy in np.array(path.get("d")[1:].split(), float).reshape(2, 2))
        for path in svg.iterfind("{*}path[@class='opened']")
    }
    assert drawn == {frozenset((at[b.from_bus], at[b.to_bus])) for b in exact.open_branches}
    assert island_map(exact) == island_map(exact)


@pytest.mark.parametrize("name", ["case14", "case57", "case118"])
def test_numbered_buses_do_not_overlap_or_leave_the_page(name):
    grid = load_grid(name)
    drawing = draw_map(halves(grid.buses, tuple((b.from_bus, b.to_bus) for b in grid.branches)))
    points = plane(np.array(list(places(drawing).values())))
    assert drawing["numbered"] and pdist(points).min() > 2 * drawing["radius"]
    assert (points > 0).all() and (points < (drawing["width"], drawing["height"])).all()


def test_a_lattice_is_drawn_as_one():
    ends = lattice(25)
    points = schematic(625, ends, np.ones(len(ends)))
    true = np.indices((25, 25)).reshape(2, -1).T
    assert np.corrcoef(pdist(plane(points)), pdist(true))[0, 1] > 0.98


def test_a_grid_too_large_for_tooltips_is_drawn_in_bulk():
    edges = tuple(map(tuple, lattice(72).tolist()))
    svg = island_map(halves(tuple(map(Bus, range(72 * 72))), edges))
    assert svg.count("h0") == 72 * 72 and "nan" not in svg


def test_the_models_positions_are_kept_and_gaps_filled():
    given = [(0, 0), (1, 0), None, (3, 0), (3, 2), (0, 2)]
    buses = tuple(Bus(n, position=xy) for n, xy in enumerate(given))
    drawing = draw_map(halves(buses, tuple(pairwise(range(6)))))
    at = places(drawing)
    unit = at[1] - at[0]
    assert not drawing["schematic"] and unit.real > 0
    assert (at[4] - at[0]) / unit == pytest.approx(3 - 2j, abs=0.01)  # north is up
    assert (at[2] - at[0]) / unit == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("position", [None, (1.0, 1.0)])
@pytest.mark.parametrize("edges", [((0, 1),), ((0, 1), (0, 1), (1, 1), (1, 2)), ((0, 1), (2, 3))])
def test_odd_grids_are_drawn(edges, position):
    buses = tuple(Bus(n, position=position) for n in range(np.max(edges) + 1))
    drawing = draw_map(halves(buses, edges))
    assert drawing["schematic"] and len(set(places(drawing).values())) == len(buses)
    assert np.isfinite(list(places(drawing).values())).all()


def test_a_result_without_a_grid_has_no_map(exact):
    with pytest.raises(InputError, match="no grid to draw"):
        island_map(replace(exact, grid=GridMap()))
