"""Planes through the space of angles, on which a landscape is drawn."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pace_pl.errors import InputError

GAMMA_RANGE = (0.0, np.pi)  # (-γ, -β) gives the same cost, so negative γ adds nothing
BETA_RANGE = (-np.pi / 2, np.pi / 2)  # one period of the X mixer
OFFSET_RANGE = (-np.pi / 2, np.pi / 2)
_NAMED = re.compile(r"(gamma|beta)([1-9]\d*)?")


@dataclass(frozen=True, eq=False)
class Plane:
    """The angles `centre + x·directions[0] + y·directions[1]`."""

    centre: np.ndarray  # (2, layers)
    directions: np.ndarray  # (2, 2, layers), each of length 1

    def points(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The angles at every pair, with x varying fastest."""
        offsets = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        return self.centre + np.tensordot(offsets, self.directions, 1)

    def slopes(self, gradients: np.ndarray) -> np.ndarray:
        """The derivatives along x and y."""
        return np.tensordot(gradients, self.directions, ((1, 2), (1, 2)))

    def project(self, points: np.ndarray) -> np.ndarray:
        """The (x, y) of the nearest point of the plane."""
        offsets = (points - self.centre).reshape(len(points), self.centre.size)
        return offsets @ np.linalg.pinv(self.directions.reshape(2, -1))


def unit_directions(pair: Any, layers: int, rng: np.random.Generator) -> np.ndarray:
    """Two directions, each a name or 2·layers numbers."""
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"directions must be a pair, such as ('gamma1', 'beta2'), not {pair!r}.")
    directions = np.array([_direction(one, layers, rng) for one in pair])
    if np.linalg.matrix_rank(directions) < 2:
        raise InputError(f"The directions {pair!r} do not span a plane. Give two that differ.")
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions.reshape(2, 2, layers)


def _direction(given: Any, layers: int, rng: np.random.Generator) -> np.ndarray:
    if isinstance(given, str):
        if given == "random":
            return rng.normal(size=2 * layers)
        if (named := _NAMED.fullmatch(given)) and int(named[2] or 1) <= layers:
            chosen = np.zeros((2, layers))
            chosen[int(named[1] == "beta"), int(named[2]) - 1 if named[2] else slice(None)] = 1
            return chosen.ravel()
    try:
        vector = np.array(given.split(",") if isinstance(given, str) else given, float).ravel()
    except (TypeError, ValueError):
        vector = np.empty(0)
    if len(vector) != 2 * layers or not np.isfinite(vector).all():
        raise InputError(
            f"A direction at depth {layers} is gamma, beta, random, one angle from gamma1 to "
            f"beta{layers}, or {2 * layers} numbers (the γ, then the β). Got {given!r}."
        )
    return vector


def angle_names(layers: int) -> list[str]:
    """The angles in the order of a flattened schedule."""
    return [f"{kind}{layer}" for kind in ("gamma", "beta") for layer in range(1, layers + 1)]


def padded(angles: Any, layers: int) -> np.ndarray:
    """The same circuit at a greater depth: its further layers do nothing."""
    angles = np.array(angles, dtype=float)
    return np.pad(angles, ((0, 0), (0, layers - angles.shape[1])))
