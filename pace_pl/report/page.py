"""The HTML report: one file that loads nothing and runs no script."""

from collections.abc import Iterator
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from pace_pl.islanding.margins import Margin
from pace_pl.report import charts
from pace_pl.report.island_map import draw_map
from pace_pl.report.markup import number, percent, render
from pace_pl.report.style import DIVERGING, INK
from pace_pl.report.swings import swings_chart
from pace_pl.report.switching import openings
from pace_pl.solver.result import Result

_MOST_ROWS = 200  # in one table of findings; result.json holds the rest
_FLOW_CAVEATS = {
    "dc": "Branch flows come from a DC power flow, which ignores losses and voltages.",
    "stored": "Branch flows are those stored in the file. They were not recomputed.",
}
_NOISY_ESTIMATORS = ("sampled", "spsa", "parameter-shift")

_HEAT_RANGE = 0.42  # how far from the middle of the colour map a share of ±100% lies


def render_report(result: Result) -> str:
    """Return the report's HTML, made from the result alone."""
    drawn = {
        "cuts": charts.cuts_chart(result),
        "training": charts.training_chart(result),
        "coherency": charts.coherency_chart(result),
        "swings": swings_chart(result.dynamics),
    }
    training = result.training
    return render(
        "report.html",
        r=result,
        verdict=_with_stability(result, *_verdict(result)),
        optimality=_optimality(result),
        caveats=list(_caveats(result)),
        samples_label=_samples_label(result),
        noisy_training=training is not None and training.estimator in _NOISY_ESTIMATORS,
        map=draw_map(result) if result.grid.buses else None,
        standalone=False,
        openings=openings(result),
        heat=[margin_cells(margin) for margin in result.margins],
        heat_scale=_heat_scale(),
        charts={name: svg and Markup(svg) for name, svg in drawn.items()},
        bus_names={bus.number: bus.name for bus in result.grid.buses},
        notes=dict.fromkeys([*result.notes, *(result.coherency or {}).get("notes", ())]),
        digits=1 if sum(margin.load_mw for margin in result.margins) >= 20 else 3,  # kW on a feeder
        most_rows=_MOST_ROWS,
        version=version("pace-pl"),
    )


def _verdict(result: Result) -> tuple[str, str]:
    """Return a tone (`good`, `warn` or `bad`), and the sentence that leads the page."""
    if result.status == "infeasible":
        return "bad", "No split can meet the rules. There is nothing to switch."
    if not result.feasible:
        return "bad", "No feasible split was found. There is nothing to switch."
    count = len(result.open_branches)
    plan = f"Opening {count:,} element{'s' * (count != 1)} gives {len(result.islands)} islands"
    if not result.checks:
        return "warn", f"{plan}. They have had no AC check."
    failed = [k for k, check in enumerate(result.checks, 1) if not check.passed]
    points = [str(n) for n, point in enumerate(result.points, 1) if not point.checks_passed]
    if points and not failed:
        where = f"operating point{'s' * (len(points) > 1)} {', '.join(points)}"
        return "warn", f"{plan}, but the AC checks are not passed at {where}."
    if not failed:
        return "good", f"{plan}, and every one passes its AC check."
    if len(failed) == 1:
        return "warn", f"{plan}, but island {failed[0]} fails its AC check."
    which = f"{', '.join(map(str, failed[:-1]))} and {failed[-1]}"
    return "warn", f"{plan}, but islands {which} fail their AC checks."


def _with_stability(result: Result, tone: str, sentence: str) -> tuple[str, str]:
    """Add the outcome of the simulated fault to the page's verdict."""
    if not (result.feasible and (found := result.dynamics)):
        return tone, sentence
    if found.stable_split is None:
        return "warn", f"{sentence} Whether the islands survive the fault is unknown."
    if not found.stable_split:
        return "bad", f"{sentence} Not every island survives the fault."
    if found.off_frequency:
        return (
            "warn",
            f"{sentence} After the fault they stay in step, but not near their frequency.",
        )
    return tone, f"{sentence} Every island stays in step after the fault."


def _optimality(result: Result) -> tuple[str, str]:
    """Return the gap as text, and what it is measured against."""
    gap = "unknown" if result.gap is None else percent(result.gap, 2)
    if result.status == "optimal":
        return "0%", "the cut is the proven optimum"
    if result.optimum_mw is not None:
        return gap, f"above the proven optimum of {number(result.optimum_mw, 3)} MW"
    if result.bound_mw is not None:
        most = gap if result.gap is None else f"≤ {gap}"
        return most, f"not proven; the lower bound is {number(result.bound_mw, 3)} MW"
    return gap, "no certificate was computed"


def _samples_label(result: Result) -> str:
    if result.simulation["exact"]:
        return "exact simulation"
    labels = {"hardware": "hardware", "given": "given shots"}
    return labels.get(result.simulation["method"], "approximate simulation")


def _caveats(result: Result) -> Iterator[str]:
    """Yield a sentence for each thing that makes a figure on the page inexact."""
    if result.grid.flow in _FLOW_CAVEATS:
        yield _FLOW_CAVEATS[result.grid.flow]
    simulation, training = result.simulation, result.training
    if _samples_label(result) == "hardware":
        yield "The samples come from noisy quantum hardware."
    elif not simulation["exact"] and simulation["method"] != "given":
        fidelity = simulation.get("fidelity")
        quality = "" if fidelity is None else f", estimated fidelity {fidelity:.3g}"
        yield (
            f"The samples come from a simulation ({simulation['method']}{quality}) that is not the "
            "ideal circuit, and is not hardware. Each split is still judged exactly."
        )
    if result.settings.get("mitigate") and training:
        yield "Readout errors were mitigated, so the rates are estimates rather than counts."
    if training and training.trained_layers < len(training.angles[0]):
        depth = training.trained_layers
        yield (
            f"The angles were trained at depth {depth} only."
            if depth
            else "The angles are untrained."
        )


class HeatCell(NamedTuple):
    """Hold one margin in the report's table, coloured by its share of the island's load."""

    value: float
    share: float | None
    fill: str
    ink: str


def margin_cells(margin: Margin) -> list[HeatCell]:
    """Return cells for imbalance and ΔP over the active load, and ΔQ over the reactive load."""
    pairs = (
        (margin.imbalance_mw, margin.load_mw),
        (margin.delta_p_mw, margin.load_mw),
        (margin.delta_q_mvar, margin.load_mvar),
    )
    return [_heat_cell(value, abs(load)) for value, load in pairs]


def _heat_scale() -> list[str]:
    """Return the colours from a share of -100% to one of 100%."""
    return [_heat_colours(share)[0] for share in np.linspace(-1, 1, 21)]


def _heat_cell(value: float, load: float) -> HeatCell:
    share = value / load if load and np.isfinite(value) else None
    return HeatCell(value, share, *_heat_colours(np.sign(value) if share is None else share))


def _heat_colours(share: float) -> tuple[str, str]:
    from matplotlib import colormaps, colors

    fill = colormaps[DIVERGING](0.5 + _HEAT_RANGE * float(np.clip(share, -1, 1)))
    return colors.to_hex(fill), "#fff" if abs(share) > 0.72 else INK
