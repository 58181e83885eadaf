"""The optimum of a trainability study, and its Hessian."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.studies import curvature

FEW = {"depths": 1, "samples": 10, "starts": 3, "metric": False}


def trainability(subject, **options):
    return pace.studies.trainability(subject, **FEW | options).squeeze()


def double_well(x):
    """A descent along y = 0 ends at the saddle, where the cost is 0. The minima have -1."""
    return x[0] ** 2 + x[1] ** 4 - 2 * x[1] ** 2


RIDGE = {"params": np.array([0.5, 0.0]), "gamma_range": (3, 4), "beta_range": (3, 4), "steps": 2}


def test_the_polish_steps_off_a_saddle():
    data = pace.studies.trainability(double_well, samples=5, starts=1, **RIDGE).squeeze()
    assert (data.least_cost, data.note.item()) == (pytest.approx(-1), "")
    np.testing.assert_allclose(data.hessian, [2, 8], atol=1e-6)


def test_a_saddle_that_remains_is_named(monkeypatch):
    monkeypatch.setattr(curvature, "_MOST_ESCAPES", 0)
    data = pace.studies.trainability(double_well, samples=5, starts=1, **RIDGE).squeeze()
    assert "is a saddle" in data.note.item()
    np.testing.assert_allclose(data.hessian, [-4, 2], atol=1e-6)


def test_a_polish_that_does_not_converge_is_named():
    data = trainability(lambda x: jnp.abs(x - 0.123).sum(), steps=2)
    assert "did not converge" in data.note.item()


def test_a_multi_angle_ansatz_leaves_its_symmetric_saddle():
    y, graph = pace.Polynomial.bits(8), nx.random_regular_graph(3, 8, seed=8)
    cost = sum(2 * y[a] * y[b] - y[a] - y[b] for a, b in graph.edges)
    data = trainability(pace.QAOA(cost, parameters=pace.MultiAngle()), starts=2, steps=15)
    assert data.hessian.min() > -1e-6
    assert data.note.item() == ""


@pytest.mark.parametrize("device", ["pace.exact", "lightning.qubit"])
@pytest.mark.parametrize("scale", [1e-5, 1e6])
def test_one_qubit_has_its_closed_form_at_any_scale(scale, device):
    # The cost is s · sin 2sγ · sin 2β, and each of its minima is global.
    options = {"gamma_range": (0, np.pi / scale), "metric": True, "device": device}
    data = trainability(scale * qml.Z(0), **options)
    assert (data.least_cost / scale, data.success_rate) == (pytest.approx(-1), 1)
    np.testing.assert_allclose(data.hessian, sorted([4 * scale, 4 * scale**3]), rtol=1e-7)
    np.testing.assert_allclose(data.metric, sorted([1, scale**2]), rtol=1e-7)
    gamma, beta = 2 * data.point.values.T * [[scale], [1]]
    np.testing.assert_allclose(data.gradient[:, 1], 2 * scale * np.sin(gamma) * np.cos(beta))


@pytest.mark.parametrize("scale", [1e-5, 1e6])
def test_what_cannot_be_rescaled_is_polished_and_has_a_note(scale):
    a, b, c = pace.Polynomial.bits(3)
    ansatz = pace.QAOA(scale * (2 * a * b + b * c - a - 1.3 * c))
    loss = pace.lagrangian(ansatz, [a + b + c <= 2], multipliers=scale, quadratic_penalty=0)
    data = trainability(loss, gamma_range=(0, np.pi / scale), steps=5)
    assert "the success rate says little" in data.note.item()
    assert "BFGS" not in data.note.item()
    expected = jax.hessian(lambda x: loss(x)[0])(data.optimum.values)
    np.testing.assert_allclose(data.hessian, np.linalg.eigvalsh(expected), rtol=1e-5)
    assert data.hessian.min() > 0


@pytest.mark.parametrize("scale", [1e-5, 1e6])
def test_a_landscape_trains_at_any_scale(scale):
    options = {
        "points": 3,
        "x_range": (0, np.pi / scale),
        "initial_angles": [[0.3 / scale], [-0.2]],
    }
    data = pace.studies.landscape(scale * qml.Z(0), steps=100, **options).squeeze()
    np.testing.assert_allclose(data.path[0] * [scale, 1], [0.3, -0.2])
    np.testing.assert_allclose(data.angles * [scale, 1], [np.pi / 4, -np.pi / 4], atol=0.01)
    assert data.path_cost.min() / scale == pytest.approx(-1, abs=1e-3)


def test_a_function_with_only_first_derivatives_still_has_a_hessian():
    energy = pace.qaoa_energy(qml.Z(0), device="lightning.qubit")
    data = trainability(lambda angles: energy(angles), steps=5)
    np.testing.assert_allclose(data.hessian, [4, 4], rtol=1e-5)
    assert "from differences" in data.note.item()


def test_a_flat_cost_has_no_variance_to_fit():
    data = trainability(pace.QAOA(qml.Z(0) @ qml.Z(1), mixer=qml.Z(0) + qml.Z(1)), steps=2)
    assert data.variance == 0
    assert data.note.item() == "The cost is flat at these points, to within rounding error."
