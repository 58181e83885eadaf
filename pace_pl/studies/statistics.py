"""Estimates with their 95% confidence intervals."""

from typing import NamedTuple

import numpy as np
from scipy import stats

_LEVEL = 0.95
_RESAMPLES = 2000


class ConfidenceInterval(NamedTuple):
    value: float
    low: float
    high: float


UNKNOWN = ConfidenceInterval(np.nan, np.nan, np.nan)


def mean_variance(samples: np.ndarray, rng: np.random.Generator) -> ConfidenceInterval:
    """Return the unbiased variance of each column, averaged over the columns.

    It is the mean of the rows' squared deviations, whose interval is the bias-corrected and
    accelerated bootstrap. Gradients have heavy tails, on which a χ² interval is far too narrow.
    """
    count = len(samples)
    squares = ((samples - samples.mean(axis=0)) ** 2).mean(axis=1) * count / (count - 1)
    value = float(squares.mean())
    if np.ptp(squares) <= 1e-12 * value:
        return ConfidenceInterval(value, np.nan, np.nan)
    resampled = stats.bootstrap(
        (squares,), np.mean, n_resamples=_RESAMPLES, batch=200, confidence_level=_LEVEL, rng=rng
    )
    return ConfidenceInterval(value, *map(float, resampled.confidence_interval))


def proportion(successes: int, trials: int) -> ConfidenceInterval:
    """Return a share, with Wilson's interval."""
    interval = stats.binomtest(successes, trials).proportion_ci(_LEVEL, "wilson")
    return ConfidenceInterval(successes / trials, *map(float, interval))


def comparable(sizes: np.ndarray, variances: np.ndarray, is_exact: np.ndarray) -> np.ndarray:
    """Return which cells to fit together: only exact ones if any are, as shots add variance."""
    usable = np.isfinite(sizes) & (variances > 0)
    return usable & is_exact if (usable & is_exact).any() else usable


def decay(sizes: np.ndarray, variances: np.ndarray) -> tuple[ConfidenceInterval, float]:
    """Return b and a of the least-squares fit `ln variance = a - b·size`.

    It takes two sizes to fit, and three points to give Student's interval.
    """
    usable = np.isfinite(sizes) & (variances > 0)
    sizes, logs = sizes[usable], np.log(variances[usable])
    if len(np.unique(sizes)) < 2:
        return UNKNOWN, np.nan
    line = stats.linregress(sizes, logs)
    half = stats.t.ppf((1 + _LEVEL) / 2, len(sizes) - 2) * line.stderr
    return ConfidenceInterval(-line.slope, -line.slope - half, -line.slope + half), float(
        line.intercept
    )
