"""The options of an IBM processor, from its string or from the plugin's device object."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, is_dataclass
from typing import Any
from urllib.parse import quote, unquote

from qiskit_ibm_runtime.options import SamplerOptions
from qiskit_ibm_runtime.options.utils import UnsetType

from pace_pl.devices.foreign import foreign_errors
from pace_pl.devices.ibm.compiler import COMPILER_OPTIONS
from pace_pl.devices.names import DeviceString, refuse_options
from pace_pl.errors import InputError

_OWN = ("account", "instance", "fractional", "timeout", "usd_per_minute", "tags")
# The Sampler's options keep their names, with a dot for each level.
_SAMPLER = {
    "dynamical_decoupling": (
        *("enable", "sequence_type", "extra_slack_distribution"),
        *("scheduling_method", "skip_reset_qubits"),
    ),
    "twirling": (
        *("enable_gates", "enable_measure", "strategy"),
        *("num_randomizations", "shots_per_randomization"),
    ),
    "execution": ("rep_delay", "init_qubits"),
}
_DOTTED = tuple(f"{group}.{name}" for group, names in _SAMPLER.items() for name in names)
_SWITCHED_ON = {"dynamical_decoupling": ("enable",), "twirling": ("enable_gates", "enable_measure")}


@dataclass(frozen=True)
class Options:
    usd_per_minute: float | None
    fractional: bool
    tags: list[str]
    sampler: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, string: DeviceString) -> "Options":
        string.allow_only((*COMPILER_OPTIONS, *_OWN, *_SWITCHED_ON, *_DOTTED))
        sampler: dict[str, dict[str, Any]] = {group: {} for group in _SAMPLER}
        for group, names in _SWITCHED_ON.items():
            sampler[group] |= dict.fromkeys(names, True) if string.switch(group) else {}
        for key in string.options.keys() & _DOTTED:
            group, _, name = key.partition(".")
            sampler[group][name] = string.options[key]
        with foreign_errors(InputError, f"Cannot open {string.name}", "Check its options."):
            SamplerOptions(**sampler)
        twirls = bool(sampler["twirling"].get("enable_gates"))
        fractional = string.switch("fractional", default=string.switch("chip_aware") and not twirls)
        if fractional and twirls:
            raise InputError("IBM cannot twirl fractional gates. Drop fractional or twirling.")
        tags = [unquote(tag) for tag in string.items("tags")]
        return cls(string.number("usd_per_minute"), fractional, tags, sampler)


def spell_object(device: Any, *, paid: bool) -> dict[str, Any]:
    """The string's options for a `qiskit.remote` device. Any without a spelling is refused."""
    options = {key: value for key, value in device._transpile_args.items() if value is not None}
    given = dict(_flattened(device._kwargs))
    options |= {key: given.pop(key) for key in _DOTTED if key in given}
    if paid:
        if tags := given.pop("environment.job_tags", None):
            options["tags"] = ",".join(quote(tag, safe="") for tag in tags)
        others = {
            "session": device._session is not None,
            "compile_backend": device._compile_backend is not device.backend,
        }
        rest = given.keys() - {"default_shots", "environment.log_level"}
        refuse_options("qiskit.remote", [*sorted(rest), *filter(others.get, others)])
    return options


def _flattened(options: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in options.items():
        if is_dataclass(value) and not isinstance(value, type):
            value = asdict(value)
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None and not isinstance(value, UnsetType):
            yield f"{prefix}{key}", value
