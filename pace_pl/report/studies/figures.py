"""The figures of any study."""

from matplotlib.figure import Figure

from pace_pl.report.studies import comparisons, landscape, tradeoff, trainability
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
        result: What a function of `pace_pl.studies` returned.

    Returns:
        The Matplotlib figures, by name.

    Example:
        >>> figures = pace.plot_study(pace.studies.resources(["case9", "case14"]))
        >>> list(figures)
        ['qubits']
    """
    manifest = read_manifest(result)
    with styled():
        return _FIGURES[manifest["study"]](result, manifest)
