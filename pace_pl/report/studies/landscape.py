"""Figures of a landscape: the gallery, each grid on its own scales, and the slopes."""

from typing import Any

import xarray as xr
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pace_pl.report.studies import charts
from pace_pl.report.studies.tables import per_cell
from pace_pl.report.style import INK, PALETTE
from pace_pl.studies.manifest import Manifest
from pace_pl.studies.names import EXACT

_OUTLINE = [patheffects.withStroke(linewidth=2.6, foreground=INK)]
_PATH = {"color": "white", "lw": 1.1, "ls": "-", "path_effects": _OUTLINE}
_START = {"marker": "o", "ms": 4, "mfc": "white", "mec": INK, "ls": ""}
_END = {"marker": "*", "ms": 9, "mfc": PALETTE[1], "mec": INK, "mew": 0.7, "ls": ""}
_ANGLES = {"gamma": "γ", "beta": "β"}


def figures(data: xr.Dataset, manifest: Manifest) -> dict[str, Figure]:
    terms = describe(data["cost"].long_name, manifest)
    is_schedule, size = data["angle"].values[0] == "gamma1", data.sizes["angle"]
    terms += f"; depth {size // 2}" if is_schedule else f"; up to {size} params"
    if "x" in data.dims:
        terms += "; a slice through the trained angles"
    labels = _axis_labels(data, manifest["arguments"])
    made = {"gallery": _gallery(data, labels, terms), "slopes": _slopes(data, terms)}
    for number, case in enumerate(data["case"].values, 1):
        made[charts.slug(number, case)] = _one_case(data.sel(case=case), labels, terms)
    return made


def describe(cost: str, manifest: Manifest) -> str:
    """Name the cost, the scale of H and the device."""
    in_mw = manifest["arguments"]["scale"] == "mw"
    scale = "H in MW" if in_mw else "H normalised by its RMS local field (the scale)"
    if manifest["arguments"].get("is_given"):
        return f"{cost}, as given"
    return f"{cost}, with {scale}, on {charts.short(manifest['devices'][0], 48)}"


def _axis_labels(data: xr.Dataset, arguments: dict[str, Any]) -> list[str]:
    in_mw = arguments["scale"] == "mw"
    if "gamma" in data.dims:
        return ["γ (1/MW)" if in_mw else "γ (rad)", "β (rad)"]
    labels = []
    for axis, direction in zip("xy", arguments["directions"], strict=True):
        kind = direction.rstrip("0123456789") if isinstance(direction, str) else ""
        name = f"direction {axis}"
        if kind in _ANGLES:
            name = f"all {_ANGLES[kind]}" if kind == direction else direction
        elif kind in ("hessian", "hessian-", "param"):
            name = direction.replace("hessian", "eigenvector ")
        unit = {"gamma": "1/MW", "beta": "rad"}.get(kind, "1/MW, rad") if in_mw else "rad"
        labels.append(f"Δ {name.replace('gamma', 'γ').replace('beta', 'β')} ({unit})")
    return labels


