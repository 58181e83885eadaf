"""Schedules of angles: an array of shape (2, layers), with γ in row 0 and β in row 1."""

import numpy as np

from pace_pl.checking import checked
from pace_pl.errors import InputError

# Peak γ and β of the first ramp. β is negative because |+…+⟩ is the top state of ΣX.
PEAKS = np.array([0.9, -0.7])
# Other ramps stretch γ by this range of octaves, and β by this range of factors.
STRETCHES = np.array([[-1.5, 2.0], [0.6, 1.2]])


def _times(layers: int) -> np.ndarray:
    return (np.arange(layers) + 0.5) / layers


def ramp_shape(layers: int) -> np.ndarray:
    """Return a ramp whose peaks are 1."""
    return np.stack([_times(layers), 1 - _times(layers)])


def ramp_starts(
    layers: int, count: int = 1, seed: int | np.random.Generator | None = None
) -> list[np.ndarray]:
    """Make the starting angles that `solve` tries: linear ramps, where γ rises and |β| falls.

    Args:
        layers: The depth p.
        count: How many to make. The first is fixed, and the others have random heights.
        seed: Makes the heights repeatable.

    Returns:
        Arrays `[gammas, betas]`, for a cost that is divided by its `scale`.

    Example:
        >>> first, *others = pace.ramp_starts(layers=1, count=4, seed=1)
        >>> first.tolist(), len(others)
        ([[0.45], [-0.35]], 3)
    """
    layers, count = checked("layers", layers, int, least=1), checked("count", count, int, least=1)
    if not isinstance(seed, np.random.Generator | None):
        seed = checked("seed", seed, int)
    rng = np.random.default_rng(seed)
    (low, high), factors = STRETCHES
    # One draw from each slice of the range of γ, so that few starts still cover it.
    places = np.arange(count - 1) + rng.random(count - 1)
    octaves = low + (high - low) * places / max(count - 1, 1)
    heights = [(1.0, 1.0), *((2.0**octave, rng.uniform(*factors)) for octave in octaves)]
    return [(PEAKS * height)[:, None] * ramp_shape(layers) for height in heights]


def interpolate(angles: np.ndarray, layers: int) -> np.ndarray:
    """Return the same schedule at another depth, with γ rising from 0 and β ending at 0."""
    known, wanted = _times(angles.shape[1]), _times(layers)
    gammas = np.interp(wanted, np.r_[0, known], np.r_[0, angles[0]])
    betas = np.interp(wanted, np.r_[known, 1], np.r_[angles[1], 0])
    return np.stack([gammas, betas])


def as_schedule(angles: object) -> np.ndarray:
    """Check a user's `initial_angles`, and return them as an array."""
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
