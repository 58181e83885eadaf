"""Read a user's file into bytes and text, whatever program saved it."""

import codecs
import io
import json
import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any

from pace_pl.errors import CapacityError, InputError

MAX_BUSES = 1_000_000
MAX_FILE_BYTES = 512 * 2**20
WORKBOOK_MARK = b"PK\x03\x04"

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, kind: str) -> bytes:
    """Return a file's content. Refuse a file that is empty or over the size limit."""
    try:
        check_size(path.stat().st_size, str(path))
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)  # a pipe reports no size
    except OSError as error:
        raise InputError(
            f"Cannot read the {kind} {path}: {error.strerror}. Check the path."
        ) from error
    check_size(len(content), str(path))
    if not content:
        raise InputError(f"The {kind} {path} is empty. Save it again.")
    return content


def check_size(size: int, name: str) -> None:
    if size > MAX_FILE_BYTES:
        raise CapacityError(
            f"{name} holds {size / 2**20:,.0f} MiB, and the limit is {MAX_FILE_BYTES // 2**20} "
            "MiB. Reduce the model to the region of interest."
        )


def check_bus_count(buses: int, name: str) -> None:
    if buses > MAX_BUSES:
        raise CapacityError(
            f"{name} has more than {MAX_BUSES:,} buses, which is the limit. "
            "Reduce the model to the region of interest."
        )


def open_workbook(content: bytes, name: str) -> io.BytesIO:
    """Return an Excel file as a stream, after checking that it unpacks within the size limit."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(entry.file_size for entry in archive.infolist()), name)
    except zipfile.BadZipFile as error:
        raise InputError(f"{name} is a damaged Excel workbook. Save it again as .xlsx.") from error
    return io.BytesIO(content)


def parse_json(text: str, name: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Correct it.") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a repeated key. JSON parsers keep only the last, which loses data silently."""
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the key {key!r} appears twice")
        fields[key] = value
    return fields


def decode(content: bytes) -> str:
    """Return text with `\\n` line ends. A line that is not Unicode is read as Windows-1252."""
    text = as_unicode(content)
    if text is None:
        lines = content.splitlines()
        text = "\n".join(as_unicode(line) or line.decode("cp1252", "replace") for line in lines)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a\x00"))


def as_unicode(content: bytes) -> str | None:
    try:
        return content.decode(_unicode_encoding(content))
    except UnicodeDecodeError:
        return None


def _unicode_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    if head.count(0) > len(head) // 4:  # UTF-16 without a mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def folded(text: str) -> str:
    """Normalise letter case, spacing and invisible characters, so that names can be compared."""
    text = re.sub("[\u200b-\u200f\u2060]", "", unicodedata.normalize("NFKC", text))
    return " ".join(text.casefold().replace("’", "'").split())
