"""The terms of H written out with plain loops, as the independent reference."""

from itertools import combinations, product
from math import ceil, log2

import numpy as np


def all_strings(width):
    return np.array(list(product((0, 1), repeat=width)), dtype=np.uint8).reshape(2**width, width)


def indicators(working, encoding, bits):
    """Y as nested lists, and the bits that are left for the slack registers."""
    bits, islands, rows = [int(bit) for bit in bits], working.islands, []
    for group in working.group:
        if encoding == "e2" and group >= 0:
            rows.append([int(k == group) for k in range(islands)])
        elif encoding == "onehot":
            rows.append([bits.pop(0) for _ in range(islands)])
        else:
            row = [bits.pop(0) for _ in range(islands - 1)]
            rows.append([*row, 1 - sum(row)])
    return rows, bits


def energy_mw(formulation, bits):
    working, weight = formulation.problem.working, formulation.penalties
    encoding = formulation.name.split("-")[0]
    y, spare = indicators(working, encoding, bits)
    islands = range(working.islands)

    def together(i, j):
        return sum(y[i][k] * y[j][k] for k in islands)

    total = -sum(w * together(*e) for e, w in zip(working.edges, working.weights, strict=True))
    for i, row in enumerate(y):
        surplus = sum(a * b for a, b in combinations(row[:-1], 2))
        total += weight.validity[i] * ((sum(row) - 1) ** 2 if encoding == "onehot" else surplus)
        neighbours = formulation.problem.graph[i]
        total += weight.neighbours * (sum(row) - sum(together(i, j) for j in neighbours))
    for a, b in combinations(np.flatnonzero(working.group >= 0), 2):
        apart = sum((y[a][k] - y[b][k]) ** 2 for k in islands)
        same_group = working.group[a] == working.group[b]
        total += weight.coherency * (apart if same_group else together(a, b))
    if formulation.name.endswith("slack"):
        total += weight.slack * _slack_blocks(working, y, spare)
    return total


def _slack_blocks(working, y, spare):
    total = 0
    rules = [(working.sizes, working.min_size), (working.is_generator, 1), (working.is_load, 1)]
    for k, (amounts, bound) in product(range(working.islands), rules):
        register = sum(2**b * spare.pop(0) for b in range(ceil(log2(sum(amounts) - bound + 1))))
        count = sum(int(amount) * row[k] for amount, row in zip(amounts, y, strict=True))
        total += (count - bound - register) ** 2
    assert not spare
    return total
