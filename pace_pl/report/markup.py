"""Render the templates. Every value is escaped, unless it is marked as our own markup."""

import functools
import math

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from pace_pl.report.style import INK, MUTED, PALETTE, RULE
from pace_pl.text import printable


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


def island_colour(island: int) -> str:
    """Return the colour of an island, counted from 1. Number 0 means no island, and is grey."""
    return PALETTE[(island - 1) % len(PALETTE)] if island else "#98A2B3"


def island_tint(island: int) -> str:
    """Return the island's colour, made pale enough for dark text."""
    channels = bytes.fromhex(island_colour(island)[1:])
    return "#" + bytes(round(255 - 0.35 * (255 - channel)) for channel in channels).hex()


def number(value: float | None, digits: int = 1, sign: str = "") -> str:
    if value is None:
        return "–"
    if not math.isfinite(value):
        return "unlimited"
    return f"{value:{sign}z,.{digits}f}".replace("-", "−")


def percent(share: float | None, digits: int = 1) -> str:
    """Format a share as a percentage. A value near 0% or 100% is never rounded to it."""
    if share is None:
        return "–"
    step = 10.0 ** -(digits + 2)
    if 0 < share < step:
        return f"<{step:.{digits}%}"
    return f">{1 - step:.{digits}%}" if 1 - step < share < 1 else f"{share:.{digits}%}"


def _visible(value: object) -> object:
    """Escape control characters. XML forbids them, and some reverse the text that follows."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


@functools.cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("pace_pl.report"),
        autoescape=True,
        finalize=_visible,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"number": number, "percent": percent}
    environment.filters |= {"colour": island_colour, "tint": island_tint}
    environment.globals |= {"INK": INK, "MUTED": MUTED, "RULE": RULE}
    return environment
