"""Controlled islanding of power grids with differentiable QAOA.

Each public name is imported when first used, so that importing the package is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pace_pl.errors import (
    CapacityError,
    InfeasibleError,
    InputError,
    JobError,
    PaceError,
    PaceWarning,
)

if TYPE_CHECKING:
    from pace_pl import studies
    from pace_pl.algebra.polynomial import Constraint, Polynomial
    from pace_pl.devices.ledger import give_up
    from pace_pl.devices.opening import device
    from pace_pl.dynamics.event import Event
    from pace_pl.dynamics.findings import Dynamics
    from pace_pl.dynamics.grouping import swing_groups
    from pace_pl.dynamics.rocof import MaxRocof
    from pace_pl.dynamics.simulation import simulate_event
    from pace_pl.dynamics.swings import Swings
    from pace_pl.dynamics.verdict import check_stability
    from pace_pl.encoding.formulation import Formulation, formulate
    from pace_pl.encoding.indicators import Indicators, indicators
    from pace_pl.grid.changes import scale_loads, take_out
    from pace_pl.grid.coherency import find_groups
    from pace_pl.grid.load import load_grid
    from pace_pl.islanding.checks.check import check_islands
    from pace_pl.islanding.margins import exchange_by_bus, reserve_by_bus
    from pace_pl.islanding.pairs import KeepClosed, MustOpen
    from pace_pl.islanding.points import spread_loads
    from pace_pl.islanding.presolve import presolve
    from pace_pl.islanding.problem import Problem
    from pace_pl.islanding.rules import LinearRule, MaxExchange, MinReserve, Rule
    from pace_pl.qaoa.ansatz import QAOA
    from pace_pl.qaoa.losses import Lagrangian, lagrangian, qaoa_energy
    from pace_pl.qaoa.mixers import Mixer, ValidMixer, WarmStart, XMixer
    from pace_pl.qaoa.multipliers import MultiplierMethod, multiplier_method
    from pace_pl.qaoa.parameters import (
        FourierAngles,
        LinearRamp,
        MultiAngle,
        Parameters,
        SharedAngles,
    )
    from pace_pl.qaoa.training import Trained, train
    from pace_pl.report.island_map import island_map
    from pace_pl.report.output import write_output
    from pace_pl.report.studies.figures import plot_study
    from pace_pl.report.studies.files import save_study
    from pace_pl.report.swings import plot_swings
    from pace_pl.solver.assessment import assess
    from pace_pl.solver.pipeline import estimate, solve
    from pace_pl.solver.resources import resources
    from pace_pl.solver.result import Result, load_result
    from pace_pl.solver.resume import resume

__all__ = [
    "QAOA",
    "CapacityError",
    "Constraint",
    "Dynamics",
    "Event",
    "Formulation",
    "FourierAngles",
    "Indicators",
    "InfeasibleError",
    "InputError",
    "JobError",
    "KeepClosed",
    "Lagrangian",
    "LinearRamp",
    "LinearRule",
    "MaxExchange",
    "MaxRocof",
    "MinReserve",
    "Mixer",
    "MultiAngle",
    "MultiplierMethod",
    "MustOpen",
    "PaceError",
    "PaceWarning",
    "Parameters",
    "Polynomial",
    "Problem",
    "Result",
    "Rule",
    "SharedAngles",
    "Swings",
    "Trained",
    "ValidMixer",
    "WarmStart",
    "XMixer",
    "assess",
    "check_islands",
    "check_stability",
    "device",
    "estimate",
    "exchange_by_bus",
    "find_groups",
    "formulate",
    "give_up",
    "indicators",
    "island_map",
    "lagrangian",
    "load_grid",
    "load_result",
    "multiplier_method",
    "plot_study",
    "plot_swings",
    "presolve",
    "qaoa_energy",
    "reserve_by_bus",
    "resources",
    "resume",
    "save_study",
    "scale_loads",
    "simulate_event",
    "solve",
    "spread_loads",
    "studies",
    "swing_groups",
    "take_out",
    "train",
    "write_output",
]

_MODULES = {
    "Constraint": "algebra.polynomial",
    "Dynamics": "dynamics.findings",
    "Event": "dynamics.event",
    "Formulation": "encoding.formulation",
    "FourierAngles": "qaoa.parameters",
    "Indicators": "encoding.indicators",
    "KeepClosed": "islanding.pairs",
    "Lagrangian": "qaoa.losses",
    "LinearRamp": "qaoa.parameters",
    "LinearRule": "islanding.rules",
    "MaxExchange": "islanding.rules",
    "MaxRocof": "dynamics.rocof",
    "MinReserve": "islanding.rules",
    "Mixer": "qaoa.mixers",
    "MultiAngle": "qaoa.parameters",
    "MultiplierMethod": "qaoa.multipliers",
    "MustOpen": "islanding.pairs",
    "Parameters": "qaoa.parameters",
    "Polynomial": "algebra.polynomial",
    "Problem": "islanding.problem",
    "QAOA": "qaoa.ansatz",
    "Result": "solver.result",
    "Rule": "islanding.rules",
    "SharedAngles": "qaoa.parameters",
    "Swings": "dynamics.swings",
    "Trained": "qaoa.training",
    "ValidMixer": "qaoa.mixers",
    "WarmStart": "qaoa.mixers",
    "XMixer": "qaoa.mixers",
    "assess": "solver.assessment",
    "check_islands": "islanding.checks.check",
    "check_stability": "dynamics.verdict",
    "device": "devices.opening",
    "estimate": "solver.pipeline",
    "exchange_by_bus": "islanding.margins",
    "find_groups": "grid.coherency",
    "formulate": "encoding.formulation",
    "give_up": "devices.ledger",
    "indicators": "encoding.indicators",
    "island_map": "report.island_map",
    "lagrangian": "qaoa.losses",
    "load_grid": "grid.load",
    "load_result": "solver.result",
    "multiplier_method": "qaoa.multipliers",
    "plot_study": "report.studies.figures",
    "plot_swings": "report.swings",
    "presolve": "islanding.presolve",
    "qaoa_energy": "qaoa.losses",
    "reserve_by_bus": "islanding.margins",
    "resources": "solver.resources",
    "resume": "solver.resume",
    "save_study": "report.studies.files",
    "scale_loads": "grid.changes",
    "simulate_event": "dynamics.simulation",
    "solve": "solver.pipeline",
    "spread_loads": "islanding.points",
    "swing_groups": "dynamics.grouping",
    "take_out": "grid.changes",
    "train": "qaoa.training",
    "write_output": "report.output",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("pace-pl")
    if name == "studies":
        return import_module(f"{__name__}.studies")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
