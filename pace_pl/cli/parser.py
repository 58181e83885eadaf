"""The commands and their flags. Nothing heavy is imported, so `--help` is instant."""

import argparse

import pace_pl
from pace_pl.cli.arguments import add_problem_arguments, add_setting_arguments
from pace_pl.cli.study_parser import add_study_command
from pace_pl.settings import OPTIONS

_CASE = (
    "a MATPOWER, pandapower, PSS/E, CGMES, UCTE or XIIDM file, a case name (see `pace-pl cases`), "
    "or pandapower:NAME"
)
_OUT = "write the result, switching list, split and plan grids, and HTML report here"
_DEVICE = "where to sample; see `pace-pl devices`"


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(f"pace-pl {pace_pl.__version__}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pace-pl",
        description="Split a power grid into islands around its coherent generators, with QAOA.",
        epilog="Exit 0: a feasible split. Exit 1: none found, or none exists. Exit 2: bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a flag is added.
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.add_argument("--json", action="store_true", help="print JSON")
        if name in ("solve", "resume"):
            added.add_argument("--out", metavar="DIR", help=_OUT)
        return added

    solve = command("solve", "split a grid")
    solve.usage = "pace-pl solve CASE [options]"
    solve.add_argument("case", metavar="CASE", help=_CASE)
    solve.add_argument("--device", help=f"{_DEVICE} (default: $PACE_DEVICE, or pace.exact)")
    solve.add_argument("--dry-run", action="store_true", help="check and price it; send nothing")
    solve.add_argument("--yes", action="store_true", help="agree to the estimated cost")
    add_problem_arguments(solve)
    add_setting_arguments(solve, OPTIONS)

    resources = command("resources", "count the qubits and terms of each formulation")
    resources.add_argument("case", metavar="CASE", help=_CASE)
    resources.add_argument("--device", help="also compile each circuit for this device")
    resources.add_argument("--layers", type=int, default=1, help="depth to compile (default: 1)")
    add_problem_arguments(resources)
    add_setting_arguments(resources, ("presolve", "presolve_level", "mixer", "chip_aware"))

    add_study_command(commands)
    command("cases", "list the grids that can be named")
    command("devices", "list the device strings")

    resume = command("resume", "carry on with an interrupted remote run")
    resume.add_argument("run", nargs="?", metavar="RUN", help="its id (default: the only one)")
    resume.add_argument("--list", action="store_true", help="list the unfinished runs")
    resume.add_argument("--retry-failed", action="store_true", help="send failed jobs again")
    resume.add_argument("--give-up", action="store_true", help="take the run off the list")
    resume.add_argument("--budget", type=float, metavar="USD", help="replace the run's budget")
    return parser
