"""The figure of the trade-off study."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pace_pl.report.studies import charts
from pace_pl.report.style import MUTED, PALETTE
from pace_pl.studies.manifest import Manifest

_VERDICTS = {
    "passes": {"color": PALETTE[0], "marker": "o"},
    "fails": {"color": PALETTE[5], "marker": "X"},
    "": {"color": MUTED, "marker": "s"},
}
_NAMES = {"passes": "passes the AC check", "fails": "fails the AC check", "": "not checked"}
_AXES = {"exchange": "Largest exchange of an island", "reserve": "Least reserve of an island"}
_NO_SPLIT = {"color": MUTED, "alpha": 0.15, "lw": 0}


def figures(table: pd.DataFrame, manifest: Manifest) -> dict[str, Figure]:
    against, made = manifest["arguments"]["against"], {}
    for number, (case, rows) in enumerate(table.groupby("case", sort=False), 1):
        figure, (cut, lost) = charts.panels(
            2, columns=1, size=(6.2, 2.0), sharex=True, height_ratios=(3, 2)
        )
        keys = _front(cut, lost, rows, against)
        cut.set_ylabel("Cut (MW)")
        lost.set(ylabel="Load lost (MW)", xlabel=f"{_AXES[against]} (MW)")
        passing = " that was found to pass" * manifest["settings"]["require_passing"]
        charts.heading(
            figure,
            f"{charts.short(case, 48)}: the least cut{passing} under each limit on {against}, "
            "and the load that its islands lose.",
        )
        if keys:
            charts.legend(figure, {}, *keys)
        made[charts.slug(number, case)] = figure
    return made


def _front(cut: Axes, lost: Axes, rows: pd.DataFrame, against: str) -> list[Artist]:
    """Draw one case, and return the entries of its legend."""
    x, rising = f"{against}_mw", against == "exchange"
    splits = rows[np.isfinite(rows[x])].sort_values(x, ascending=rising)  # the tightest first
    if splits.empty:
        for ax in (cut, lost):
            charts.blank(ax, "unlimited reserve" if rows[x].notna().any() else "no split")
        return []
    cut.step(splits[x], splits["cut_mw"].cummin(), where="post", color=MUTED, lw=1)
    keys: list[Artist] = []
    for verdict, own in splits.groupby("verdict"):
        style = _VERDICTS[verdict]
        faces = np.where(own["status"] == "optimal", style["color"], "white")
        for ax, y in ((cut, "cut_mw"), (lost, "lost_mw")):
            look = {"marker": style["marker"], "edgecolors": style["color"], "lw": 0.9}
            ax.scatter(own[x], own[y], s=36, c=faces, zorder=3, **look)
        keys.insert(0, charts.key(_NAMES[verdict], **style))
    if (splits["status"] != "optimal").any():
        keys.append(charts.key("hollow: not the proven least cut", marker="o", mfc="white"))
    if splits["lost_mw"].isna().all():
        charts.blank(lost, "not checked")
    else:
        top = max(splits["lost_mw"].max(), 1)
        lost.set_ylim(-0.1 * top, 1.15 * top)
    barred = rows["limit_mw"][rows["status"] == "infeasible"].dropna()
    if len(barred):
        edge, (low, high) = barred.max() if rising else barred.min(), cut.get_xlim()
        pad = 0.08 * (high - low)
        low, high = (min(low, edge - pad), high) if rising else (low, max(high, edge + pad))
        for ax in (cut, lost):
            ax.axvspan(edge, low if rising else high, **_NO_SPLIT)
        cut.set_xlim(low, high)
        keys.append(Patch(label="no split exists", **_NO_SPLIT))
    return keys
