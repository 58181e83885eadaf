"""Any part of a study's result, put back in the form that its tables and figures expect."""

import pandas as pd
import xarray as xr

from pace_pl.errors import InputError
from pace_pl.studies.manifest import Manifest, StudyResult, read_manifest
from pace_pl.studies.names import GIVEN

PANEL = ("case", "formulation")  # the dimensions of a landscape's cells
CELL = (*PANEL, "layers")  # those of a trainability study's cells
_UNKNOWN = "?"  # in place of a label that `drop=True` has removed
_FIT = ("", "_low", "_high", "_intercept")
_OPTIONAL = ("direction", "curvature", "metric", "family")  # the first words of their names

Dimensions = dict[str, tuple[str, ...]]


def restored(result: StudyResult) -> StudyResult:
    """Return a result or a selection of it, with every dimension that the study gave it."""
    manifest = read_manifest(result)
    if isinstance(result, pd.DataFrame):
        if result.empty:
            raise InputError("This selection has no rows, so there is nothing to draw or save.")
        return result.reset_index(drop=not any(result.index.names))
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"Expected a study's table or Dataset, and got a {type(result).__name__}. To select "
            "one row, use a list, as in table.iloc[[0]]."
        )
    cells, variables = _dimensions(result, manifest)
    if lacking := [n for n in variables if n not in result and not n.startswith(_OPTIONAL)]:
        raise InputError(
            f"This selection lacks the variables {', '.join(lacking)}. Keep them all, and select "
            "with .sel or .isel."
        )
    labels = {dim: _labels(result, dim, manifest) for dims in variables.values() for dim in dims}
    arrays = {}
    for name, array in result.reset_coords(drop=True).data_vars.items():
        dims = variables.get(name) or (*cells, *(dim for dim in array.dims if dim not in cells))
        if extra := set(array.dims) - set(dims):
            raise InputError(
                f"{name} has gained the dimension {extra.pop()}, as from .where or from indexing "
                "with arrays. Select with .sel or .isel, and lists of labels."
            )
        lost = {dim: len(labels[dim]) for dim in dims if dim not in array.dims}
        arrays[name] = array.variable.set_dims(dict(array.sizes) | lost).transpose(*dims)
    return xr.Dataset(arrays, labels, result.attrs).drop_duplicates(list(labels))


def plane_of(manifest: Manifest) -> tuple[str, str]:
    """Return the dimensions along x and y of a landscape."""
    return ("gamma", "beta") if manifest["arguments"]["directions"] is None else ("x", "y")


def _dimensions(data: xr.Dataset, manifest: Manifest) -> tuple[tuple[str, ...], Dimensions]:
    """Return the dimensions of the cells, and those of each variable in the whole study."""
    if manifest["study"] == "landscape":
        scalars = ("status", "note", "qubits", "scale_mw", "rms_slope", "cost_range", "best_start")
        own: Dimensions = {
            **dict.fromkeys(scalars, ()),
            **dict.fromkeys(("cost", "normalised"), plane_of(manifest)[::-1]),
            "angles": ("angle",),
            "path": ("start", "step", "axis"),
            "path_cost": ("start", "step"),
            "direction": ("axis", "angle"),
            "curvature": ("axis",),
        }
        return PANEL, {name: PANEL + dims for name, dims in own.items()}
    along = ("kind", "layer") if {"kind", "layer"} & set(data.coords) else ("parameter",)
    scalars = ("status", "note", "qubits", "terms", "mean_weight", "variance", "success_rate")
    return CELL, {
        **dict.fromkeys((*scalars, "least_cost"), CELL),
        **dict.fromkeys(("point", "gradient"), (*CELL, "sample", *along)),
        **dict.fromkeys(("optimum", "metric_point"), CELL + along),
        **dict.fromkeys(("hessian", "metric"), (*CELL, "eigenvalue")),
        **{f"qubit_decay{part}": CELL[1:] for part in _FIT},
        **{f"depth_decay{part}": PANEL for part in _FIT},
        **{f"family_decay{part}": ("family_name", *CELL[1:]) for part in _FIT},
        "family": ("case",),
    }


def _labels(data: xr.Dataset, dim: str, manifest: Manifest) -> xr.Variable:
    """Return the labels along a dimension, from the manifest if the selection has dropped them."""
    if dim in data.coords:
        labels = data[dim].variable
        if not labels.size and dim not in ("start", "step"):  # there are none without training
            raise InputError(f"This selection has no {dim}, so there is nothing to draw or save.")
        return xr.Variable(dim, labels.values.ravel(), labels.attrs)
    cases, settings = manifest["cases"], manifest["settings"]
    formulations = {GIVEN if "given" in case else str(settings["formulation"]) for case in cases}
    has_one_formulation = len(formulations) == 1 and isinstance(settings["formulation"], str)
    only = {
        "case": cases[0]["case"] if len(cases) == 1 else None,
        "formulation": formulations.pop() if has_one_formulation else None,
        "layers": settings["layers"] if isinstance(settings["layers"], int) else None,
        "layer": 1 if settings["layers"] == 1 else None,
        "start": 0 if settings["starts"] == 1 else None,
    }.get(dim)
    if only is None and dim in ("layers", "gamma", "beta", "x", "y"):
        raise InputError(f"This selection has lost its value of {dim}. Leave out drop=True.")
    return xr.Variable(dim, [_UNKNOWN if only is None else only])
