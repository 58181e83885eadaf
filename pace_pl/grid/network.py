"""Hold the electrical model behind a Grid in PYPOWER's tables, and solve its power flow."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from pypower.bustypes import bustypes
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, PF, PT, QF, QT, T_BUS
from pypower.idx_bus import BUS_I, BUS_TYPE, GS, PD, PQ, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, QG, QMAX, QMIN, VG
from pypower.makeBdc import makeBdc
from pypower.makeSbus import makeSbus
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.pfsoln import pfsoln
from pypower.ppoption import ppoption
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

INNER_NODE = -1  # the number of a node that is no bus of the user's, such as a star point
FLOWS = [PF, QF, PT, QT]
LEAST_REACTANCE = 1e-5  # per unit, for a branch that has no impedance
_SWITCH_REACTANCE = 1e-5  # as a share of the median branch impedance


def switch_reactance(branch: np.ndarray) -> float:
    """Return the small reactance that models an ideal switch among these branches."""
    sizes = np.hypot(branch[:, BR_R], branch[:, BR_X])
    return _SWITCH_REACTANCE * (float(np.median(sizes)) if len(sizes) else 1) or LEAST_REACTANCE


def piece_labels(nodes: int, ends: np.ndarray) -> np.ndarray:
    """Return each node's connected piece, given the (E, 2) node indices of the edges."""
    graph = coo_array((np.ones(len(ends)), tuple(ends.astype(int).T)), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1]


@dataclass(frozen=True, eq=False)
class Network:
    """Hold PYPOWER's `bus`, `gen` and `branch` tables, with buses numbered by row."""

    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    fixed: np.ndarray  # complex MVA into each bus that cannot be shed or redispatched
    numbers: np.ndarray  # the user's number of each bus, or INNER_NODE
    units: np.ndarray  # each gen row's index in Grid.generators
    elements: tuple[tuple[str, int, str], ...]  # each branch's (element, index, name)

    @property
    def ends(self) -> np.ndarray:
        """Return the two bus rows of each branch."""
        return self.branch[:, [F_BUS, T_BUS]].astype(int)

    @property
    def unit_buses(self) -> np.ndarray:
        """Return the bus row of each unit."""
        return self.gen[:, GEN_BUS].astype(int)

    @property
    def online(self) -> np.ndarray:
        return self.gen[:, GEN_STATUS] > 0

    def pieces(self) -> np.ndarray:
        """Return each bus's synchronous piece, counted from 0."""
        return piece_labels(len(self.bus), self.ends[self.branch[:, BR_STATUS] > 0])

    def supplied(self) -> np.ndarray:
        """Tell for each bus whether its piece has a unit in service."""
        pieces = self.pieces()
        return np.isin(pieces, pieces[self.unit_buses[self.online]])

    def slack_units(self) -> np.ndarray:
        """Return the row of the first unit in service at each slack. It takes up the mismatch."""
        rows = np.flatnonzero(self.online & (self.bus[self.unit_buses, BUS_TYPE] == REF))
        return rows[np.unique(self.unit_buses[rows], return_index=True)[1]]

    def copy(self) -> "Network":
        return self.part(np.ones(len(self.bus), dtype=bool))

    def part(self, keep: np.ndarray) -> "Network":
        """Return the buses where `keep` is true, with their units and the branches among them."""
        row = np.cumsum(keep) - 1
        on_gen, on_branch = keep[self.unit_buses], keep[self.ends].all(axis=1)
        bus, gen, branch = self.bus[keep], self.gen[on_gen], self.branch[on_branch]
        bus[:, BUS_I] = np.arange(len(bus))
        gen[:, GEN_BUS] = row[self.unit_buses[on_gen]]
        branch[:, [F_BUS, T_BUS]] = row[self.ends[on_branch]]
        elements = tuple(self.elements[i] for i in np.flatnonzero(on_branch))
        fixed, numbers, units = self.fixed[keep], self.numbers[keep], self.units[on_gen]
        return Network(self.base_mva, bus, gen, branch, fixed, numbers, units, elements)

    def with_slacks(self) -> "Network":
        """Give a slack to each piece that has none: its largest voltage-controlling bus."""
        bus, pieces = self.bus.copy(), self.pieces()
        at = self.unit_buses[self.online]
        capacity = np.bincount(at, self.gen[self.online, PMAX], len(bus))
        hosts = np.unique(at)
        idle = np.setdiff1d(np.flatnonzero(bus[:, BUS_TYPE] == REF), hosts)
        bus[idle, BUS_TYPE] = PQ
        served = set(pieces[bus[:, BUS_TYPE] == REF])
        for row in hosts[np.lexsort((-capacity[hosts], bus[hosts, BUS_TYPE] != PV))]:
            if pieces[row] not in served:
                served.add(pieces[row])
                bus[row, BUS_TYPE] = REF
        return replace(self, bus=bus)

    def solve(self, *, dc: bool = False) -> "Network | None":
        """Return the solved network, or None on failure. A piece with no unit carries nothing."""
        whole, live = self.with_slacks(), self.supplied()
        if not live.any():
            return None
        part = whole.part(live)
        part.bus[:, PD] -= part.fixed.real
        part.bus[:, QD] -= part.fixed.imag
        # A diverging iteration overflows and meets singular matrices; the result says so.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if not (_run_dc(part) if dc else _run_ac(part)):
                return None
        bus, gen, branch = whole.bus, whole.gen.copy(), whole.branch.copy()
        bus[np.ix_(live, [VM, VA])] = part.bus[:, [VM, VA]]
        gen[np.ix_(live[self.unit_buses], [PG, QG])] = part.gen[:, [PG, QG]]
        branch[:, FLOWS] = 0
        branch[np.ix_(live[self.ends].all(axis=1), FLOWS)] = part.branch[:, FLOWS]
        return replace(whole, gen=gen, branch=branch)


