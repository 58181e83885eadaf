"""Writing a study to a folder."""

import json
from pathlib import Path
from typing import Any

from pace_pl.report.folder import replace_files
from pace_pl.report.sheet import csv_bytes
from pace_pl.report.studies.figures import plot_study
from pace_pl.report.studies.tables import plain_rows, tables
from pace_pl.report.style import figure_bytes, styled
from pace_pl.studies.manifest import read_manifest


def save_study(result: Any, directory: str | Path) -> list[Path]:
    """Write a study's tables as CSV, its figures as PNG and SVG, and its manifest as JSON.

    They replace the files that the same study last wrote there, and no others.
    """
    manifest = read_manifest(result)
    study = manifest["study"]
    files = {
        f"{study}{ending}.csv": csv_bytes(list(table.columns), plain_rows(table))
        for ending, table in tables(result).items()
    }
    try:
        with styled():
            for name, figure in plot_study(result).items():
                for kind in ("png", "svg"):
                    files[f"{study}_{name}.{kind}"] = figure_bytes(figure, kind)
    finally:  # the numbers were costly, and are written even if drawing fails or is interrupted
        text = json.dumps(manifest | {"files": list(files)}, indent=2) + "\n"
        files[f"{study}.json"] = text.encode()
        inputs = [case["origin"] for case in manifest["cases"] if case["origin"]]
        written = replace_files(directory, files, label=study, inputs=inputs)
    return written
