"""Params as vectors, and the planes through them on which a landscape is drawn."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np

from pace_pl.errors import InputError
from pace_pl.qaoa.parameters import Params
from pace_pl.qaoa.pytree import flatten_params
from pace_pl.solver.records import Schedule
from pace_pl.tracing import Array

Direction: TypeAlias = str | Params  # a name, or a number for each param

GAMMA_RANGE = (0.0, np.pi)  # (-γ, -β) gives the same cost, so negative γ adds nothing
BETA_RANGE = (-np.pi / 2, np.pi / 2)  # one period of the X mixer
OFFSET_RANGE = (-np.pi / 2, np.pi / 2)
_HESSIAN = re.compile(r"hessian(-?[1-9]\d*)")


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Convert between vectors and params that are shaped like `example`.

    A *schedule* is `[gammas, betas]`, with one of each for a layer.
    """

    example: Params
    is_schedule: bool

    @property
    def size(self) -> int:
        return len(flatten_params(self.example))

    @property
    def names(self) -> list[str]:
        return angle_names(self.size // 2) if self.is_schedule else param_names(self.size)

    @property
    def is_beta(self) -> np.ndarray:
        """Which entries drive the mixer: those under "betas", or the second half of an array."""
        example = self.example
        if isinstance(example, dict):
            return flatten_params(
                {
                    k: jax.tree.map(lambda x, k=k: np.full(np.shape(x), k == "betas"), v)
                    for k, v in example.items()
                }
            )
        has_halves = getattr(example, "shape", ())[:1] == (2,)
        return has_halves & (np.arange(self.size) >= self.size / 2)

    def params(self, vector: Array) -> Params:
        leaves, tree = jax.tree.flatten(self.example)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])
        parts = (vector[end - np.size(leaf) : end] for leaf, end in zip(leaves, ends, strict=True))
        return jax.tree.unflatten(
            tree, [p.reshape(np.shape(x)) for p, x in zip(parts, leaves, strict=True)]
        )

    def vector(self, angles: Schedule) -> np.ndarray:
        """Flatten a training's angles. A shallower schedule gains layers that do nothing."""
        rows = np.array(angles, dtype=float)
        return np.pad(rows, ((0, 0), (0, self.size // len(rows) - rows.shape[1]))).ravel()


@dataclass(frozen=True, eq=False)
class Plane:
    """Hold the plane of vectors `centre + x·directions[0] + y·directions[1]`."""

    centre: np.ndarray
    directions: np.ndarray  # two rows, each of length 1

    def points(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the vector at every pair (x, y), with x varying fastest."""
        return self.centre + np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2) @ self.directions

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the (x, y) of the nearest point of the plane."""
        return (points - self.centre) @ np.linalg.pinv(self.directions)


def follows_hessian(pair: Sequence[Direction]) -> bool:
    return any(isinstance(one, str) and _HESSIAN.fullmatch(one) for one in pair)


def as_pair(directions: str | Sequence[Direction]) -> Sequence[Direction]:
    is_hessian = isinstance(directions, str) and directions == "hessian"
    pair = ("hessian1", "hessian2") if is_hessian else directions
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"directions must be a pair, such as ('gamma1', 'beta2'), not {pair!r}.")
    return pair


def unit_directions(
    pair: Sequence[Direction], space: ParameterSpace, seed: int | None, axes: np.ndarray
) -> np.ndarray:
    """Return two unit vectors, each given by a name or by numbers.

    `axes` holds the Hessian's eigenvectors, from the greatest eigenvalue to the least.
    """
    rng = np.random.default_rng(seed)
    directions = np.array([_direction(one, space, rng, axes) for one in pair])
    if np.linalg.matrix_rank(directions) < 2:
        raise InputError(f"The directions {pair!r} do not span a plane. Give two that differ.")
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _direction(
    given: Direction, space: ParameterSpace, rng: np.random.Generator, axes: np.ndarray
) -> np.ndarray:
    names, size = space.names, space.size
    if isinstance(given, str):
        if given == "random":
            return rng.normal(size=size)
        if given in ("gamma", "beta"):
            return 1.0 * (space.is_beta == (given == "beta"))
        for known in (names, param_names(size)):
            if given in known:
                return np.eye(size)[known.index(given)]
        if (ranked := _HESSIAN.fullmatch(given)) and abs(rank := int(ranked[1])) <= size:
            return axes[rank - (rank > 0)]
    try:
        numbers = given.split(",") if isinstance(given, str) else flatten_params(given)
        vector = np.array(numbers, float)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if len(vector) != size or not np.isfinite(vector).all():
        where = f"at depth {size // 2}" if space.is_schedule else "here"
        order = " (the γ, then the β)" * space.is_schedule
        raise InputError(
            f"A direction {where} is gamma, beta, random, one angle from {names[0]} to "
            f"{names[-1]}, hessian1 to hessian{size}, or {size} numbers{order}. Got {given!r}."
        )
    return vector


def angle_names(layers: int) -> list[str]:
    """Return the names of the angles, in the order of a flattened schedule."""
    return [f"{kind}{layer}" for kind in ("gamma", "beta") for layer in range(1, layers + 1)]


def param_names(size: int) -> list[str]:
    return [f"param{number}" for number in range(1, size + 1)]
