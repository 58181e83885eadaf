"""A study's result as flat tables."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from pace_pl.studies.manifest import StudyResult, read_manifest

_PANEL = ("case", "formulation")
_CELL = (*_PANEL, "layers")


def per_cell(data: xr.Dataset, dims: Sequence[str]) -> pd.DataFrame:
    """Return a table of the variables that have exactly these dimensions."""
    names = [name for name, array in data.data_vars.items() if set(array.dims) == set(dims)]
    return data[names].to_dataframe(dim_order=dims).reset_index()


def tables(result: StudyResult) -> dict[str, pd.DataFrame]:
    """Return each table by the end of its file's name. The first, named "", is the summary."""
    study = read_manifest(result)["study"]
    if study == "landscape":
        x, y = result["axis"].values
        path = result["path"].to_dataset("axis").rename({x: "first", y: "second"})
        steps = per_cell(path.assign(cost=result["path_cost"]), (*_PANEL, "start", "step"))
        return {
            "": per_cell(result, _PANEL),
            "_points": per_cell(result, (*_PANEL, y, x)).dropna(),
            "_path": steps.rename(columns={"first": x, "second": y}).dropna(),
            "_angles": per_cell(result, (*_PANEL, "angle")).dropna(),
        }
    if study == "trainability":
        along = result["optimum"].dims[len(_CELL) :]
        return {
            "": per_cell(result, _CELL),
            "_gradients": per_cell(result, (*_CELL, "sample", *along)).dropna(),
            "_hessian": _one(result, "hessian"),
            "_metric": _one(result, "metric"),
            "_optima": _one(result, "optimum"),
            "_qubit_decay": per_cell(result, ("formulation", "layers")),
            "_depth_decay": per_cell(result, _PANEL),
        }
    if "runs" in result.attrs:
        return {"": result, "_runs": pd.DataFrame(result.attrs["runs"])}
    return {"": result}


def _one(data: xr.Dataset, name: str) -> pd.DataFrame:
    """Return one variable as a table, which is empty if an older study lacks it."""
    return per_cell(data[[name]], data[name].dims).dropna() if name in data else pd.DataFrame()


def plain_rows(table: pd.DataFrame) -> list[list[object]]:
    """Return rows of Python values, with None for a missing one and int for a whole number."""
    plain = pd.DataFrame(table).convert_dtypes(convert_string=False).astype(object)
    return plain.where(plain.notna(), None).to_numpy().tolist()
