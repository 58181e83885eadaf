"""Writing a study to a folder."""

import json
import warnings
from pathlib import Path

from pace_pl.errors import InputError, PaceWarning
from pace_pl.report.csv_file import csv_bytes
from pace_pl.report.folder import replace_files
from pace_pl.report.studies.figures import draw
from pace_pl.report.studies.tables import plain_rows, tables
from pace_pl.report.style import figure_bytes, styled
from pace_pl.studies.manifest import StudyResult, read_manifest


def save_study(result: StudyResult, directory: str | Path) -> list[Path]:
    """Write a study's tables, figures and manifest, as `pace-pl study --out` does.

    They replace the files that the same study last wrote there and no others, so several studies
    can share a folder. NAME is the study's:

    - `NAME.csv`: the summary, which `--json` also prints.
    - `NAME_*.csv`: the further tables, in long form.
    - `NAME_*.png` and `.svg`: the figures, in the Okabe–Ito and viridis colours.
    - `NAME.json`: the manifest, with `format` (1), `study`, `created`, `cases` with their groups
      and fingerprints, `devices`, `arguments`, `settings`, `seeds`, `versions`, `files`, and any
      remote `jobs`. A setting that differs between cells is a list. In Python the manifest is
      JSON text in `result.attrs["manifest"]`.

    Args:
        result: What a function of `pace_pl.studies` returned, or a part of that, as for
            `plot_study`. The manifest is always that of the whole study.
        directory: The folder, which is made if need be.

    Returns:
        The paths written.

    Example:
        >>> paths = pace.save_study(pace.studies.resources("case9"), "figures")
        >>> sorted(path.name for path in paths)
        ['resources.csv', 'resources.json', 'resources_qubits.png', 'resources_qubits.svg']
    """
    manifest = read_manifest(result)
    study = manifest["study"]
    files = {
        f"{study}{ending}.csv": csv_bytes(list(table.columns), plain_rows(table))
        for ending, table in tables(result).items()
    }
    try:
        with styled():
            for name, figure in draw(result).items():
                for kind in ("png", "svg"):
                    files[f"{study}_{name}.{kind}"] = figure_bytes(figure, kind)
    except InputError as error:
        warnings.warn(f"Only the tables are saved. {error}", PaceWarning, stacklevel=2)
    finally:  # the numbers were costly, and are written even if drawing fails or is interrupted
        text = json.dumps(manifest | {"files": list(files)}, indent=2) + "\n"
        files[f"{study}.json"] = text.encode()
        inputs = [case["origin"] for case in manifest["cases"] if case["origin"]]
        written = replace_files(directory, files, label=study, inputs=inputs)
    return written
