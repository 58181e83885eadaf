"""Compile Numba kernels, and cache them on disk where that is possible."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher


def kernel(**numba_options: object) -> Callable[[Callable[..., object]], Dispatcher]:
    """Return a decorator like `njit(cache=True, **numba_options)` that needs no writable folder.

    Without a usable cache, each process compiles the kernel for itself. A change to any source
    file in the kernel's folder makes the cached copy invalid, so keep the helpers and constants
    that a kernel uses in that folder.
    """

    def decorate(function: Callable[..., object]) -> Dispatcher:
        compiled = njit(**numba_options)(function)
        with suppress(RuntimeError, OSError):  # Numba raises the first if it can write nowhere
            compiled._cache = _KernelCache(function)
        return compiled

    return decorate


class _KernelCache(FunctionCache):
    """Numba's cache, made safe against stale helpers, full disks and unreadable files."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        # Numba checks only the kernel's own file, although it compiles in code from other files.
        folder = Path(inspect.getfile(function)).parent
        self._cache_file._source_stamp = self._cache_file._source_stamp, _source_digest(folder)

    def load_overload(self, *arguments: Any) -> object:
        with suppress(OSError):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


@cache
def _source_digest(folder: Path) -> bytes:
    sources = (path.read_bytes() for path in sorted(folder.glob("[!.]*.py")))
    return hashlib.sha256(b"\0".join(sources)).digest()
