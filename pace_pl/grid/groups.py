"""Groups of buses from text, a file or nested sequences."""

import json
import os
import re
from pathlib import Path
from typing import Any

from pace_pl.errors import InputError
from pace_pl.grid.files import decode, read_bytes
from pace_pl.grid.model import Grid, Groups


def read_groups(spec: Any, grid: Grid) -> Groups:
    """Resolve `spec` to the grid's bus numbers."""
    if isinstance(spec, os.PathLike) or (isinstance(spec, str) and os.path.isfile(spec)):
        spec = decode(read_bytes(Path(spec), "groups file"))
    if isinstance(spec, str):
        rows = [row.split(",") for row in re.split(r"[;\n]", spec) if row.strip()]
        spec = json.loads(spec) if spec.lstrip().startswith("[") else rows
    known = {bus.name: bus.number for bus in grid.buses if bus.name}
    known |= {str(bus.number): bus.number for bus in grid.buses}
    for group in spec:
        for bus in group:
            if str(bus).strip() not in known:
                raise InputError(f"{grid.name} has no bus {bus}. Use its own numbers or names.")
    return tuple(tuple(known[str(bus).strip()] for bus in group) for group in spec)
