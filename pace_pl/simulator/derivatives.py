"""Derivatives of `S(point) = weights @ values(angles)`, where a point is angles then weights.

The gradient is exact. Higher derivatives are sixth-order central differences of it. The values
are trigonometric in the angles, with a known highest frequency, and the step follows from that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pace_pl.simulator.plan import Plan
from pace_pl.simulator.queries import Differentiable
from pace_pl.simulator.rewriting.runs import Runs

_STEPS = np.array([-3, -2, -1, 1, 2, 3])
_STENCIL = np.array([-1, 9, -45, 45, -9, 1]) / 60
_PHASE_STEP = 0.03  # radians at the highest frequency: truncation and rounding are both near 1e-12

NO_BITS = np.zeros((0, 0), np.uint8)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """A query, and whom to tell when it has run. Arguments may share leading axes."""

    query: Differentiable
    report: Callable[[Plan], None]
    runs: Runs | None = None

    def values(self, angles: np.ndarray, bits: np.ndarray) -> np.ndarray:
        values, _ = self._evaluate(angles, None, bits)
        return values.reshape(*angles.shape[:-1], self.query.size)

    def derivative(
        self, point: np.ndarray, bits: np.ndarray, *directions: np.ndarray
    ) -> np.ndarray:
        """The gradient of S, differentiated once more along each direction."""
        count = point.shape[-1] - self.query.size
        if not directions:
            values, gradient = self._evaluate(point[..., :count], point[..., count:], bits)
            return np.concatenate([gradient, values], axis=-1).reshape(point.shape)
        *others, direction = directions
        if others or direction[..., :count].any():
            return self._difference(point, bits, others, direction)
        # S is linear in the weights, so this is exact. It is how vectors are pulled back.
        moved = np.concatenate([point[..., :count], direction[..., count:]], axis=-1)
        derivative = self.derivative(moved, bits)
        derivative[..., count:] = 0
        return derivative

    def _difference(
        self, point: np.ndarray, bits: np.ndarray, others: list[np.ndarray], direction: np.ndarray
    ) -> np.ndarray:
        turning = np.abs(direction[..., : point.shape[-1] - self.query.size])
        frequency = self.query.top_frequency * turning.sum(axis=-1, keepdims=True)
        step = _PHASE_STEP / np.where(frequency > 0, frequency, _PHASE_STEP)
        points = point + np.multiply.outer(_STEPS, step * direction)
        bits, *others = (np.broadcast_to(a, (len(_STEPS), *a.shape)) for a in (bits, *others))
        return np.tensordot(_STENCIL, self.derivative(points, bits, *others), 1) / step

    def _evaluate(
        self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        points = math.prod(angles.shape[:-1])
        angles = angles.reshape(points, angles.shape[-1])
        if not points:
            return np.empty((0, self.query.size)), angles
        if weights is not None:
            weights = weights.reshape(points, self.query.size)
        self.query.check_memory()
        evaluate = partial(self.runs.evaluate, self.query) if self.runs else self.query.evaluate
        answer = evaluate(angles, weights, bits.reshape(points, *bits.shape[-2:]))
        self.report(answer.plan)
        return answer.values, answer.gradient
