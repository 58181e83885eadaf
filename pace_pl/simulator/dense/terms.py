"""The linear map between Z and ZZ terms and the quadratic forms that the kernels use."""

import numpy as np

from pace_pl.simulator.dense import diagonal
from pace_pl.simulator.dense.layout import Layout
from pace_pl.simulator.dense.pack import LANES
from pace_pl.simulator.method import Pairs


class Terms:
    """Z on every qubit, then ZZ on each pair."""

    def __init__(self, layout: Layout, pairs: Pairs) -> None:
        spins = layout.spins
        one = np.zeros_like(spins[0])
        one[0] = 1
        factors = [(spin, one) for spin in spins] + [(spins[a], spins[b]) for a, b in pairs]
        forms = np.array([_product(a, b) for a, b in factors])
        used = forms.any(axis=2)
        self._links = np.ascontiguousarray(np.argwhere(used))
        self._values = np.repeat(forms[used], 2, axis=1)  # for real and imaginary parts alike
        self._count, self._entries = used.shape

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """The form of each weighted sum of the terms, (sums, entries, 8)."""
        rows = np.array(coefficients, float, order="C").reshape(-1, self._count)
        forms = np.zeros((len(rows), self._entries, 2 * LANES))
        diagonal.expand(rows, self._links, self._values, forms)
        return forms

    def contract(self, moments: np.ndarray) -> np.ndarray:
        """From moments of the features, (..., entries, 8), those of the terms, (..., terms)."""
        rows = np.ascontiguousarray(moments).reshape(-1, self._entries, 2 * LANES)
        terms = np.zeros((len(rows), self._count))
        diagonal.contract(rows, self._links, self._values, terms)
        return terms.reshape(*moments.shape[:-2], self._count)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The lower triangle of the product of two linear functions of the features."""
    outer = a[:, None] * b
    form = outer + outer.swapaxes(0, 1)
    each = np.arange(len(a))
    form[each, each] = 0
    form[:, 0] += a * b  # a feature is its own square
    return form[np.tri(len(a), dtype=bool)]
