"""Draw the manual's pictures again: `python docs/tools/pictures.py [NAME ...]`.

Most come from the examples of the page that shows them, so that the two agree.
examples/wecc_fault.py draws wecc_fault.png.
"""

import io
import re
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from functools import cache
from pathlib import Path

import matplotlib
import pennylane as qml
from PIL import Image

import pace_pl as pace
from pace_pl.report.style import MUTED, figure_bytes, new_figure, styled

DOCS = Path(__file__).resolve().parents[1]


@cache
def page(name):
    """The variables that a page's examples leave."""
    text, variables = (DOCS / f"{name}.md").read_text("utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), variables)
    return variables


def map_of(problem, **options):
    return pace.island_map(pace.solve(problem, method="exact", seed=1, **options))


def study(data, ending):
    figures = pace.plot_study(data)
    return next(figures[name] for name in figures if name.lower().endswith(ending))


def circuit():
    made = page("ansatz")
    return qml.draw_mpl(made["circuit"], level="device", style="pennylane")(made["params"])[0]


def training():
    history, figure = page("training")["trained"].history, new_figure(7, 2.4)
    size, multiplier = figure.subplots(1, 2)
    size.plot(8 + history.violations[:, 0])
    size.axhline(8, color=MUTED, linestyle="--")
    size.set(title="Mean buses in island 0", xlabel="step")
    multiplier.plot(history.multipliers[:, 0])
    multiplier.set(title="Multiplier ν", xlabel="step")
    return figure


def rates():
    result, figure = page("results")["result"], new_figure(7, 1.7)
    titles = {"raw_optimal_rate": "before repair", "optimal_rate": "after repair"}
    for axes, (rate, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        shares = [100 * getattr(rates, rate) for rates in (result.control, result)]
        axes.barh(["random bits", "circuit"], shares, color=[MUTED, "C0"])
        axes.set(title=f"Optimal shots {title}", xlabel="%", xlim=(0, 100))
    return figure


def noise():
    def entangled():
        qml.Hadamard(0)
        qml.CNOT([0, 1])
        qml.CNOT([1, 2])
        return qml.probs(wires=range(3))

    figure, strings = new_figure(7, 2), [f"{number:03b}" for number in range(8)]
    names = ("pace.exact", "ibm:fake_manila")
    for axes, name in zip(figure.subplots(1, 2, sharey=True), names, strict=True):
        axes.bar(strings, qml.QNode(entangled, pace.device(name, seed=1), shots=2000)())
        axes.set(title=name, ylabel="share of shots")
        axes.label_outer()
    return figure


def landscape_39():
    return study(pace.studies.landscape("case39", formulation="e2-lagrangian"), "case39")


PICTURES = {
    "case9.svg": lambda: pace.island_map(page("tutorial")["result"]),
    "circuit.png": circuit,
    "formats.svg": lambda: map_of(pace.Problem(page("dynamics")["grid"], "1,2;3,4")),
    "grids.svg": lambda: map_of(page("grids")["problem"]),
    "groups.svg": lambda: map_of(page("groups")["problem"]),
    "islands.svg": lambda: map_of(pace.Problem(pace.load_grid("case39"))),
    "landscape.png": lambda: study(page("tutorial")["surface"], "case9"),
    "landscape39.png": landscape_39,
    "maxcut.png": lambda: study(page("studies")["surface"], "maxcut"),
    "noise.png": noise,
    "outages.svg": lambda: pace.island_map(page("outages")["result"]),
    "passing.svg": lambda: map_of(pace.Problem(pace.load_grid("case30")), require_passing=True),
    "rates.png": rates,
    "rules.svg": lambda: map_of(
        pace.Problem(pace.load_grid("case57"), rules=[pace.MaxExchange(40)])
    ),
    "tradeoff.png": lambda: study(pace.studies.tradeoff("case57"), ""),
    "training.png": training,
}

if __name__ == "__main__":
    matplotlib.use("agg")
    for name in sys.argv[1:] or PICTURES:
        path = DOCS / "images" / name
        with styled():
            picture = PICTURES[name]()
            if isinstance(picture, str):
                path.write_text(picture, encoding="utf-8")
            else:
                image = Image.open(io.BytesIO(figure_bytes(picture, "png"))).convert("RGB")
                image.thumbnail((1100, 700))
                image.quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)
        print(f"{name}: {path.stat().st_size // 1024} KiB")
