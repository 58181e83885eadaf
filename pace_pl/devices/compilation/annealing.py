"""Simulated annealing over layouts and swap sequences.

The work is counted in trials, never in seconds, so a circuit always compiles to the same gates.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pace_pl.devices.compilation.swap_network import EMPTY, SWAP, InteractionGraph, Sites, walk
from pace_pl.kernels import kernel

DEPTH_WEIGHT = 0.15  # in gates, for each layer of two-qubit gates
_TIE_WEIGHT = 4.0  # for each hop: a swap, and a little more since the layer cannot then be reused
_STARTS = 12
NO_PAIRS = np.empty((0, 2), np.int64)


class SwapRoute(NamedTuple):
    """The steps of a swap network, with its first and last layouts. A lower score is better."""

    score: float
    layout: np.ndarray
    steps: np.ndarray
    end: np.ndarray


class RouteGoal(NamedTuple):
    """The use of a route: whether it opens the circuit, and how many whole layers repeat it."""

    opening: bool
    repeats: int
    ties: np.ndarray  # rows of two qubits that other gates join just before and after a layer


def place_and_route(
    sites: Sites, graph: InteractionGraph, joined: InteractionGraph, goal: RouteGoal, rng: Generator
) -> SwapRoute:
    """Return the best route from any layout.

    Several starts are annealed, and after each round the better half continues. Each start puts
    qubits close together if `joined` has a gate between them.
    """
    trials = _trials(graph, 1.0)
    routes = [
        _anneal(sites, graph, _place(sites, joined, rng), NO_PAIRS, goal, True, trials // 48, rng)
        for _ in range(_STARTS)
    ]
    while len(routes) > 1:
        leaders = sorted(routes, key=lambda route: route.score)[: len(routes) // 2]
        share = trials // (4 * len(leaders))
        routes = [
            _anneal(sites, graph, route.layout, swaps_of(route.steps), goal, True, share, rng)
            for route in leaders
        ]
    return routes[0]


def route_from(
    sites: Sites,
    graph: InteractionGraph,
    layout: np.ndarray,
    guide: np.ndarray,
    goal: RouteGoal,
    effort: float,
    rng: Generator,
) -> SwapRoute:
    """Return the best route from a fixed layout, starting from the swaps in `guide`."""
    return _anneal(sites, graph, layout, guide, goal, False, _trials(graph, effort) // 4, rng)


def _trials(graph: InteractionGraph, effort: float) -> int:
    gates = int(graph.degree.sum()) // 2
    return int(effort * min(30 * gates**2, 2e6 / gates, 2e8 / gates**2))


def _place(sites: Sites, graph: InteractionGraph, rng: Generator) -> np.ndarray:
    """Return a layout around a random centre, in which qubits that share a gate are close."""
    around = np.argsort(sites.distance[rng.integers(len(sites.distance))], kind="stable")
    layout = rng.permutation(around[: len(graph.degree)])
    _tighten(sites, graph, layout, rng)
    return layout


@kernel()
def _tighten(sites: Sites, graph: InteractionGraph, layout: np.ndarray, rng: Generator) -> None:
    """Anneal the total distance between partners, in place."""
    qubit = np.full(len(sites.distance), EMPTY)
    for q in range(len(layout)):
        qubit[layout[q]] = q
    trials = 150 * len(layout) ** 2
    hottest = graph.degree.sum() / len(layout)
    for trial in range(trials):
        a = pick(len(layout), rng)
        s, t = layout[a], beside(sites, layout[pick(len(layout), rng)], rng)
        b, rise = qubit[t], 0.0
        for mover, source, target in ((a, s, t), (b, t, s)):
            for k in range(0 if mover == EMPTY else graph.degree[mover]):
                there = layout[graph.partners[mover, k]]
                if there != target:
                    rise += sites.distance[target, there] - sites.distance[source, there]
        if rise <= -hottest * (1.05 - trial / trials) * np.log(rng.random()):
            layout[a], qubit[t], qubit[s] = t, a, b
            if b != EMPTY:
                layout[b] = s


@kernel()
def _anneal(
    sites: Sites,
    graph: InteractionGraph,
    layout: np.ndarray,
    swaps: np.ndarray,
    goal: RouteGoal,
    free: bool,
    trials: int,
    rng: Generator,
) -> SwapRoute:
    best = current = _evaluate(sites, graph, layout, swaps, goal, rng)
    hottest = 1.5 * (goal.opening + goal.repeats)
    for trial in range(trials):
        layout, swaps = _vary(sites, graph, current, free, rng)
        route = _evaluate(sites, graph, layout, swaps, goal, rng)
        if route.score - current.score <= -hottest * (1 - trial / trials) * np.log(rng.random()):
            current = route
            if route.score < best.score:
                best = route
    return best


@kernel()
def _evaluate(
    sites: Sites,
    graph: InteractionGraph,
    layout: np.ndarray,
    swaps: np.ndarray,
    goal: RouteGoal,
    rng: Generator,
) -> SwapRoute:
    steps, end = walk(sites, graph, layout, swaps, goal.repeats == 0, rng)
    score = _score(sites, steps)
    for row in range(len(goal.ties)):
        a, b = goal.ties[row, 0], goal.ties[row, 1]
        hops = sites.distance[layout[a], layout[b]] + sites.distance[end[a], end[b]] - 2
        score += _TIE_WEIGHT * hops
    score *= max(goal.repeats, 1)
    if goal.opening and goal.repeats > 0:
        score += _score(sites, walk(sites, graph, layout, swaps_of(steps), goal.opening, rng)[0])
    return SwapRoute(score, layout, steps, end)


@kernel()
def _vary(
    sites: Sites, graph: InteractionGraph, route: SwapRoute, free: bool, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a slightly changed layout and swaps. `walk` finishes what they leave undone."""
    swaps, layout = swaps_of(route.steps), route.layout
    choice, cut = pick(7 if free else 4, rng), pick(len(swaps) + 1, rng)
    s = layout[pick(len(layout), rng)]
    t = beside(sites, s, rng)
    if choice == 0:
        return layout, swaps[:cut]
    if choice <= 2:
        return layout, np.concatenate((swaps[:cut], swaps[cut + 1 :]))
    if choice == 3:
        return layout, np.concatenate((swaps[:cut], np.array([[s, t]]), swaps[cut:]))
    if choice == 4:  # a route also works backwards, so its beginning can be planned again
        steps, start = walk(sites, graph, route.end, swaps[cut:][::-1].copy(), not free, rng)
        return start, swaps_of(steps)[::-1].copy()
    if choice == 5 and cut < len(swaps):  # start with one swap already made
        s, t = swaps[cut, 0], swaps[cut, 1]
        swaps = np.concatenate((swaps[:cut], swaps[cut + 1 :]))
    elif rng.random() < 0.5:
        t = beside(sites, layout[pick(len(layout), rng)], rng)
    moved = layout.copy()
    for q in range(len(layout)):
        if layout[q] == s or layout[q] == t:
            moved[q] = s + t - layout[q]
    return moved, swaps


@kernel()
def swaps_of(steps: np.ndarray) -> np.ndarray:
    swaps, count = np.empty((len(steps), 2), np.int64), 0
    for row in range(len(steps)):
        if steps[row, 0] >= SWAP:
            swaps[count, 0], swaps[count, 1] = steps[row, 1], steps[row, 2]
            count += 1
    return swaps[:count]


@kernel()
def _score(sites: Sites, steps: np.ndarray) -> float:
    clock, total, depth = np.zeros(len(sites.distance)), 0.0, 0.0
    for row in range(len(steps)):
        gates, s, t = sites.cost[steps[row, 0]], steps[row, 1], steps[row, 2]
        if gates > 0:
            total += gates * sites.weight[s, t]
            clock[s] = clock[t] = max(clock[s], clock[t]) + gates
            depth = max(depth, clock[s])
    return total + DEPTH_WEIGHT * depth


@kernel()
def pick(count: int, rng: Generator) -> int:
    return int(rng.random() * count)


@kernel()
def beside(sites: Sites, s: int, rng: Generator) -> int:
    """Return a random neighbour of site `s`."""
    t = EMPTY
    while t == EMPTY:
        t = sites.neighbours[s, pick(sites.neighbours.shape[1], rng)]
    return t
