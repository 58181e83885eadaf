"""Writing files so that a crash never leaves half of one, and reading them by version."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

from pace_pl.errors import InputError


def write_atomic(path: Path, content: str | bytes) -> None:
    """Replace `path` with `content` in one step."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_document(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """Read one of our JSON documents, whose `format` must be from 1 to `newest`."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is not a {kind}: it is not valid JSON ({error}).") from error
    version = document.get("format") if isinstance(document, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} is not a {kind}: it has no format number.")
    if version > newest:
        raise InputError(
            f"{path} is a {kind} of format {version}, and this release reads up to {newest}. "
            "Upgrade pace-pl."
        )
    return document
