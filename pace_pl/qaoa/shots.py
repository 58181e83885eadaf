"""Gradients from a device's shots alone. Each step is one batch of circuits."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pace_pl.encoding.formulation import Formulation
from pace_pl.qaoa.circuit import build_tape, gate_angles, sites
from pace_pl.qaoa.cost import Cost
from pace_pl.qaoa.objectives import Evaluation, Objective
from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.samples import Samples

Sampler = Callable[[Sequence[Any]], list[Samples]]
# A circuit, and what its mean cost adds to the gradient.
Probe = tuple[Angles, np.ndarray]
# One gate in an Angles: its part (fields, couplings or mixers), its layer and its column.
Place = tuple[int, int, int]
_MIXERS = Angles._fields.index("mixers")


class ShotObjective(Objective):
    """The gradient as a weighted sum of the mean costs of several circuits."""

    exact = False
    centred: int  # how many of the first probes stand for the point itself

    def __init__(self, cost: Cost, sample: Sampler, rng: np.random.Generator) -> None:
        super().__init__(cost)
        self._sample = sample
        self._rng = rng

    @staticmethod
    def circuits_per_step(formulation: Formulation, layers: int) -> int:
        raise NotImplementedError

    def probes(self, angles: np.ndarray) -> Iterator[Probe]:
        raise NotImplementedError

    def evaluate(self, angles: np.ndarray, multipliers: np.ndarray) -> Evaluation:
        circuits, slopes = zip(*self.probes(angles), strict=True)
        batch = self._sample([build_tape(self.cost.formulation, gates) for gates in circuits])
        shares = [samples.shares for samples in batch]
        bases, broken = zip(*(self.cost.measure(samples.bits) for samples in batch), strict=True)
        costs = [c + self.cost.penalty(v, multipliers) for c, v in zip(bases, broken, strict=True)]

        centre = slice(self.centred)
        pooled = np.concatenate(shares[centre]) / self.centred
        if self.cost.settings.cvar < 1:
            threshold = float(self.cost.threshold(np.concatenate(costs[centre]), pooled))
            costs = [self.cost.utility(values, threshold) for values in costs]
        means = np.array([share @ values for share, values in zip(shares, costs, strict=True)])
        return Evaluation(
            float(means[centre].mean()),
            np.tensordot(means, np.array(slopes), axes=1),
            pooled @ np.concatenate(broken[centre]),
        )


class Spsa(ShotObjective):
    """`(f(θ + cΔ) - f(θ - cΔ)) / 2c · Δ` for random signs Δ: two circuits, biased by O(c²)."""

    name = "spsa"
    centred = 2
    perturbation = 0.1

    @staticmethod
    def circuits_per_step(formulation: Formulation, layers: int) -> int:
        return 2

    def probes(self, angles: np.ndarray) -> Iterator[Probe]:
        signs = self._rng.choice([-1.0, 1.0], angles.shape)
        for direction in (signs, -signs):
            shifted = angles + self.perturbation * direction
            yield gate_angles(self.cost.formulation, shifted), direction / (2 * self.perturbation)


class ParameterShift(ShotObjective):
    """`gate_shifts` on every gate that moves. It is unbiased, and takes two circuits a gate."""

    name = "parameter-shift"
    centred = 1

    @staticmethod
    def circuits_per_step(formulation: Formulation, layers: int) -> int:
        return 1 + 2 * layers * (formulation.terms + len(sites(formulation)))

    def probes(self, angles: np.ndarray) -> Iterator[Probe]:
        formulation = self.cost.formulation
        gates = gate_angles(formulation, angles)
        yield gates, np.zeros_like(angles)
        rates = gate_angles(formulation, np.ones_like(angles))  # d(gate angle) / d(γ or β)
        moving = (
            (part, layer, gate)
            for part, rate in enumerate(rates)
            for layer, gate in np.argwhere(rate)
        )
        for (part, layer, gate), shifted, weight in gate_shifts(formulation, gates, moving):
            slope = np.zeros_like(angles)
            slope[int(part == _MIXERS), layer] = weight * rates[part][layer, gate]
            yield shifted, slope


def gate_shifts(
    formulation: Formulation, gates: Angles, places: Iterable[Place]
) -> Iterator[tuple[Place, Angles, float]]:
    """Two circuits for each place, and the weight of each in the derivative in that gate's angle.

    The rule is `Δ/2 · (f(θ + π/2Δ) - f(θ - π/2Δ))`, for a generator with the one gap Δ.
    """
    mixer_gaps = [len(site.states) / 2 for site in sites(formulation)]
    for part, layer, gate in places:
        gap = mixer_gaps[gate] if part == _MIXERS else 1.0
        for sign in (1, -1):
            moved = gates[part].copy()
            moved[layer, gate] += sign * np.pi / (2 * gap)
            shifted = gates._replace(**{Angles._fields[part]: moved})
            yield (part, layer, gate), shifted, sign * gap / 2


SHOT_OBJECTIVES: dict[str, type[ShotObjective]] = {"spsa": Spsa, "parameter-shift": ParameterShift}
