"""The log of one solve, which stages write to and never read."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pace_pl.errors import PaceWarning

Progress = Callable[[str, int, int], object]


class Journal:
    """Progress for the user, and the notes and times that end up in the Result."""

    def __init__(self, progress: Progress | None = None) -> None:
        self.progress: Progress = progress or (lambda stage, done, total: None)
        self.notes: list[str] = []
        self._seconds: dict[str, float] = {}
        self._began = time.perf_counter()

    @property
    def seconds(self) -> dict[str, float]:
        return self._seconds | {"total": time.perf_counter() - self._began}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Announce a stage, and time it."""
        self.progress(name, 0, 0)
        began = time.perf_counter()
        yield
        self.add_time(name, time.perf_counter() - began)

    def add_time(self, name: str, seconds: float) -> None:
        self._seconds[name] = self._seconds.get(name, 0.0) + seconds

    def warn(self, note: str) -> None:
        self.notes.append(note)
        warnings.warn(note, PaceWarning, stacklevel=2)
