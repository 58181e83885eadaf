"""A study as text for a terminal: its main columns, and its notes."""

import math

from pace_pl.report.studies.tables import plain_rows, tables
from pace_pl.studies.manifest import StudyResult, read_manifest
from pace_pl.text import printable, table

_RATES = ("raw_optimal_rate", "control_raw_optimal_rate", "optimal_rate", "control_optimal_rate")
_COLUMNS = {
    "landscape": ("qubits", "scale_mw", "cost_range", "rms_slope"),
    "trainability": (
        "qubits",
        "terms",
        "variance",
        "variance_low",
        "variance_high",
        "success_rate",
    ),
    "ablation": ("qubits", "two_qubit_gates", *_RATES, "cut_mw"),
    "noise": ("two_qubit_gates", "energy_mw", *_RATES),
    "resources": ("buses", "qubits", "terms", "fits"),
    "sensitivity": ("value", "unit", "gradient", "effect_mw"),
    "sweep": ("qubits", "raw_optimal_rate", "optimal_rate", "cut_mw", "gap"),
    "tradeoff": ("cut_mw", "exchange_mw", "reserve_mw", "verdict", "lost_mw"),
}
_LABELS = {
    "trainability": ("formulation", "layers"),
    "noise": ("device", "mitigate"),
    "sensitivity": ("formulation", "parameter"),
    "tradeoff": ("limit_mw",),
}
_ROWS = 72
_LARGEST_EFFECTS = 12


def summarise(result: StudyResult) -> str:
    manifest, whole = read_manifest(result), tables(result)[""]
    study, shown = manifest["study"], whole
    labels = ["case", *manifest["arguments"].get("axes", _LABELS.get(study, ["formulation"]))]
    if study == "sensitivity":
        largest = whole.sort_values("effect_mw", key=abs, ascending=False)
        cells = largest.groupby(["case", "formulation"]).head(_LARGEST_EFFECTS)
        shown = cells.sort_values(["case", "formulation"], kind="stable")
    columns = [*labels, *_COLUMNS[study], *(["status"] if "status" in whole else [])]
    rows = [[*map(_cell, row)] for row in plain_rows(shown[columns].head(_ROWS))]
    lines = [table([name.removesuffix("_rate") for name in columns], rows)]
    if len(whole) > len(rows):
        lines.append(f"and {len(whole) - len(rows):,} more rows, in {study}.csv")
    notes = whole[whole["note"] != ""].groupby("note", sort=False)
    of_cell = [name for name in labels if name != "parameter"]
    for note, cells in list(notes)[:_ROWS]:
        where = ", ".join(_label(name, cells.iloc[0][name]) for name in of_cell)
        others = len(cells.drop_duplicates(of_cell)) - 1
        lines.append(printable(f"Note on {where}{f' and {others} more' * bool(others)}: {note}"))
    return "\n".join(lines)


def _label(name: str, value: object) -> str:
    if isinstance(value, float):
        value = "none" if math.isnan(value) else f"{value:.6g}"
        return f"{name}={value}"
    return value if isinstance(value, str) else f"{name}={value}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 10 else f"{value:,.2f}"
    return "-" if value in (None, "") else str(value)
