"""The compiled kernel that contracts networks for light cones, likelihoods and the sampler.

It runs a `ContractionProgram` for many *jobs*, eight at a time. A job is one network with one row
of *digits*, the values of its fixed variables: a shot, or a slice of a light cone. Every tensor has
a place in `values`. The same place in `adjoints` holds the derivative of the result with respect to
it, which is the contraction of all the other tensors.

Large products are computed in *tiles* of four by two entries, so that each load serves several. A
product and the adjoints of its two operands (its *pulls*) are one operation with the tensors in
other roles: sum the product of two of them over the axes that the third, the target, lacks. A row
of `axes` holds a length, and its stride in the left operand, the right operand and the product.
"""

import numpy as np

from pace_pl.kernels import kernel
from pace_pl.simulator.tensor.lanes import LANES, add_product, load, store, zeros
from pace_pl.simulator.tensor.workers import kernel_helper

LENGTH, IN_LEFT, IN_RIGHT, IN_PRODUCT = range(4)

_WORTH_TILING = 2**12  # multiplications
_FEWEST_TERMS = 4

Role = tuple[np.ndarray, int, int]  # a workspace, the tensor's slot in it, its column of `axes`


@kernel_helper
def _own_axis(axes: np.ndarray, target: int, mine: int, other: int, multiple: int) -> int:
    """Return an axis that the target shares with only one source, or -1."""
    for axis in range(len(axes)):
        is_own = axes[axis, target] and axes[axis, mine] and not axes[axis, other]
        if is_own and axes[axis, LENGTH] % multiple == 0:
            return axis
    return -1


@kernel_helper
def _list_terms(axes: np.ndarray, target: int, x: int, y: int, offsets: np.ndarray) -> None:
    """List both sources' offsets over the axes that are summed."""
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


# A step is a kind and the row of `products` or `leaves` that it acts on.
MULTIPLY, PULL_LEFT, PULL_RIGHT, RESCALE, UNSCALE, BALANCE = range(6)
SEED, SEED_LOG, READ, COLLECT, DRAW = range(6, 11)

# Columns of `products`. Its rows of `axes` are kept from KEPT, summed from SUMMED, up to END.
SLOT, SIZE, LEFT, LEFT_SIZE, RIGHT, RIGHT_SIZE, KEPT, SUMMED, END = range(9)
# Columns of `leaves`, after SLOT and SIZE. A fixed axis has length 1 and a digit, others -1.
ROWS, COLUMNS, ROW_DIGIT, COLUMN_DIGIT = range(2, 6)
# Columns of `sources`: where in the table a network finds a leaf, and finds it after a draw.
START, ROW_STRIDE, COLUMN_STRIDE, DRAWN_START = range(4)

_SMALLEST_TILED = 64  # entries of a product


@kernel_helper
def _expand(axes: np.ndarray, first: int, last: int, offsets: np.ndarray, at: int) -> int:
    """List both operands' offsets over some axes, fastest first, and return where they end."""
    offsets[0, at] = offsets[1, at] = 0
    end = at + 1
    for axis in range(first, last):
        done = end - at
        for i in range(np.uint64(end), np.uint64(at + done * axes[axis, 0])):
            offsets[0, i] = offsets[0, i - np.uint64(done)] + axes[axis, 1]
            offsets[1, i] = offsets[1, i - np.uint64(done)] + axes[axis, 2]
        end = at + done * axes[axis, 0]
    return end


@kernel_helper
def _multiply(product: np.ndarray, offsets: np.ndarray, end: int, values: np.ndarray) -> None:
    slot, size, left, right = product[SLOT], product[SIZE], product[LEFT], product[RIGHT]
    for kept in range(np.uint64(size)):
        a, b = left + offsets[0, kept], right + offsets[1, kept]
        total = zeros()
        for i in range(np.uint64(size), np.uint64(end)):
            total = add_product(
                total, load(values, a + offsets[0, i]), load(values, b + offsets[1, i])
            )
        store(values, slot + np.int64(kept), total)


