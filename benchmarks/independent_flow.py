"""Branch weights of MATPOWER's own cases, sharing no code with pace-pl or PYPOWER.

The reader knows only the three conversions that those files end with. The solver is Newton's
method in rectangular coordinates, where pace-pl's is polar.
"""

import re

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def _number(text):
    top, _, bottom = text.partition("/")
    return float(top) / (3**0.5 if bottom == "sqrt(3)" else float(bottom or 1))


def _table(text, name):
    match = re.search(rf"mpc\.{name} = \[(.*?)\];", text, re.DOTALL)
    rows = re.split(r"[;\n]", match[1]) if match else []
    return np.array([[_number(cell) for cell in row.split()] for row in rows if row.strip()])


def read(path):
    text = re.sub(r"%.*", "", path.read_text(errors="replace"))
    base = _number(re.search(r"mpc\.baseMVA = (.*);", text)[1])
    bus, gen, branch, dcline = (_table(text, n) for n in ("bus", "gen", "branch", "dcline"))
    if "Vbase^2 / Sbase" in text:
        branch[:, 2:4] *= base / bus[0, 9] ** 2
    if "[PD, QD]) / 1e3" in text:
        bus[:, 2:4] /= 1000
    if factor := re.search(r"pf = (.*);", text):
        bus[:, 2:4] = np.outer(bus[:, 2], [float(factor[1]), (1 - float(factor[1]) ** 2) ** 0.5])
    return base, bus, gen, branch, dcline


def weights(path):
    """MW on each in-service branch, by its row from 1."""
    base, bus, gen, branch, dcline = read(path)
    row = {number: i for i, number in enumerate(bus[:, 0])}
    closed = np.flatnonzero(branch[:, 10])
    branch, gen = branch[closed], gen[gen[:, 7] > 0]
    start, end = (np.array([row[number] for number in branch[:, side]]) for side in (0, 1))
    series, charging = 1 / (branch[:, 2] + 1j * branch[:, 3]), 0.5j * branch[:, 4]
    ratio = np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9]))
    own = series + charging
    entries = np.r_[own / abs(ratio) ** 2, -series / ratio.conj(), -series / ratio, own]
    places = (np.r_[start, start, end, end], np.r_[start, end, start, end])
    admittance = sparse.csr_array((entries, places), shape=(len(bus), len(bus)))
    admittance = admittance + sparse.diags_array((bus[:, 4] + 1j * bus[:, 5]) / base)

    power, size, kind = -(bus[:, 2] + 1j * bus[:, 3]), bus[:, 7].copy(), np.ones(len(bus))
    for unit in gen:
        at = row[unit[0]]
        power[at] += unit[1] + 1j * unit[2]
        kind[at] = bus[at, 1]
        size[at] = unit[5] if kind[at] > 1 else size[at]
    for line in dcline:
        power[row[line[0]]] += line[2] * (-line[3] + 1j * line[5])
        power[row[line[1]]] += line[2] * (line[3] * (1 - line[16]) - line[15] + 1j * line[6])
    volts = _newton(admittance, power / base, size * np.exp(1j * np.radians(bus[:, 8])), kind)

    inner = volts[start] / ratio
    through = series * (inner - volts[end])
    mw = abs((inner * through.conj()).real) + abs((volts[end] * through.conj()).real)
    return dict(zip((closed + 1).tolist(), (mw * base / 2).tolist(), strict=True))


def _newton(admittance, power, volts, kind):
    free, pq, pv, target = kind != 3, kind == 1, kind == 2, abs(volts) ** 2
    for _ in range(30):
        current = admittance @ volts
        error = volts * current.conj() - power
        residual = np.r_[error.real[free], error.imag[pq], (abs(volts) ** 2 - target)[pv]]
        direct = sparse.diags_array(current.conj())
        crossed = sparse.diags_array(volts) @ admittance.conj()
        slopes = sparse.hstack([direct + crossed, 1j * (direct - crossed)], format="csr")
        sizes = sparse.hstack([sparse.diags_array(2 * v) for v in (volts.real, volts.imag)]).tocsr()
        jacobian = sparse.vstack([slopes.real[free], slopes.imag[pq], sizes[pv]], format="csc")
        step = spsolve(jacobian[:, np.r_[free, free]], -residual).reshape(2, -1)
        volts[free] += step[0] + 1j * step[1]
        if abs(step).max() < 1e-9:
            return volts
    raise RuntimeError("The independent power flow did not converge.")
