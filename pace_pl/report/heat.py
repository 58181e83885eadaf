"""The margins as a heat map: a table whose cells are coloured by their share of the load."""

from typing import NamedTuple

import numpy as np

from pace_pl.islanding.margins import Margin
from pace_pl.report.style import DIVERGING, INK

_DEPTH = 0.42  # how far from the middle of the colour map a share of ±100% lies


class Cell(NamedTuple):
    value: float
    share: float | None
    fill: str
    ink: str


def margin_cells(margin: Margin) -> list[Cell]:
    """Imbalance and ΔP against the active load, and ΔQ against the reactive load."""
    pairs = (
        (margin.imbalance_mw, margin.load_mw),
        (margin.delta_p_mw, margin.load_mw),
        (margin.delta_q_mvar, margin.load_mvar),
    )
    return [_cell(value, abs(load)) for value, load in pairs]


def scale() -> list[str]:
    """The colours from a share of -100% to one of 100%."""
    return [_colours(share)[0] for share in np.linspace(-1, 1, 21)]


def _cell(value: float, load: float) -> Cell:
    share = value / load if load and np.isfinite(value) else None
    return Cell(value, share, *_colours(np.sign(value) if share is None else share))


def _colours(share: float) -> tuple[str, str]:
    from matplotlib import colormaps, colors

    fill = colormaps[DIVERGING](0.5 + _DEPTH * float(np.clip(share, -1, 1)))
    return colors.to_hex(fill), "#fff" if abs(share) > 0.72 else INK
