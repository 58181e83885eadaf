"""Gradients from a device's shots alone. Each value or gradient is one batch of circuits."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from pace_pl.errors import InputError
from pace_pl.qaoa.ansatz import QAOA, Gates
from pace_pl.qaoa.estimators import Estimator, Query
from pace_pl.qaoa.objective import FIELD, Cost
from pace_pl.qaoa.pytree import on_host
from pace_pl.simulator.samples import Samples

Sampler = Callable[[Sequence[Any]], list[Samples]]
# A circuit; and the entries of the gradient that its mean cost adds to, with their weights.
Probe = tuple[Gates, Any, Any]


class FromShots(Estimator):
    """The gradient at a `point`, a vector, as a weighted sum of the mean costs of circuits.

    `sample` gives at most `shots` distinct strings for each tape.
    """

    in_python = True
    centred: int  # how many of the first probes stand for the point itself

    def __init__(self, sample: Sampler, shots: int) -> None:
        self.sample, self.shots = sample, shots

    @staticmethod
    def circuits_per_step(ansatz: QAOA, cost: Cost) -> int:
        raise NotImplementedError

    def locate(self, params: Any, query: Query) -> tuple[Any, Any]:
        """The point, and whatever `probes` needs to know of it."""
        raise NotImplementedError

    def probes(self, place: Any, query: Query) -> Iterator[Probe]:
        raise NotImplementedError

    def value(self, params: Any, query: Query) -> tuple[Any, Any]:
        point, place = self.locate(params, query)
        bits, shares, slope = _drawn(self, point, place, query._replace(key=None))
        value, violations = query.cost.mean(query.cost.scores(bits), shares, query.multipliers)
        return value + slope, violations

    def measure(self, size: int | None, place: Any, query: Query) -> tuple[Any, Any, Any]:
        """The strings and shares at the point, and the gradient if it is to have a `size`."""
        cost, probes = query.cost, self.probes(place, query)
        circuits, entries, weights = zip(
            *(probes if size else [next(probes) for _ in range(self.centred)]), strict=True
        )
        batch = self.sample([query.ansatz.tape(gates) for gates in circuits])
        centre = slice(self.centred)
        bits = np.concatenate([samples.bits for samples in batch[centre]])
        pooled = np.concatenate([samples.shares for samples in batch[centre]]) / self.centred
        gradient = np.zeros(size or 0)
        if size:
            costs = [cost.totals(cost.scores(each.bits), query.multipliers) for each in batch]
            if cost.cvar < 1:
                threshold = float(cost.threshold(np.concatenate(costs[centre]), pooled))
                costs = [cost.utility(values, threshold) for values in costs]
            for samples, values, entry, weight in zip(batch, costs, entries, weights, strict=True):
                gradient[entry] += weight * (samples.shares @ values)
        # Always the same shape, so that JAX compiles once. The padding has no share.
        spare = max(self.centred * self.shots - len(bits), 0)
        return np.pad(bits, ((0, spare), (0, 0)), "edge"), np.pad(pooled, (0, spare)), gradient


def _measured(estimator: FromShots, size: int | None, place: Any, query: Query) -> Any:
    rows = estimator.centred * estimator.shots
    kinds = ((rows, query.ansatz.qubits), np.uint8), ((rows,), float), ((size or 0,), float)
    shapes = tuple(jax.ShapeDtypeStruct(*kind) for kind in kinds)
    return on_host(partial(estimator.measure, size), shapes, place, query)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _drawn(estimator: FromShots, point: Any, place: Any, query: Query) -> Any:
    """The strings, their shares, and a zero whose derivative is the gradient.

    The gradient's circuits are sent only when a derivative is taken.
    """
    return *_measured(estimator, None, place, query)[:2], np.zeros(())


@_drawn.defjvp
def _drawn_jvp(estimator: FromShots, primals: Any, tangents: Any) -> Any:
    bits, shares, gradient = _measured(estimator, len(primals[0]), *primals[1:])
    still = np.zeros(bits.shape, jax.dtypes.float0), np.zeros(shares.shape)
    return (bits, shares, np.zeros(())), (*still, tangents[0] @ gradient)


def random_signs(rng: np.random.Generator, key: Any, size: int) -> Any:
    """From the key, or else from the device's own stream, which a named run repeats."""
    if key is None:
        return rng.choice([-1.0, 1.0], size)
    return jax.random.rademacher(key, (size,), float)


