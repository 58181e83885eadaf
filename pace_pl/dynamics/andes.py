"""ANDES, which is GPL: imported only here and on request, and kept quiet."""

import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from pace_pl.errors import InputError

_log = logging.getLogger(__name__)
# ANDES would otherwise obey an andes.rc that it finds, and write reports beside the case.
_OPTIONS = {"default_config": True, "no_output": True}


def load_andes() -> Any:
    """The `andes` package, with its PSS/E reader."""
    if not find_spec("andes"):
        raise InputError(
            'A .dyr file needs the dynamics extra. Run: pip install "pace-pl[dynamics]"'
        )
    import andes
    import andes.io.psse

    return andes


@contextmanager
def quietly() -> Iterator[None]:
    """Silence ANDES's log and numerical warnings, and undo its change to NumPy's error state."""
    logger = logging.getLogger("andes")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate():
            yield
    finally:
        logger.setLevel(level)


def new_system() -> Any:
    """An empty ANDES system. Call it, and use the system, under `quietly`."""
    return load_andes().System(pycode_path=str(_generated_code()), **_OPTIONS)


@cache
def _generated_code() -> Path:
    """The folder of the code that ANDES generates from its equations, once for each version."""
    base = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    name = f"andes-{load_andes().__version__}"
    try:
        return _generate(Path(base or Path.home() / ".cache", "pace-pl", name))
    except (OSError, RuntimeError):  # no home, or one that cannot be written
        return _generate(Path(_scratch().name, name))


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="pace-pl-")


def _generate(folder: Path) -> Path:
    """Left to itself, ANDES forks a pool, which JAX's threads forbid, and takes no lock."""
    done = folder / "complete"
    if done.exists():
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not done.exists():
            _log.info("Preparing ANDES's models, which is done once.")
            shutil.rmtree(folder, ignore_errors=True)
            system = load_andes().System(pycode_path=str(folder), no_undill=True, **_OPTIONS)
            system.prepare(quick=True, nomp=True)
            done.touch()
    return folder
