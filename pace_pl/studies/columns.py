"""The columns that every table of solves has."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

RATES = ("raw_feasible_rate", "raw_optimal_rate", "feasible_rate", "optimal_rate")
GATES = ("depth", "two_qubit_gates", "gates")
OUTCOME = (*RATES, "cut_mw", *(f"control_{name}" for name in (*RATES, "cut_mw")))
RESULT = (*OUTCOME, "optimum_mw", "gap", "shed_mw")


def outcome_columns(rates: Mapping[str, Any], control: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the rates and best cut of the circuit, and of random bits after the same repair."""
    names = (*RATES, "cut_mw")
    return {name: rates[name] for name in names} | {
        f"control_{name}": (control or {}).get(name) for name in names
    }


def gate_columns(compiled: Mapping[str, Any] | None) -> dict[str, Any]:
    if not compiled:
        return {}
    return {name: compiled[name] for name in GATES} | {"compiled_for": compiled["target"]}


def result_columns(result: Mapping[str, Any]) -> dict[str, Any]:
    """Return the columns of a Result's JSON document. A split that breaks a rule has no cut."""
    checks = result.get("checks")
    return outcome_columns(result, result["control"]) | {
        "cut_mw": result["cut_mw"] if result["feasible"] else None,
        "optimum_mw": result["optimum_mw"],
        "gap": result["gap"],
        "shed_mw": sum(check["shed_mw"] for check in checks) if checks else None,
        "method_used": result["simulation"]["method"],
        "fidelity": result["simulation"].get("fidelity"),
    }


def as_table(
    rows: Iterable[Mapping[str, Any]],
    labels: Sequence[str],
    numbers: Sequence[str],
    texts: Sequence[str],
) -> pd.DataFrame:
    """Return a table with these columns and types, even if the rows lack some of them."""
    table = pd.DataFrame(list(rows), columns=[*labels, *numbers, *texts])
    table[list(numbers)] = table[list(numbers)].astype(float)
    for name in texts:
        table[name] = [text if isinstance(text, str) else "" for text in table[name]]
    return table
