"""The report's charts. Each is an SVG element, or None where the result has nothing to plot."""

from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from pace_pl.report.style import INK, MUTED, PALETTE, inline_svg, new_figure, styled
from pace_pl.solver.records import Step
from pace_pl.solver.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = (10.4, 3.0)
_MOST_BARS = 24
_DASHES = ("-", "--", ":", "-.", (0, (5, 1)), (0, (1, 3)))
_LEGEND_BELOW = {"loc": "outside lower center", "ncols": 6}


def cuts_chart(result: Result) -> str | None:
    """Plot the repaired cuts of the circuit and of the control, with the optimum."""
    series = [
        (np.array(rates.cuts).T, name, colour, dash)
        for rates, name, colour, dash in (
            (result, "Circuit", PALETTE[0], "-"),
            (result.control, "Random control", PALETTE[1], "--"),
        )
        if rates and rates.cuts
    ]
    if not series:
        return None
    best = result.bound_mw if result.optimum_mw is None else result.optimum_mw
    levels = np.concatenate([table[0] for table, *_ in series] + [[best]] * (best is not None))
    low, high = levels.min(), levels.max()
    alike = high - low < 1e-3
    width = (0.002 * high or 1.0) if alike else (high - low) / _MOST_BARS
    border = (3 if alike else 1.5) * width
    with styled():
        figure = new_figure(*_SIZE)
        each, within = figure.subplots(1, 2, sharex=True)
        for side, ((cuts, shares), name, colour, dash) in enumerate(series):
            bins, which = np.unique(np.round((cuts - low) / width), return_inverse=True)
            middles = low + width * (bins + 0.44 * (side - 0.5))
            heights = 100 * np.bincount(which, shares)
            each.bar(middles, heights, 0.44 * width, color=colour, label=name)
            steps, reached = [cuts[0], *cuts, high + border], 100 * np.cumsum([0, *shares, 0])
            within.step(steps, reached, where="post", color=colour, linestyle=dash)
        if best is not None:
            kind = "Lower bound" if result.optimum_mw is None else "Proven optimum"
            line = {"color": INK, "linewidth": 1, "linestyle": ":"}
            each.axvline(best, label=f"{kind}, {best:,.3f} MW", **line)
            within.axvline(best, **line)
        each.set(title="Shots at each cut", ylabel="Share of shots (%)")
        within.set(title="Shots at this cut or better", ylabel="Share of shots (%)", ylim=(0, 104))
        for axes in (each, within):
            axes.set(xlabel="Cut after repair (MW)", xlim=(low - border, high + border))
        figure.legend(**_LEGEND_BELOW)
        return inline_svg(figure)


def training_chart(result: Result) -> str | None:
    """Plot the objective at every step, and each rule's multiplier and mean violation."""
    if result.training is None or not result.training.history:
        return None
    history, kept = result.training.history, result.training.best_start
    with styled():
        figure = new_figure(*_SIZE)
        objective, multipliers, violations = figure.subplots(1, 3, width_ratios=(3, 2, 2))
        _plot_objective(objective, history, kept)
        own = [step for step in history if step.start == kept]
        for k, rule in enumerate(history[0].multipliers):
            look = {
                "color": PALETTE[(k + 1) % len(PALETTE)],
                "linestyle": _DASHES[k % len(_DASHES)],
            }
            look["marker"] = "o" if len(own) == 1 else ""
            steps = range(1, len(own) + 1)
            values = [step.multipliers[rule] for step in own]
            multipliers.step(steps, values, where="post", label=f"{rule.capitalize()} rule", **look)
            means = np.array([step.violations.get(rule) for step in own], dtype=float)
            violations.plot(steps, means, **look)
        multipliers.set(title="Multipliers", xlabel="Step of the kept start", ylabel="ν (no unit)")
        violations.set(title="Violations", xlabel="Step of the kept start", ylabel="Mean per shot")
        _explain_flat(violations, [mean for step in own for mean in step.violations.values()])
        for axes in (objective, multipliers, violations):
            axes.locator_params(axis="x", integer=True, nbins=6)
        figure.legend(**_LEGEND_BELOW)
        return inline_svg(figure)


def _plot_objective(axes: "Axes", history: tuple[Step, ...], kept: int) -> None:
    labels = {True: "Kept start", False: "Other starts"}
    descents = groupby(enumerate(history, 1), lambda item: (item[1].start, item[1].round))
    for (start, _), steps in descents:
        x, y = np.array([(n, step.objective) for n, step in steps]).T
        colour = PALETTE[0] if start == kept else "#B4BCC8"
        marker = "." if len(x) < 8 else ""
        axes.plot(x, y, color=colour, marker=marker, label=labels.pop(start == kept, None))
    axes.set(title="Objective", xlabel="Step", ylabel="Objective (no unit)")


def _explain_flat(axes: "Axes", means: list[float | None]) -> None:
    if not any(means):
        text = "Not measured in training" if None in means else "Zero throughout"
        axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", color=MUTED)
        axes.set_ylim(-0.05, 1)


def coherency_chart(result: Result) -> str | None:
    """Plot the slowest modes, and the gaps between them that suggest a number of islands."""
    if not result.coherency or not result.coherency["gaps"]:
        return None
    hertz, gaps = result.coherency["frequencies_hz"], result.coherency["gaps"]
    used, widest = len(result.coherency["groups"]), result.coherency["suggested_islands"]
    with styled():
        figure = new_figure(_SIZE[0], 2.6)
        modes, ratios = figure.subplots(1, 2)
        numbers = np.arange(1, len(hertz) + 1)
        modes.plot(numbers[:used], hertz[:used], "o", label="Used for the groups")
        modes.plot(numbers[used:], hertz[used:], "o", color=MUTED, mfc="white", label="Not used")
        modes.set(title="Slowest modes", xlabel="Mode", ylabel="Frequency (Hz)")
        modes.legend(loc="lower right")
        counts = [gap["islands"] for gap in gaps]
        colours = [PALETTE[0] if k == used else "#B4BCC8" for k in counts]
        bars = ratios.bar(counts, [gap["ratio"] - 1 for gap in gaps], 0.6, 1, color=colours)
        tags = [", ".join(["used"] * (k == used) + ["widest"] * (k == widest)) for k in counts]
        ratios.bar_label(bars, tags, padding=2)
        ratios.margins(y=0.15)
        ratios.set(title="Gaps", xlabel="Number of islands K", ylabel="Mode K + 1 over mode K")
        for axes in (modes, ratios):
            axes.locator_params(axis="x", integer=True)
        return inline_svg(figure)
