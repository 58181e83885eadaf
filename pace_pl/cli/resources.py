"""`pace-pl resources`: count the qubits and terms of each formulation."""

import argparse
import json
from typing import Any

from pace_pl.cli.arguments import given_settings, load_problem
from pace_pl.solver.resources import resources
from pace_pl.text import printable, table

_COMPILED = {"depth": "Depth", "two_qubit_gates": "Two-qubit gates", "gates": "Gates"}


def run(args: argparse.Namespace) -> int:
    problem = load_problem(args.case, args)
    counts = resources(problem, device=args.device, **given_settings(args))
    print(json.dumps(counts) if args.json else _as_text(counts))
    return 0


def _as_text(counts: dict[str, Any]) -> str:
    lines = [
        f"{printable(counts['case'])}: {counts['buses']} buses, {counts['islands']} islands, "
        f"{counts['working_nodes']} working nodes, {counts['free_nodes']} of them free"
        + (" after presolve" if counts["presolve"] else "")
    ]
    columns = {"qubits": "Qubits", "terms": "Terms"}
    if counts["device"]:
        lines.append(f"Compiled for {counts['device']} with {counts['layers']} layer(s)")
        columns |= _COMPILED
    rows, notes = [], []
    for name, row in counts["formulations"].items():
        values = (row.get("compiled") or {}) | row
        rows.append([name, *("-" if values.get(c) is None else f"{values[c]:,}" for c in columns)])
        notes += [f"{name}: {row['note']}"] if "note" in row else []
    return "\n".join([*lines, "", table(["Formulation", *columns.values()], rows), *notes])
