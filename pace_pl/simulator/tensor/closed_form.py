"""Compute depth-1 expectations of any Ising model on plain qubits, as products of cosines.

The mixer turns Z_u into cos θ_u·Z_u + sin θ_u·Y_u. With fields f and couplings c, before it:

    ⟨Y_u⟩     = sin f_u · Π_k cos c_uk
    ⟨Y_u Z_v⟩ = sin c_uv · cos f_u · Π_(k≠v) cos c_uk
    ⟨Y_u Y_v⟩ = ½ Σ_(s=±1) -s · cos(f_u + s·f_v) · Π_(k≠u,v) cos(c_uk + s·c_vk)

and ⟨Z_u⟩ = ⟨Z_u Z_v⟩ = 0. Derivatives leave one factor out and never divide, so they hold where
a cosine is zero.
"""

from functools import cached_property

import numpy as np

from pace_pl.kernels import kernel
from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.method import Method, MethodResult, Pairs, SimulationCost, SimulationTask
from pace_pl.simulator.tensor.workers import Sharing, kernel_helper

_SECONDS_PER_FACTOR = 2e-8


class ClosedForm(Method):
    """The cost of each term is proportional to the number of neighbours of its qubits."""

    name = "closed-form"
    _latest: tuple[Pairs, np.ndarray | None] = ((), None)

    def cost(self, task: SimulationTask) -> SimulationCost | None:
        if task.kind != "expectation" or not self._applies:
            return None
        seconds = self._seconds(len(task.pairs))
        sharing = Sharing.of(seconds, self.structure.qubits)
        numbers = 3 * self.structure.qubits + len(self.structure.edges) + len(task.pairs)
        return sharing.cost(2e-5, seconds, (120 + 16 * sharing.threads) * numbers)

    def expectation(self, angles: Angles, pairs: Pairs, weights: np.ndarray | None) -> MethodResult:
        qubits, edges = self.structure.qubits, len(self.structure.edges)
        # One vector of angles: fields, mixers, couplings, and a zero for uncoupled qubits.
        turns = np.concatenate(
            [angles.fields[0], angles.mixers[0, self._site_of], angles.couplings[0], [0.0]]
        )
        cos, sin = np.cos(turns), np.sin(turns)
        terms, values = self._terms(pairs), np.empty(qubits + len(pairs))
        weighing = np.empty(0) if weights is None else np.array(weights, dtype=np.float64)
        sharing = Sharing.of(self._seconds(len(pairs)), qubits)

        def work(portion: int, _: np.ndarray) -> np.ndarray:
            slopes, stride = np.zeros(len(turns)), sharing.portions
            _evaluate(terms, portion, stride, *self._graph, cos, sin, weighing, values, slopes)
            return slopes

        slopes = sharing.total(work)
        if weights is None:
            return MethodResult(values)
        fields, mixers, couplings, _ = np.split(slopes, np.cumsum([qubits, qubits, edges]))
        return MethodResult(
            values, Angles(fields[None], couplings[None], mixers[None, self._qubit_of])
        )

    def _seconds(self, pairs: int) -> float:
        qubits = self.structure.qubits
        return _SECONDS_PER_FACTOR * (qubits + pairs) * (4 + self._neighbours_per_term)

    def _terms(self, pairs: Pairs) -> np.ndarray:
        """Return the terms, (terms, 2), with a single Z_u as (u, -1). The latest are cached."""
        known, terms = self._latest
        if terms is None or (known is not pairs and known != pairs):
            terms = np.array([*((q, -1) for q in range(self.structure.qubits)), *pairs])
        self._latest = pairs, terms
        return terms

    @cached_property
    def _applies(self) -> bool:
        lone = all(len(site.qubits) == 1 and site.allows_empty for site in self.structure.sites)
        return lone and self.structure.layers == 1

    @cached_property
    def _qubit_of(self) -> np.ndarray:
        return np.array([site.qubits[0] for site in self.structure.sites])

    @cached_property
    def _site_of(self) -> np.ndarray:
        return np.argsort(self._qubit_of)

    @cached_property
    def _neighbours_per_term(self) -> float:
        degrees = np.diff(self._graph[0]) - 1
        return float(degrees @ degrees / max(degrees.sum(), 1))

    @cached_property
    def _graph(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each qubit's row start, its ascending neighbours and each coupling's place.

        Every row ends with the neighbour `qubits`, which stops a merge of two rows.
        """
        qubits = self.structure.qubits
        a, b = np.array(self.structure.edges, dtype=np.int64).reshape(-1, 2).T
        rows = np.concatenate([a, b, np.arange(qubits)])
        others = np.concatenate([b, a, np.full(qubits, qubits)])
        places = 2 * qubits + np.concatenate([*[np.arange(len(a))] * 2, np.full(qubits, len(a))])
        order = np.lexsort((others, rows))
        return np.searchsorted(rows[order], np.arange(qubits + 1)), others[order], places[order]


@kernel(nogil=True)
def _evaluate(
    terms: np.ndarray,
    first: int,
    stride: int,
    starts: np.ndarray,
    others: np.ndarray,
    places: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill every `stride`-th value. With weights, add the gradient to `slopes`."""
    qubits, zero = len(starts) - 1, len(cos) - 1
    both, before = np.empty((qubits + 1, 2), dtype=np.int64), np.empty((qubits + 1, 4))
    for term in range(first, len(terms), stride):
        u, v = terms[term, 0], terms[term, 1]
        weight = weights[term] if len(weights) else 0.0
        count, joint = _merge(u, v, starts, others, places, zero, both)
        if v < 0:
            both[0, 0] = zero  # the field enters by its sine, below
        own, other, minus, plus = _products(both, count, cos, sin, before)
        mu, mv = qubits + u, qubits + v
        if v < 0:
            values[term] = sin[mu] * sin[u] * own
            slopes[mu] += weight * cos[mu] * sin[u] * own
            slopes[u] += weight * sin[mu] * cos[u] * own
            outer = (weight * sin[mu] * sin[u], 0.0, 0.0, 0.0)
        else:
            yz, zy, yy = sin[joint] * own, sin[joint] * other, 0.5 * (minus - plus)
            sc, cs = sin[mu] * cos[mv], cos[mu] * sin[mv]
            ss, cc = sin[mu] * sin[mv], cos[mu] * cos[mv]
            values[term] = sc * yz + cs * zy + ss * yy
            slopes[mu] += weight * (cc * yz - ss * zy + cs * yy)
            slopes[mv] += weight * (cc * zy - ss * yz + sc * yy)
            slopes[joint] += weight * cos[joint] * (sc * own + cs * other)
            scale = weight * sin[joint]
            outer = (scale * sc, scale * cs, 0.5 * weight * ss, -0.5 * weight * ss)
        if weight:
            _differentiate(both, count, cos, sin, before, outer, slopes)


@kernel_helper
def _merge(
    u: int,
    v: int,
    starts: np.ndarray,
    others: np.ndarray,
    places: np.ndarray,
    zero: int,
    both: np.ndarray,
) -> tuple[int, int]:
    """List the angles of u and v side by side: fields, then couplings to each third qubit.

    Return the number of rows, and the place of the coupling between u and v.
    """
    both[0, 0], both[0, 1] = u, (v if v >= 0 else zero)
    i, j = starts[u], (starts[v] if v >= 0 else len(others) - 1)
    count, joint = 1, zero
    while others[i] != others[-1] or others[j] != others[-1]:
        k = others[i] if others[i] < others[j] else others[j]
        in_u, in_v = others[i] == k, others[j] == k
        if k == v:
            joint = places[i]
        elif k != u:
            both[count, 0] = places[i] if in_u else zero
            both[count, 1] = places[j] if in_v else zero
            count += 1
        i, j = i + in_u, j + in_v
    return count, joint


@kernel_helper
def _products(
    both: np.ndarray, count: int, cos: np.ndarray, sin: np.ndarray, before: np.ndarray
) -> tuple[float, float, float, float]:
    """Return Π cos a, Π cos b, Π cos(a - b) and Π cos(a + b), and keep the partial products."""
    own = other = minus = plus = 1.0
    for k in range(count):
        before[k, 0], before[k, 1], before[k, 2], before[k, 3] = own, other, minus, plus
        a, b = np.uint64(both[k, 0]), np.uint64(both[k, 1])
        cc, ss = cos[a] * cos[b], sin[a] * sin[b]
        own, other, minus, plus = own * cos[a], other * cos[b], minus * (cc + ss), plus * (cc - ss)
    return own, other, minus, plus


@kernel_helper
def _differentiate(
    both: np.ndarray,
    count: int,
    cos: np.ndarray,
    sin: np.ndarray,
    before: np.ndarray,
    outer: tuple[float, float, float, float],
    slopes: np.ndarray,
) -> None:
    """Add the gradient of the four results of `_products`, weighted by `outer`."""
    own, other, minus, plus = outer
    for k in range(count - 1, -1, -1):
        a, b = np.uint64(both[k, 0]), np.uint64(both[k, 1])
        cc, ss, sc, cs = cos[a] * cos[b], sin[a] * sin[b], sin[a] * cos[b], cos[a] * sin[b]
        by_difference, by_sum = minus * before[k, 2] * (sc - cs), plus * before[k, 3] * (sc + cs)
        slopes[a] -= own * before[k, 0] * sin[a] + by_sum + by_difference
        slopes[b] -= other * before[k, 1] * sin[b] + by_sum - by_difference
        own, other, minus, plus = own * cos[a], other * cos[b], minus * (cc + ss), plus * (cc - ss)
