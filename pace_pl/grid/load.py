"""One entry point for every kind of grid. Solvers are imported only when one is needed."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pace_pl.errors import InputError
from pace_pl.grid.builtin import case_names, case_paths, packaged_case
from pace_pl.grid.files import decode, read_bytes
from pace_pl.grid.flows import FLOW_CHOICES
from pace_pl.grid.model import Grid

__all__ = ["case_names", "load_grid"]


def load_grid(source: Any, *, flow: str = "ac") -> Grid:
    """Read a grid and solve its power flow.

    `source` is a path, the name of a MATPOWER case, a PYPOWER dict or a pandapower net. It is
    never changed. `flow` chooses the branch weights: `ac`, `dc`, or those `stored` in the model.
    """
    if flow not in FLOW_CHOICES:
        raise InputError(f"flow must be one of {', '.join(FLOW_CHOICES)}, not {flow!r}.")
    if isinstance(source, str | os.PathLike):
        return _from_file(_locate(source), flow)
    if any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        from pace_pl.grid.nets.convert import grid_from_net

        return grid_from_net(source, str(source.get("name") or "net"), "", flow)
    if isinstance(source, Mapping):
        from pace_pl.grid.from_case import grid_from_case

        return grid_from_case(source, "case", "", flow)
    raise InputError(
        "A grid is a path, a case name, a PYPOWER dict or a pandapower net, "
        f"not {type(source).__name__}."
    )


def _locate(source: str | os.PathLike[str]) -> Path:
    """A bare name is a packaged case, and anything with a folder or a suffix is a file."""
    path, packaged = Path(source).expanduser(), case_paths()
    if isinstance(source, str) and source in packaged:
        for local in (path, path.with_suffix(".m")):
            if os.path.isfile(local) and not _same_lines(local, packaged[source]):
                raise InputError(
                    f"{source} is both a packaged case and the different file {local} in this "
                    f"folder. Write ./{local} for your file, or matpower:{source} for the case."
                )
        return packaged[source]
    name = str(source).removeprefix("matpower:")
    if name != str(source) and name in packaged:
        return packaged[name]
    if os.path.exists(path):
        return path
    if not path.suffix and os.path.isfile(f"{path}.m"):
        return Path(f"{path}.m")
    close = difflib.get_close_matches(Path(name).stem, packaged, n=1, cutoff=0.8)
    hint = f"Did you mean the packaged case {close[0]}? " if close else ""
    raise InputError(
        f"There is no file or packaged case called {str(source)!r}. {hint}"
        "Check the path, or list the cases with `pace-pl cases`."
    )


def _same_lines(first: Path, second: Path) -> bool:
    return first.read_bytes().splitlines() == second.read_bytes().splitlines()


def _from_file(path: Path, flow: str) -> Grid:
    from pace_pl.grid.from_case import grid_from_case
    from pace_pl.grid.matlab.statements import read_case_fields

    content = read_bytes(path, "grid file")
    grid = grid_from_case(read_case_fields(decode(content), str(path)), path.stem, ".m", flow)
    return replace(grid, packaged_case=packaged_case(content))
