"""The map of the islands, as SVG."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pace_pl.errors import InputError
from pace_pl.report.layout import own_positions, plane, schematic, separated
from pace_pl.report.markup import render
from pace_pl.report.switching import Opening, island_numbers, openings
from pace_pl.solver.result import Result

_WIDTH, _TALLEST, _BORDER = 1000, 760, 44
_LEGEND_ROW = 24
_NUMBERED_BUSES = 160  # beyond this, a bus's number no longer fits in its marker
_DESCRIBED_BUSES = 5000  # beyond this, buses are drawn in bulk and have no tooltip
_NUMBERED_OPENINGS = 60
_BADGE = 9  # the radius of the badge that numbers an opened branch
_MOST_STRETCH = 1.7  # how much a schematic may be widened to fill the page


def island_map(result: Result) -> str:
    """Draw the islands and the branches to open, as in the report.

    Args:
        result: A result from `solve`, `assess` or `load_result`.

    Returns:
        The text of a standalone SVG file.

    Example:
        >>> result = pace.solve(pace.Problem(pace.load_grid("case9")), method="exact")
        >>> "<svg" in pace.island_map(result)
        True
    """
    if not result.grid.buses:
        raise InputError(f"This result of {result.case} holds no grid to draw.")
    return render("map.svg", map=draw_map(result), standalone=True)


def draw_map(result: Result) -> dict[str, Any]:
    """Return the values that the map's template needs."""
    canvas = _Canvas.of(result)
    count = len(canvas.points)
    opened, badges = _opened(result, canvas)
    islands = [_island(result, canvas, k) for k in np.unique(canvas.island).tolist()]
    legend = _legend(result, islands, canvas.height)
    return {
        "case": result.case,
        "feasible": result.feasible,
        "width": _WIDTH,
        "height": legend[-1]["y"] + _LEGEND_ROW,
        "radius": canvas.radius,
        "badge": _BADGE,
        "schematic": canvas.schematic,
        "numbered": count <= _NUMBERED_BUSES and canvas.radius >= 7,
        "described": count <= _DESCRIBED_BUSES,
        "islands": islands,
        "between": canvas.path(canvas.ends[np.diff(canvas.island[canvas.ends]).ravel() != 0]),
        "opened": opened,
        "labels": _island_labels(canvas, badges) if result.feasible else [],
        "legend": legend,
    }


@dataclass(frozen=True, eq=False)
class _Canvas:
    """Hold where each bus is on the page, indexed by its row in the result's grid."""

    row: dict[int, int]
    island: np.ndarray
    ends: np.ndarray
    points: np.ndarray
    height: int
    radius: float
    schematic: bool

    @classmethod
    def of(cls, result: Result) -> "_Canvas":
        buses, island_of = result.grid.buses, island_numbers(result)
        row = {bus.number: index for index, bus in enumerate(buses)}
        island = np.array([island_of.get(bus.number, 0) for bus in buses])
        pairs = {tuple(sorted((row[a], row[b]))) for a, b in result.grid.edges if a != b}
        ends = np.array(sorted(pairs), dtype=int).reshape(-1, 2)
        given = np.array([complex(*bus.position or (np.nan, 0)) for bus in buses])
        own = own_positions(given, ends)
        # Opened branches are drawn longer, which moves the islands apart.
        is_open = (island[ends[:, 0]] != island[ends[:, 1]]) & result.feasible
        lengths = np.where(is_open, min(1 + len(buses) ** 0.5 / 6, 10), 1.0)
        if own is None:
            points, height = _fitted(schematic(len(buses), ends, lengths), _MOST_STRETCH)
        else:
            points, height = _fitted(own, 1)
        gaps = KDTree(plane(points)).query(plane(points), [2])[0].clip(max=_WIDTH)
        radius = min(0.4 * np.quantile(gaps, 0.25), 16)
        radius = max(radius, min(90 / len(buses) ** 0.5, 9 if own is None else 5))
        if own is None and len(buses) <= _DESCRIBED_BUSES:
            points = separated(points, 2.9 * radius)
        return cls(row, island, ends, points, height, round(radius, 2), own is None)

    def path(self, ends: Iterable[Iterable[int]]) -> str:
        return "".join(f"M{_xy(self.points[a])} {_xy(self.points[b])}" for a, b in ends)


def _fitted(points: np.ndarray, stretch: float) -> tuple[np.ndarray, int]:
    """Return the points scaled to fill the page with north up, and the page's height.

    They are widened by at most `stretch`.
    """
    x, y = points.real - points.real.min(), points.imag.max() - points.imag
    tallest = min(_TALLEST, 300 + 10 * len(points))
    across = (_WIDTH - 2 * _BORDER) / max(x.max(), 1e-12)
    down = min(across, (tallest - 2 * _BORDER) / max(y.max(), 1e-12))
    x, y = x * min(across, stretch * down), y * down
    return x + (_WIDTH - x.max()) / 2 + 1j * (y + _BORDER), round(y.max() + 2 * _BORDER)


def _xy(point: complex) -> str:
    return f"{point.real:.1f} {point.imag:.1f}"