class Spsa(FromShots):
    """`(f(θ + cΔ) - f(θ - cΔ)) / 2c · Δ` for random signs Δ: two circuits, biased by O(c²)."""

    name = "spsa"
    centred = 2
    perturbation = 0.1

    def __init__(
        self, sample: Sampler, shots: int, signs: Callable[[Any, int], Any] | None = None
    ) -> None:
        super().__init__(sample, shots)
        self.signs = signs or partial(random_signs, np.random.default_rng())

    @staticmethod
    def circuits_per_step(ansatz: QAOA, cost: Cost) -> int:
        return 2

    def locate(self, params: Any, query: Query) -> tuple[Any, Any]:
        point, unravel = ravel_pytree(params)
        signs = self.signs(query.key, len(point))
        moved = (point + sign * self.perturbation * signs for sign in (1, -1))
        return point, (signs, [query.ansatz.gates(unravel(end)) for end in moved])

    def probes(self, place: Any, query: Query) -> Iterator[Probe]:
        signs, ends = place
        for sign, gates in zip((1, -1), ends, strict=True):
            yield gates, slice(None), sign * signs / (2 * self.perturbation)


class ParameterShift(FromShots):
    """`Δ/2 · (f(θ + π/2Δ) - f(θ - π/2Δ))` on each gate, whose generator has the one gap Δ.

    It is unbiased, and takes two circuits a gate. They go out as all fields, all couplings and
    all mixers, or else `by_layer`. Job ledgers hold circuits in these orders.
    """

    name = "parameter-shift"
    centred = 1

    def __init__(self, sample: Sampler, shots: int, by_layer: bool = False) -> None:
        super().__init__(sample, shots)
        self.by_layer = by_layer

    @staticmethod
    def circuits_per_step(ansatz: QAOA, cost: Cost) -> int:
        return 1 + 2 * ansatz.layers * (int(_moving(ansatz, cost).sum()) + ansatz.layout.sites)

    def locate(self, params: Any, query: Query) -> tuple[Any, Any]:
        gates = query.ansatz.gates(params)
        return jax.numpy.hstack(gates).ravel(), gates

    def probes(self, place: Any, query: Query) -> Iterator[Probe]:
        yield place, slice(0), 0.0
        ansatz, table, phases = query.ansatz, np.hstack(place), place.phases.shape[1]
        mixer_gaps = ansatz.mixer.gaps(ansatz.qubits)
        if mixer_gaps is None:
            raise InputError(
                "This mixer has no parameter-shift rule. Give its class a `gaps` method, or use "
                "gradient='spsa'."
            )
        gaps = np.r_[np.ones(phases), mixer_gaps]
        moving = np.flatnonzero(np.r_[_moving(ansatz, query.cost), np.ones(len(mixer_gaps))])
        places = [(layer, gate) for layer in range(ansatz.layers) for gate in moving]
        if not self.by_layer:
            places.sort(key=lambda at: np.searchsorted([ansatz.qubits, phases], at[1], "right"))
        for layer, gate in places:
            for sign in (1, -1):
                moved = table.copy()
                moved[layer, gate] += sign * np.pi / (2 * gaps[gate])
                shifted = Gates(moved[:, :phases], moved[:, phases:])
                yield shifted, layer * len(gaps) + gate, sign * gaps[gate] / 2


def _moving(ansatz: QAOA, cost: Cost) -> np.ndarray:
    """The phase gates that the params or the multipliers turn."""
    return ansatz.present | (np.arange(len(ansatz.present)) < ansatz.qubits) & (FIELD in cost.kinds)


SHOT_ESTIMATORS: dict[str, type[FromShots]] = {"spsa": Spsa, "parameter-shift": ParameterShift}
