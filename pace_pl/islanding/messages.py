"""Lists of buses and groups as they read in a message."""

from collections.abc import Iterable

SHOWN = 8


def named(singular: str, plural: str, numbers: Iterable[int]) -> str:
    """For example "bus 3", "buses 3, 4 and 7", or the first few and "and 12 more"."""
    words = [str(number) for number in sorted(numbers)]
    if len(words) == 1:
        return f"{singular} {words[0]}"
    if len(words) > SHOWN + 1:
        words[SHOWN:] = [f"{len(words) - SHOWN} more"]
    return f"{plural} {', '.join(words[:-1])} and {words[-1]}"


def buses(numbers: Iterable[int]) -> str:
    return named("bus", "buses", numbers)


def groups(indices: Iterable[int]) -> str:
    """Groups are counted from 1 in messages, as the user wrote them."""
    return named("group", "groups", (index + 1 for index in indices))
