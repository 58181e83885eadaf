"""A first dispatch that respects the branches, for an island where sharing by headroom fails.

Sharing an imbalance over every unit can push more through a weak link than it can carry at any
voltage. This DC model needs no AC solution to start from.
"""

import numpy as np
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, RATE_A, SHIFT
from scipy import sparse
from scipy.optimize import linprog

from pace_pl.islanding.ac_check.dispatch import Response

_WIDEST_ANGLE = 0.5  # radians across one branch
_OVERLOAD_PRICE = 20.0  # MW of redispatch for each MW of overload


def steered(response: Response, losses_mw: float) -> Response | None:
    """`response` from the nearest dispatch that overloads least; None if no unit can move.

    The variables are the angles, each unit's MW up and down, and each branch's overload.
    """
    network, effort = response.network, response.effort_for(losses_mw)
    closed = network.branch[:, BR_STATUS] > 0
    branch, ends = network.branch[closed], network.ends[closed]
    buses, units, branches = len(network.bus), len(network.gen), len(branch)
    if response.measure(effort) or network.online.sum() < 2 or not branches:
        return None
    impedance = np.copysign(np.hypot(branch[:, BR_R], branch[:, BR_X]), branch[:, BR_X])
    stiffness = network.base_mva / impedance
    rating = np.where(branch[:, RATE_A] > 0, branch[:, RATE_A], np.inf)
    limit = np.minimum(rating, _WIDEST_ANGLE * np.abs(stiffness))
    places = np.repeat(np.arange(branches), 2), ends.ravel()
    incidence = sparse.csr_array((np.tile([1.0, -1.0], branches), places), (branches, buses))
    flow, shifted = incidence * stiffness[:, None], -stiffness * np.radians(branch[:, SHIFT])
    hosts = sparse.coo_array(
        (np.ones(units), (network.unit_buses, np.arange(units))), (buses, units)
    )
    injection, output = response.injection(effort)[0].real, response.setting(effort).output
    rest = sparse.hstack([sparse.coo_array((branches, 2 * units)), -sparse.eye_array(branches)])
    room = np.concatenate([response.ceiling - output, output - response.floor]).clip(0)
    plan = linprog(
        np.repeat([0, 1, _OVERLOAD_PRICE], [buses, 2 * units, branches]),
        sparse.block_array([[flow, rest], [-flow, rest]]),
        np.append(limit - shifted, limit + shifted),
        sparse.hstack([incidence.T @ flow, -hosts, hosts, sparse.coo_array((buses, branches))]),
        injection - injection.mean() - incidence.T @ shifted,
        [(0, 0), *[(None, None)] * (buses - 1), *((0, mw) for mw in room), *[(0, None)] * branches],
    )
    if not plan.success:
        return None
    up, down = plan.x[buses : buses + 2 * units].reshape(2, units)
    return response.adjusted(response.control.set_pu, output + up - down)
