"""Describe a steady state of part of a grid, in plain values that any format can apply."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class BusState:
    """Hold a bus's voltage, and the share of its load that is served at constant power factor.

    The share of a negative load is what is left of it after curtailment.
    """

    bus: int
    voltage_pu: float
    angle_degrees: float
    served: float = 1.0


@dataclass(frozen=True, slots=True)
class UnitState:
    """Hold the output of a unit that ran before the split, named as its Generator is."""

    element: str
    index: int
    bus: int
    p_mw: float
    q_mvar: float
    in_service: bool = True


@dataclass(frozen=True, repr=False)
class OperatingPoint:
    """Hold one island's AC solution. A unit that controls voltage is set to that of its bus."""

    slack_bus: int
    buses: tuple[BusState, ...]
    units: tuple[UnitState, ...]

    def __repr__(self) -> str:
        return f"OperatingPoint({len(self.buses)} buses, {len(self.units)} units)"
