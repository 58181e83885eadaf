"""The slowest modes of the linearised swing equations, M·δ'' = -K·δ.

K is the network's matrix of synchronising coefficients, reduced to the machines' internal nodes.
The reduction is dense, so it is never formed: one sparse factorisation applies its inverse.
"""

from collections.abc import Sequence

import numpy as np
from pypower.idx_brch import BR_R, BR_X, SHIFT, TAP
from pypower.idx_bus import VA, VM
from pypower.idx_gen import QG
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from pace_pl.grid.machines import Machine
from pace_pl.grid.network import Network

_SHIFT = 1.0  # (rad/s)²: makes K + shift·M regular, and is far below any inter-area mode
_DENSE_UP_TO = 100
_WEAKEST = 0.05  # share of its admittance that a tie keeps, however resistive or stressed


def slow_modes(
    network: Network, machines: Sequence[Machine], rows: np.ndarray, count: int, hertz: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` least eigenvalues, in (rad/s)², and each mode's shape.

    `rows` are the machines' bus rows. A shape has the angle of every bus, then of every rotor.
    """
    buses, size = len(network.bus), len(machines)
    inertia = np.array([m.energy_mws for m in machines]) / (np.pi * hertz * network.base_mva)
    shifted = diags_array(np.concatenate([np.zeros(buses), _SHIFT * inertia]))
    factors = splu(csc_array(_stiffness(network, machines, rows) + shifted))
    root = np.sqrt(inertia)[:, None]

    def angles(vectors: np.ndarray) -> np.ndarray:
        torques = root * vectors.reshape(size, -1)
        return factors.solve(np.vstack([np.zeros((buses, torques.shape[1])), torques]))

    def inverse(vectors: np.ndarray) -> np.ndarray:
        return root * angles(vectors)[buses:]

    if size <= max(_DENSE_UP_TO, 2 * count):
        values, vectors = np.linalg.eigh(inverse(np.eye(size)))
    else:
        start = np.random.default_rng(0).standard_normal(size)
        operator = LinearOperator((size, size), matvec=inverse, dtype=float)
        values, vectors = eigsh(operator, count, which="LA", v0=start)
    slowest = np.argsort(-values)[:count]
    eigenvalues = np.maximum(1 / values[slowest] - _SHIFT, 0)
    return eigenvalues, angles(vectors[:, slowest]) / values[slowest]


def _stiffness(network: Network, machines: Sequence[Machine], rows: np.ndarray) -> csc_array:
    """The Laplacian of ∂P/∂θ over the buses and then the rotors, at constant voltages."""
    buses, branch = len(network.bus), network.branch
    volts, angle = network.bus[:, VM], np.radians(network.bus[:, VA])
    start, end = network.ends.T
    impedance = np.maximum(np.hypot(branch[:, BR_R], branch[:, BR_X]), 1e-7)
    across = angle[start] - angle[end] - np.radians(branch[:, SHIFT])
    share = np.maximum(np.abs(branch[:, BR_X]) / impedance * np.cos(across), _WEAKEST)
    ratio = np.where(branch[:, TAP] == 0, 1, branch[:, TAP])
    sign = np.where(branch[:, BR_X] < 0, -1, 1)
    ties = sign * share * volts[start] * volts[end] / (ratio * impedance)
    # Behind the transient reactance, E·V·cos(δ - θ) / x' equals V² / x' + Q. The floor is for a
    # small unit that the power flow makes absorb far more than it could.
    strength = np.array([m.strength_mva for m in machines]) * volts[rows] ** 2
    online = network.online
    q_mvar = np.bincount(network.unit_buses[online], network.gen[online, QG], buses)[rows]
    stators = np.maximum(strength + q_mvar, strength / 2) / network.base_mva
    nodes = buses + len(machines)
    ends = (np.concatenate([start, rows]), np.concatenate([end, np.arange(buses, nodes)]))
    weights = coo_array((np.concatenate([ties, stators]), ends), shape=(nodes, nodes))
    weights = weights + weights.T
    return csc_array(diags_array(weights.sum(axis=1)) - weights)
