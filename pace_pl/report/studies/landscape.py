"""Figures of a landscape: the gallery, each case on its own scale, and the slopes."""

import numpy as np
import xarray as xr
from matplotlib import patheffects, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pace_pl.report.studies import charts
from pace_pl.report.studies.selection import PANEL, plane_of
from pace_pl.report.studies.tables import per_cell
from pace_pl.report.style import INK, PALETTE
from pace_pl.studies.manifest import Manifest
from pace_pl.studies.names import EXACT, GIVEN

_OUTLINE = [patheffects.withStroke(linewidth=2.6, foreground=INK)]
_PATH = {"color": "white", "lw": 1.1, "ls": "-", "path_effects": _OUTLINE}
_START = {"marker": "o", "ms": 4, "mfc": "white", "mec": INK, "ls": ""}
_END = {"marker": "*", "ms": 9, "mfc": PALETTE[1], "mec": INK, "mew": 0.7, "ls": ""}
_OUTSIDE = _END | {"marker": "X", "ms": 8}
_ROUNDING = 1e-13  # relative to the cost
_ANGLES = {"gamma": "γ", "beta": "β"}


def figures(data: xr.Dataset, manifest: Manifest) -> dict[str, Figure]:
    plane, depth = plane_of(manifest), manifest["settings"]["layers"]
    data, terms = data.sortby(list(plane)), describe(data["cost"].long_name, manifest)
    if not str(data["angle"].values[0]).startswith("param") and isinstance(depth, int):
        terms += f"; depth {depth}"
    if "x" in plane:
        terms += "; a slice through the trained angles"
    labels = _axis_labels(data, manifest)
    varied = {dim: label for dim, label in zip(plane, labels, strict=True) if data.sizes[dim] > 1}
    made = {"gallery": _gallery(data, labels, terms)} if len(varied) == 2 else {}
    made["slopes"] = _slopes(data, terms, manifest)
    for number, case in enumerate(data["case"].values, 1):
        own, name = data.sel(case=case), charts.slug(number, case)
        if len(varied) == 2:
            made[name] = _one_case(own, labels, terms)
        elif varied:
            made[name] = _line_cut(own, dict(zip(plane, labels, strict=True)), terms)
    return made


def describe(cost: str, manifest: Manifest) -> str:
    """Name the cost, the scale of H and the device."""
    in_mw = manifest["arguments"]["scale"] == "mw"
    scale = "H in MW" if in_mw else "H normalised by its RMS local field (the scale)"
    if manifest["arguments"].get("is_given"):
        has_grids = any("given" not in case for case in manifest["cases"])
        return f"{cost}, as given" + " (a grid's H is normalised)" * has_grids
    return f"{cost}, with {scale}, on {charts.short(manifest['devices'][0], 48)}"


def _axis_labels(data: xr.Dataset, manifest: Manifest) -> list[str]:
    arguments = manifest["arguments"]
    in_mw = arguments["scale"] == "mw"
    are_functions = all(case.get("given") == "a function" for case in manifest["cases"])
    are_angles = not (are_functions and str(data["angle"].values[0]).startswith("param"))
    if "gamma" in data.dims:
        return (
            ["γ (1/MW)" if in_mw else "γ (rad)", "β (rad)"] if are_angles else ["param1", "param2"]
        )
    labels = []
    for axis, direction in zip("xy", arguments["directions"], strict=True):
        kind = direction.rstrip("0123456789") if isinstance(direction, str) else ""
        name = f"direction {axis}"
        if kind in _ANGLES:
            name = f"all {_ANGLES[kind]}" if kind == direction else direction
        elif kind in ("hessian", "hessian-", "param"):
            name = direction.replace("hessian", "eigenvector ")
        unit = {"gamma": "1/MW", "beta": "rad"}.get(kind, "1/MW, rad") if in_mw else "rad"
        name = name.replace("gamma", "γ").replace("beta", "β")
        labels.append(f"Δ {name}" + f" ({unit})" * are_angles)
    return labels


