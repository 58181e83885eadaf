"""Recognise a utility's model by its content, and unpack it within the size limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from pace_pl.errors import CapacityError, InputError
from pace_pl.grid.io import files as limits
from pace_pl.grid.io.files import WORKBOOK_MARK, decode, read_bytes
from pace_pl.grid.messages import listed

# Each format is named by its usual suffix. The patterns are tried on the start of a file.
_MARKS = {
    "cgmes": r"<rdf:RDF\b[^>]*iec\.ch/",
    "xiidm": r"<(\w+:)?network\b[^>]*/schema/iidm/",
    "rawx": r'\A\s*\{.*"caseid"\s*:',
    "jiidm": r'\A\s*\{.*"minimumValidationLevel"\s*:',
    "biidm": r"\ABinary IIDM",
    "uct": r"\A\s*##[CN]\b",
    "raw": r"\A(@![^\n]*\n)*\s*[01][ ,]+\d+\.?\d*[ ,]+[23]\d\b",
}
_SUFFIXES = {f".{kind}": kind for kind in _MARKS} | {".iidm": "xiidm", ".ucte": "uct"}
_COMPRESSORS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_HEAD_BYTES = 8192
_MOST_LEVELS = 3  # CGMES is often sent as an archive of archives
_MOST_FILES = 2000
_CONTENTS = "one RAW, RAWX, UCTE or XIIDM file, or the XML files of one CGMES model"


@dataclass(frozen=True, eq=False)
class ModelFiles:
    """Hold a model's format, and its unpacked files by name. Only CGMES has more than one."""

    kind: str
    files: dict[str, bytes]

    @property
    def content(self) -> bytes:
        return next(iter(self.files.values()))


def model_in_file(content: bytes, path: Path) -> ModelFiles | None:
    """Return the model in a file or an archive, or None if the file is of another kind."""
    if _is_packed(content) and not _is_workbook(content, path):
        return _only_model(_Unpacker(path).files(path.name, content), path)
    kind = _kind(path.name, content)
    if kind == "cgmes":
        raise InputError(
            f"{path} is one profile of a CGMES model. Give the folder or the zip that holds EQ, "
            "SSH and TP, and the boundary files."
        )
    return ModelFiles(kind, {path.name: content}) if kind else None


def model_in_folder(folder: Path) -> ModelFiles:
    """Return the CGMES model whose XML files, zipped or not, are directly in `folder`."""
    try:
        paths = sorted(p for p in folder.iterdir() if p.suffix.lower() in (".xml", ".zip"))
        paths = [path for path in paths if path.is_file() and path.stat().st_size]
    except OSError as error:
        raise InputError(f"Cannot read the folder {folder}: {error.strerror}.") from error
    unpacker = _Unpacker(folder)
    files = (file for p in paths for file in unpacker.files(p.name, read_bytes(p, "grid file")))
    profiles = [file for file in files if _kind(*file) == "cgmes"]
    if not profiles:
        raise InputError(
            f"Cannot read the grid file {folder}: it is a folder with no CGMES files. "
            "Give the path of the grid's own file."
        )
    return _only_model(iter(profiles), folder)


def zipped(files: dict[str, bytes], *, compressed: bool = False) -> bytes:
    stream, compression = io.BytesIO(), zipfile.ZIP_DEFLATED if compressed else zipfile.ZIP_STORED
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, compression)
    return stream.getvalue()


def has_profile(content: bytes, word: str) -> bool:
    """Tell whether the header of a CGMES file declares a profile with this word in its name."""
    return bool(re.search(rf"Model\.profile>[^<]*{word}", decode(content[:_HEAD_BYTES])))


def _kind(name: str, content: bytes) -> str | None:
    head = decode(content[:_HEAD_BYTES])
    marked = (kind for kind, mark in _MARKS.items() if re.search(mark, head, re.DOTALL))
    return next(marked, _SUFFIXES.get(Path(name).suffix.lower()))


def _is_packed(content: bytes) -> bool:
    return content.startswith((WORKBOOK_MARK, b"PK\x05\x06", *_COMPRESSORS))


def _is_workbook(content: bytes, path: Path) -> bool:
    return path.suffix.lower() == ".xlsx" or b"xl/workbook." in content[-(2**16) :]


def _only_model(unpacked: Iterator[tuple[str, bytes]], path: Path) -> ModelFiles:
    found: dict[str, dict[str, bytes]] = {}
    for name, content in unpacked:
        kind = _kind(name, content)
        if kind and found.setdefault(kind, {}).setdefault(name, content) != content:
            raise InputError(f"{path} holds two different files called {name}. Keep one model.")
    if not found:
        raise InputError(f"{path} holds no grid. An archive must hold {_CONTENTS}.")
    kind, files = next(iter(found.items()))
    if len(found) > 1 or (kind != "cgmes" and len(files) > 1):
        names = [name for files in found.values() for name in files]
        raise InputError(f"{path} holds several grids: {listed(names)}. Keep {_CONTENTS}.")
    return ModelFiles(kind, dict(sorted(files.items())))


class _Unpacker:
    """Unpack into memory, so that no name in an archive is ever used as a path."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.bytes_left, self.files_left = limits.MAX_FILE_BYTES, _MOST_FILES

    def files(self, name: str, content: bytes, level: int = 0) -> Iterator[tuple[str, bytes]]:
        if not _is_packed(content):
            self._count(0 if level else len(content), 0)
            yield name, content
            return
        if level == _MOST_LEVELS:
            raise InputError(f"{self.path} nests archives too deeply. Unpack it first.")
        try:
            members = self._members(name, content)
        except (
            zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError,
        ) as error:  # fmt: skip
            raise InputError(
                f"{self.path} is a damaged or encrypted archive ({error}). Pack it again."
            ) from error
        for member in members:
            yield from self.files(*member, level + 1)

    def _members(self, name: str, content: bytes) -> list[tuple[str, bytes]]:
        for mark, opener in _COMPRESSORS.items():
            if content.startswith(mark):
                return [(Path(name).stem, self._read(opener(io.BytesIO(content))))]
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
            self._count(sum(entry.file_size for entry in entries), len(entries))
            names = [PurePosixPath(entry.filename.replace("\\", "/")).name for entry in entries]
            return [
                (name, archive.open(entry).read(entry.file_size))
                for name, entry in zip(names, entries, strict=True)
                if not name.startswith("._")  # what macOS adds
            ]

    def _read(self, stream: io.BufferedIOBase) -> bytes:
        """Measure a compressed stream, which states no size, before reading it into memory."""
        while chunk := stream.read(2**22):
            self._count(len(chunk), 0)
        stream.seek(0)
        return stream.read()

    def _count(self, size: int, files: int) -> None:
        self.bytes_left -= size
        self.files_left -= files
        if self.bytes_left < 0 or self.files_left < 0:
            raise CapacityError(
                f"{self.path} unpacks to more than the limit of {limits.MAX_FILE_BYTES // 2**20} "
                f"MiB and {_MOST_FILES:,} files. Reduce the model to the region of interest."
            )
