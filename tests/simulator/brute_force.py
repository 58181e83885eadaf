"""A plain simulation of the layered form, written straight from its definition."""

import itertools

import numpy as np
from scipy.linalg import expm

from pace_pl.simulator.circuit import Angles, Site, Structure


def random_structure(rng, sites, layers, extra_edges=3):
    """A connected structure. `sites` lists (width, allows_empty); qubits are dealt at random."""
    dealt = iter(rng.permutation(sum(width for width, _ in sites)).tolist())
    made = [Site(tuple(sorted(itertools.islice(dealt, w))), empty) for w, empty in sites]
    edges = [(rng.choice(a.qubits), rng.choice(b.qubits)) for a, b in itertools.pairwise(made)]
    edges += rng.integers(sum(width for width, _ in sites), size=(extra_edges, 2)).tolist()
    distinct = {(int(min(edge)), int(max(edge))) for edge in edges if edge[0] != edge[1]}
    return Structure(tuple(made), tuple(sorted(distinct)), layers)


def random_angles(rng, structure):
    widths = structure.qubits, len(structure.edges), len(structure.sites)
    return Angles(*(rng.uniform(-2, 2, (structure.layers, width)) for width in widths))


def strings(structure):
    """Every valid string, in the order of `distribution`."""
    shape = [len(site.states) for site in structure.sites]
    bits = np.zeros((np.prod(shape), structure.qubits), np.uint8)
    for site, states in zip(structure.sites, np.indices(shape), strict=True):
        bits[:, site.qubits] = site.states[states.ravel()]
    return bits


def term_values(bits, pairs):
    spins = 1.0 - 2 * bits
    return np.column_stack([spins, *(spins[:, a] * spins[:, b] for a, b in pairs)])


def distribution(structure, angles):
    shape = [len(site.states) for site in structure.sites]
    terms = term_values(strings(structure), structure.edges)
    state = np.full(shape, len(terms) ** -0.5, complex)
    for fields, couplings, mixers in zip(*angles, strict=True):
        state = state * np.exp(-0.5j * terms @ np.concatenate([fields, couplings])).reshape(shape)
        for axis, (states, angle) in enumerate(zip(shape, mixers, strict=True)):
            gate = expm(-0.5j * angle * (1 - np.eye(states)))
            state = np.moveaxis(np.tensordot(gate, state, (1, axis)), 0, axis)
    return np.abs(state.ravel()) ** 2


def assert_gradient(gradient, function, angles, rng):
    """Check fields, couplings and mixers, each along a random direction, by differences."""
    for index, part in enumerate(angles):
        direction = rng.normal(size=part.shape)

        def moved(step, index=index, part=part, direction=direction):
            return function(Angles(*angles[:index], part + step * direction, *angles[index + 1 :]))

        step = 1e-4
        slope = (8 * (moved(step) - moved(-step)) - moved(2 * step) + moved(-2 * step)) / 12 / step
        assert gradient[index].shape == part.shape
        np.testing.assert_allclose(np.sum(gradient[index] * direction), slope, 1e-7, 1e-8)
