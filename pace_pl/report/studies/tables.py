"""A study's result as flat tables."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from pace_pl.report.studies.selection import CELL, PANEL, plane_of, restored
from pace_pl.studies.manifest import StudyResult, read_manifest
from pace_pl.studies.names import GIVEN


def per_cell(data: xr.Dataset, dims: Sequence[str]) -> pd.DataFrame:
    """Return a table of the variables that have exactly these dimensions."""
    names = [name for name, array in data.data_vars.items() if set(array.dims) == set(dims)]
    return data[names].to_dataframe(dim_order=dims).reset_index()


def tables(result: StudyResult) -> dict[str, pd.DataFrame]:
    """Return each table by the end of its file's name. The first, named "", is the summary."""
    manifest, result = read_manifest(result), restored(result)
    study = manifest["study"]
    if study == "landscape":
        (x, y), axes = plane_of(manifest), result["axis"].values
        # A variable cannot have the name of a dimension, so the path's columns are named last.
        path = xr.Dataset({f"along {a}": result["path"].sel(axis=a, drop=True) for a in axes})
        steps = per_cell(path.assign(cost=result["path_cost"]), (*PANEL, "start", "step"))
        return {
            "": per_cell(result, PANEL),
            "_points": per_cell(result, (*PANEL, y, x)).dropna(),
            "_path": steps.rename(columns={f"along {a}": a for a in axes}).dropna(),
            "_angles": per_cell(result, (*PANEL, "angle")).dropna(),
        }
    if study == "trainability":
        along = result["optimum"].dims[len(CELL) :]
        return {
            "": cells_with_family(result),
            "_gradients": per_cell(result, (*CELL, "sample", *along)).dropna(),
            "_hessian": _variables(result, "hessian"),
            "_metric": _variables(result, "metric"),
            "_optima": _variables(result, "optimum"),
            "_qubit_decay": per_cell(result, ("formulation", "layers")),
            "_family_decay": _variables(
                result, *(n for n in result if n.startswith("family_decay"))
            ),
            "_depth_decay": per_cell(result, PANEL),
        }
    if "runs" in result.attrs:
        runs = pd.DataFrame(result.attrs["runs"])
        if labels := [name for name in PANEL if name in result]:  # keep the selected cells' runs
            runs = runs.merge(result[labels].drop_duplicates())
        return {"": result, "_runs": runs}
    return {"": result}


def cells_with_family(data: xr.Dataset) -> pd.DataFrame:
    """Return a row for each cell of a trainability study, with the family of its case."""
    table = per_cell(data, CELL)
    if "family" in data:
        return table.assign(family=table["case"].map(data["family"].to_series()))
    # An older study names no families, and only its grids are known to be of one.
    return table.assign(family=table["case"].where(table["formulation"] == GIVEN, "grid"))


def _variables(data: xr.Dataset, *names: str) -> pd.DataFrame:
    """Return variables of one shape as a table, which is empty if an older study lacks them."""
    if not (names and names[0] in data):
        return pd.DataFrame()
    return per_cell(data[list(names)], data[names[0]].dims).dropna(subset=names[0])


def plain_rows(table: pd.DataFrame) -> list[list[object]]:
    """Return rows of Python values, with None for a missing one and int for a whole number."""
    plain = pd.DataFrame(table).convert_dtypes(convert_string=False).astype(object)
    return plain.where(plain.notna(), None).to_numpy().tolist()
