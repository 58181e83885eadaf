"""MATPOWER cases in MATLAB's binary `.mat` format."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat

from pace_pl.errors import InputError
from pace_pl.grid.io.matpower.hdf5 import read_hdf5_variables


def read_mat_fields(content: bytes, name: str) -> dict[str, Any]:
    """The case's fields: those of its one struct, or in version 1 the variables themselves."""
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


def _with_cells(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {field: _with_cells(item) for field, item in value.items()}
    return np.array(value, dtype=object)[:, None] if isinstance(value, list) else value
