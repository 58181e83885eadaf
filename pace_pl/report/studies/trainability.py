"""Figures of trainability: gradients, their variance, the Hessian, the starts and the terms."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pace_pl.report.studies import charts
from pace_pl.report.studies.landscape import describe
from pace_pl.report.studies.tables import per_cell
from pace_pl.report.style import MUTED
from pace_pl.studies.manifest import Manifest

_CELL = ("case", "formulation", "layers")


def figures(data: xr.Dataset, manifest: Manifest) -> dict[str, Figure]:
    table = per_cell(data, _CELL)
    terms = describe(data["least_cost"].long_name.removesuffix(" at the optimum"), manifest)
    unit = "MW/angle" if manifest["arguments"]["scale"] == "mw" else "scale/rad"
    unit = "1/rad" if manifest["arguments"].get("is_given") else unit
    drawn = f"over {data.sizes['sample']:,} random angles"
    spread = f"Variance of a partial derivative of {terms}, {drawn}. Bars are 95% intervals."
    starts = f"Random starts that get 99% of the best gain in {terms}. Bars are 95% intervals."
    made = {
        "variance": (_variance(data, table, "qubit", unit), spread),
        "depth": (_variance(data, table, "depth", unit), spread),
        "gradients": (
            _distributions(data, unit),
            f"Partial derivatives of {terms}, {drawn}. Boxes hold 50%, and whiskers 98%.",
        ),
        "hessian": (
            _spectrum(data, "hessian", f"{unit}²"),
            f"Hessian at the best optimum found of {terms}.",
        ),
        "success": (_success(table), starts),
        "terms": (_terms(table), "The Pauli terms of H, without the identity."),
    }
    if "metric" in data and data["metric"].notnull().any():
        where = "at the best optimum found, or else at a random point"
        made["metric"] = (_spectrum(data, "metric", "1/angle²"), f"Fubini-Study metric {where}.")
    is_partial = table[["variance", "success_rate"]].isna().any(axis=None)
    gaps = " What was out of reach is left out." * bool(is_partial)
    fit = charts.key("fit: ln(variance) = a − b·x", ls="--", lw=1, color=MUTED)
    for figure, text in made.values():
        charts.heading(figure, text + gaps * (figure is not made["terms"][0]))
        extras = [fit] * (text is spread) + charts.status_keys(table)
        charts.legend(figure, charts.looks(table["formulation"]), *extras)
    return {name: figure for name, (figure, _) in made.items()}


def _variance(data: xr.Dataset, table: pd.DataFrame, across: str, unit: str) -> Figure:
    """Plot against qubits with a panel for each depth, or against depth with one for each case."""
    x, panel = ("qubits", "layers") if across == "qubit" else ("layers", "case")
    figure, axes = charts.panels(data.sizes[panel], size=(3.0, 3.0), sharex=True, sharey=True)
    for ax, (value, rows) in zip(axes, table.groupby(panel, sort=False), strict=True):
        styles = charts.looks(table["formulation"])
        for index, (name, style) in enumerate(styles.items()):
            aside = 0.04 * (index - (len(styles) - 1) / 2) * (across == "depth")
            own = rows[(rows["formulation"] == name) & (rows["variance"] > 0)]
            charts.marks(ax, own[x] + aside, own, "variance", style)
            fit = data.sel({"formulation": name, panel: value})
            rate, level = (float(fit[f"{across}_decay{part}"]) for part in ("", "_intercept"))
            sizes = np.linspace(own[x].min(), own[x].max())
            ax.plot(sizes + aside, np.exp(level - rate * sizes), "--", lw=1, color=style["color"])
        ax.set_title(f"Depth {value}" if across == "qubit" else charts.short(value))
        ax.set_xlabel("Qubits" if across == "qubit" else "Depth p")
        ax.tick_params(labelbottom=True)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, min_n_ticks=1))
        if rows["variance"].isna().all():
            charts.blank(ax, "out of reach")
    for ax in axes[::3]:
        ax.set_ylabel(f"Gradient variance ({unit})²")
    if (table["variance"] > 0).any():
        charts.logarithmic(axes[0])
    return figure


def _by_depth(data: xr.Dataset, label: str) -> tuple[Figure, list[Axes]]:
    """A panel for each grid. Returns each cell with its axes, its place along x and its style."""
    styles, depths = charts.looks(data["formulation"].values), data["layers"].values
    figure, axes = charts.panels(data.sizes["case"])
    step, cells = min(0.84 / len(styles), 0.22), []
    for ax, case in zip(axes, data["case"].values, strict=True):
        ax.set(title=charts.short(case), ylabel=label)
        for place, layers in enumerate(depths):
            for index, (name, style) in enumerate(styles.items()):
                cell = data.sel(case=case, formulation=name, layers=layers)
                cells.append((ax, cell, place + (index - (len(styles) - 1) / 2) * step, style))
        charts.categories(ax, depths, "Depth p")
    return figure, cells


def _distributions(data: xr.Dataset, unit: str) -> Figure:
    figure, cells = _by_depth(data, f"Partial derivative ({unit})")
    for ax, cell, place, style in cells:
        values = cell["gradient"].values
        if np.isfinite(values).any():
            least, low, middle, high, most = np.nanpercentile(values, [1, 25, 50, 75, 99])
            ax.vlines([place] * 2, [least, low], [most, high], style["color"], lw=[0.9, 5])
            ax.plot(place, middle, ms=3.5, mfc="white", mew=0.6, **style)
    return figure


def _spectrum(data: xr.Dataset, name: str, unit: str) -> Figure:
    figure, cells = _by_depth(data, f"Eigenvalue ({unit})")
    for ax, cell, place, style in cells:
        values = cell[name].values
        ax.plot(np.full(len(values), place), values, ls="", ms=3.5, **style)
    for ax, case in zip(figure.axes, data["case"].values, strict=True):
        values = data[name].sel(case=case)
        if values.isnull().all():
            charts.blank(ax, "not measured")
        elif values.min() > 1e-6 * values.max():
            charts.logarithmic(ax)
        else:
            charts.signed_logarithmic(ax)
    return figure


def _success(table: pd.DataFrame) -> Figure:
    cases = table.groupby("case", sort=False)
    figure, axes = charts.panels(len(cases))
    for ax, (case, rows) in zip(axes, cases, strict=True):
        charts.percentages(ax, rows, "success_rate", "Successful starts", x="layers")
        ax.set(title=charts.short(case), ylim=(-5, 105))
    return figure


def _terms(table: pd.DataFrame) -> Figure:
    figure, (count, weight) = charts.panels(2, size=(3.7, 2.6))
    once = table.drop_duplicates(["case", "formulation"]).assign(status="")
    charts.log_dots(count, once, "terms", "Pauli terms")
    charts.dots(weight, once, "mean_weight", "Mean weight (qubits per term)")
    return figure
