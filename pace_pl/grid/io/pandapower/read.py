"""Read pandapower's JSON and Excel files as plain data.

pandapower's own loaders import whatever module a file names, build objects from it, and follow
paths to other files. None of that happens here: tables are built from their values, and a
serialised object, such as a controller, stays the inert dict that it is in the file. Only
curves are rebuilt, from their points.
"""

import difflib
import inspect
import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control.util import characteristic

from pace_pl.errors import InputError
from pace_pl.grid.io.files import check_bus_count, open_workbook

_OBJECT_COLUMNS = ("object", "q_max_characteristic", "q_min_characteristic")
_OBJECT_TABLES = ("controller", "characteristic")
_DATA_PACKAGES = ("pandapower", "pandas", "numpy", "networkx", "geopandas", "shapely", "geojson")
_DATA_BUILTINS = ("tuple", "set", "frozenset", "complex")
_DTYPES = re.compile(r"(u?int|float)(8|16|32|64)|(U?Int|Float)(8|16|32|64)|bool(ean)?|string")
_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_FLOW_OPTIONS = (
    "algorithm", "calculate_voltage_angles", "consider_line_temperature", "delta_q",
    "distributed_slack", "enforce_p_lims", "enforce_q_lims", "init", "init_va_degree", "init_vm_pu",
    "max_iteration", "neglect_open_switch_branches", "switch_rx_ratio", "tdpf", "tdpf_delay_s",
    "tolerance_mva", "trafo3w_losses", "trafo_loading", "trafo_model", "voltage_depend_loads",
)  # fmt: skip
_CURVE_COLUMNS = {
    "characteristic": ("object",),
    "q_capability_characteristic": ("q_min_characteristic", "q_max_characteristic"),
}
_SPLINE_OPTIONS = ("kind", "bounds_error", "fill_value", "extrapolate", "assume_sorted")


