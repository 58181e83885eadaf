"""Maps from the trainable parameters to each layer's γ and β."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from pace_pl.checking import checked
from pace_pl.errors import InputError
from pace_pl.qaoa.pytree import Node, PyTree
from pace_pl.qaoa.schedules import PEAKS, STRETCHES, ramp_shape
from pace_pl.tracing import Array

Params: TypeAlias = PyTree  # what is trained: any pytree of float arrays


class Layout(NamedTuple):
    """The size of an ansatz: its depth, the Pauli terms of its cost and the sites of its mixer."""

    layers: int
    terms: int
    sites: int


class Parameters(Node):
    """The base of every parameterisation. A subclass gives `init` and `__call__`.

    Example:
        >>> class OneLayerRepeated(pace.Parameters):
        ...     def init(self, key, layout):
        ...         return jnp.array([0.4, -0.3])
        ...     def __call__(self, params, layout):
        ...         return params[0], params[1]
        >>> ansatz = pace.QAOA(qml.Z(0) @ qml.Z(1), 5, parameters=OneLayerRepeated())
        >>> ansatz.init().shape
        (2,)
    """

    def init(self, key: jax.Array | None, layout: Layout) -> Params:
        """Return starting params, as any pytree of floats. With no key, the start is fixed."""
        raise NotImplementedError

    def __call__(self, params: Params, layout: Layout) -> tuple[Array, Array]:
        """Return γ and β, which must broadcast to (layers, terms) and (layers, sites)."""
        raise NotImplementedError


class SharedAngles(Parameters):
    """One γ and one β a layer: params are `[gammas, betas]`, of shape (2, layers). The default.

    Example:
        >>> pace.QAOA(qml.Z(0), layers=3, parameters=pace.SharedAngles()).init().shape
        (2, 3)
    """

    def init(self, key: jax.Array | None, layout: Layout) -> Params:
        return _ramp(key, layout)

    def __call__(self, params: Params, layout: Layout) -> tuple[Array, Array]:
        angles = _shaped(params, (2, layout.layers), "angles must be [gammas, betas],")
        return angles[0][:, None], angles[1][:, None]


class MultiAngle(Parameters):
    """An angle for every term and every site: params are `{"gammas": …, "betas": …}`.

    Their shapes are (layers, terms) and (layers, sites). With an angle for each qubit the ansatz
    can do a classical descent by itself, so compare it with its couplings off.

    Example:
        >>> ansatz = pace.QAOA(qml.Z(0) + qml.Z(0) @ qml.Z(1), 3, parameters=pace.MultiAngle())
        >>> ansatz.init()["gammas"].shape
        (3, 2)
    """

    def init(self, key: jax.Array | None, layout: Layout) -> Params:
        gammas, betas = _ramp(key, layout)[:, :, None]
        return {"gammas": gammas * np.ones(layout.terms), "betas": betas * np.ones(layout.sites)}

    def __call__(self, params: Params, layout: Layout) -> tuple[Array, Array]:
        if not (isinstance(params, dict) and params.keys() == {"gammas", "betas"}):
            raise InputError('Multi-angle params are a dict of "gammas" and "betas". See init().')
        # A traced weight hides which terms cancel, so the ansatz checks a smaller count itself.
        given = np.shape(params["gammas"])
        terms = given[1] if len(given) == 2 and 0 < given[1] < layout.terms else layout.terms
        return (
            _shaped(params["gammas"], (layout.layers, terms), "gammas must be"),
            _shaped(params["betas"], (layout.layers, layout.sites), "betas must be"),
        )


class FourierAngles(Parameters):
    """Smooth schedules from a few amplitudes: params are `[u, v]`, of shape (2, frequencies).

    `γ_l = Σ_k u_k·sin((k - ½)(l - ½)π/p)`, and β likewise with v and the cosine.

    Args:
        frequencies: How many amplitudes u and v each have.

    Example:
        >>> pace.QAOA(qml.Z(0), layers=20, parameters=pace.FourierAngles(3)).init().shape
        (2, 3)
    """

    def __init__(self, frequencies: int = 2) -> None:
        self.frequencies = checked("frequencies", frequencies, int, least=1)

    def init(self, key: jax.Array | None, layout: Layout) -> Params:
        return (np.linalg.pinv(self._waves(layout)) * _ramp(key, layout)[:, None]).sum(axis=-1)

    def __call__(self, params: Params, layout: Layout) -> tuple[Array, Array]:
        amplitudes = _shaped(params, (2, self.frequencies), "params must be [u, v],")
        angles = (amplitudes[:, None] * self._waves(layout)).sum(axis=-1)
        return angles[0][:, None], angles[1][:, None]

    def _waves(self, layout: Layout) -> np.ndarray:
        phases = np.pi * np.outer(ramp_shape(layout.layers)[0], np.arange(self.frequencies) + 0.5)
        return np.stack([np.sin(phases), np.cos(phases)])


class LinearRamp(Parameters):
    """γ rises and |β| falls linearly: params are their two peaks, at any depth.

    `γ_l = params[0]·t` and `β_l = params[1]·(1 - t)`, with `t = (l - ½)/p`.

    Example:
        >>> pace.QAOA(qml.Z(0), layers=50, parameters=pace.LinearRamp()).init().tolist()
        [0.9, -0.7]
    """

    def init(self, key: jax.Array | None, layout: Layout) -> Params:
        return _peaks(key)

    def __call__(self, params: Params, layout: Layout) -> tuple[Array, Array]:
        peaks = _shaped(params, (2,), "params must be the peaks of γ and β,")
        angles = peaks[:, None] * ramp_shape(layout.layers)
        return angles[0][:, None], angles[1][:, None]


BUILT_IN_PARAMETERS = (SharedAngles, MultiAngle, FourierAngles, LinearRamp)


def _peaks(key: jax.Array | None) -> Array:
    if key is None:
        return jnp.asarray(PEAKS)
    octave, share = jax.random.uniform(key, (2,), float, STRETCHES[:, 0], STRETCHES[:, 1])
    return PEAKS * jnp.stack([2.0**octave, share])


def _ramp(key: jax.Array | None, layout: Layout) -> Array:
    return _peaks(key)[:, None] * ramp_shape(layout.layers)


def _shaped(params: Params, shape: tuple[int, ...], must_be: str) -> Array:
    """Return the params in `shape`. They may come flattened."""
    array = params if hasattr(params, "shape") else jnp.asarray(params, dtype=float)
    if array.shape not in (shape, (int(np.prod(shape)),)):
        raise InputError(f"{must_be} of shape {shape}, but has shape {array.shape}.")
    return array.reshape(shape)
