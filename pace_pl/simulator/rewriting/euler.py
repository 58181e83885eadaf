"""Turn each run of rotations on one qubit into its Euler angles: RZ, RX and RZ.

Euler angles have no derivative where the RX angle is 0 or π, so none is taken. The kernels give a
run's *torque*: the slope of the result for a small turn about each axis, a vector that rotates
like the Bloch vector. The slope in each of the run's own angles is one component of it.
"""

from dataclasses import dataclass

import numpy as np

from pace_pl.kernels import kernel
from pace_pl.simulator.queries import Answer, Differentiable

# Below this sine of the RX angle, taking it as 0 gives a smaller error than dividing by it.
_SINGULAR = 2e-8


@dataclass(frozen=True, eq=False)
class RotationRuns:
    """Describe the runs. Their angles follow the kernels' other angles in one vector."""

    axes: np.ndarray  # of every rotation, in order: 0, 1 or 2 for X, Y or Z
    starts: np.ndarray  # each run's first rotation, and the end of the last
    slots: np.ndarray  # (runs, 3): where its RZ, RX and RZ go among the kernels' angles, or -1
    moving: np.ndarray  # (runs,): whether a derivative may be asked of it

    def kernel_angles(self, angles: np.ndarray) -> np.ndarray:
        """Return the kernels' angles for one point, with the Euler angles added."""
        return self._placed(angles[None], self._euler(angles[None]))[0]

    def evaluate(
        self,
        query: Differentiable,
        angles: np.ndarray,
        weights: np.ndarray | None,
        bits: np.ndarray,
    ) -> Answer:
        """Return `query.evaluate`, with the gradient in the runs' own angles too."""
        euler = self._euler(angles)
        answer = query.evaluate(self._placed(angles, euler), weights, bits)
        if weights is None:
            return answer._replace(gradient=np.zeros_like(angles))
        before, along, after = self._slopes(answer.gradient)
        cos, sin = np.cos(euler[..., 1]), np.sin(euler[..., 1])
        singular = sin < _SINGULAR
        across = (after - cos * before) / np.where(singular, np.inf, sin)
        singular &= self.moving
        if len(points := np.flatnonzero(singular.any(axis=1))):
            # Here both RZ rotate about one axis, so they give no slope for Y. Moving a quarter
            # turn from one to the other gives the same circuit with its RX about Y.
            signs = np.where(singular, np.sign(cos), 0)[points]
            traded = euler[points] + np.pi / 2 * np.stack([-signs, 0 * signs, signs**2], axis=-1)
            again = query.evaluate(
                self._placed(angles[points], traded), weights[points], bits[points]
            )
            across[points] += signs * self._slopes(again.gradient)[1]
        own = self._own(angles)
        torques = np.stack([along, across, before], axis=-1)
        slopes = _pull_back(own, self.axes, self.starts, euler, torques)
        return answer._replace(gradient=np.concatenate([answer.gradient, slopes], axis=1))

    def _own(self, angles: np.ndarray) -> np.ndarray:
        return np.array(angles[:, -len(self.axes) :], float, order="C")

    def _euler(self, angles: np.ndarray) -> np.ndarray:
        return _euler_angles(self._own(angles), self.axes, self.starts)

    def _placed(self, angles: np.ndarray, euler: np.ndarray) -> np.ndarray:
        placed = angles[:, : angles.shape[1] - len(self.axes) + 1].copy()  # one more, for slot -1
        for slots, values in zip(self.slots.T, euler.transpose(2, 0, 1), strict=True):
            placed[:, slots] += values
        return np.ascontiguousarray(placed[:, :-1])

    def _slopes(self, gradient: np.ndarray) -> np.ndarray:
        """Return the gradient in each Euler angle, (3, points, runs)."""
        return np.where(self.slots < 0, 0.0, gradient[:, self.slots]).transpose(2, 0, 1)


@kernel(nogil=True)
def _euler_angles(angles: np.ndarray, axes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the angles, (points, runs, 3), from each run's product as a quaternion (w, v)."""
    euler, v = np.empty((len(angles), len(starts) - 1, 3)), np.empty(3)
    for point in range(len(angles)):
        for run in range(len(starts) - 1):
            w, v[0], v[1], v[2] = 1.0, 0.0, 0.0, 0.0
            for at in range(starts[run], starts[run + 1]):
                cos, sin = np.cos(angles[point, at] / 2), np.sin(angles[point, at] / 2)
                i, j, k = axes[at], (axes[at] + 1) % 3, (axes[at] + 2) % 3
                w, v[i] = cos * w - sin * v[i], cos * v[i] + sin * w
                v[j], v[k] = cos * v[j] - sin * v[k], cos * v[k] + sin * v[j]
            total, difference = np.arctan2(v[2], w), np.arctan2(v[1], v[0])
            euler[point, run, 0] = total - difference
            euler[point, run, 1] = 2 * np.arctan2(np.hypot(v[0], v[1]), np.hypot(w, v[2]))
            euler[point, run, 2] = total + difference
    return euler


@kernel(nogil=True)
def _pull_back(
    angles: np.ndarray, axes: np.ndarray, starts: np.ndarray, euler: np.ndarray, torques: np.ndarray
) -> np.ndarray:
    """Return the slope in every angle, from each run's torque just before its RX."""
    slopes = np.empty_like(angles)
    for point in range(len(angles)):
        for run in range(len(starts) - 1):
            torque = torques[point, run]
            _rotate(torque, 2, -euler[point, run, 0])
            for at in range(starts[run], starts[run + 1]):
                slopes[point, at] = torque[axes[at]]
                _rotate(torque, axes[at], angles[point, at])
    return slopes


@kernel(nogil=True)
def _rotate(v: np.ndarray, axis: int, angle: float) -> None:
    cos, sin, j, k = np.cos(angle), np.sin(angle), (axis + 1) % 3, (axis + 2) % 3
    v[j], v[k] = cos * v[j] - sin * v[k], cos * v[k] + sin * v[j]
