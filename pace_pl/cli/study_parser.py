"""The flags of `pace-pl study`. A flag that is not given leaves the library's default."""

import argparse
from collections.abc import Callable
from typing import Any

from pace_pl.cli.arguments import add_problem_arguments, add_setting_arguments
from pace_pl.settings import OPTIONS
from pace_pl.studies.names import AGAINST, COSTS, PUBLISHED_CHIP, SCALES, TRADEOFF_SETTINGS

_STUDIES = {
    "landscape": "the cost over two angles, with the optimiser's path",
    "trainability": "gradient variance, Hessian spectra and success over random starts",
    "ablation": "the six formulations side by side, over several seeds",
    "noise": "one trained circuit on several devices",
    "resources": "qubits and terms by formulation, from 9 to 300 buses",
    "sensitivity": "the gradient of the expected cut in flows, penalties and angles",
    "tradeoff": "the front of cut against exchange or reserve, with each point's AC verdict",
    "sweep": "solve every point of a TOML file, on Dask",
}
SEND_NOTHING = ("resources", "tradeoff")  # to any device
_EPILOG = (
    "In a study the seed is 1 unless given. Exit 0: done. Exit 1: a point of a sweep failed, or "
    "nothing was within reach. Exit 2: bad input."
)


class _Several(argparse.Action):
    """Join values that were separated by spaces, by commas, or by repeating the flag."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        earlier = getattr(namespace, self.dest, [])
        setattr(namespace, self.dest, earlier + [value for part in values for value in part])


def _several(kind: Callable[[str], object], metavar: str, text: str) -> dict[str, Any]:
    def values(given: str) -> list[object]:
        return [kind(part) for part in given.split(",")]

    values.__name__ = kind.__name__  # argparse names the type in its message
    return {"nargs": "+", "action": _Several, "type": values, "metavar": metavar, "help": text}


def _range(text: str) -> dict[str, Any]:
    return {"nargs": 2, "type": float, "metavar": ("LOW", "HIGH"), "help": text}


def _count(text: str) -> dict[str, Any]:
    return {"type": int, "metavar": "N", "help": text}


def _cell_time(default: int) -> dict[str, Any]:
    text = f"estimated seconds for each stage of a cell (default: {default})"
    return {"cell_time": {"type": float, "metavar": "SECONDS", "help": text}}


_ALL = {"formulations": _several(str, "NAME", "formulations to study (default: all six)")}
_ONE = {"formulations": _several(str, "NAME", "formulations to study (default: e2-lagrangian)")}
_DEVICE = {"device": {"help": "see `pace-pl devices` (default: $PACE_DEVICE, or pace.exact)"}}
_VIEW = {
    "cost": {"choices": COSTS, "help": "⟨H⟩ (the default), or what solve trains on"},
    "scale": {"choices": SCALES, "help": "H over its local field (the default), or H in MW"},
}
# The keyword arguments of each function of pace_pl.studies, other than the settings.
OWN_FLAGS: dict[str, dict[str, dict[str, Any]]] = {
    "landscape": {
        **_ALL,
        "points": _count("points along each axis (default: 64; 12 from shots)"),
        "directions": {
            "nargs": 2,
            "metavar": ("X", "Y"),
            "help": "the axes of a slice: gamma, beta, gamma2, random, hessian1, or numbers "
            "such as 1,0,0,-1",
        },
        "x_range": _range("the range of γ, or of the first offset"),
        "y_range": _range("the range of β, or of the second offset"),
        **_VIEW | _cell_time(60) | _DEVICE,
    },
    "trainability": {
        **_ALL,
        "depths": _several(int, "P", "circuit depths (default: 1 2 3)"),
        "samples": _count("random angles in each cell (default: 200; 10 from shots)"),
        "gamma_range": _range("the range of γ (default: 0 to π)"),
        "beta_range": _range("the range of β (default: -π/2 to π/2)"),
        "metric": {"action": argparse.BooleanOptionalAction, "help": "the Fubini-Study spectrum"},
        **_VIEW | _cell_time(15) | _DEVICE,
    },
    "ablation": {
        **_ALL,
        "seeds": _several(int, "N", "seeds to run (default: 1 2 3)"),
        "target": {
            "metavar": "DEVICE",
            "help": f"the chip to count gates on (default: {PUBLISHED_CHIP})",
        },
        **_cell_time(10) | _DEVICE,
    },
    "noise": {
        **_ONE,
        "devices": {
            "nargs": "+",
            "action": "extend",
            "metavar": "DEVICE",
            "help": f"devices to compare (default: pace.exact {PUBLISHED_CHIP})",
        },
        "device": {"action": "append", "help": "a device to compare with pace.exact"},
        **_cell_time(120),
    },
    "resources": _ALL | {"device": {"help": "also compile each circuit for this device"}},
    "sensitivity": _ONE | _cell_time(120) | _DEVICE,
    "tradeoff": {
        "against": {"choices": AGAINST, "help": "the rule to tighten (default: exchange)"},
        "limits": _several(float, "MW", "limits to solve for (default: trace the front)"),
        "solves": _count("the most solves for tracing a front (default: 20)"),
    },
    "sweep": {
        "scheduler": {
            "metavar": "ADDRESS",
            "help": "the address of a Dask cluster (default: start one here)",
        },
        "workers": _count("processes to start here; 0 runs the points in this one"),
        "device": {"help": "replaces the file's devices"},
        "budget": {"type": float, "metavar": "USD", "help": "the most to spend on the whole sweep"},
    },
}
_DEFAULTS = {
    "landscape": "The depth is 1 unless given, and --steps 0 leaves the path out.",
    "trainability": "It makes 10 starts of 100 steps unless given.",
    "ablation": "The depth is 1 unless given.",
    "noise": "The depth is 1 unless given, and --no-mitigate leaves out the mitigated runs.",
    "resources": "The depth is 1 unless given.",
    "tradeoff": "Each point is one exact solve, which has the whole --time-limit.",
}


def add_study_command(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    text = "run a study, and write its tables and figures"
    study = commands.add_parser("study", help=text, description=text, allow_abbrev=False)
    studies = study.add_subparsers(dest="study", required=True, metavar="NAME")
    for name, text in _STUDIES.items():
        parser = studies.add_parser(
            name,
            help=text,
            description=f"{text[0].upper()}{text[1:]}. {_DEFAULTS.get(name, '')}",
            epilog=_EPILOG,
            allow_abbrev=False,
        )
        _add_arguments(parser, name)


def _add_arguments(parser: argparse.ArgumentParser, name: str) -> None:
    inputs = {"sweep": "FILE.toml", "resources": "[CASE...]"}.get(name, "CASE...")
    parser.usage = f"pace-pl study {name} {inputs} --out DIR [options]"
    if name == "sweep":
        parser.add_argument("file", metavar="FILE.toml", help="the cases and settings to vary")
    else:
        count = "*" if name == "resources" else "+"
        parser.add_argument("cases", nargs=count, metavar="CASE", help="case names or grid files")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    for flag, details in OWN_FLAGS[name].items():
        parser.add_argument("--" + flag.replace("_", "-"), default=argparse.SUPPRESS, **details)
    if name not in SEND_NOTHING:
        parser.add_argument("--yes", action="store_true", help="agree to the estimated cost")
        parser.add_argument("--retry-failed", action="store_true", help="run what failed again")
    if name != "sweep":
        add_problem_arguments(parser)
    if name == "tradeoff":
        add_setting_arguments(parser, TRADEOFF_SETTINGS)
    elif name != "sweep":
        # Only a whole solve has a method to choose, and islands to check.
        has_islands = name == "ablation"
        unused = ("dynamics",) if has_islands else ("dynamics", "islands")
        settings = (k for k, option in OPTIONS.items() if option.topic not in unused)
        add_setting_arguments(parser, (setting for setting in settings if setting != "method"))
