"""Load any kind of grid. A format's libraries are imported only when it is read."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from pace_pl.errors import InputError
from pace_pl.grid.io.archives import ModelFiles, model_in_file, model_in_folder
from pace_pl.grid.io.builtin import case_names, case_paths, packaged_case
from pace_pl.grid.io.files import WORKBOOK_MARK, as_unicode, decode, parse_json, read_bytes
from pace_pl.grid.messages import FLOW_CHOICES
from pace_pl.grid.model import Grid

if TYPE_CHECKING:
    from pandapower import pandapowerNet
    from pypowsybl.network import Network as PowsyblNetwork

__all__ = ["case_names", "load_grid"]

_PICKLE_MARKS = [bytes([0x80, protocol]) for protocol in range(2, 6)]
_OTHER_FORMATS = {
    ".py": "Import the case yourself and pass its dict to load_grid, or save it as .mat",
    ".xls": "Save it as .xlsx",
    ".sav": "Save it from PSS/E as .raw",
    ".csv": "A grid is a MATPOWER, pandapower, PSS/E, CGMES, UCTE or XIIDM file",
}


def load_grid(source: object, *, flow: str = "ac") -> Grid:
    """Read a grid and solve its power flow.

    Args:
        source: A path, the name of a MATPOWER case, `pandapower:NAME`, a PYPOWER dict, a
            pandapower net or a pypowsybl network. It is never changed. A grid that is already
            loaded is returned as it is.
        flow: The power flow that weighs the branches: `"ac"`, `"dc"`, or the one `"stored"` in
            the model.

    Returns:
        An immutable grid, with its `buses`, `generators` and `branches` in service. Each branch's
        `flow_mw` is what opening it adds to the cut.

    Raises:
        InputError: The model cannot be read, or its power flow has no solution.

    Example:
        >>> grid = pace.load_grid("case14")
        >>> len(grid.buses), len(grid.generators), len(grid.branches)
        (14, 5, 20)
    """
    if flow not in FLOW_CHOICES:
        raise InputError(f"flow must be one of {', '.join(FLOW_CHOICES)}, not {flow!r}.")
    if isinstance(source, Grid):
        return source
    if isinstance(source, str) and source.startswith("pandapower:"):
        from pace_pl.grid.io.pandapower.read import builtin_net

        name = source.removeprefix("pandapower:")
        return replace(_from_net(builtin_net(name), name, "", flow), origin=source)
    if isinstance(source, str | os.PathLike):
        path = _locate(source)
        is_packaged = path == case_paths().get(path.stem)
        origin = f"matpower:{path.stem}" if is_packaged else str(path.absolute())
        return replace(_from_file(path, flow), origin=origin)
    if any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        net = cast("pandapowerNet", source)
        return _from_net(net, str(net.get("name") or "net"), "", flow)
    if type(source).__module__.startswith("pypowsybl.network"):
        from pace_pl.grid.io.powsybl.source import model_of_network

        network = cast("PowsyblNetwork", source)
        return _from_model(model_of_network(network), network.id, network.id, flow)
    if isinstance(source, Mapping):
        return _from_case(source, "case", "", flow)
    raise InputError(
        "A grid is a path, a case name, a PYPOWER dict, a pandapower net or a pypowsybl network, "
        f"not {type(source).__name__}."
    )


def _locate(source: str | os.PathLike[str]) -> Path:
    """Find the file. A bare name is a packaged case, and one with a folder or suffix a path."""
    path, packaged = Path(os.path.expanduser(source)), case_paths()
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
    """Choose the reader by the file's content, since suffixes get lost and changed."""
    if path.is_dir():
        return _from_model(model_in_folder(path), path.resolve().name, str(path), flow)
    content, suffix = read_bytes(path, "grid file"), path.suffix.lower()
    _refuse_unsupported(path, content)
    if model := model_in_file(content, path):
        name = Path(path.stem).stem if suffix in (".gz", ".bz2", ".xz") else path.stem
        return _from_model(model, name, str(path), flow)
    if content.startswith(WORKBOOK_MARK) or suffix == ".xlsx":
        from pace_pl.grid.io.pandapower.read import net_from_excel

        return _from_net(net_from_excel(content, str(path)), path.stem, ".xlsx", flow)
    if content.startswith(b"MATLAB ") or suffix == ".mat":
        from pace_pl.grid.io.matpower.mat_file import read_mat_fields

        return _from_case(read_mat_fields(content, str(path)), path.stem, ".mat", flow)
    text = decode(content)
    if text.lstrip().startswith("{") or suffix == ".json":
        return _from_json(parse_json(text, str(path)), path, flow)
    from pace_pl.grid.io.matpower.statements import read_case_fields

    grid = _from_case(read_case_fields(text, str(path)), path.stem, ".m", flow)
    if not all(bus.name.isascii() for bus in grid.buses) and as_unicode(content) is None:
        guess = "Names are read as Windows-1252. If they look wrong, save the file as UTF-8."
        grid = replace(grid, notes=(*grid.notes, guess))
    return replace(grid, packaged_case=packaged_case(content))


def _refuse_unsupported(path: Path, content: bytes) -> None:
    suffix = path.suffix.lower()
    if suffix in (".p", ".pkl", ".pickle") or content[:2] in _PICKLE_MARKS:
        raise InputError(
            f"{path} is a pickle, which can run any code when loaded, so it is not read. If you "
            "trust it, load it in pandapower and save it with to_json."
        )
    if suffix in _OTHER_FORMATS:
        raise InputError(f"{path} is not in a format that is read. {_OTHER_FORMATS[suffix]}.")


def _from_json(document: object, path: Path, flow: str) -> Grid:
    if isinstance(document, dict) and "baseMVA" in document:
        return _from_case(document, path.stem, ".json", flow)
    if not isinstance(document, dict) or not {"_object", "bus"} & document.keys():
        raise InputError(
            f"{path} is JSON, but neither a pandapower net nor a PYPOWER case. "
            "Save the net with pandapower's to_json."
        )
    from pace_pl.grid.io.pandapower.read import net_from_json

    return _from_net(net_from_json(document, str(path)), path.stem, ".json", flow)


def _from_case(fields: Mapping[str, Any], name: str, suffix: str, flow: str) -> Grid:
    from pace_pl.grid.io.matpower.source import grid_from_case

    return grid_from_case(fields, name, suffix, flow)


def _from_net(net: "pandapowerNet", name: str, suffix: str, flow: str) -> Grid:
    from pace_pl.grid.io.pandapower.source import grid_from_net

    return grid_from_net(net, name, suffix, flow)


def _from_model(model: ModelFiles, name: str, file_name: str, flow: str) -> Grid:
    from pace_pl.grid.io.powsybl.source import grid_from_model

    return grid_from_model(model, name, file_name, flow)
