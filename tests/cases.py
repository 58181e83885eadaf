"""Built-in problems, loaded once."""

from functools import cache

import pace_pl as pace


@cache
def builtin(case, min_size=2):
    return pace.Problem(pace.load_grid(case), min_size=min_size)
