"""Read and write MATPOWER cases in MATLAB's binary `.mat` format."""

import io
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.io import loadmat, savemat

from pace_pl.errors import InputError
from pace_pl.grid.io.files import check_size

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

_NUMERIC = "fiub"
_LEAST_BYTES = 256  # counted for each value, so that endlessly repeated cells reach the limit


def read_mat_fields(content: bytes, name: str) -> dict[str, Any]:
    """Return the fields of the file's one case struct, or in version 1 its variables."""
    is_hdf5 = content.startswith(b"MATLAB 7.3")
    variables = (read_hdf5_variables if is_hdf5 else _read_variables)(content, name)
    cases = [key for key, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1:
        raise InputError(f"{name} holds several cases: {', '.join(cases)}. Save only one in it.")
    return variables[cases[0]] if cases else variables


def _read_variables(content: bytes, name: str) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # SciPy raises every kind of error on a damaged file
        raise InputError(
            f"{name} is not a MAT-file that can be read ({error}). Save it again with savecase."
        ) from error


def mat_file(case: Mapping[str, Any]) -> bytes:
    stream = io.BytesIO()
    savemat(stream, {"mpc": _with_cells(case)}, do_compression=True, long_field_names=True)
    return stream.getvalue()


def _with_cells(value: object) -> object:
    if isinstance(value, Mapping):
        return {field: _with_cells(item) for field, item in value.items()}
    return np.array(value, dtype=object)[:, None] if isinstance(value, list) else value


def read_hdf5_variables(content: bytes, name: str) -> dict[str, Any]:
    """Read a version 7.3 file as SciPy reads older ones: structs as dicts, cells as lists."""
    try:
        import h5py
    except ImportError as error:
        raise InputError(
            f"{name} is in MATLAB's -v7.3 format, which needs h5py. Install it with: "
            "pip install 'pace-pl[formats]'. Or save the case again with save -v7."
        ) from error
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            return _Hdf5Reader(h5py, file, name).struct(file)
    except InputError:
        raise
    except Exception as error:  # h5py raises every kind of error on a damaged file
        raise InputError(
            f"{name} is not a MAT-file that can be read ({error}). Save it again with save -v7."
        ) from error


class _Hdf5Reader:
    def __init__(self, h5py: ModuleType, file: "File", name: str) -> None:
        self.h5py, self.file, self.name, self.size = h5py, file, name, 0

    def struct(self, group: "Group") -> dict[str, Any]:
        """Links are not followed, since one can lead to another file."""
        own = [key for key in group if isinstance(group.get(key, getlink=True), self.h5py.HardLink)]
        fields = {key: self.value(group[key]) for key in own if not key.startswith("#")}
        return {key: value for key, value in fields.items() if value is not None}

    def value(self, node: "Dataset | Group") -> object:
        """Return a node's value, or None for what no case needs, such as complex numbers."""
        kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
        is_group = isinstance(node, self.h5py.Group)
        self.size += _LEAST_BYTES + (0 if is_group else node.size * max(node.dtype.itemsize, 8))
        check_size(self.size, self.name)
        if "MATLAB_sparse" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return None
        if is_group:
            return self.struct(node)
        if node.external or node.is_virtual:
            raise InputError(f"{self.name} keeps data in other files. Save it again from MATLAB.")
        if node.attrs.get("MATLAB_empty"):  # the data is then the shape
            return {"char": "", "cell": []}.get(kind, np.zeros(0))
        values = np.atleast_2d(node[()]).T  # MATLAB stores by column
        if kind == "cell":
            return [self.value(self.file[reference]) for reference in values.ravel()]
        if kind == "char":
            rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in values]
            return rows[0] if len(rows) == 1 else rows
        if values.dtype.kind not in _NUMERIC:
            return None
        return values.item() if values.size == 1 else values
