"""The entry point: run a command, and turn what it raises into a message and an exit code."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from pace_pl.cli.console import messages_on_stderr, say_error
from pace_pl.cli.parser import build_parser
from pace_pl.errors import InfeasibleError, JobError, PaceError

NO_SPLIT = 1
BAD_INPUT = 2
INTERRUPTED = 130
_FULL_COLLECTION_EVERY = 200  # collections of the middle generation; Python's default is 10


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    try:
        with messages_on_stderr():
            return import_module(f"pace_pl.cli.{args.command}").run(args)
    except (InfeasibleError, JobError) as error:
        say_error(error)
        return NO_SPLIT
    except BrokenPipeError:
        # A reader such as `head` closed the pipe. Keep Python from failing again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (PaceError, OSError) as error:
        say_error(error)
        return BAD_INPUT
    except KeyboardInterrupt as error:
        say_error(error, "Interrupted.")
        return INTERRUPTED


def run() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a console may lack Δ or a bus's name
    # JAX and PennyLane make 270,000 objects that last. A full garbage collection walks them all,
    # so make those rare, and skip the ones at exit. Together they would take a quarter of a solve.
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, _FULL_COLLECTION_EVERY)
    code = main()
    gc.freeze()
    sys.exit(code)
