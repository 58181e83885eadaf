"""Hold the motion of the rotors in one simulated run."""

from dataclasses import dataclass

import numpy as np

from pace_pl.grid.model import Groups

OUT_OF_STEP_DEG = 180.0


@dataclass(frozen=True, eq=False, repr=False)
class Swings:
    """Hold the angle and speed of each of M machines at each of T instants.

    Attributes:
        times: (T,) seconds from the fault. The first instant is before it.
        angles: (T, M) rotor angles in degrees, against a frame at the nominal frequency.
        frequencies: (T, M) rotor speeds in Hz.
        buses: (M,) the bus of each machine.
        energies: (M,) each machine's H·S, in MW·s.
        islands: The buses of each island, or of the grid where there was no split.
        broken: The islands, counted from 0, that the switching leaves in several pieces.
        failure: Why the run ended early without a verdict, or None.
        notes: What was assumed or left out.

    Example:
        >>> import andes
        >>> grid = pace.load_grid(andes.get_case("kundur/kundur.raw"))
        >>> event = pace.Event(andes.get_case("kundur/kundur_full.dyr"), 8, 0.1, duration=2)
        >>> swings = pace.simulate_event(grid, event)
        >>> swings.buses.tolist(), swings.stable
        ([1, 2, 3, 4], True)
    """

    times: np.ndarray
    angles: np.ndarray
    frequencies: np.ndarray
    buses: np.ndarray
    energies: np.ndarray
    islands: Groups
    broken: tuple[int, ...] = ()
    failure: str | None = None
    notes: tuple[str, ...] = ()

    def machines(self, island: int) -> np.ndarray:
        """Return the columns of the machines in an island. Islands count from 0."""
        return np.flatnonzero(np.isin(self.buses, self.islands[island]))

    def centre(self, curves: np.ndarray, machines: np.ndarray) -> np.ndarray:
        """Return the centre of inertia: the (T,) mean of some machines' curves, weighted by H·S."""
        return np.average(curves[:, machines], axis=1, weights=self.energies[machines])

    def lost_step_s(self, island: int) -> float | None:
        """Return the time at which an island's machines first fell out of step, or None."""
        angles = self.angles[:, self.machines(island)]
        lost = out_of_step(angles, angles[0])
        return float(self.times[lost.argmax()]) if lost.any() else None

    def holds(self, island: int) -> bool | None:
        """Tell whether an island stays in step, or None if the run failed or it has no rotor."""
        if island in self.broken or self.lost_step_s(island) is not None:
            return False
        return None if self.failure or not self.machines(island).size else True

    @property
    def stable(self) -> bool | None:
        """Tell whether every island stays in step, or return None if that is unknown."""
        verdicts = {self.holds(island) for island in range(len(self.islands))}
        return False if False in verdicts else None if None in verdicts else True

    def __repr__(self) -> str:
        return f"Swings({len(self.buses)} machines, {self.times[-1]:.2f} s, stable={self.stable})"


def out_of_step(angles: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Tell whether rotors are over half a turn apart, and have also moved that far apart.

    The second test is for wide grids, whose far ends are well apart even at rest.
    """
    if not start.size:
        return np.zeros(angles.shape[:-1], dtype=bool)
    return np.minimum(np.ptp(angles, axis=-1), np.ptp(angles - start, axis=-1)) > OUT_OF_STEP_DEG
