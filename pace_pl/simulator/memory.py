"""Find how much memory this process may use, and read and write sizes such as "4GiB"."""

import math
import numbers
import re
from collections.abc import Iterator
from pathlib import Path

import psutil

from pace_pl.errors import InputError

_PREFIXES = "KMGTPE"
_SIZE = re.compile(rf"\s*(\d+\.?\d*(?:e\d+)?)\s*(?:([{_PREFIXES}])(i?))?B?\s*", re.IGNORECASE)
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# By controller name, which version 2 leaves empty: the limit, the use, and its reclaimable part.
_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def parse_size(size: float | str) -> int:
    """Return the bytes in a number, or in text such as "4GiB" or "500 MB"."""
    amount = 0.0
    if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        power = _PREFIXES.index(match[2].upper()) + 1 if match[2] else 0
        amount = float(match[1]) * (1024 if match[3] else 1000) ** power
    elif isinstance(size, numbers.Real) and not isinstance(size, bool):
        amount = float(size)
    if not 1 <= amount < math.inf:
        raise InputError(
            f'max_memory must be a positive number of bytes or text like "4GiB", but is {size!r}.'
        )
    return int(amount)


def format_size(size: float) -> str:
    if size >= 2**70:
        return f"2^{math.log2(size):.0f} bytes"
    power = int(math.log2(max(size, 1)) // 10)
    unit = f"{_PREFIXES[power - 1]}iB" if power else "bytes"
    return f"{size / 1024**power:.4g} {unit}"


def total_memory() -> int:
    """Return the machine's memory, or the limit of a container or batch job if that is lower."""
    return min([psutil.virtual_memory().total, *(limit for limit, _ in _control_groups())])


def free_memory() -> int:
    """Return the bytes that could be allocated now."""
    room = (max(limit - used, 0) for limit, used in _control_groups())
    return min([psutil.virtual_memory().available, *room])


def _control_groups() -> Iterator[tuple[int, int]]:
    """Yield the limit and the use of each Linux control group that holds this process."""
    for line in _read(_MEMBERSHIP).splitlines():
        _, controller, path = line.split(":", 2)
        if controller not in _FILES:
            continue
        limit_file, use_file, cache_key = _FILES[controller]
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = _CGROUPS / controller / group
            limit = _read(folder / limit_file)
            if limit.isdecimal():
                cache = re.search(rf"^{cache_key} (\d+)", _read(folder / "memory.stat"), re.M)
                yield int(limit), int(_read(folder / use_file) or 0) - int(cache[1] if cache else 0)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
