"""The plot of rotor angles and frequencies, without the split and with it."""

from typing import TYPE_CHECKING

from pace_pl.dynamics.findings import Curves, Dynamics, word
from pace_pl.report.markup import island_colour
from pace_pl.report.style import INK, MUTED, inline_svg, new_figure, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DASHES = ("-", "--", "-.", ":")


def plot_swings(dynamics: Dynamics) -> "Figure":
    """Plot each machine's angle and frequency, without the split and with it.

    Args:
        dynamics: `result.dynamics`, or what `check_stability` gives.

    Returns:
        A Matplotlib figure, which pyplot does not know of. Save it with `savefig`.

    Example:
        >>> import andes
        >>> grid = pace.load_grid(andes.get_case("kundur/kundur.raw"))
        >>> event = pace.Event(andes.get_case("kundur/kundur_full.dyr"), fault=8, clear=0.7)
        >>> pace.plot_swings(pace.check_stability(grid, event)).axes[0].get_title("left")
        'Without the split: unstable'
    """
    runs = [("Without", dynamics.curves_unsplit, dynamics.stable_unsplit, "grid")]
    if dynamics.islands:
        runs.append(("With", dynamics.curves_split, dynamics.stable_split, "island"))
    with styled():
        figure = new_figure(10.4, 5.4)
        columns = figure.subplots(2, len(runs), sharex="col", squeeze=False).T
        for (angles, hertz), (name, curves, stable, whole) in zip(columns, runs, strict=True):
            _draw(angles, hertz, curves, "Island" if dynamics.islands else "Area")
            angles.set(
                title=f"{name} the split: {word(stable)}",
                ylabel=f"Angle from the {whole}'s centre (°)",
            )
            hertz.set(xlabel="Time from the fault (s)", ylabel="Frequency (Hz)")
            for axes in (angles, hertz):
                axes.axvspan(0, dynamics.clear_s, color=MUTED, alpha=0.15, lw=0, label="Fault")
                axes.margins(x=0)
                if whole == "island":
                    axes.axvline(dynamics.split_s, color=INK, lw=0.8, ls=":", label="Split")
        handles, labels = columns[-1][0].get_legend_handles_labels()
        named = dict(zip(labels, handles, strict=True))
        figure.legend(named.values(), named, loc="outside lower center", ncols=8)
    return figure


def swings_chart(dynamics: Dynamics | None) -> str | None:
    """Return the same plot as an SVG element of the report."""
    if dynamics is None:
        return None
    with styled():
        return inline_svg(plot_swings(dynamics))


def _draw(angles: "Axes", hertz: "Axes", curves: Curves, noun: str) -> None:
    for machine in curves.machines:
        look = {
            "color": island_colour(machine.island),
            "linestyle": _DASHES[(machine.island - 1) // 8 % len(_DASHES)],  # colours repeat
            "linewidth": 1.4 if len(curves.machines) <= 8 else 0.8,
        }
        angles.plot(curves.times_s, machine.angles_deg, label=f"{noun} {machine.island}", **look)
        hertz.plot(curves.times_s, machine.frequencies_hz, **look)
