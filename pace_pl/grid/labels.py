"""Gathering buses under their group labels."""

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.buses import folded, whole_number
from pace_pl.grid.io.files import as_unicode

Members = list[tuple[Any, str]]  # each bus as the user wrote it, and where

_UNKNOWN = "\ufffd"


class Labelled(Members):
    """A group's members, and its label as it was first written."""

    def __init__(self, label: str) -> None:
        super().__init__()
        self.label = label


def label_key(label: Any) -> str:
    """What two spellings of one label share."""
    text = folded(str(label)).rstrip(".:")
    number = whole_number(text)
    return text if number is None else str(number)


def by_label(labelled: Iterable[tuple[Any, Members]]) -> list[Members]:
    """One group for each label: in numerical order if they are numbers, else as they came."""
    groups: dict[str, Members] = {}
    for label, members in labelled:
        groups.setdefault(label_key(label), Labelled(str(label))).extend(members)
    numbered = all(label.isdecimal() for label in groups)
    return [groups[label] for label in (sorted(groups, key=int) if numbered else groups)]


def check_labels(groups: Sequence[Members], content: bytes) -> None:
    """Object to a label that may be another one with a damaged byte, and so no group of its own."""
    labelled = [group for group in groups if isinstance(group, Labelled) and group]
    is_unicode = as_unicode(content) is not None

    def guessed(label: str) -> bool:
        return _UNKNOWN in label or not (is_unicode or label.encode() in content)

    for group in (group for group in labelled if guessed(group.label)):
        for other in labelled:
            if other is group or not _is_damaged_copy(group.label, other.label):
                continue
            message = (
                f"{group[0][1]}: the label {group.label!r} has a byte that is not UTF-8, and may "
                f"be a damaged {other.label!r}. Correct it, or save the file as UTF-8."
            )
            once = len({where for _, where in group}) == 1
            if once and not guessed(other.label):
                raise InputError(message)
            if not guessed(other.label) or (once and len(other) > len(group)):
                warnings.warn(message, PaceWarning, stacklevel=2)


def _is_damaged_copy(label: str, other: str) -> bool:
    """Whether they differ only in one byte of `label` that is not ASCII, added or changed."""
    # One such byte makes the rest of its line read as Windows-1252 too, so undo that.
    as_utf8 = label.encode("cp1252", "replace").decode("utf-8", "replace")
    return any(
        re.fullmatch(f"{re.escape(text[:at])}.?{re.escape(text[at + 1 :])}", other, re.IGNORECASE)
        for text in (label, re.sub(f"{_UNKNOWN}{{2}}", _UNKNOWN, as_utf8))
        for at in range(min(len(text), 200))
        if not text[at].isascii()
    )
