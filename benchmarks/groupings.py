"""A seeded set of islanding problems that are much harder than the built-in ones."""

import functools
import random
import warnings

import networkx as nx

from pace_pl.errors import InfeasibleError
from pace_pl.grid.io.load import load_grid
from pace_pl.islanding.problem import Problem

KINDS = {
    "compact": "every generator joins the nearest of K random ones",
    "winding": "every generator joins its part of a random spanning tree",
    "scattered": "two to four generators from each part of a random spanning tree",
    "random": "two or three generators each, from anywhere; a split may not exist",
    "large": "one to three generators each, and islands of at least 50% to 90% of an equal share",
}


@functools.cache
def _grid(case):
    with warnings.catch_warnings(action="ignore"):
        return load_grid(case)


def _tree_parts(network, count, rng):
    """Cut a random spanning tree into connected parts, each time near the largest one's middle."""
    for edge in sorted(network.edges):
        network.edges[edge]["weight"] = rng.random()
    forest = nx.minimum_spanning_tree(network)
    for _ in range(count - 1):
        part = max(nx.connected_components(forest), key=len)
        edges = list(nx.bfs_edges(forest, min(part)))
        below = dict.fromkeys(part, 1)
        for parent, child in reversed(edges):
            below[parent] += below[child]
        wanted = rng.uniform(0.3, 0.5) * len(part)
        forest.remove_edge(*min(edges, key=lambda edge: abs(below[edge[1]] - wanted)))
    return list(nx.connected_components(forest))


def _draw(grid, kind, count, rng):
    network = nx.Graph((branch.from_bus, branch.to_bus) for branch in grid.branches)
    generators = sorted({unit.bus for unit in grid.generators if unit.in_service})
    if kind == "random":
        rng.shuffle(generators)
        return [generators[k::count][: rng.randint(2, 3)] for k in range(count)], 2
    if kind in ("compact", "large"):
        parts = nx.voronoi_cells(network, rng.sample(generators, count)).values()
    else:
        parts = _tree_parts(network, count, rng)
    groups = [sorted(part.intersection(generators)) for part in parts]
    if kind in ("compact", "winding"):
        return groups, 2
    fewest, most = (1, 3) if kind == "large" else (2, 4)
    groups = [rng.sample(group, min(len(group), rng.randint(fewest, most))) for group in groups]
    return groups, int(rng.uniform(0.5, 0.9) * len(network) / count) if kind == "large" else 2


def grouping(case, kind, count, seed):
    """The problem of that kind with `count` groups, or None if the grid seems to have none."""
    grid, rng = _grid(case), random.Random(f"{case} {kind} {count} {seed}")
    if len({unit.bus for unit in grid.generators if unit.in_service}) < count:
        return None
    for _ in range(20):
        groups, min_size = _draw(grid, kind, count, rng)
        if all(groups):
            try:
                return Problem(grid, groups, min_size=min_size)
            except InfeasibleError:
                continue
    return None