def builtin_net(name: str) -> pandapowerNet:
    """Return one of the nets in `pandapower.networks` that need no arguments."""
    from pandapower import networks

    makers = {
        known: maker
        for known, maker in inspect.getmembers(networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks.") and _needs_no_arguments(maker)
    }
    if name not in makers:
        close = difflib.get_close_matches(name, makers, n=3) or ["case14", "example_multivoltage"]
        raise InputError(f"pandapower has no net called {name!r}. Try {' or '.join(close)}.")
    with warnings.catch_warnings(action="ignore"):
        return makers[name]()


def _needs_no_arguments(function: Callable[..., object]) -> bool:
    return all(
        parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
        for parameter in inspect.signature(function).parameters.values()
    )


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pandas and pandapower raise every kind of error on a faulty file
        raise InputError(
            f"{name} is not a pandapower net that can be read ({type(error).__name__}: {error}). "
            "Save it again with pandapower's to_json or to_excel."
        ) from error


def net_from_json(document: dict[str, Any], name: str) -> pandapowerNet:
    with _reading(name):
        content = document.get("_object", document)
        content = json.loads(content) if isinstance(content, str) else content
        fields = {key: _decoded(value, key, name) for key, value in content.items()}
        if isinstance(fields.get("bus"), dict) and "_module" not in fields["bus"]:
            return _old_net(fields, name)
        return _net(fields, name)


def _old_net(fields: dict[str, Any], name: str) -> pandapowerNet:
    """Read a net of pandapower 1.5 or older, where a table maps its columns to their cells."""
    tables = [
        key for key, value in fields.items() if isinstance(value, dict) and key != "std_types"
    ]
    sheets = {key: pd.DataFrame(fields.pop(key)) for key in tables}
    fields |= _from_sheets(sheets, name, fields.get("std_types", {}))
    return _net(fields | {"bus": fields["bus"].sort_index()}, name)  # JSON's keys have no order


def _decoded(value: Any, key: str, name: str) -> Any:
    if isinstance(value, list):
        return [_decoded(item, key, name) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {field: _decoded(item, key, name) for field, item in value.items()}
    package, kind = value["_module"].split(".")[0], value["_class"]
    if (package, kind) == ("pandas", "DataFrame") and not value.get("is_multiindex"):
        return _json_table(value, key, name)
    if package == "numpy" and _DTYPES.fullmatch(kind.rstrip("_")):
        number = value["_object"]
        return _FLAGS[str(number).lower()] if "bool" in kind else pd.to_numeric(number)
    if package not in _DATA_PACKAGES and not (package == "builtins" and kind in _DATA_BUILTINS):
        raise InputError(
            f"{name} asks, under {key!r}, to load {value['_module']}.{kind}. A grid file may hold "
            "only data, so nothing was imported or run. Remove that entry."
        )
    return value


def _json_table(value: dict[str, Any], key: str, name: str) -> pd.DataFrame:
    content = value["_object"]
    content = json.loads(content) if isinstance(content, str) else content
    if value.get("orient") == "split":
        table = pd.DataFrame(content["data"], content["index"], content["columns"], dtype=object)
    else:
        table = pd.DataFrame(content, dtype=object)
    for column in table.columns.difference(_OBJECT_COLUMNS, sort=False):
        if any(isinstance(cell, dict | list) for cell in table[column]):
            table[column] = table[column].map(lambda cell: _decoded(cell, key, name))
    return _typed(table, value.get("dtype") or {}, key, name)


def _typed(table: pd.DataFrame, dtypes: dict[str, str], key: str, name: str) -> pd.DataFrame:
    """Restore the column types that the file declares, where they are plain ones."""
    with suppress(TypeError, ValueError):
        table.index = table.index.astype("int64")
    for column in table.columns:
        dtype, values = str(dtypes.get(column)), table[column]
        if column in ("in_service", "closed"):
            table[column] = _flags(values, f"In {name}, {column} of {key}")
        elif dtype == "object":
            table[column] = values.astype(object).where(values.notna(), None)
        else:
            table[column] = values.infer_objects()
            if _DTYPES.fullmatch(dtype) and not (dtype == "bool" and values.isna().any()):
                with suppress(TypeError, ValueError):
                    table[column] = values.astype(dtype)
    return table


def _flags(values: pd.Series, where: str) -> pd.Series:
    flags = values.map(lambda cell: _FLAGS.get(str(cell).strip().lower()))
    if flags.isna().any():
        index = flags.isna().idxmax()
        raise InputError(f"{where} {index} is {values[index]!r}. Write true or false.")
    return flags.astype(bool)


def net_from_excel(content: bytes, name: str) -> pandapowerNet:
    with _reading(name):
        sheets = pd.read_excel(
            open_workbook(content, name),
            sheet_name=None,
            index_col=0,
            engine="openpyxl",
            keep_default_na=False,  # a bus may be called NA
            na_values=[""],
        )
        return _net(_from_sheets(sheets, name, {}), name)


def _from_sheets(
    sheets: dict[str, pd.DataFrame], name: str, std_types: dict[str, Any]
) -> dict[str, Any]:
    declared = sheets.pop("dtypes", pd.DataFrame(columns=["element", "column", "dtype"]))
    fields = _settings(sheets, std_types)
    for key, table in sheets.items():
        types = declared[declared.element == key].set_index("column")["dtype"].to_dict()
        table = table[table.index.notna() | table.notna().any(axis=1)].rename_axis(None)
        for column in table.columns.intersection(["geo", "recycle", *_OBJECT_COLUMNS]):
            table[column] = table[column].map(_json_cell)
        fields[key] = _typed(table, types, key, name)
    return fields


def _settings(sheets: dict[str, pd.DataFrame], std_types: dict[str, Any]) -> dict[str, Any]:
    """Take out the sheets that are not tables of the net."""
    fields: dict[str, Any] = {"std_types": std_types}
    for key in list(sheets):
        if key == "parameters":
            table = sheets.pop(key)
            row = table["parameter"] if "parameter" in table else table.astype(object).iloc[0]
            fields |= row.dropna().to_dict()
        elif key == "user_pf_options":
            fields[key] = sheets.pop(key).astype(object).iloc[0].dropna().to_dict()
        elif key.endswith("_std_types"):
            rows = sheets.pop(key).iterrows()
            types = {kind: row.dropna().to_dict() for kind, row in rows}
            fields["std_types"][key.removesuffix("_std_types")] = types
    return fields


def _json_cell(cell: object) -> object:
    return json.loads(cell) if isinstance(cell, str) else cell


def _net(fields: dict[str, Any], name: str) -> pandapowerNet:
    if not isinstance(fields.get("bus"), pd.DataFrame):
        raise InputError(
            f"{name} is not a pandapower net: it has no bus table. "
            "Save the net with pandapower's to_json or to_excel."
        )
    check_bus_count(len(fields["bus"]), name)
    net = pandapower.create_empty_network()
    # Converting an old format works on live objects, so the inert ones wait outside.
    inert = {key: fields.pop(key) for key in _OBJECT_TABLES if key in fields}
    for key, value in fields.items():
        is_table = isinstance(net.get(key), pd.DataFrame) or key.endswith("_geodata")
        if not key.startswith("_") and (isinstance(value, pd.DataFrame) or not is_table):
            net[key] = value
        elif is_table and not key.endswith("_geodata") and not key.startswith(("_", "res_")):
            raise InputError(f"In {name}, {key} is not a plain table. Save the net again.")
    net["std_types"] = pandapower.create_empty_network().std_types | net.std_types
    net["user_pf_options"] = {k: v for k, v in net.user_pf_options.items() if k in _FLOW_OPTIONS}
    net["format_version"] = fields.get("format_version", net.version)
    if str(net.format_version).startswith("1."):  # the conversion needs tables that it left out
        for key in {"gen", "sgen"} - fields.keys():
            net[key] = net[key].rename(columns={"p_mw": "p_kw", "q_mvar": "q_kvar"})
    pandapower.convert_format(net, drop_invalid_geodata=True)
    net.update({key: table for key, table in inert.items() if isinstance(table, pd.DataFrame)})
    revive_curves(net)
    return net


def revive_curves(net: pandapowerNet) -> None:
    """Rebuild each stored curve of one of pandapower's own kinds. Other objects stay dicts."""
    owner = pandapowerNet({})  # a new curve adds itself to a net
    for table, columns in _CURVE_COLUMNS.items():
        for name in (name for name in columns if name in net.get(table, ())):
            net[table][name] = net[table][name].map(lambda cell: _revived(cell, owner))


def _revived(cell: Any, owner: pandapowerNet) -> Any:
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
    """Return a stored object's fields, with tuples, arrays and NumPy numbers as bare values."""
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
