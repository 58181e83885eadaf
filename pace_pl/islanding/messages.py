"""Format lists of buses and groups for messages."""

from collections.abc import Iterable

SHOWN = 8


def named(singular: str, plural: str, numbers: Iterable[int]) -> str:
    """Return "bus 3" or "buses 3, 4 and 7". A long list ends in, say, "and 12 more"."""
    words = [str(number) for number in sorted(numbers)]
    if len(words) == 1:
        return f"{singular} {words[0]}"
    if len(words) > SHOWN + 1:
        words[SHOWN:] = [f"{len(words) - SHOWN} more"]
    return f"{plural} {', '.join(words[:-1])} and {words[-1]}"


def buses(numbers: Iterable[int]) -> str:
    return named("bus", "buses", numbers)


def groups(indices: Iterable[int]) -> str:
    """Name the groups with these indices. Messages count groups from 1, as users do."""
    return named("group", "groups", (index + 1 for index in indices))