def _at(point: complex) -> dict[str, float]:
    return {"x": round(float(point.real), 1), "y": round(float(point.imag), 1)}


def _island(result: Result, canvas: _Canvas, island: int) -> dict[str, Any]:
    rows = np.flatnonzero(canvas.island == island).tolist()
    generators = set(result.grid.generator_buses)
    anchors = {bus for group in result.groups for bus in group}
    buses = [
        _at(canvas.points[row])
        | {"bus": bus, "generator": bus.number in generators, "anchor": bus.number in anchors}
        for row in rows
        for bus in [result.grid.buses[row]]
    ]
    return {
        "number": island,
        "branches": canvas.path(canvas.ends[(canvas.island[canvas.ends] == island).all(axis=1)]),
        "buses": sorted(buses, key=lambda bus: bus["generator"]),
    }


def _opened(result: Result, canvas: _Canvas) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Return one line for each opened pair of buses, and the places of their number badges."""
    parallel: dict[tuple[int, ...], list[Opening]] = {}
    for opening in openings(result):
        pair = tuple(sorted((canvas.row[opening.from_bus], canvas.row[opening.to_bus])))
        parallel.setdefault(pair, []).append(opening)
    lines, badges = [], np.zeros(0, dtype=complex)
    for pair, members in parallel.items():
        line: dict[str, Any] = {"path": canvas.path([pair]), "openings": members, "text": ""}
        if len(parallel) <= _NUMBERED_OPENINGS:
            numbers = [str(opening.number) for opening in members]
            text = ",".join(numbers) if len(numbers) < 4 else f"{numbers[0]}…"
            discs = max(3 * len(text) + 4 - _BADGE, 0) * np.array([-1, 1])  # its two round ends
            spot, middle = _badge_spot(canvas, pair, discs, badges)
            badges = np.append(badges, spot + discs)
            line |= _at(spot) | {"text": text, "leader": f"M{_xy(middle)} {_xy(spot)}"}
        lines.append(line)
    return lines, badges


def _badge_spot(
    canvas: _Canvas, pair: tuple[int, ...], discs: np.ndarray, badges: np.ndarray
) -> tuple[complex, complex]:
    """Return where a badge hides least, and the point of the branch that it belongs to."""
    start, end = canvas.points[list(pair)]
    along = start + (end - start) * np.array([0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8])
    aside = 1j * np.exp(1j * np.angle(end - start)) * _BADGE * np.array([0, 2.4, -2.4, 4, -4])
    spots = (along + aside[:, None]).ravel()
    from_buses = np.abs(spots[:, None] - canvas.points).min(axis=1) - canvas.radius - _BADGE
    from_badges = np.abs((spots[:, None] + discs)[..., None] - badges).min((1, 2), initial=99)
    best = int((np.minimum(from_buses, 1) + 3 * np.minimum(from_badges - 2 * _BADGE, 1)).argmax())
    return spots[best], along[best % len(along)]


def _island_labels(canvas: _Canvas, badges: np.ndarray) -> list[dict[str, Any]]:
    """Name each island in the open space beside it, so that colour is never the only clue."""
    x, y = np.meshgrid(np.arange(45, _WIDTH - 44, 8), np.arange(14, canvas.height - 10, 8))
    spots, labels = (x + 1j * y).ravel(), []
    starts, ends = canvas.points[canvas.ends].T
    ink = [canvas.points, badges, *(starts + t * (ends - starts) for t in (0.2, 0.4, 0.6, 0.8))]

    def clearance(points: np.ndarray) -> np.ndarray:
        return KDTree(plane(points) / (1.9, 1)).query(plane(spots) / (1.9, 1))[0]

    room = clearance(np.concatenate(ink)) - canvas.radius
    for island in np.setdiff1d(canvas.island, [0]).tolist():  # 0 is a piece that is left as it is
        own, other = canvas.points[canvas.island == island], canvas.points[canvas.island != island]
        near = clearance(own)
        doubt = np.maximum(2 * near - clearance(other), 0) if len(other) else 0
        cost = 10 * np.maximum(20 - room, 0) + near + 3 * doubt + 0.1 * np.abs(spots - own.mean())
        spot = spots[cost.argmin()]
        room = np.minimum(room, clearance(np.array([spot])) - 14)
        labels.append(_at(spot) | {"number": island})
    return labels


def _legend(result: Result, islands: list[dict[str, Any]], top: int) -> list[dict[str, Any]]:
    noun = "Island" if result.feasible else "Group"
    entries = [
        ("island", k, f"{noun} {k}" if k else "In no group")
        for k in (island["number"] for island in islands)
    ]
    entries += [("generator", 0, "Generator bus"), ("anchor", 0, "In a coherent group")]
    entries += [("opened", 0, "Opened branch")] * result.feasible
    placed, x, y = [], 24.0, top + _LEGEND_ROW // 2
    for kind, island, text in entries:
        width = 44 + 7.2 * len(text)
        if x + width > _WIDTH:
            x, y = 24.0, y + _LEGEND_ROW
        placed.append({"kind": kind, "island": island, "text": text, "x": round(x), "y": y})
        x += width
    return placed
