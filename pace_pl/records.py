"""Dataclasses to JSON values and back, guided by their annotations."""

import dataclasses
import functools
import math
import types
import typing
from typing import Any

_annotations = functools.cache(typing.get_type_hints)


def to_plain(value: Any) -> Any:
    """`value` as dicts, lists and scalars. JSON has no infinity, so that becomes None."""
    if dataclasses.is_dataclass(value):
        return {f.name: to_plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return to_plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_plain(kind: Any, value: Any) -> Any:
    """The inverse of `to_plain`. Raises TypeError or ValueError where `value` is no `kind`."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any:
        return value
    if origin is types.UnionType:
        present = next(part for part in parts if part is not types.NoneType)
        return None if value is None else from_plain(present, value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        known = _annotations(kind)
        items = _expect(value, dict).items()
        return kind(**{name: from_plain(known[name], v) for name, v in items if name in known})
    if origin is dict:
        return {key: from_plain(parts[1], item) for key, item in _expect(value, dict).items()}
    if origin is tuple:
        kinds = [parts[0]] * len(_expect(value, list)) if parts[-1] is ... else parts
        return tuple(from_plain(part, item) for part, item in zip(kinds, value, strict=True))
    if kind is float:
        return math.inf if value is None else float(_expect(value, int | float))
    return _expect(value, kind)


def _expect(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"expected {getattr(kind, '__name__', 'a number')}, found {value!r:.40}")
    return value