@kernel_helper
def _pull(
    product: np.ndarray,
    side: int,
    offsets: np.ndarray,
    end: int,
    values: np.ndarray,
    adjoints: np.ndarray,
) -> None:
    """Compute the adjoint of one operand, from that of the product and the other operand."""
    slot, size = product[SLOT], product[SIZE]
    target, other = product[LEFT + 2 * side], product[RIGHT - 2 * side]
    mine, theirs = offsets[side], offsets[1 - side]
    for i in range(product[LEFT_SIZE + 2 * side]):
        store(adjoints, target + i, zeros())
    for kept in range(np.uint64(size)):
        a, b = target + mine[kept], other + theirs[kept]
        outer = load(adjoints, slot + np.int64(kept))
        for i in range(np.uint64(size), np.uint64(end)):
            at = a + mine[i]
            store(adjoints, at, add_product(load(adjoints, at), outer, load(values, b + theirs[i])))


@kernel_helper
def _in_tiles(
    kind: int,
    product: np.ndarray,
    axes: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    adjoints: np.ndarray,
) -> bool:
    """Multiply or pull, if the product is large and its shape suits."""
    if product[SIZE] < _SMALLEST_TILED:
        return False
    written = values if kind == MULTIPLY else adjoints
    target = written, product[SLOT], np.int64(IN_PRODUCT)
    x = adjoints if kind == PULL_LEFT else values, product[LEFT], np.int64(IN_LEFT)
    y = adjoints if kind == PULL_RIGHT else values, product[RIGHT], np.int64(IN_RIGHT)
    if kind == PULL_LEFT:
        target, x = x, target
    elif kind == PULL_RIGHT:
        target, y = y, target
    return contract_in_tiles(axes[product[KEPT] : product[END]], target, x, y, offsets)


@kernel_helper
def _rescale(work: np.ndarray, product: np.ndarray, factors: np.ndarray, measure: bool) -> None:
    """Multiply each lane by its factor, first chosen to bring it near 1 if `measure`."""
    slots = range(product[SLOT], product[SLOT] + product[SIZE])
    if measure:
        for lane in range(LANES):
            factors[lane] = 1e-300
        for slot in slots:
            for lane in range(LANES):
                factors[lane] += abs(work[slot, 0, lane]) + abs(work[slot, 1, lane])
        for lane in range(LANES):
            factors[lane] = 1 / factors[lane]
    for slot in slots:
        for lane in range(LANES):
            work[slot, 0, lane] *= factors[lane]
            work[slot, 1, lane] *= factors[lane]


@kernel_helper
def _transfer(
    leaf: np.ndarray,
    index: int,
    jobs: np.ndarray,
    sources: np.ndarray,
    digits: np.ndarray,
    table: np.ndarray,
    work: np.ndarray,
    reading: bool,
) -> None:
    """Copy a leaf from the table to the workspace, or add it from the workspace to the table."""
    alike = jobs[0, 0] == jobs[LANES - 1, 0] and max(leaf[ROW_DIGIT], leaf[COLUMN_DIGIT]) < 0
    for lane in range(1 if alike else LANES):
        network, shot = jobs[lane, 0], jobs[lane, 1]
        start = sources[network, index, START]
        down, across = sources[network, index, ROW_STRIDE], sources[network, index, COLUMN_STRIDE]
        if leaf[ROW_DIGIT] >= 0:
            start += down * digits[shot, leaf[ROW_DIGIT]]
        if leaf[COLUMN_DIGIT] >= 0:
            start += across * digits[shot, leaf[COLUMN_DIGIT]]
        slot = np.uint64(leaf[SLOT])
        for row in range(leaf[ROWS]):
            for column in range(leaf[COLUMNS]):
                at = np.uint64(start + row * down + column * across)
                entry = table[at]
                if reading and alike:
                    for each in range(LANES):
                        work[slot, 0, each], work[slot, 1, each] = entry.real, entry.imag
                elif reading:
                    work[slot, 0, lane], work[slot, 1, lane] = entry.real, entry.imag
                elif alike:
                    for each in range(LANES):
                        entry += complex(work[slot, 0, each], work[slot, 1, each])
                    table[at] = entry
                else:
                    table[at] = entry + complex(work[slot, 0, lane], work[slot, 1, lane])
                slot += np.uint64(1)


