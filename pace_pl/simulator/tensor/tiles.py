"""Large products, four by two entries at a time, so that each load serves several of them.

A product and its two pulls are one operation with the tensors in other roles: sum the product of
two of them over the axes that the third, the target, lacks. A row of `axes` holds a length and its
stride in the left operand, the right operand and the product.
"""

import numpy as np

from pace_pl.simulator.tensor.lanes import add_product, load, store, zeros
from pace_pl.simulator.tensor.workers import kernel_helper

LENGTH, IN_LEFT, IN_RIGHT, IN_PRODUCT = range(4)

_WORTH_TILING = 2**12  # multiplications
_FEWEST_TERMS = 4

Role = tuple[np.ndarray, int, int]  # a workspace, the tensor's slot in it, its column of `axes`


@kernel_helper
def _own_axis(axes: np.ndarray, target: int, mine: int, other: int, multiple: int) -> int:
    """An axis that the target shares with one source alone, or -1."""
    for axis in range(len(axes)):
        is_own = axes[axis, target] and axes[axis, mine] and not axes[axis, other]
        if is_own and axes[axis, LENGTH] % multiple == 0:
            return axis
    return -1


@kernel_helper
def _list_terms(axes: np.ndarray, target: int, x: int, y: int, offsets: np.ndarray) -> None:
    """Both sources' offsets over the axes that are summed."""
    offsets[0, 0] = offsets[1, 0] = 0
    done = 1
    for axis in range(len(axes)):
        if not axes[axis, target]:
            for i in range(done, done * axes[axis, LENGTH]):
                offsets[0, i] = offsets[0, i - done] + axes[axis, x]
                offsets[1, i] = offsets[1, i - done] + axes[axis, y]
            done *= axes[axis, LENGTH]


@kernel_helper
def _tile(
    target: Role, x: Role, y: Role, steps: tuple[int, ...], offsets: np.ndarray, terms: int
) -> None:
    down, across, x_down, y_across = steps
    a = b = c = d = e = f = g = h = zeros()
    for term in range(np.uint64(terms)):
        here, there = x[1] + offsets[0, term], y[1] + offsets[1, term]
        first, second = load(y[0], there), load(y[0], there + y_across)
        entry = load(x[0], here)
        a, e = add_product(a, entry, first), add_product(e, entry, second)
        entry = load(x[0], here + x_down)
        b, f = add_product(b, entry, first), add_product(f, entry, second)
        entry = load(x[0], here + 2 * x_down)
        c, g = add_product(c, entry, first), add_product(g, entry, second)
        entry = load(x[0], here + 3 * x_down)
        d, h = add_product(d, entry, first), add_product(h, entry, second)
    work, at = target[0], target[1]
    store(work, at, a)
    store(work, at + down, b)
    store(work, at + 2 * down, c)
    store(work, at + 3 * down, d)
    store(work, at + across, e)
    store(work, at + across + down, f)
    store(work, at + across + 2 * down, g)
    store(work, at + across + 3 * down, h)


@kernel_helper
def contract_in_tiles(
    axes: np.ndarray, target: Role, x: Role, y: Role, offsets: np.ndarray
) -> bool:
    """Fill the target and return True, or return False if the shapes do not suit tiles."""
    t, size, terms = target[2], 1, 1
    for axis in range(len(axes)):
        size *= axes[axis, LENGTH] if axes[axis, t] else 1
        terms *= 1 if axes[axis, t] else axes[axis, LENGTH]
    if size * terms < _WORTH_TILING or not _FEWEST_TERMS <= terms <= offsets.shape[1]:
        return False
    row, column = _own_axis(axes, t, x[2], y[2], 4), _own_axis(axes, t, y[2], x[2], 2)
    if row < 0 or column < 0:
        return False
    _list_terms(axes, t, x[2], y[2], offsets)
    steps = axes[row, t], axes[column, t], axes[row, x[2]], axes[column, y[2]]
    for plane in range(size // (axes[row, LENGTH] * axes[column, LENGTH])):
        rest, at, here, there = plane, target[1], x[1], y[1]
        for axis in range(len(axes)):
            if axes[axis, t] and axis != row and axis != column:
                rest, state = divmod(rest, axes[axis, LENGTH])
                at += state * axes[axis, t]
                here += state * axes[axis, x[2]]
                there += state * axes[axis, y[2]]
        for i in range(0, axes[row, LENGTH], 4):
            for j in range(0, axes[column, LENGTH], 2):
                corner = target[0], at + i * steps[0] + j * steps[1], t
                rows, columns = (x[0], here + i * steps[2], t), (y[0], there + j * steps[3], t)
                _tile(corner, rows, columns, steps, offsets, terms)
    return True
