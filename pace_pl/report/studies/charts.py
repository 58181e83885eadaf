"""The parts that the studies' figures share. Call them inside `styled()`."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from pace_pl.report.style import INK, MUTED, PALETTE, new_figure
from pace_pl.settings import FORMULATIONS
from pace_pl.studies.names import APPROXIMATE, GIVEN
from pace_pl.text import printable

Style = dict[str, str]  # the colour and the marker of a series

CONTROL = "random bits"
_MARKERS = "osD^vP<X"
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PANEL = (3.0, 2.5)  # inches
_MAX_INCHES = 60


def short(text: object, width: int = 26) -> str:
    """Return a user's name, cut in the middle to fit a label."""
    name = printable(text)
    return name if len(name) <= width else f"{name[: width // 2 - 1]}…{name[-width // 2 :]}"


def span(values: pd.Series) -> str:
    """Return the range of the values, such as "2" or "2 to 5"."""
    ends = values.dropna().agg(["min", "max"]).fillna(0)
    return " to ".join(dict.fromkeys(f"{end:.3g}" for end in ends))


def slug(number: int, *names: object) -> str:
    """Return part of a file's name. The number keeps apart names that shorten to the same."""
    words = (re.sub(r"[^A-Za-z0-9-]+", "_", str(name)).strip("_")[:40] for name in names)
    return "_".join([str(number), *filter(None, words)])


