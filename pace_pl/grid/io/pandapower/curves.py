"""Characteristics that a power flow evaluates, rebuilt from the plain numbers in a file."""

import json
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower
from pandapower.control.util import characteristic

_CURVE_COLUMNS = {
    "characteristic": ("object",),
    "q_capability_characteristic": ("q_min_characteristic", "q_max_characteristic"),
}
_SPLINE_OPTIONS = ("kind", "bounds_error", "fill_value", "extrapolate", "assume_sorted")


def revive_curves(net: Any) -> None:
    """Replace each stored curve of one of pandapower's own kinds. Anything else stays inert."""
    owner = pandapower.pandapowerNet({})  # a new curve adds itself to a net
    for table, columns in _CURVE_COLUMNS.items():
        for name in (name for name in columns if name in net.get(table, ())):
            net[table][name] = net[table][name].map(lambda cell: _revived(cell, owner))


def _revived(cell: Any, owner: Any) -> Any:
    with suppress(TypeError, ValueError, LookupError, AttributeError):
        fields = _plain(cell["_object"])
        if not cell["_module"].startswith("pandapower."):
            return cell
        if cell["_class"] == "LogSplineCharacteristic":
            points = [10 ** np.array(fields[key], dtype=float) for key in ("_x_vals", "_y_vals")]
        else:
            points = [np.array(fields[key], dtype=float).tolist() for key in ("x_vals", "y_vals")]
        if cell["_class"] == "Characteristic":
            curve = characteristic.Characteristic(owner, *points)
        else:
            spline = {
                "SplineCharacteristic": characteristic.SplineCharacteristic,
                "LogSplineCharacteristic": characteristic.LogSplineCharacteristic,
            }[cell["_class"]]
            given = fields.get("kwargs", fields)  # older files hold the options as attributes
            options = {key: given[key] for key in _SPLINE_OPTIONS if key in given}
            kind = fields.get("interpolator_kind", "interp1d")
            curve = spline(owner, *points, interpolator_kind=kind, **options)
        curve.index = fields.get("index", curve.index)
        return curve
    return cell


def _plain(value: Any) -> Any:
    """A stored object's fields, with each tuple, array or NumPy number as its bare value."""
    if isinstance(value, str) and value.startswith("{"):
        value = json.loads(value)
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _plain(item) for key, item in value.items()}
    inner = _plain(value["_object"])
    if value["_class"] == "Series":
        return inner["data"]
    return tuple(inner) if value["_class"] == "tuple" else inner
