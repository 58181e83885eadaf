"""The look of every figure. Nothing here uses pyplot or leaves a Matplotlib setting changed."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under every common colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#B8A900", "#7F7F7F")
INK = "#1B2430"
MUTED = "#667085"
RULE = "#E4E7EC"
SEQUENTIAL = "viridis"
DIVERGING = "RdBu"

_SETTINGS = {
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "font.size": 9,
    "grid.color": RULE,
    "image.cmap": SEQUENTIAL,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "savefig.dpi": 160,
    "svg.fonttype": "none",
    "svg.hashsalt": "pace-pl",  # the same figure gives the same bytes
    "text.color": INK,
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "xtick.color": MUTED,
    "ytick.color": MUTED,
}
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


@contextmanager
def styled() -> Iterator[None]:
    """Apply our style within the block, whatever the user's own Matplotlib settings are."""
    from matplotlib import cycler, style

    with style.context(["default", _SETTINGS | {"axes.prop_cycle": cycler(color=PALETTE)}]):
        yield


def new_figure(width: float = 7.0, height: float = 3.2) -> "Figure":
    """Return an empty figure, sized in inches."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def figure_bytes(figure: "Figure", kind: str) -> bytes:
    """Return the figure as a `png`, `svg` or `pdf` file."""
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script
        figure.savefig(stream, format=kind, metadata=_UNDATED.get(kind))
    return stream.getvalue()


def inline_svg(figure: "Figure") -> str:
    """Return the figure as an SVG element for an HTML page, which sets its size and font."""
    svg = figure_bytes(figure, "svg").decode()
    box = re.findall(r'viewBox="[^"]*"', svg)[0]
    body = re.sub(r"<style.*?</style>", "", svg.partition("</metadata>")[2], flags=re.DOTALL)
    # Group names repeat from figure to figure, and a page may hold each id once.
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    return f'<svg class="chart" {box}>{body}'
