"""Writing a case as a MATPOWER `.m` file."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def m_file(case: Mapping[str, Any], function: str, about: str = "") -> str:
    header = [f"function mpc = {function}", f"% {about}"]
    return "\n".join([*header, *_assignments("mpc", case), ""])


def _assignments(name: str, value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        for field, item in value.items():
            yield from _assignments(f"{name}.{field}", item)
    elif isinstance(value, str):
        yield f"{name} = {_quoted(value)};"
    elif isinstance(value, list):
        yield from (f"\n{name} = {{", *(f"\t{_quoted(text)};" for text in value), "};")
    elif np.size(value) == 1:
        yield f"{name} = {_number(value.item())};"
    else:
        rows = ("".join(f"\t{_number(x)}" for x in row) + ";" for row in value.tolist())
        yield from (f"\n{name} = [", *rows, "];")


def _quoted(text: str) -> str:
    """A line break would end the string, and turn the rest of a name into code."""
    return "'" + re.sub(r"[\x00-\x1f]", " ", text).replace("'", "''") + "'"


def _number(value: float) -> str:
    return repr(value).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