@kernel_helper
def _draw(
    leaf: np.ndarray,
    start: int,
    table: np.ndarray,
    lane: int,
    chance: float,
    values: np.ndarray,
    adjoints: np.ndarray,
    cumulative: np.ndarray,
) -> int:
    """Pick a row of the matrix at `start` by its squared amplitude, and make it the leaf."""
    slot, states = leaf[SLOT], leaf[SIZE]
    total = 0.0
    for state in range(states):
        amplitude = 0j
        for i in range(states):
            rest = complex(adjoints[slot + i, 0, lane], adjoints[slot + i, 1, lane])
            amplitude += table[start + state * states + i] * rest
        total += amplitude.real * amplitude.real + amplitude.imag * amplitude.imag
        cumulative[state] = total
    drawn = 0
    for state in range(states - 1):
        drawn += cumulative[state] <= chance * total
    for i in range(states):
        entry = table[start + drawn * states + i]
        values[slot + i, 0, lane], values[slot + i, 1, lane] = entry.real, entry.imag
    return drawn


@kernel(nogil=True, error_model="numpy")
def interpret(
    steps: np.ndarray,
    leaves: np.ndarray,
    products: np.ndarray,
    axes: np.ndarray,
    sources: np.ndarray,
    digits: np.ndarray,
    numbers: np.ndarray,
    first: int,
    last: int,
    table: np.ndarray,
    slopes: np.ndarray,
    values: np.ndarray,
    adjoints: np.ndarray,
    longest: int,
) -> None:
    """Run jobs `first` to `last`; job j is network j // len(digits) with digits j % len(digits).

    COLLECT adds derivatives to `slopes`, which is laid out as `table`. SEED_LOG weighs a job by
    column 0 of its row of `numbers`, and leaves log |result|² in column 1. DRAW takes its uniform
    variate from the column of `numbers` that matches the digit it replaces.
    """
    jobs = np.empty((LANES, 2), dtype=np.int64)
    offsets, cumulative = np.empty((2, longest), dtype=np.int64), np.empty(longest)
    logs, factors = np.empty(LANES), np.empty((len(products), LANES))
    for batch in range(first, last, LANES):
        live = min(LANES, last - batch)
        for lane in range(LANES):  # spare lanes repeat the last job, with no weight
            jobs[lane, 0], jobs[lane, 1] = divmod(batch + min(lane, live - 1), len(digits))
            logs[lane] = 0.0
        for step in range(len(steps)):
            kind, row = steps[step, 0], steps[step, 1]
            if kind <= PULL_RIGHT:
                product = products[row]
                if _in_tiles(kind, product, axes, offsets, values, adjoints):
                    continue
                end = _expand(axes, product[KEPT], product[SUMMED], offsets, np.int64(0))
                end = _expand(axes, product[SUMMED], product[END], offsets, end)
                if kind == MULTIPLY:
                    _multiply(product, offsets, end, values)
                else:
                    _pull(product, kind - PULL_LEFT, offsets, end, values, adjoints)
            elif kind <= BALANCE:
                work = values if kind == RESCALE else adjoints
                _rescale(work, products[row], factors[row], kind != UNSCALE)
                for lane in range(LANES if kind == RESCALE else 0):
                    logs[lane] -= np.log(factors[row, lane])
            elif kind <= SEED_LOG:
                root = products[row, SLOT]
                for lane in range(LANES):
                    real, imaginary = (1.0 if lane < live else 0.0), 0.0
                    if kind == SEED_LOG and lane < live:
                        real, imaginary = values[root, 0, lane], -values[root, 1, lane]
                        square = real * real + imaginary * imaginary
                        numbers[jobs[lane, 1], 1] = np.log(square) + 2 * logs[lane]
                        weight = 2 * numbers[jobs[lane, 1], 0] / square if square else 0.0
                        real, imaginary = weight * real, weight * imaginary
                    adjoints[root, 0, lane], adjoints[root, 1, lane] = real, imaginary
            elif kind <= COLLECT:
                flat, work = (table, values) if kind == READ else (slopes, adjoints)
                _transfer(leaves[row], row, jobs, sources, digits, flat, work, kind == READ)
            else:
                leaf, start = leaves[row], sources[0, row, DRAWN_START]
                for lane in range(live):
                    at = jobs[lane, 1], leaf[ROW_DIGIT]
                    digits[at] = _draw(
                        leaf, start, table, lane, numbers[at], values, adjoints, cumulative
                    )
