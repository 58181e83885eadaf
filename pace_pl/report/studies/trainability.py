"""Figures of trainability: gradients, their variance, the Hessian, the starts and the terms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pace_pl.report.studies import charts
from pace_pl.report.studies.landscape import describe
from pace_pl.report.studies.tables import cells_with_family
from pace_pl.report.style import MUTED
from pace_pl.studies import statistics
from pace_pl.studies.manifest import Manifest
from pace_pl.studies.names import EXACT, GIVEN, NO_CIRCUIT, OUT_OF_REACH

_FEWEST_SIZES = 3  # a line through two would always fit


def figures(data: xr.Dataset, manifest: Manifest) -> dict[str, Figure]:
    table, arguments = _with_series(cells_with_family(data)), manifest["arguments"]
    terms = describe(data["least_cost"].long_name.removesuffix(" at the optimum"), manifest)
    unit = "MW/angle" if arguments["scale"] == "mw" else "scale/rad"
    unit = "cost/param" if arguments.get("is_given") else unit
    spread = (
        f"Variance of a partial derivative of {terms}, over {arguments['samples']:,} random "
        "angles. Bars are 95% intervals."
    )
    starts = f"Random starts that get 99% of the best gain in {terms}. Bars are 95% intervals."
    made = {
        "variance": _variance(table, "qubits", unit, spread),
        "depth": _variance(table, "layers", unit, spread),
        "gradients": (
            _distributions(data, table, unit),
            f"Partial derivatives of {terms}, over {data.sizes['sample']:,} random angles. "
            "Boxes hold 50%, and whiskers 98%.",
        ),
        "hessian": (
            _spectrum(data, table, "hessian", f"{unit}²"),
            f"Hessian at the best optimum found of {terms}.",
        ),
        "success": (_success(table), starts),
        "terms": (_terms(table), "The Pauli terms of H, without the identity."),
    }
    if "metric" in data and data["metric"].notnull().any():
        text = "Fubini-Study metric at the best optimum found, or else at a random point."
        made["metric"] = (_spectrum(data, table, "metric", "1/angle²"), text)
    is_partial = (table["status"] == OUT_OF_REACH) | table["note"].str.contains("are left out")
    gaps = " What was out of reach is left out." * bool(is_partial.any())
    for name, (figure, text) in made.items():
        charts.heading(figure, text + gaps * (name != "terms"))
        fits = [charts.key("fit: ln(variance) = a − b·x", ls="--", lw=1, color=MUTED)]
        has_fit = name in ("variance", "depth") and any(ax.lines for ax in figure.axes)
        charts.legend(
            figure, charts.looks(table["series"]), *fits * has_fit, *charts.status_keys(table)
        )
    return {name: figure for name, (figure, _) in made.items()}


def _with_series(table: pd.DataFrame) -> pd.DataFrame:
    """Add the name of each cell's colour: its formulation, its family, or both."""
    # Beside grids, another case has an empty cell in each formulation, and a grid in "given".
    is_empty = (table["status"] == NO_CIRCUIT) & table["qubits"].isna()
    table = table if is_empty.all() else table[~is_empty]
    is_grid = table["formulation"] != GIVEN
    names = table["formulation"]
    if table["family"][is_grid].nunique() > 1:
        names = names + ", " + table["family"]
    return table.assign(series=names.where(is_grid, table["family"]))


def _variance(table: pd.DataFrame, x: str, unit: str, text: str) -> tuple[Figure, str]:
    """Plot against qubits with a panel for each depth, or against depth with one for each case.

    Each line is fitted to the points that are shown, which may be a selection.
    """
    panels, styles = (
        table.groupby("layers" if x == "qubits" else "case", sort=False),
        charts.looks(table["series"]),
    )
    figure, axes = charts.panels(len(panels), size=(3.0, 3.0), sharex=True, sharey=True)
    has_two_sizes = False
    for ax, (value, rows) in zip(axes, panels, strict=True):
        for offset, own, style in _side_by_side(rows[rows["variance"] > 0], styles):
            aside = 0.04 * offset * (x == "layers")
            charts.marks(ax, own[x] + aside, own, "variance", style)
            sizes, variances = own[x].to_numpy(float), own["variance"].to_numpy()
            used = statistics.comparable(sizes, variances, (own["status"] == EXACT).to_numpy())
            distinct = np.unique(sizes[used])
            has_two_sizes |= len(distinct) == 2
            if len(distinct) >= _FEWEST_SIZES:
                rate, level = statistics.decay(sizes[used], variances[used])
                fitted = np.exp(level - rate.value * distinct)
                ax.plot(distinct + aside, fitted, "--", lw=1, color=style["color"])
        ax.set_title(f"Depth {value}" if x == "qubits" else charts.short(value))
        ax.set_xlabel("Qubits" if x == "qubits" else "Depth p")
        ax.tick_params(labelbottom=True)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, min_n_ticks=1))
        if rows["variance"].isna().all():
            charts.blank(ax, rows["status"].iloc[0])
        elif rows[x].isna().all():
            charts.blank(ax, "a function has no qubits")
        elif not (rows["variance"] > 0).any():
            charts.blank(ax, "flat")
    for ax in axes[::3]:
        ax.set_ylabel(f"Gradient variance ({unit})²")
    if ((table["variance"] > 0) & table[x].notna()).any():
        charts.logarithmic(axes[0])
    return figure, text + " No fit is drawn through only two sizes." * has_two_sizes


