"""Operating rules as JSON values, for results, ledgers and sweeps. docs/rules.md has the form."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pace_pl.errors import InputError
from pace_pl.grid.model import Grid
from pace_pl.islanding.rules import (
    KeepClosed,
    LinearRule,
    MaxExchange,
    MinReserve,
    MustOpen,
    Rule,
    rows_at,
)
from pace_pl.records import to_plain

KINDS: dict[str, Any] = {
    "exchange": MaxExchange,
    "reserve": MinReserve,
    "closed": KeepClosed,
    "open": MustOpen,
    "linear": LinearRule,
}


def write_rules(rules: Iterable[Rule], points: Sequence[Grid]) -> list[dict[str, Any]]:
    """Return the rules as JSON values. A user's own class is stored as its rows at each point."""
    kind_of = {rule: kind for kind, rule in KINDS.items()}
    written = []
    for rule in rules:
        for part in [rule] if type(rule) in kind_of else rows_at(rule, points):
            plain = {"rule": kind_of.get(type(part), "linear")} | to_plain(part)
            if "amounts" in plain:
                plain["amounts"] = {str(bus): x for bus, x in sorted(plain["amounts"].items())}
            written.append(plain)
    return written


def read_rules(rules: object) -> tuple[Rule, ...]:
    """Return Rule objects from a list of rules, each an object or in JSON form."""
    if isinstance(rules, Rule | Mapping):
        rules = [rules]
    if isinstance(rules, str) or not isinstance(rules, Iterable | None):
        raise InputError(f"`rules` takes a list, such as [MaxExchange(40)]; got {rules!r:.80}.")
    return tuple(rule if isinstance(rule, Rule) else _read(rule) for rule in rules or ())


def _read(plain: object) -> Rule:
    fields = dict(plain) if isinstance(plain, Mapping) else {}
    kind = fields.pop("rule", None)
    if not (isinstance(kind, str) and kind in KINDS):
        raise InputError(
            f"{plain!r:.80} is not a rule. Use MaxExchange, MinReserve, KeepClosed, MustOpen or "
            f'LinearRule, or a table whose "rule" is one of {", ".join(KINDS)}.'
        )
    if isinstance(amounts := fields.get("amounts"), Mapping):
        buses = [int(b) if isinstance(b, str) and b.isdecimal() else b for b in amounts]
        if len(set(buses)) < len(buses):
            raise InputError(f"The rule {fields.get('name')!r} lists a bus twice. Keep one amount.")
        fields["amounts"] = dict(zip(buses, amounts.values(), strict=True))
    try:
        return KINDS[kind](**fields)
    except TypeError:
        keys = [key for key in KINDS[kind].__dataclass_fields__ if key != "_"]
        raise InputError(
            f"The {kind} rule takes {', '.join(keys)}; got {', '.join(map(str, fields)) or 'none'}."
        ) from None
