from functools import partial

import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.settings import Settings
from pace_pl.studies import statistics
from pace_pl.studies.families import family_labels
from pace_pl.studies.models import as_subjects
from tests.studies.models import paths

FEW = {"depths": 1, "samples": 10, "steps": 0, "metric": False}
SIZES = [3, 4, 6]
KINDS = {"SharedAngles": pace.SharedAngles(), "MultiAngle": pace.MultiAngle()}


def ring(n):
    y = pace.Polynomial.bits(n)
    return sum(2 * y[i] * y[i - 1] - 2 * y[i] for i in range(n))


def slope(data, kind):
    variances = [data.variance.sel(case=f"{kind} {n}").max().item() for n in SIZES]
    return np.polyfit(SIZES, np.log(variances), 1)[0]


@pytest.fixture(scope="module")
def two():
    cases = {f"{k} {n}": pace.QAOA(ring(n), parameters=KINDS[k]) for k in KINDS for n in SIZES}
    with pytest.warns(pace.PaceWarning, match="family_decay has a fit for each"):
        return pace.studies.trainability(cases, **FEW)


def test_each_family_has_its_own_fit(two):
    assert two.family.values.tolist() == [f"XMixer, {kind}" for kind in KINDS for _ in SIZES]
    for kind in KINDS:
        fit = two.sel(family_name=f"XMixer, {kind}").squeeze()
        assert fit.family_decay == pytest.approx(-slope(two, kind))
        assert fit.family_decay_low < fit.family_decay < fit.family_decay_high
    for part in ("", "_low", "_high", "_intercept"):
        assert two[f"qubit_decay{part}"].dims == ("formulation", "layers")
        assert two[f"qubit_decay{part}"].isnull().all()


def test_each_family_has_its_own_colour_and_line(two, tmp_path):
    figure = pace.plot_study(two)["variance"]
    lines = figure.axes[0].lines
    assert len({line.get_color() for line in lines}) == 2
    for line, kind in zip(lines, KINDS, strict=True):
        drawn = np.polyfit(line.get_xdata(), np.log(line.get_ydata()), 1)[0]
        assert drawn == pytest.approx(slope(two, kind))
    assert "XMixer, MultiAngle" in [text.get_text() for text in figure.legends[0].texts]


def test_no_line_is_drawn_through_two_sizes():
    data = pace.studies.trainability([ring(3), ring(4), 2 * ring(4)], **FEW)
    assert all("only two sizes" in note for note in data.note.values.flat)
    figure = pace.plot_study(data)["variance"]
    assert not figure.axes[0].lines
    assert "only two sizes" in figure.get_suptitle().replace("\n", " ")


def test_grids_and_one_other_family_keep_their_qubit_decay():
    cases = {f"ring {n}": ring(n) for n in SIZES} | {f"grid {n}": paths(n) for n in SIZES}
    data = pace.studies.trainability(cases, formulation="e2-lagrangian", **FEW)
    expected = [-slope(data, "grid"), -slope(data, "ring")]
    np.testing.assert_allclose(data.qubit_decay.values.ravel(), expected)


def test_exact_cells_are_not_fitted_with_cells_from_shots():
    sizes, variances = np.arange(3.0), np.array([1.0, 2, 3])
    is_exact = np.array([True, True, False])
    assert statistics.comparable(sizes, variances, is_exact).tolist() == [True, True, False]
    assert statistics.comparable(sizes, variances, np.zeros(3, bool)).all()


def turned(angle, wires):
    for wire in wires:
        qml.RY(angle, wire)


def mixer_of(gate):
    return lambda beta, wires: [gate(2 * beta, wire) for wire in wires]


def test_a_family_is_a_kind_of_ansatz_and_loss_at_any_size():
    def kinds(n):
        cost, y = ring(n), pace.Polynomial.bits(n)
        pairs = sum(qml.X(q) @ qml.X(q + 1) + qml.Y(q) @ qml.Y(q + 1) for q in range(n - 1))
        ansatz = pace.QAOA(cost)
        return [
            ansatz,
            pace.QAOA(cost, mixer=pace.WarmStart(np.full(n, 0.3))),
            pace.QAOA(cost, mixer=pairs),
            *(pace.QAOA(cost, mixer=k * sum(map(qml.X, range(n)))) for k in (1, 0.3)),
            pace.lagrangian(ansatz, [sum(y) <= 2], multipliers=0.1),
            *(pace.QAOA(cost, mixer=mixer_of(gate)) for gate in (qml.RX, qml.RY)),
            *(pace.QAOA(cost, start=partial(turned, angle)) for angle in (0.3, 0.9)),
            *(pace.QAOA(cost, parameters=pace.FourierAngles(count)) for count in (1, 2)),
            pace.lagrangian(ansatz, cvar=0.2),
            pace.lagrangian(ansatz, shots=10, gradient="spsa"),
            *(pace.lagrangian(ansatz, [sum(y) <= 2], fields=on) for on in (False, True)),
        ]

    small, large = kinds(3), kinds(5)
    labels = family_labels(as_subjects(small + large), "objective", Settings())
    assert labels[: len(small)] == labels[len(small) :]
    assert len(set(labels)) == len(small)
