"""Maps from the trainable parameters to each layer's γ and β."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pace_pl.checking import checked
from pace_pl.errors import InputError
from pace_pl.qaoa.pytree import Node
from pace_pl.qaoa.schedules import PEAKS, STRETCHES, ramp_shape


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

    def init(self, key: Any, layout: Layout) -> Any:
        """Starting params: any pytree of floats. `key` is a JAX key, or None for a fixed start."""
        raise NotImplementedError

    def __call__(self, params: Any, layout: Layout) -> tuple[Any, Any]:
        """γ and β, which must broadcast to (layers, terms) and (layers, sites)."""
        raise NotImplementedError


class SharedAngles(Parameters):
    """One γ and one β a layer: params are `[gammas, betas]`, of shape (2, layers). The default.

    Example:
        >>> pace.QAOA(qml.Z(0), layers=3, parameters=pace.SharedAngles()).init().shape
        (2, 3)
    """

    def init(self, key: Any, layout: Layout) -> Any:
        return _ramp(key, layout)

    def __call__(self, params: Any, layout: Layout) -> tuple[Any, Any]:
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

    def init(self, key: Any, layout: Layout) -> Any:
        gammas, betas = _ramp(key, layout)[:, :, None]
        return {"gammas": gammas * np.ones(layout.terms), "betas": betas * np.ones(layout.sites)}

    def __call__(self, params: Any, layout: Layout) -> tuple[Any, Any]:
        if not (isinstance(params, dict) and params.keys() == {"gammas", "betas"}):
            raise InputError('Multi-angle params are a dict of "gammas" and "betas". See init().')
        return (
            _shaped(params["gammas"], (layout.layers, layout.terms), "gammas must be"),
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

    def init(self, key: Any, layout: Layout) -> Any:
        return (np.linalg.pinv(self._waves(layout)) * _ramp(key, layout)[:, None]).sum(axis=-1)

    def __call__(self, params: Any, layout: Layout) -> tuple[Any, Any]:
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

    def init(self, key: Any, layout: Layout) -> Any:
        return _peaks(key)

    def __call__(self, params: Any, layout: Layout) -> tuple[Any, Any]:
        peaks = _shaped(params, (2,), "params must be the peaks of γ and β,")
        angles = peaks[:, None] * ramp_shape(layout.layers)
        return angles[0][:, None], angles[1][:, None]


def _peaks(key: Any) -> Any:
    if key is None:
        return jnp.asarray(PEAKS)
    octave, share = jax.random.uniform(key, (2,), float, STRETCHES[:, 0], STRETCHES[:, 1])
    return PEAKS * jnp.stack([2.0**octave, share])


def _ramp(key: Any, layout: Layout) -> Any:
    return _peaks(key)[:, None] * ramp_shape(layout.layers)


def _shaped(params: Any, shape: tuple[int, ...], must_be: str) -> Any:
    """The params in `shape`. They may come flattened."""
    array = params if hasattr(params, "shape") else jnp.asarray(params, dtype=float)
    if array.shape not in (shape, (int(np.prod(shape)),)):
        raise InputError(f"{must_be} of shape {shape}, but has shape {array.shape}.")
    return array.reshape(shape)
