"""Small random problems, and their optima by enumeration of the physical grid."""

import functools
import itertools

from hypothesis import reject
from hypothesis import strategies as st

from pace_pl.errors import InfeasibleError
from pace_pl.grid.model import Branch, Bus, Generator, Grid
from pace_pl.islanding.problem import Problem


def make_grid(edges, generators, loads):
    """A grid from (bus, bus, MW) triples, its generator buses and its load buses."""
    numbers = sorted({bus for edge in edges for bus in edge[:2]})
    return Grid(
        name="made",
        buses=tuple(Bus(number, load_mw=10.0 * (number in loads)) for number in numbers),
        branches=tuple(Branch(a, b, float(w), index=row) for row, (a, b, w) in enumerate(edges, 1)),
        generators=tuple(Generator(bus, 10.0, 50.0, 20.0) for bus in sorted(generators)),
    )


def random_case(rng, buses, islands, max_min_size):
    """A grid, groups and a minimum size. It has gaps in its numbers, ties and parallel circuits."""
    numbers = rng.sample(range(1, 3 * buses), buses)
    pairs = [(numbers[rng.randrange(max(0, i - 3), i)], numbers[i]) for i in range(1, buses)]
    pairs += [rng.sample(numbers, 2) for _ in range(rng.randint(0, buses))]
    heaviest = rng.choice([3, 100, 100])
    edges = [(a, b, rng.randint(0, 4 * heaviest) / 4) for a, b in pairs]
    rng.shuffle(numbers)
    groups = [[bus] for bus in numbers[:islands]]
    for bus in numbers[islands : islands + rng.randint(0, min(3, buses - islands - 1))]:
        rng.choice(groups).append(bus)
    generators = {*numbers[:islands], *rng.sample(numbers, rng.randint(0, 2))}
    loads = set(rng.sample(numbers, rng.randint(islands, buses)))
    return make_grid(edges, generators, loads), groups, rng.randint(1, max_min_size)


@st.composite
def problems(draw, min_buses=4, max_buses=8, islands=(2, 3), max_min_size=3, solvable=False):
    """Problems with a free node. Unless `solvable`, some have no feasible split.

    `islands` is K, or the values that K may take.
    """
    count = islands if isinstance(islands, int) else draw(st.sampled_from(islands))
    buses = draw(st.integers(max(min_buses, count + 1), max_buses))
    rng = draw(st.randoms(use_true_random=True))
    for _ in range(200):
        grid, groups, min_size = random_case(rng, buses, count, max_min_size)
        try:
            problem = Problem(grid, groups, min_size=min_size)
        except InfeasibleError:
            continue
        if not solvable or next(feasible_splits(problem), None):
            return problem
    return reject()


def enumerate_splits(grid, groups, min_size):
    """Yield (cut, islands) for every split that meets the rules."""
    near = {bus.number: set() for bus in grid.buses}
    for branch in grid.branches:
        near[branch.from_bus].add(branch.to_bus)
        near[branch.to_bus].add(branch.from_bus)
    anchors = {bus: k for k, group in enumerate(groups) for bus in group}
    free = [bus.number for bus in grid.buses if bus.number not in anchors]
    loads = {bus.number for bus in grid.buses if bus.load_mw > 0}

    @functools.cache
    def allowed(island):
        unseen, frontier = set(island[1:]), [island[0]]
        for bus in frontier:
            frontier += near[bus] & unseen
            unseen -= near[bus]
        return not unseen and len(island) >= min_size and not loads.isdisjoint(island)

    for choice in itertools.product(range(len(groups)), repeat=len(free)):
        home = anchors | dict(zip(free, choice, strict=True))
        islands = tuple(tuple(sorted(b for b in home if home[b] == k)) for k in range(len(groups)))
        if all(map(allowed, islands)):
            yield sum(branch.flow_mw for branch in grid.branches_between(home)), islands


def feasible_splits(problem):
    return enumerate_splits(problem.grid, problem.groups, problem.min_size)


def brute_force(problem):
    """The least cut in MW, or None where no split meets the rules."""
    return min((cut for cut, _ in feasible_splits(problem)), default=None)
