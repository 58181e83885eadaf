"""Every option of a solve, declared once for the library, the command line and sweeps."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pace_pl.checking import Option
from pace_pl.encoding.names import DEFAULT_FORMULATION, FORMULATIONS, MIXERS
from pace_pl.errors import InputError
from pace_pl.text import suggest

PRESETS: dict[str, dict[str, Any]] = {
    "published": {},
    "tuned": {
        "presolve": True,
        "mixer": "valid",
        "connectivity": True,
        "separators": True,
        "cvar": 0.2,
        "mean_share": 0.005,
        "max_layers": 8,
        "starts": 8,
        "steps": 60,
        "chip_aware": True,
        "ramp_layers": 48,
    },
}


def _setting(default: Any, topic: str, kind: type | None, text: str, **limits: Any) -> Any:
    return field(default=default, metadata={"option": Option(topic, text, kind, **limits)})


def _choice(default: str, topic: str, choices: Iterable[str], text: str) -> Any:
    return _setting(default, topic, str, text, choices=tuple(choices))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword options of `solve`. None means that the solver chooses."""

    method: str = _choice("qaoa", "method", ("qaoa", "exact"), "QAOA, or the MILP alone")
    preset: str = _choice("published", "method", PRESETS, "defaults for the other options")
    seed: int | None = _setting(
        None,
        "method",
        int,
        "repeats a run (default: drawn, and kept in the result)",
        most=2**63 - 1,
    )
    presolve: bool = _setting(False, "method", bool, "remove nodes whose island follows")
    presolve_level: str = _choice(
        "light",
        "method",
        ("light", "full"),
        "'full' turns presolve on, and often leaves no circuit",
    )
    certificate: bool = _setting(True, "method", bool, "prove the optimum, to give the gap")
    time_limit: float = _setting(
        60.0, "method", float, "seconds for the MILP, and for --require-passing", positive=True
    )

    formulation: str = _choice(DEFAULT_FORMULATION, "circuit", FORMULATIONS, "how to use qubits")
    layers: int | None = _setting(
        None, "circuit", int, "depth p (default: the deepest that is quick)", least=1, most=1000
    )
    max_layers: int | None = _setting(
        None,
        "circuit",
        int,
        "cap on any depth that is not given (default: 2; 8 with --grow)",
        least=1,
        most=1000,
    )
    ramp_layers: int = _setting(
        0, "circuit", int, "on pace.exact, let untrained ramps this deep compete", most=1000
    )
    shots: int = _setting(1000, "circuit", int, "samples to draw", least=1, most=10**7)
    mixer: str = _choice("x", "circuit", MIXERS, "'valid' keeps each node in one island")
    separators: bool = _setting(False, "circuit", bool, "penalise separators that samples violate")
    validity_weight: float | None = _setting(None, "circuit", float, "λ_U in MW (default: derived)")
    coherency_weight: float | None = _setting(
        None, "circuit", float, "α_G in MW (default: derived)"
    )
    neighbour_weight: float | None = _setting(
        None, "circuit", float, "α_c in MW (default: derived)"
    )
    slack_weight: float | None = _setting(None, "circuit", float, "μ in MW (default: derived)")
    fields: bool = _setting(True, "circuit", bool, "put operating rules' multipliers in the phase")
    repair_effort: float = _setting(
        1.0, "circuit", float, "scales repair's search for a lower cut; 0 only mends each shot"
    )

    train: str = _choice(
        "local",
        "training",
        ("local", "spsa", "parameter-shift"),
        "on the local simulator, or from the device's shots",
    )
    optimizer: Any = _setting(
        "adam", "training", None, "an Optax optimiser's name, or in Python the object"
    )
    learning_rate: float = _setting(0.05, "training", float, "of a named optimiser", positive=True)
    steps: int | None = _setting(
        None,
        "training",
        int,
        "in a round; 0 samples the start untrained (default: 40; 5 on a device)",
    )
    rounds: int = _setting(3, "training", int, "most rounds of the multiplier loop", least=1)
    starts: int | None = _setting(
        None,
        "training",
        int,
        "ramps to try (default: 4; 1 on a device or from given angles)",
        least=1,
    )
    initial_angles: Any = _setting(None, "training", None, "start from a stored result's angles")
    grow: bool = _setting(False, "training", bool, "add layers, up to p, while they pay")
    cvar: float = _setting(
        1.0, "training", float, "train on this best share of the shots", positive=True, most=1
    )
    mean_share: float = _setting(
        0.0, "training", float, "share of the plain mean to blend into CVaR", most=1
    )
    connectivity: bool = _setting(False, "training", bool, "give connectivity a multiplier")
    multiplier: float = _setting(
        10.0, "training", float, "ν, each penalty's multiplier at the start"
    )
    multiplier_step: float = _setting(2.0, "training", float, "η, the step of the multipliers")
    quadratic_penalty: float = _setting(
        1.0, "training", float, "ρ, the weight of squared violations"
    )
    max_multiplier: float = _setting(1e6, "training", float, "ν_max, the cap on a multiplier")
    mps_layers: int | None = _setting(
        None,
        "training",
        int,
        "greatest depth to train on a matrix product state (default: --layers, if given)",
        most=1000,
    )
    training_time: float = _setting(
        120.0, "training", float, "estimated seconds to allow for local training", positive=True
    )

    chip_aware: bool = _setting(False, "device", bool, "compile with the coupling map in view")
    mitigate: bool = _setting(False, "device", bool, "mitigate readout errors")
    budget: float | None = _setting(None, "device", float, "most US dollars to spend")

    count_offline: bool = _setting(False, "islands", bool, "count offline units in the margins")
    check: bool = _setting(True, "islands", bool, "run an AC power flow on each island")
    max_shed: float = _setting(
        0.0, "islands", float, "share of its load that an island may shed and pass", most=1
    )
    require_passing: bool = _setting(False, "islands", bool, "search for a split that passes")
    candidates: int = _setting(
        20, "islands", int, "that search's patience; 1 is no search", least=1
    )

    dynamics: Any = _setting(None, "dynamics", None, "a PSS/E .dyr file, to simulate a fault with")
    fault: Any = _setting(None, "dynamics", None, "the bus of a three-phase short circuit")
    clear: float | None = _setting(None, "dynamics", float, "seconds to clear it", positive=True)
    trip: Any = _setting(None, "dynamics", None, "branches that open on clearing, such as 7-8:2")
    split_after: float = _setting(0.05, "dynamics", float, "seconds from clearing to the split")
    duration: float = _setting(10.0, "dynamics", float, "seconds to simulate", positive=True)

    def __post_init__(self) -> None:
        for name in OPTIONS:
            object.__setattr__(self, name, check_setting(name, getattr(self, name)))
        if self.require_passing and not self.check:
            raise InputError("require_passing needs the island checks. Leave check on.")
        event = [name for name, option in OPTIONS.items() if option.topic == "dynamics"]
        given = [name for name in event if getattr(self, name) != getattr(Settings, name)]
        if given and (lacking := [name for name in event[:3] if name not in given]):
            raise InputError(
                "To simulate a fault, give --dynamics FILE.dyr, --fault BUS and --clear SECONDS. "
                f"Missing: {', '.join(lacking)}."
            )
        if self.separators and not self.formulation.startswith("e2"):
            raise InputError(
                f"separators need the fixed anchors of an E2 formulation, not {self.formulation}. "
                "Turn them off with --no-separators."
            )

    @classmethod
    def resolve(cls, **options: Any) -> "Settings":
        """The preset's values, overridden by `options`."""
        for name in options.keys() - OPTIONS.keys():
            raise InputError(f"There is no option {name!r}.{suggest(name, OPTIONS)}")
        preset = check_setting("preset", options.get("preset", cls.preset))
        defaults = dict(PRESETS[preset])
        if not str(options.get("formulation", cls.formulation)).startswith("e2"):
            defaults.pop("separators", None)  # so that a preset suits every formulation
        if any(
            options.get(name) is not None for name in ("layers", "max_layers", "initial_angles")
        ):
            defaults.pop("ramp_layers", None)  # the user has chosen the depth
        if options.get("presolve_level") == "full":
            defaults["presolve"] = True
        return cls(**defaults | options)

    def to_dict(self) -> dict[str, Any]:
        """As JSON values. An optimiser object cannot be stored, and reads `custom`."""
        values = {name: getattr(self, name) for name in OPTIONS}
        if not isinstance(self.optimizer, str):
            values["optimizer"] = "custom"
        return values

    def identity(self) -> dict[str, Any]:
        """What a study hashes to find its job ledgers. A later option counts only if set."""
        return {
            name: value
            for name, value in (self.to_dict() | {"budget": None}).items()
            if name in OF_FORMAT_1 or value != getattr(Settings, name)
        }


OF_FORMAT_1 = frozenset(
    """method preset seed presolve presolve_level certificate time_limit formulation layers
    max_layers shots mixer separators validity_weight coherency_weight neighbour_weight slack_weight
    train optimizer learning_rate steps rounds starts initial_angles grow cvar mean_share
    connectivity multiplier multiplier_step quadratic_penalty max_multiplier training_time
    chip_aware mitigate budget count_offline check max_shed require_passing candidates""".split()  # noqa: SIM905
)
OPTIONS: dict[str, Option] = {
    entry.name: entry.metadata["option"] for entry in dataclasses.fields(Settings)
}


def check_setting(name: str, value: Any) -> Any:
    """`value` as the plain type that the setting takes, or an error that says what it takes."""
    option = OPTIONS[name]
    if value is None and getattr(Settings, name) is None:
        return value
    return option.checked(name, value)
