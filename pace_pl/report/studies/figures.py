"""The figures of any study."""

import warnings

import pandas as pd
from matplotlib.figure import Figure

from pace_pl.errors import InputError, PaceWarning
from pace_pl.report.studies import comparisons, landscape, tradeoff, trainability
from pace_pl.report.studies.selection import restored
from pace_pl.report.style import styled
from pace_pl.studies.manifest import StudyResult, read_manifest

_FIGURES = {
    "ablation": comparisons.ablation,
    "landscape": landscape.figures,
    "noise": comparisons.noise,
    "resources": comparisons.resources,
    "sensitivity": comparisons.sensitivity,
    "sweep": comparisons.sweep,
    "tradeoff": tradeoff.figures,
    "trainability": trainability.figures,
}


def plot_study(result: StudyResult) -> dict[str, Figure]:
    """Draw a study, to show or restyle its figures.

    Args:
        result: What a function of `pace_pl.studies` returned, or a part of that: any `.sel`,
            `.isel` or `.squeeze` of a Dataset, or some rows of a table.

    Returns:
        The Matplotlib figures, by name.

    Example:
        >>> figures = pace.plot_study(pace.studies.resources(["case9", "case14"]))
        >>> list(figures)
        ['qubits']
    """
    figures = draw(result)
    if not figures:
        message = "No row here has a result, so there is nothing to draw. See the notes."
        warnings.warn(message, PaceWarning, stacklevel=2)
    return figures


def draw(result: StudyResult) -> dict[str, Figure]:
    """Return the figures of a result or of a part of it. There may be none."""
    manifest, result = read_manifest(result), restored(result)
    try:
        with styled():
            return _FIGURES[manifest["study"]](result, manifest)
    except KeyError as error:
        if not isinstance(result, pd.DataFrame):
            raise
        raise InputError(
            f"The figures need a column that this table lacks: {error}. Select rows, and keep "
            "every column."
        ) from error
