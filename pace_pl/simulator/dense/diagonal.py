"""Kernels for diagonal operators: phases, observables and their gradients.

A feature is the indicator of one state of one site, other than its first; feature 0 is the
constant 1. An Ising energy is a quadratic form in the features, stored as one pack for each pair.
Its table over a block of the state grows by doubling, so no amplitude needs a sine or cosine.
"""

import math

import numpy as np

from pace_pl.simulator.dense.pack import Pack, Pointer, entry, inner, packs, splat, times, total

# Columns of the table that describes the features inside a block.
FEATURE, POSITION, SPAN, LOWER = range(4)


@inner
def _pair(f: int, g: int) -> int:
    high = max(f, g)
    return (high * (high + 1) >> 1) + min(f, g)


@inner
def _join(a: Pack, b: Pack, additive: bool) -> Pack:
    return a + b if additive else times(a, b)


@inner
def find_active(offset: int, sizes: np.ndarray, active: np.ndarray) -> int:
    """List the features that are 1 at a pack of the state, and return how many there are."""
    active[0] = 0
    count, first = 1, 0
    for site in range(len(sizes)):
        rest = offset // sizes[site]
        state = offset - rest * sizes[site]
        active[count] = first + state
        count += state > 0
        first += sizes[site] - 1
        offset = rest
    return count


@inner
def tabulate(
    table: Pointer,
    form: Pointer,
    features: np.ndarray,
    active: np.ndarray,
    count: int,
    additive: bool,
) -> None:
    """Evaluate a form over one block, as a sum of its entries or as a product of them."""
    constant = form[0]
    for a in range(1, count):
        row = form[_pair(active[a], 0)]
        for b in range(1, a):
            row = _join(row, form[_pair(active[a], active[b])], additive)
        constant = _join(constant, row, additive)
    table[0] = constant
    for j in range(len(features)):
        feature, part = features[j, FEATURE], table + features[j, POSITION]
        linear = form[_pair(feature, 0)]
        for a in range(1, count):
            linear = _join(linear, form[_pair(feature, active[a])], additive)
        part[0] = linear
        for k in range(features[j, LOWER]):
            coupling = form[_pair(feature, features[k, FEATURE])]
            copy = part + features[k, POSITION]
            for i in range(features[k, SPAN]):
                copy[i] = _join(part[i], coupling, additive)
        for i in range(features[j, SPAN]):
            part[i] = _join(part[i], table[i], additive)


@inner
def add_moments(
    table: Pointer, moments: Pointer, features: np.ndarray, active: np.ndarray, count: int
) -> None:
    """Add the table's sum where each pair of features is 1: the transpose of `tabulate`."""
    for j in range(len(features) - 1, -1, -1):
        feature, part = features[j, FEATURE], table + features[j, POSITION]
        for i in range(features[j, SPAN]):
            table[i] += part[i]
        for k in range(features[j, LOWER] - 1, -1, -1):
            both, copy = splat(0.0), part + features[k, POSITION]
            for i in range(features[k, SPAN]):
                both += copy[i]
                part[i] += copy[i]
            moments[_pair(feature, features[k, FEATURE])] += both
        for a in range(count):
            moments[_pair(feature, active[a])] += part[0]
    moments[0] += table[0]
    for a in range(1, count):
        for b in range(a):
            moments[_pair(active[a], active[b])] += table[0]


@entry
def expand(
    coefficients: np.ndarray, links: np.ndarray, values: np.ndarray, forms: np.ndarray
) -> None:
    """Add each row of Ising coefficients to its form. A link is (term, entry of the form)."""
    for row in range(len(coefficients)):
        form = packs(forms) + row * forms.shape[1]
        for k in range(len(links)):
            form[links[k, 1]] += splat(coefficients[row, links[k, 0]]) * packs(values)[k]


@entry
def contract(moments: np.ndarray, links: np.ndarray, values: np.ndarray, terms: np.ndarray) -> None:
    """Turn each row of moments into one sum for each Ising term: the transpose of `expand`."""
    for row in range(len(terms)):
        form = packs(moments) + row * moments.shape[1]
        for k in range(len(links)):
            terms[row, links[k, 0]] += total(form[links[k, 1]] * packs(values)[k])


@entry
def exponentiate(numbers: np.ndarray) -> None:
    """Overwrite each (θ, θ) with the two parts of exp(-iθ/2)."""
    last, cosine, sine = 0.0, 1.0, 0.0
    for i in range(0, len(numbers), 2):
        if numbers[i] != last:  # most entries repeat across their lanes
            last = numbers[i]
            cosine, sine = math.cos(last / 2), -math.sin(last / 2)
        numbers[i] = cosine
        numbers[i + 1] = sine
