"""Studies of circuits and splits: each is one call that returns a table or a labelled array.

`pace_pl.save_study` writes any of them as CSV files, figures and a manifest.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pace_pl.studies.cost_landscape import landscape
    from pace_pl.studies.cut_sensitivity import sensitivity
    from pace_pl.studies.cut_tradeoff import tradeoff
    from pace_pl.studies.device_noise import noise
    from pace_pl.studies.formulation_ablation import ablation
    from pace_pl.studies.gradient_statistics import trainability
    from pace_pl.studies.qubit_counts import resources
    from pace_pl.studies.sweeping.run import sweep

__all__ = [
    "ablation",
    "landscape",
    "noise",
    "resources",
    "sensitivity",
    "sweep",
    "tradeoff",
    "trainability",
]

_MODULES = {
    "ablation": "formulation_ablation",
    "landscape": "cost_landscape",
    "noise": "device_noise",
    "resources": "qubit_counts",
    "sensitivity": "cut_sensitivity",
    "sweep": "sweeping.run",
    "tradeoff": "cut_tradeoff",
    "trainability": "gradient_statistics",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