def _dc_angles(network: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the angles in radians, the branch flows in MW, and the MW that each bus lacks."""
    base, bus = network.base_mva, network.bus
    branch = network.branch.copy()
    branch[branch[:, BR_X] == 0, BR_X] = 1e-9  # a purely resistive branch drops no angle
    matrix, flow_matrix, bus_shift, flow_shift = makeBdc(base, bus, branch)
    power = makeSbus(base, bus, network.gen).real - bus_shift - bus[:, GS] / base
    free = bus[:, BUS_TYPE] != REF
    angles = np.where(free, 0, np.radians(bus[:, VA]))
    if free.any():
        angles[free] = spsolve(matrix.tocsr()[free][:, free], (power - matrix @ angles)[free])
    return angles, (flow_matrix @ angles + flow_shift) * base, (matrix @ angles - power) * base


def _run_dc(network: Network) -> bool:
    angles, flows, lacking = _dc_angles(network)
    network.bus[:, VM], network.bus[:, VA] = 1, np.degrees(angles)
    network.branch[:, FLOWS] = np.outer(flows, [1, 0, -1, 0])
    slacks = network.slack_units()
    network.gen[slacks, PG] += lacking[network.unit_buses[slacks]]
    return bool(np.isfinite(flows).all())


def _run_ac(network: Network) -> bool:
    """Run Newton's method in place, from the stored voltages and then from the DC angles."""
    base, bus, gen, branch = network.base_mva, network.bus, network.gen, network.branch
    kinds = bustypes(bus, gen)
    admittances = makeYbus(base, bus, branch)
    # Rounding alone leaves a mismatch in proportion to the largest admittance.
    tolerance = max(1e-8, 4 * np.finfo(float).eps * abs(admittances[0]).max())
    options = ppoption(VERBOSE=0, PF_TOL=tolerance, PF_MAX_IT=20)
    holds_voltage = network.online & (bus[network.unit_buses, BUS_TYPE] != PQ)
    for stored in (True, False):
        size = np.where(stored & (bus[:, VM] > 0), bus[:, VM], 1.0)
        size[network.unit_buses[holds_voltage]] = gen[holds_voltage, VG]
        start = size * np.exp(1j * (np.radians(bus[:, VA]) if stored else _dc_angles(network)[0]))
        voltage, converged, _ = (
            newtonpf(admittances[0], makeSbus(base, bus, gen), start, *kinds, options)
            if len(bus) > len(kinds[0])
            else (start, True, 0)
        )
        if converged:
            # PYPOWER shares reactive power by range, and an infinite range would give NaN.
            gen[:, [QMAX, QMIN]] = np.clip(gen[:, [QMAX, QMIN]], -1e6, 1e6)
            pfsoln(base, bus, gen, branch, *admittances, voltage, *kinds)
            return True
    return False
