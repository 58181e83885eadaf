"""The cells of a study as an xarray Dataset."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pace_pl.studies.cells import Cell


class Variable(NamedTuple):
    """Describe a value of each cell: its name, its unit and any dimensions of its own."""

    long_name: str
    units: str = "1"
    dims: tuple[str, ...] = ()


SIZES = {
    "qubits": Variable("qubits"),
    "terms": Variable("Pauli terms"),
    "scale_mw": Variable("MW in one unit of the normalised H", "MW"),
}


def as_dataset(
    cells: Sequence[Cell], coords: Mapping[str, Sized], variables: Mapping[str, Variable]
) -> xr.Dataset:
    """Return a Dataset of cells that are in the order of their labels' product.

    A value that a cell lacks is NaN.
    """
    outer = ("case", *cells[0].labels)
    shape = tuple(len(coords[name]) for name in outer)
    rows = [cell.row for cell in cells]
    data: dict[str, Any] = {
        name: (outer, np.reshape([row[name] for row in rows], shape)) for name in ("status", "note")
    }
    for name, (long_name, units, dims) in variables.items():
        array = np.full((len(cells), *(len(coords[dim]) for dim in dims)), np.nan)
        for index, row in enumerate(rows):
            if name in row:
                corner = tuple(slice(size) for size in np.shape(row[name]))
                array[index, ...][corner] = row[name]
        attrs = {"long_name": long_name, "units": units}
        data[name] = (outer + dims, array.reshape(shape + array.shape[1:]), attrs)
    return xr.Dataset(data, coords)
