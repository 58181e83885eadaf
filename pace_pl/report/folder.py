"""Replace a set of files in a folder that may also hold the user's own files.

A hidden manifest holds the checksum of each file that we wrote, so only those are ever removed.
The new set is first written to a work folder. Then every old file moves out before any new one
moves in. The manifest moves last. Until then, `_roll_back` can undo everything, even after a crash.
"""

import hashlib
import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path

from filelock import FileLock

from pace_pl.errors import InputError, PaceWarning
from pace_pl.storage import read_document, write_atomic

FORMAT = 1
_LOCK_SECONDS = 60


def check_directory(directory: str | Path, names: Iterable[str] = ()) -> Path:
    """Check that these files could be written in the folder, and return its path.

    Nothing is left behind.
    """
    if not isinstance(directory, str | os.PathLike) or not str(directory).strip():
        raise InputError(f"The output folder must be a path, but is {directory!r}.")
    path = Path(os.path.expanduser(directory))
    try:
        nearest = next(p for p in (path, *path.parents) if p.exists() or p.is_symlink())
        if not nearest.is_dir():
            raise NotADirectoryError(0, f"{nearest} is not a folder")
        for name in names:
            if (path / name).is_dir():
                raise IsADirectoryError(0, f"{path / name} is a folder")
        with tempfile.TemporaryDirectory(prefix=".pace-pl-", dir=nearest) as trial:
            for part in path.parts[len(nearest.parts) :]:  # the file system may refuse a name
                if part != "..":
                    Path(trial, part).mkdir(exist_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot write to {path}: {reason}. Choose another folder.") from error
    return path


def replace_files(
    directory: str | Path,
    files: Mapping[str, bytes],
    *,
    label: str = "solve",
    inputs: Iterable[str | Path] = (),
) -> list[Path]:
    """Replace the set that was last written under `label` with `files`, or change nothing.

    If a needed name belongs to a file that we did not write, or that was edited, that file is kept
    under another name. `inputs` are never replaced or removed.
    """
    folder = check_directory(directory, files)
    manifest, work = f".pace-pl-{label}.json", folder / f".pace-pl-{label}.tmp"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".pace-pl.lock", timeout=_LOCK_SECONDS):
            _roll_back(folder, work, manifest)
            try:
                kept = _swap(folder, work, manifest, files, [Path(path) for path in inputs])
            finally:
                _roll_back(folder, work, manifest)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. The earlier output is intact. "
            "Close any program that has those files open, or choose another folder."
        ) from error
    for name, copy in kept.items():
        message = f"{folder / name} was not pace-pl's own output, so it is kept as {copy}."
        warnings.warn(message, PaceWarning, stacklevel=2)
    return [folder / name for name in files]


def _swap(
    folder: Path, work: Path, manifest: str, files: Mapping[str, bytes], inputs: list[Path]
) -> dict[str, str]:
    """Move the old files out and the new ones in. Return the new names of the user's files."""
    recorded = _recorded(folder / manifest)
    present = [name for name in recorded | dict(files) if os.path.lexists(folder / name)]
    needed = [name for name in present if any(_same(folder / name, path) for path in inputs)]
    for name in set(needed) & files.keys():
        raise InputError(f"Writing {folder / name} would replace the input. Choose another folder.")
    ours = [n for n in present if n not in needed and _unchanged(folder / n, recorded.get(n))]
    kept = {name: _free_name(folder, name) for name in present if name in files.keys() - ours}

    new, old = work / "new", work / "old"
    new.mkdir(parents=True)
    old.mkdir()
    for name, content in files.items():
        write_atomic(new / name, content)
    for name, copy in kept.items():
        shutil.copy2(folder / name, new / copy, follow_symlinks=False)
    checksums = dict.fromkeys(kept.values()) | {name: _checksum(files[name]) for name in files}
    write_atomic(new / manifest, json.dumps({"format": FORMAT, "files": checksums}) + "\n")

    for name in (*ours, *kept):
        (folder / name).replace(old / name)
    for name in (*checksums, manifest):
        (new / name).replace(folder / name)
    return kept


def _roll_back(folder: Path, work: Path, manifest: str) -> None:
    """Undo a swap that did not finish, and remove the work folder of any swap."""
    new = work / "new"
    if (new / manifest).exists():
        for name, checksum in _recorded(new / manifest).items():
            moved_in = os.path.lexists(folder / name) and not os.path.lexists(new / name)
            if moved_in and (checksum is None or _unchanged(folder / name, checksum)):
                (folder / name).replace(new / name)
        for path in list((work / "old").iterdir()):
            if not os.path.lexists(folder / path.name):
                path.replace(folder / path.name)
        (new / manifest).unlink()
    if work.exists():
        shutil.rmtree(work)


def _recorded(manifest: Path) -> dict[str, str | None]:
    """Return each name in a manifest with its checksum, or nothing if it cannot be read."""
    try:
        files = read_document(manifest, "list of output files", FORMAT).get("files")
    except InputError:
        return {}
    listed = files if isinstance(files, dict) else {}
    return {name: checksum for name, checksum in listed.items() if Path(name).name == name}


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _unchanged(path: Path, checksum: str | None) -> bool:
    return bool(checksum) and path.is_file() and _checksum(path.read_bytes()) == checksum


def _same(first: Path, second: Path) -> bool:
    return os.path.exists(first) and os.path.exists(second) and first.samefile(second)


def _free_name(folder: Path, name: str) -> str:
    names = (f"{Path(name).stem}.kept-{number}{Path(name).suffix}" for number in count(1))
    return next(free for free in names if not os.path.lexists(folder / free))
