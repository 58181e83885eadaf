"""`pace-pl cases`: list the grids that can be named."""

import argparse
import json
import textwrap

from pace_pl.grid.io.builtin import BUILTIN_CASES, case_names
from pace_pl.text import table


def run(args: argparse.Namespace) -> int:
    others = [name for name in case_names() if name not in BUILTIN_CASES]
    if args.json:
        cases = {
            name: {"groups": case.groups, "groups_are": case.groups_are}
            for name, case in BUILTIN_CASES.items()
        } | {name: {"groups": None, "groups_are": None} for name in others}
        print(json.dumps({"format": 1, "cases": cases}))
        return 0
    rows = [[name, len(case.groups), case.groups_are] for name, case in BUILTIN_CASES.items()]
    print(table(["With built-in groups", "Islands", "Groups are"], rows))
    print("\nThese need --groups or --islands:")
    print(textwrap.fill(" ".join(others), 80))
    return 0
