"""The flags of operating rules and uncertain loads."""

import argparse


def add_rule_arguments(parser: argparse.ArgumentParser) -> None:
    """Their names are the keys that islanding/shorthand.py reads."""
    rules = parser.add_argument_group("operating rules")
    for flag, text in (
        ("--max-exchange", "the most that an island may lose or gain at the split"),
        ("--min-reserve", "the least capacity above its load in each island; may be negative"),
    ):
        rules.add_argument(flag, type=float, metavar="MW", help=text)
    rules.add_argument(
        "--max-rocof",
        type=float,
        metavar="HZ_PER_S",
        help="the fastest that an island's frequency may start to move; takes inertias from "
        "--dynamics or --machines",
    )
    for flag, text in (("--keep-closed", "one island"), ("--must-open", "different islands")):
        rules.add_argument(
            flag,
            action="extend",
            type=lambda pairs: pairs.split(","),
            metavar="PAIRS",
            help=f"buses that must be in {text}, as 4-5,7-9",
        )
    loads = parser.add_argument_group("uncertain loads")
    loads.add_argument(
        "--operating-point",
        action="append",
        dest="operating_points",
        metavar="CASE",
        help="a further operating point of the same grid; repeat it for more",
    )
    loads.add_argument(
        "--load-spread",
        type=float,
        metavar="SHARE",
        help="draw points with each load within ±SHARE",
    )
    loads.add_argument("--load-draws", type=int, metavar="N", help="how many (default: 4)")
    loads.add_argument("--load-seed", type=int, metavar="SEED", help="of the draws (default: 0)")