def _gallery(data: xr.Dataset, labels: list[str], terms: str) -> Figure:
    cases, names = data["case"].values, data["formulation"].values
    columns = len(names) if len(names) > 1 else min(len(cases), 6)
    size = (1.75, 1.62) if columns > 2 else (2.6, 2.6)
    figure, axes = charts.panels(len(cases) * len(names), columns=columns, size=size)
    for index, ax in enumerate(axes):
        case, name = cases[index // len(names)], names[index % len(names)]
        cell = data.sel(case=case, formulation=name)
        image = _draw(ax, cell, "normalised", vmin=0, vmax=1)
        title = f"{name}\n{charts.short(case, 15)}, {_caption(cell)}"
        ax.set_title(title, fontsize=7, fontweight="normal")
        is_lowest, is_first = index + columns >= len(axes), index % columns == 0
        ax.set(xlabel=labels[0] * is_lowest, ylabel=labels[1] * is_first)
        ax.tick_params(labelbottom=is_lowest, labelleft=is_first, labelsize=8)
    figure.colorbar(
        image, ax=axes, label="Normalised cost", aspect=18 * (len(axes) / columns) ** 0.7, pad=0.015
    )
    charts.heading(
        figure, f"Cost: {terms}. Each panel runs from its least cost (0) to its greatest (1)."
    )
    _path_legend(figure, data)
    return figure


def _one_case(data: xr.Dataset, labels: list[str], terms: str) -> Figure:
    count = data.sizes["formulation"]
    figure, axes = charts.panels(count, size=(3.4, 2.7) if count > 1 else (5.2, 3.7))
    for ax, name in zip(axes, data["formulation"].values, strict=True):
        cell = data.sel(formulation=name)
        image = _draw(ax, cell, "cost")
        ax.set(xlabel=labels[0], ylabel=labels[1])
        scale = f"\nscale {float(cell['scale_mw']):,.0f} MW" if cell["scale_mw"].notnull() else ""
        ax.set_title(f"{name}, {_caption(cell)}{scale}", fontsize=8.5, fontweight="normal")
        if cell["cost"].notnull().any():
            cost = data["cost"]
            figure.colorbar(image, ax=ax, label=cost.long_name + " (MW)" * (cost.units == "MW"))
    charts.heading(figure, f"{charts.short(data['case'].item())}: {terms}.")
    _path_legend(figure, data)
    return figure


def _caption(cell: xr.Dataset) -> str:
    """Return the panel's qubits, and its status if it shows a cost that is not exact."""
    if cell["qubits"].isnull():
        return "a function" if cell["cost"].notnull().any() else "not built"
    is_caveat = cell["status"] != EXACT and cell["cost"].notnull().any()
    return f"{int(cell['qubits'])} qubits" + (f"\n{cell['status'].item()}" if is_caveat else "")


def _draw(ax: Axes, cell: xr.Dataset, variable: str, **limits: float) -> Figure:
    y, x = (cell[name].values for name in cell[variable].dims)
    half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    extent = (x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y)
    image = ax.imshow(cell[variable], origin="lower", extent=extent, aspect="auto", **limits)
    ax.grid(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    if cell[variable].isnull().all():
        charts.blank(ax, cell["status"].item())
    if cell["best_start"].notnull():
        # Other starts lie far off a slice, and their shadows on it would mislead.
        paths = cell["path"].values[[int(cell["best_start"])] if "x" in cell.dims else slice(None)]
        for path in paths:
            ax.plot(*path.T, **_PATH)
        ax.plot(*paths[:, 0].T, **_START)
        ax.plot(*((0, 0) if "x" in cell.dims else cell["angles"].values), **_END)
    ax.set(xlim=extent[:2], ylim=extent[2:])
    return image


def _path_legend(figure: Figure, data: xr.Dataset) -> None:
    if data["path"].notnull().any():
        path = "path, projected" if "x" in data.dims else "optimiser's path"
        keys = (
            charts.key("start", **_START),
            charts.key(path, **_PATH),
            charts.key("trained", **_END),
        )
        charts.legend(figure, {}, *keys)


def _slopes(data: xr.Dataset, terms: str) -> Figure:
    table, in_mw = per_cell(data, ("case", "formulation")), data["cost"].units == "MW"
    figure, (slope, spread) = charts.panels(2, size=(3.7, 2.6))
    unit = "MW per unit of angle" if in_mw else "scale per rad"
    charts.log_dots(slope, table, "rms_slope", f"RMS slope ({unit})")
    charts.log_dots(spread, table, "cost_range", f"Cost range ({'MW' if in_mw else 'scale'})")
    charts.heading(figure, f"Cost: {terms}. Slope and range before the panels are normalised.")
    charts.legend(figure, charts.looks(table["formulation"]), *charts.status_keys(table))
    return figure
