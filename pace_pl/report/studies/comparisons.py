"""Figures of the studies that are tables: ablation, noise, resources, sensitivity and sweep."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pace_pl.report.studies import charts
from pace_pl.report.style import INK, MUTED, PALETTE
from pace_pl.studies.manifest import Manifest
from pace_pl.studies.names import FAILED, OUT_OF_REACH

_RATES = {
    "raw_feasible_rate": "Feasible before repair",
    "raw_optimal_rate": "Optimal before repair",
    "feasible_rate": "Feasible after repair",
    "optimal_rate": "Optimal after repair",
}
_SIZES = {
    "qubits": "Qubits",
    "terms": "Pauli terms",
    "depth": "Compiled depth (gates)",
    "two_qubit_gates": "Two-qubit gates",
    "gates": "Gates",
}
_WIDE = (3.7, 2.3)
_BRANCHES_SHOWN = 15


def ablation(table: pd.DataFrame, manifest: Manifest) -> dict[str, Figure]:
    table = _with_bars(table, (*_RATES, "cut_mw", "gap", "seconds"), "_std")
    settings, styles = manifest["settings"], charts.looks(table["formulation"])
    terms = f"Depth {charts.span(table['layers'])} on {charts.short(manifest['devices'][0], 48)}"
    spread = f"Means of {len(manifest['seeds'])} seeds, with bars of one standard deviation."
    sizes, axes = charts.panels(6, columns=2, size=_WIDE)
    for ax, (name, label) in zip(axes, _SIZES.items(), strict=False):
        charts.log_dots(ax, table.assign(status=""), name, label)
    charts.log_dots(axes[-1], table, "seconds", "Time to solve (s)")
    chips = ", ".join(filter(None, table["compiled_for"].unique())) or "no target"
    missing = " A circuit that is too large has no gate count." * table["gates"].isna().any().item()
    charts.heading(sizes, f"{terms}. Gates are counted for {chips}.{missing}{_absent(table)}")
    charts.legend(sizes, styles, *charts.status_keys(table))

    rates, axes = charts.panels(6, columns=2, size=_WIDE)
    for ax, (name, label) in zip(axes, _RATES.items(), strict=False):
        charts.percentages(ax, table, name, label)
    charts.log_dots(axes[-2], table, "cut_mw", "Best cut (MW)")
    charts.percentages(axes[-1], table, "gap", "Gap of the best cut")
    charts.heading(rates, f"{terms}, {settings['shots']:,} shots. {spread}{_absent(table)}")
    charts.legend(rates, styles, charts.control_key(), *charts.status_keys(table))
    return {"sizes": sizes, "rates": rates}


def noise(table: pd.DataFrame, manifest: Manifest) -> dict[str, Figure]:
    shots = manifest["settings"]["shots"]
    names = [charts.short(name, 34) for name in table["device"]]
    table = table.assign(
        device=names + table["mitigate"].map({True: ", mitigated", False: ""}),
        gain=table["control_energy_mw"] - table["energy_mw"],
        gain_error=table["energy_error_mw"],
        status="",
        **{f"{name}_error": np.sqrt(table[name] * (1 - table[name]) / shots) for name in _RATES},
    ).pipe(_with_bars, (*_RATES, "gain"), "_error")
    made = {}
    for name, rows in table.groupby("formulation", sort=False):
        figure, axes = charts.panels(6, columns=2, size=_WIDE)
        for ax, (rate, label) in zip(axes, _RATES.items(), strict=False):
            charts.percentages(ax, rows, rate, label, by="device")
        charts.dots(axes[-2], rows, "gain", "⟨H⟩ below random bits (MW)", by="device")
        charts.dots(axes[-1], rows, "two_qubit_gates", "Two-qubit gates", by="device")
        for ax in axes[-2:]:
            ax.axhline(0, color=MUTED, lw=0.8)
        is_model = rows["method_used"].str.contains("noise").any()
        charts.heading(
            figure,
            f"One trained {name} circuit of depth {charts.span(rows['layers'])} for each grid, "
            f"with {shots:,} shots. Bars are one standard error."
            + " A noise model is not hardware." * bool(is_model)
            + " A device with no marker is out of reach." * bool(rows["gain"].isna().any()),
        )
        charts.legend(figure, charts.looks(rows["device"]), charts.control_key())
        made[name] = figure
    return made


def resources(table: pd.DataFrame, manifest: Manifest) -> dict[str, Figure]:
    figure, (ax,) = charts.panels(1, size=(6.0, 3.6))
    styles, limit = charts.looks(table["formulation"]), table["qubit_limit"].iloc[0]
    for name, style in styles.items():
        rows = table[table["formulation"] == name].sort_values("buses")
        ax.plot(rows["buses"], rows["qubits"], ms=4, lw=1.1, **style)
    ax.axhline(limit, color=INK, ls="--", lw=1)
    ax.set(xlabel="Buses", ylabel="Qubits")
    charts.logarithmic(ax, "x")
    if table["qubits"].min() > 0:
        charts.logarithmic(ax)
    presolved = " after presolve" * manifest["settings"]["presolve"]
    islands = charts.span(table["islands"])
    charts.heading(figure, f"Qubits of each formulation{presolved}, for {islands} islands.")
    charts.legend(figure, styles, charts.key(f"{limit} qubits", ls="--", lw=1))
    return {"qubits": figure}


def sensitivity(table: pd.DataFrame, manifest: Manifest) -> dict[str, Figure]:
    made = {}
    cells = table.dropna(subset="gradient").groupby(["case", "formulation"], sort=False)
    for number, ((case, name), rows) in enumerate(cells, 1):
        figure, (left, right) = charts.panels(2, size=(4.0, 3.7), sharex=True)
        branches, others = rows[rows["kind"] == "branch"], rows[rows["kind"] != "branch"]
        _effects(left, branches, "Branch flows")
        _effects(right, others, "Penalty weights and angles")
        first = rows.iloc[0]
        depth = f"depth {first['layers']:g}, " if "layers" in rows else ""
        charts.heading(
            figure,
            f"What the expected cut before repair, {first['expected_cut_mw']:,.1f} MW, depends on "
            f"most: {charts.short(case)}, {name}, {depth}"
            f"on {charts.short(manifest['devices'][0], 48)} ({first['status']}).",
        )
        parts = (("direct: the branch is cut", PALETTE[0]), ("through the circuit", PALETTE[1]))
        patches = [Patch(color=colour, label=label) for label, colour in parts]
        charts.legend(figure, {}, *patches, charts.key("total", marker="D", ms=4))
        made[charts.slug(number, case, name)] = figure
    return made


def _effects(ax: Axes, rows: pd.DataFrame, title: str) -> None:
    """Draw the parameters whose rise by 1% moves the cut most."""
    rows = rows.sort_values("effect_mw", key=abs, ascending=False).head(_BRANCHES_SHOWN)
    places, percent = -np.arange(len(rows)), rows["value"] / 100
    direct, through = percent * rows["direct"], percent * rows["through_circuit"]
    ax.barh(places, direct, 0.7, color=PALETTE[0])
    ax.barh(places, through, 0.7, direct.where(through > 0, 0), color=PALETTE[1])
    ax.plot(direct + through, places, "D", ms=3.5, color=INK)
    ax.axvline(0, color=MUTED, lw=0.8)
    names = rows["parameter"].str.replace(r"^gamma", "γ", regex=True).str.replace("beta", "β")
    ax.set_yticks(places, [charts.short(name, 30) for name in names])
    ax.set(title=title, xlabel="Change for a 1% rise (MW)", ylim=(0.4 - max(len(rows), 8), 0.6))
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", nbins=5)
    ax.grid(False, axis="y")
    if rows.empty:
        charts.blank(ax, "none selected")


def sweep(table: pd.DataFrame, manifest: Manifest) -> dict[str, Figure]:
    """Draw a figure for each axis that varies, averaged over all the others."""
    axes = manifest["arguments"]["axes"]
    varied = [name for name in axes if name != "seed" and len(axes[name]) > 1] or ["seed"]
    shown = {
        name: _RATES[name] for name in ("raw_feasible_rate", "raw_optimal_rate", "optimal_rate")
    }
    failed = int((table["status"] == FAILED).sum())
    made = {}
    for axis in varied:
        groups = table.groupby([axis, "case"], sort=False, dropna=False)
        measured = groups[[*shown, "seconds"]]
        means = groups[[*shown, *(f"control_{name}" for name in shown), "seconds"]].mean()
        means = means.join(measured.min().add_suffix("_low"))
        means = means.join(measured.max().add_suffix("_high"))
        means = means.assign(status=groups["status"].min()).reset_index()
        figure, panels = charts.panels(4, columns=2, size=_WIDE)
        for ax, (name, label) in zip(panels, shown.items(), strict=False):
            charts.percentages(ax, means, name, label, x=axis, by="case")
        charts.dots(panels[-1], means, "seconds", "Time to solve (s)", x=axis, by="case")
        panels[-1].set_ylim(bottom=0)
        charts.heading(
            figure,
            "Means over the sweep's other axes, with bars from the least to the greatest. "
            "The time of each worker's first point includes its start-up."
            + f" {failed} of {len(table)} points failed, and are left out."
            * bool(failed),
        )
        keys = (charts.control_key(), *charts.status_keys(means))
        charts.legend(figure, charts.looks(means["case"]), *keys)
        made[axis] = figure
    return made


def _with_bars(table: pd.DataFrame, names: tuple[str, ...], suffix: str) -> pd.DataFrame:
    """Add the columns `name_low` and `name_high`, one spread on either side of each value."""
    bars = {}
    for name in names:
        bars[f"{name}_low"] = table[name] - table[name + suffix]
        bars[f"{name}_high"] = (table[name] + table[name + suffix]).clip(
            upper=1 if name in _RATES else None
        )
    return table.assign(**bars)


def _absent(table: pd.DataFrame) -> str:
    count = int((table["status"] == OUT_OF_REACH).sum())
    return f" {count} of {len(table)} cells are out of reach, and have no result." * bool(count)