def looks(series: Iterable[str]) -> dict[str, Style]:
    """Return a colour and a marker for each series. A formulation always has the same."""
    names = list(dict.fromkeys(series))
    order: Sequence[str] = FORMULATIONS[::-1] if set(names) <= set(FORMULATIONS) else names
    places = {name: order.index(name) for name in names}
    return {
        name: {
            "color": PALETTE[place % len(PALETTE)],
            "marker": _MARKERS[(place + place // len(PALETTE)) % len(_MARKERS)],
        }
        for name, place in places.items()
    }


def panels(
    count: int, *, columns: int = 3, size: tuple[float, float] = _PANEL, **sharing: object
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` axes, in rows of `columns`."""
    columns = min(columns, count)
    lines = math.ceil(count / columns)
    width, height = max(size[0] * columns, 5.2), size[1] * lines + 0.9
    figure = new_figure(min(width, _MAX_INCHES), min(height, _MAX_INCHES))
    axes = list(figure.subplots(lines, columns, squeeze=False, **sharing).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def heading(figure: Figure, text: str) -> None:
    """Write above the panels what they show, and under what conditions."""
    lines = textwrap.wrap(text, int(figure.get_figwidth() * 14.5))
    figure.suptitle("\n".join(lines), x=0.008, ha="left", fontsize=9)


def legend(figure: Figure, styles: dict[str, Style], *extras: Artist) -> None:
    """Add one legend below all the panels."""
    handles = [Line2D([], [], ls="", label=short(name, 48), **styles[name]) for name in styles]
    handles += extras
    if not handles:
        return
    widest = max(len(handle.get_label()) for handle in handles)
    fitting = max(int(figure.get_figwidth() / (0.55 + 0.068 * widest)), 1)
    columns = math.ceil(len(handles) / math.ceil(len(handles) / fitting))
    labels = [handle.get_label() for handle in handles]
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.0)


def key(label: str, **style: object) -> Line2D:
    """Return a further entry for a legend."""
    return Line2D([], [], label=label, **{"ls": "", "color": INK} | style)


def control_key() -> Line2D:
    return key(f"{CONTROL}, same repair", marker="_", ms=9, mew=1.2)


def status_keys(table: pd.DataFrame) -> list[Artist]:
    is_approximate = (table["status"] == APPROXIMATE).any()
    return [key("hollow: approximate", marker="o", mfc="white")] if is_approximate else []


def logarithmic(ax: Axes, which: str = "y") -> None:
    """Make an axis logarithmic, after plotting. Powers are in Unicode, as mathtext is off."""
    axis = getattr(ax, f"{which}axis")
    getattr(ax, f"set_{which}scale")("log")
    low, high = getattr(ax, f"get_{which}lim")()
    decades = math.log10(high / low)
    steps = (1,) if decades > 2.6 else (1, 2, 5) if decades > 0.8 else None
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if steps else ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
    )
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _number(value)))
    axis.set_minor_formatter(ticker.NullFormatter())


def _number(value: float) -> str:
    if not value or 1e-3 <= abs(value) < 1e6:
        return f"{value:,g}".replace("-", "−")
    digits, power = f"{value:.1e}".split("e")
    factor = {"1.0": "", "-1.0": "−"}.get(digits, f"{float(digits):g}×")
    return f"{factor}10{str(int(power)).translate(_RAISED)}"


def signed_logarithmic(ax: Axes) -> None:
    """Make y logarithmic for values of either sign, and linear within ±1."""
    ax.set_yscale("symlog", linthresh=1)
    ax.yaxis.get_major_locator().set_params(numticks=7)
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _number(value)))


def categories(ax: Axes, names: Sequence[object], label: str) -> None:
    """Name the places 0, 1, … along x."""
    texts = [short(name, 20) for name in names]
    is_crowded = len(texts) * max(map(len, texts)) > 30
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    ax.set_xticks(range(len(texts)), texts, **slant)
    ax.set(xlim=(-0.55, len(texts) - 0.45), xlabel=label)
    ax.tick_params(axis="x", length=0)
    ax.grid(False, axis="x")
    for place in range(1, len(texts), 2):
        ax.axvspan(place - 0.5, place + 0.5, color=MUTED, alpha=0.07, lw=0)


def marks(ax: Axes, x: ArrayLike, rows: pd.DataFrame, y: str, style: Style) -> None:
    """Mark each row, hollow if it is approximate, with a bar from `y_low` to `y_high`."""
    if f"{y}_low" in rows:
        ax.vlines(x, rows[f"{y}_low"], rows[f"{y}_high"], color=style["color"], lw=1)
    faces = np.where(rows["status"] == APPROXIMATE, "white", style["color"])
    outline = {"marker": style["marker"], "edgecolors": style["color"], "lw": 0.9}
    ax.scatter(x, rows[y], s=17, c=faces, zorder=3, **outline)


def dots(
    ax: Axes,
    table: pd.DataFrame,
    y: str,
    label: str,
    *,
    x: str = "case",
    by: str = "formulation",
    styles: dict[str, Style] | None = None,
) -> None:
    """Plot `y` over the categories in `x`, with the series in `by` side by side.

    The column `control_y`, where there is one, is drawn as dashes. Give `styles` to keep the
    colours of a larger table.
    """
    names, known = list(dict.fromkeys(table[x])), styles or looks(table[by])
    styles = {series: known[series] for series in table[by].unique()}
    step = min(0.84 / len(styles), 0.22)
    for index, (series, style) in enumerate(styles.items()):
        rows = table[table[by] == series]
        places = np.array([*map(names.index, rows[x])]) + (index - (len(styles) - 1) / 2) * step
        marks(ax, places, rows, y, style)
        if f"control_{y}" in rows:
            ax.hlines(rows[f"control_{y}"], places - step / 2, places + step / 2, INK, lw=1.2)
    has_only_grids = GIVEN not in set(table.get("formulation", ()))
    axis_labels = {"case": "Grid" if has_only_grids else "Case", "layers": "Depth p"}
    categories(ax, names, axis_labels.get(x, x))
    ax.set_ylabel(textwrap.fill(label, 20))  # slanted case names leave a short panel
    if table[y].isna().all():
        blank(ax, "not measured")


def log_dots(ax: Axes, table: pd.DataFrame, y: str, label: str, **placing: Any) -> None:
    dots(ax, table, y, label, **placing)
    if (table[y] > 0).any():
        logarithmic(ax)


def percentages(ax: Axes, table: pd.DataFrame, y: str, label: str, **placing: Any) -> None:
    """Plot a share with `dots`, on an axis that starts at 0%."""
    shares = [name for name in (y, f"{y}_low", f"{y}_high", f"control_{y}") if name in table]
    scaled = table.assign(**{name: 100 * table[name].clip(lower=0) for name in shares})
    dots(ax, scaled, y, f"{label} (%)", **placing)
    top = max(np.nan_to_num(scaled[shares].max().max()), 0.5)
    ax.set_ylim(-0.05 * top, 1.07 * top)


def blank(ax: Axes, reason: str) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.5, reason, ha="center", va="center", color=MUTED, transform=ax.transAxes)
    ax.grid(False)
