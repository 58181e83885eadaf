"""Everything that goes to standard error: progress, warnings, errors and questions."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from pace_pl.text import printable

if TYPE_CHECKING:
    from pace_pl.devices.estimate import Estimate


def say(text: object) -> None:
    print("\n".join(map(printable, str(text).split("\n"))), file=sys.stderr)


def say_error(error: BaseException, message: str | None = None) -> None:
    say("\n".join([message or f"error: {error}", *getattr(error, "__notes__", [])]))


@contextmanager
def messages_on_stderr() -> Iterator[None]:
    """Show warnings and the package's log as plain lines."""
    logger, handler = logging.getLogger("pace_pl"), logging.StreamHandler(sys.stderr)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None] | None]:
    """Yield a `progress(stage, done, total)` that draws a bar, or None if there is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    with tqdm(leave=False, bar_format="{desc}") as bar:

        def show(stage: str, done: int, total: int) -> None:
            bar.bar_format = None if total else "{desc}…"
            if (stage, total) != (bar.desc, bar.total):
                bar.set_description_str(stage, refresh=False)
                bar.reset(total)
            bar.update(done - bar.n)

        yield show


def confirmation(assume_yes: bool) -> "Callable[[Estimate], bool] | None":
    """Return a function that shows a cost and asks to confirm it, or None if nobody can answer."""

    def confirm(estimate: "Estimate") -> bool:
        say(f"\n{estimate}")
        if assume_yes:
            return True
        print("Send it? [y/N] ", end="", file=sys.stderr, flush=True)
        return sys.stdin.readline().strip().lower() in ("y", "yes")

    return confirm if assume_yes or sys.stdin.isatty() else None
