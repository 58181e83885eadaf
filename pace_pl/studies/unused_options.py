"""The options of `solve` that a study accepts and cannot use, and the warning that names them."""

import warnings
from collections.abc import Collection, Mapping

from pace_pl.errors import PaceWarning
from pace_pl.settings import OPTIONS, Settings
from pace_pl.studies.inputs import with_defaults

Unused = Mapping[str, Collection[str]]  # from a reason to the options that it applies to

FAULT = tuple(name for name, option in OPTIONS.items() if option.topic == "dynamics")
_ISLANDS = tuple(name for name, option in OPTIONS.items() if option.topic == "islands")
NO_RAMP_OR_CHECK: Unused = {
    "the study is of the trained circuit, and samples no ramp in its place": ("ramp_layers",),
    "the study checks no islands": (*_ISLANDS, *FAULT),
}
NO_SPLIT: Unused = {
    **NO_RAMP_OR_CHECK,
    "the study looks for no split": ("certificate", "time_limit", "repair_effort"),
}
NO_SHOTS: Unused = {"the results are exact on this device": ("shots",)}


def warn_unused(study: str, options: Mapping[str, object], *tables: Unused) -> None:
    """Warn of each option in the tables that the user has changed from its default."""
    usual = Settings(**with_defaults({}))

    def is_changed(name: str) -> bool:
        default = getattr(usual, name, None)
        return options[name] is not None and (default is None or options[name] != default)

    changed = list(filter(is_changed, options))
    for reason, names in (entry for table in tables for entry in table.items()):
        if found := [name for name in changed if name in names]:
            changed = [name for name in changed if name not in found]
            verb = "has" if len(found) == 1 else "have"
            message = f"{study}: {', '.join(found)} {verb} no effect, as {reason}."
            warnings.warn(message, PaceWarning, stacklevel=3)