def _side_by_side(
    rows: pd.DataFrame, styles: dict[str, charts.Style]
) -> Iterator[tuple[float, pd.DataFrame, charts.Style]]:
    """Yield the offset from the centre, the rows and the style of each series in these rows."""
    series = rows.groupby("series", sort=False)
    for index, (name, own) in enumerate(series):
        yield index - (len(series) - 1) / 2, own, styles[name]


def _by_depth(
    data: xr.Dataset, table: pd.DataFrame, label: str
) -> tuple[Figure, list[tuple[Axes, xr.Dataset, float, charts.Style]]]:
    """Make a panel for each case. Return each cell with its axes, its x and its style."""
    styles, depths = charts.looks(table["series"]), data["layers"].values.tolist()
    cases, cells = table.groupby("case", sort=False), []
    figure, axes = charts.panels(len(cases))
    for ax, (case, rows) in zip(axes, cases, strict=True):
        ax.set(title=charts.short(case), ylabel=label)
        step = min(0.84 / rows["series"].nunique(), 0.22)
        for offset, own, style in _side_by_side(rows, styles):
            for name, layers in zip(own["formulation"], own["layers"], strict=True):
                cell = data.sel(case=case, formulation=name, layers=layers)
                cells.append((ax, cell, depths.index(layers) + offset * step, style))
        charts.categories(ax, depths, "Depth p")
    return figure, cells


def _distributions(data: xr.Dataset, table: pd.DataFrame, unit: str) -> Figure:
    figure, cells = _by_depth(data, table, f"Partial derivative ({unit})")
    for ax, cell, place, style in cells:
        values = cell["gradient"].values
        if np.isfinite(values).any():
            least, low, middle, high, most = np.nanpercentile(values, [1, 25, 50, 75, 99])
            ax.vlines([place] * 2, [least, low], [most, high], style["color"], lw=[0.9, 5])
            ax.plot(place, middle, ms=3.5, mfc="white", mew=0.6, **style)
    return figure


def _spectrum(data: xr.Dataset, table: pd.DataFrame, name: str, unit: str) -> Figure:
    figure, cells = _by_depth(data, table, f"Eigenvalue ({unit})")
    for ax, cell, place, style in cells:
        values = cell[name].values
        ax.plot(np.full(len(values), place), values, ls="", ms=3.5, **style)
    for ax, case in zip(figure.axes, table["case"].unique(), strict=True):
        values = data[name].sel(case=case)
        if values.isnull().all():
            charts.blank(ax, "not measured")
        elif values.min() > 1e-6 * values.max():
            charts.logarithmic(ax)
        else:
            charts.signed_logarithmic(ax)
    return figure


def _success(table: pd.DataFrame) -> Figure:
    cases, styles = table.groupby("case", sort=False), charts.looks(table["series"])
    figure, axes = charts.panels(len(cases))
    for ax, (case, rows) in zip(axes, cases, strict=True):
        charts.percentages(
            ax, rows, "success_rate", "Successful starts", x="layers", by="series", styles=styles
        )
        ax.set(title=charts.short(case), ylim=(-5, 105))
    return figure


def _terms(table: pd.DataFrame) -> Figure:
    figure, (count, weight) = charts.panels(2, size=(3.7, 2.6))
    once = table.drop_duplicates(["case", "formulation"]).assign(status="")
    charts.log_dots(count, once, "terms", "Pauli terms", by="series")
    charts.dots(weight, once, "mean_weight", "Mean weight (qubits per term)", by="series")
    return figure