def _gallery(data: xr.Dataset, labels: list[str], terms: str) -> Figure:
    cases, names = data["case"].values, data["formulation"].values.tolist()
    columns = len(names) if len(names) > 1 else min(len(cases), 6)
    size = (1.75, 1.62) if columns > 2 else (2.6, 2.6)
    figure, axes = charts.panels(len(cases) * len(names), columns=columns, size=size)
    for index, ax in enumerate(axes):
        case, name = cases[index // len(names)], names[index % len(names)]
        cell = data.sel(case=case, formulation=name)
        image = _draw(ax, cell, "normalised", vmin=0, vmax=1)
        title = f"{name}\n" * (name != GIVEN) + f"{charts.short(case, 15)}, {_caption(cell)}"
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
    _path_legend(figure)
    return figure


def _one_case(data: xr.Dataset, labels: list[str], terms: str) -> Figure:
    count = data.sizes["formulation"]
    figure, axes = charts.panels(count, size=(3.4, 2.7) if count > 1 else (5.2, 3.7))
    for ax, name in zip(axes, data["formulation"].values.tolist(), strict=True):
        cell = data.sel(formulation=name)
        image = _draw(ax, cell, "cost")
        ax.set(xlabel=labels[0], ylabel=labels[1])
        scale = f"\nscale {float(cell['scale_mw']):,.0f} MW" if cell["scale_mw"].notnull() else ""
        title = f"{name}, " * (name != GIVEN) + _caption(cell) + scale
        ax.set_title(title, fontsize=8.5, fontweight="normal")
        if cell["cost"].notnull().any() and not _is_flat(cell):
            figure.colorbar(image, ax=ax, label=_cost_label(data))
    charts.heading(figure, f"{charts.short(data['case'].item())}: {terms}.")
    _path_legend(figure)
    return figure


def _line_cut(data: xr.Dataset, labels: dict[str, str], terms: str) -> Figure:
    """Plot the cost along one axis, for a selection that has one value of the other."""
    fixed, along = sorted(labels, key=data.sizes.get)
    figure, (ax,) = charts.panels(1, size=(5.2, 3.0))
    styles = charts.looks(data["formulation"].values)
    for name, style in styles.items():
        cell = data.sel(formulation=name)
        costs = cell["cost"].values.ravel()
        ax.plot(data[along], np.where(_is_flat(cell), costs[0], costs), ms=3, lw=1.1, **style)
    ax.set(xlabel=labels[along], ylabel=_cost_label(data))
    where = f"at {labels[fixed]} = {data[fixed].item():.3g}"
    charts.heading(figure, f"{charts.short(data['case'].item())}: {terms}; {where}.")
    charts.legend(figure, {} if list(styles) == [GIVEN] else styles)
    return figure


def _cost_label(data: xr.Dataset) -> str:
    return data["cost"].long_name + " (MW)" * (data["cost"].units == "MW")


def _is_flat(cell: xr.Dataset) -> bool:
    """Return whether the points that are shown differ only by rounding error."""
    costs, whole = cell["cost"].values, float(cell["cost_range"])
    return whole == 0 or bool(np.ptp(costs) <= _ROUNDING * max(np.abs(costs).max(), whole))


def _caption(cell: xr.Dataset) -> str:
    """Return the panel's qubits, and its status if it shows a cost that is not exact."""
    if cell["qubits"].isnull():
        return "a function" if cell["cost"].notnull().any() else "not built"
    qubits = int(cell["qubits"])
    is_caveat = cell["status"] != EXACT and cell["cost"].notnull().any()
    return f"{qubits} qubit{'s' * (qubits != 1)}" + (
        f"\n{cell['status'].item()}" if is_caveat else ""
    )


def _draw(ax: Axes, cell: xr.Dataset, variable: str, **limits: float) -> Artist:
    y, x = (_edges(cell[name].values) for name in cell[variable].dims)
    is_flat = _is_flat(cell)
    image = ax.pcolorfast(x, y, cell[variable].values + (np.nan if is_flat else 0), **limits)
    ax.grid(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    if is_flat:
        cost = round(float(cell["cost"].mean()), 12) + 0.0
        charts.blank(ax, f"flat: the cost is {cost:.4g}")
    elif cell[variable].isnull().all():
        charts.blank(ax, cell["status"].item())
    if cell["best_start"].notnull():
        _draw_training(ax, cell, np.array([x[[0, -1]], y[[0, -1]]]))
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    return image


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _draw_training(ax: Axes, cell: xr.Dataset, limits: np.ndarray) -> None:
    """Draw the paths, and mark the trained angles, at the edge if they are outside the `limits`."""
    plane = list(cell["cost"].dims[::-1])
    if not set(plane) <= set(cell["axis"].values):
        return
    paths = cell["path"].sel(axis=plane)
    if "x" in plane:  # other starts lie far off a slice, and their projections would mislead
        paths = paths.isel(start=[s == cell["best_start"].item() for s in cell["start"].values])
    for path in paths.values:
        ax.plot(*path.T, label="path, projected" if "x" in plane else "optimiser's path", **_PATH)
    if paths.size and 0 in cell["step"].values.tolist():
        ax.plot(*paths.sel(step=0).values.T, label="start", **_START)
    if "x" in plane:
        end = np.zeros(2)
    elif cell.sizes["angle"] == 2 and "direction" in cell:
        end = cell["direction"].sel(axis=plane).values @ cell["angles"].values
    elif cell.sizes["angle"] == 2:
        end = cell["angles"].values
    else:
        return
    shown = np.clip(end, *limits.T)
    if np.array_equal(shown, end):
        ax.plot(*end, label="trained", **_END)
    else:
        ax.plot(*shown, label="trained, beyond this edge", clip_on=False, zorder=5, **_OUTSIDE)


def _path_legend(figure: Figure) -> None:
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    names = sorted(lines, key=lambda name: (name != "start", name))
    charts.legend(figure, {}, *(lines[name] for name in names))


def _slopes(data: xr.Dataset, terms: str, manifest: Manifest) -> Figure:
    table, in_mw = per_cell(data, PANEL), data["cost"].units == "MW"
    units = (" (MW per unit of angle)", " (MW)") if in_mw else (" (scale per rad)", " (scale)")
    if manifest["arguments"].get("is_given"):
        units = ("", "")
    figure, (slope, spread) = charts.panels(2, size=(3.7, 2.6))
    charts.log_dots(slope, table, "rms_slope", f"RMS slope{units[0]}")
    charts.log_dots(spread, table, "cost_range", f"Cost range{units[1]}")
    has_zero = bool((table["cost_range"] == 0).any() and (table["cost_range"] > 0).any())
    charts.heading(
        figure,
        f"Cost: {terms}. Slope and range over the whole plane, before the panels are normalised."
        + " A flat panel's 0 is off the logarithmic axis." * has_zero,
    )
    styles = charts.looks(table["formulation"])
    charts.legend(figure, {} if list(styles) == [GIVEN] else styles, *charts.status_keys(table))
    return figure
