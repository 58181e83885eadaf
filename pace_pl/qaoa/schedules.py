"""Schedules of angles: an array of shape (2, layers), with γ in row 0 and β in row 1."""

from typing import Any

import numpy as np

from pace_pl.errors import InputError

# Peak γ and β of the first ramp. β is negative because |+…+⟩ is the top state of ΣX.
PEAKS = np.array([0.9, -0.7])
# Other ramps stretch γ by this range of octaves, and β by this range of factors.
STRETCHES = np.array([[-1.5, 2.0], [0.6, 1.2]])


def _times(layers: int) -> np.ndarray:
    return (np.arange(layers) + 0.5) / layers


def ramp_shape(layers: int) -> np.ndarray:
    """A ramp whose peaks are 1."""
    return np.stack([_times(layers), 1 - _times(layers)])


def ramps(layers: int, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Linear ramps, γ rising and |β| falling: one fixed, then others of random height."""
    (low, high), factors = STRETCHES
    # One draw from each slice of the range of γ, so that few starts still cover it.
    places = np.arange(count - 1) + rng.random(count - 1)
    octaves = low + (high - low) * places / max(count - 1, 1)
    heights = [(1.0, 1.0), *((2.0**octave, rng.uniform(*factors)) for octave in octaves)]
    return [(PEAKS * height)[:, None] * ramp_shape(layers) for height in heights]


def interpolate(angles: np.ndarray, layers: int) -> np.ndarray:
    """The same schedule at another depth, with γ rising from 0 and β ending at 0."""
    known, wanted = _times(angles.shape[1]), _times(layers)
    gammas = np.interp(wanted, np.r_[0, known], np.r_[0, angles[0]])
    betas = np.interp(wanted, np.r_[known, 1], np.r_[angles[1], 0])
    return np.stack([gammas, betas])


def as_schedule(angles: Any) -> np.ndarray:
    """A user's angles, checked."""
    expected = "initial_angles must be finite numbers of shape (2, layers): [gammas, betas]"
    try:
        schedule = np.array(angles, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{expected}, but is {angles!r}.") from error
    if schedule.ndim != 2 or len(schedule) != 2 or not schedule.size:
        raise InputError(f"{expected}, but has shape {schedule.shape}.")
    if not np.isfinite(schedule).all():
        raise InputError(f"{expected}, but holds NaN or infinity.")
    return schedule
