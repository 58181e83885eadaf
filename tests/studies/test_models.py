"""Studies of what is no grid."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from tests.qaoa import oracle
from tests.qaoa.oracle import knapsack
from tests.studies.models import QUICK, paths

COST, LOAD, ENERGIES, _ = knapsack()


def energy(angles):
    return oracle.shares(ENERGIES, np.reshape(angles, (2, -1))) @ ENERGIES


def test_maxcut_on_a_ring_has_its_closed_form():
    hamiltonian, _ = qml.qaoa.maxcut(nx.cycle_graph(30))
    data = pace.studies.landscape(hamiltonian, points=9, steps=0).squeeze()
    expected = -30 * (0.5 - np.sin(4 * data.beta) * np.sin(2 * data.gamma) / 4)
    np.testing.assert_allclose(data["cost"], expected, atol=1e-9)


def test_every_kind_of_subject_draws_the_same_landscape_beside_a_grid(tmp_path):
    ansatz = pace.QAOA(COST)
    subjects = [COST, COST.hamiltonian, ansatz, pace.lagrangian(ansatz), pace.qaoa_energy(COST)]
    subjects += [lambda angles: pace.qaoa_energy(COST)(angles), paths()]
    data = pace.studies.landscape(subjects, formulations="e2-lagrangian", points=6, **QUICK)
    expected = [[energy([gamma, beta]) for gamma in data.gamma] for beta in data.beta]
    for cost in data["cost"].sel(formulation="given")[:-1]:
        np.testing.assert_allclose(cost, expected, atol=1e-9)
    assert data["status"][-1].values.tolist() == ["exact", "no circuit"]
    assert "landscape_gallery.png" in [path.name for path in pace.save_study(data, tmp_path)]


def test_a_slice_along_the_hessian_follows_the_axes_of_a_bowl():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    matrix = axes @ np.diag([1.0, 3.0, 7.0]) @ axes.T
    data = pace.studies.landscape(
        lambda x: x @ matrix @ x / 2,
        params=jnp.ones(3),
        directions=("hessian1", "hessian-1"),
        points=5,
        optimizer="lbfgs",
    ).squeeze()
    np.testing.assert_allclose(data["curvature"], [7, 1], atol=1e-6)
    np.testing.assert_allclose(
        abs(data["direction"].values @ axes), [[0, 0, 1], [1, 0, 0]], atol=1e-6
    )
    np.testing.assert_allclose(data["cost"], (data.y**2 + 7 * data.x**2) / 2, atol=1e-5)


def test_a_multi_angle_ansatz_is_sliced_through_its_trained_params():
    ansatz = pace.QAOA(COST, parameters=pace.MultiAngle())
    data = pace.studies.landscape(ansatz, points=3, steps=30, starts=1).squeeze()
    assert data.sizes["angle"] == ansatz.layout.terms + 4
    assert data["cost"][1, 1] == pytest.approx(data["path_cost"].min())
    assert data["cost"][1, 1] < energy([0.45, -0.35]) - 0.1


def test_the_metric_is_that_of_the_state(tmp_path):
    data = pace.studies.trainability(COST, depths=2, samples=5, starts=2, steps=20)
    point = data["metric_point"].values.ravel()

    def state(vector):
        return oracle.state(ENERGIES, vector.reshape(2, 2))

    slopes = np.array([(state(point + d) - state(point - d)) / 2e-6 for d in 1e-6 * np.eye(4)])
    along = slopes.conj() @ state(point)
    tensor = slopes.conj() @ slopes.T - np.outer(along, along.conj())
    np.testing.assert_allclose(point, data["optimum"].values.ravel())
    np.testing.assert_allclose(data["metric"].squeeze(), np.linalg.eigvalsh(tensor.real), atol=1e-6)
    written = {path.name for path in pace.save_study(data, tmp_path)}
    assert {"trainability_metric.csv", "trainability_metric.png"} <= written


def test_a_state_that_does_not_fit_has_no_metric():
    hamiltonian, _ = qml.qaoa.maxcut(nx.cycle_graph(50))
    data = pace.studies.trainability(hamiltonian, depths=1, samples=3, steps=0).squeeze()
    assert "The metric is left out" in data["note"].item()
    assert data["metric"].isnull().all()
    assert data["variance"] > 0


def test_gradients_of_other_params_lie_along_one_axis(tmp_path):
    ansatz = pace.QAOA(COST, 3, parameters=pace.LinearRamp())
    subjects = {"ramp": ansatz, "own": lambda x: (x**2).sum()}
    data = pace.studies.trainability(subjects, depths=3, params=np.ones(3), samples=4, steps=0)
    ramp, own = (data.sel(case=name).squeeze() for name in subjects)
    np.testing.assert_allclose(own["gradient"], 2 * own["point"])
    times = (np.arange(3) + 0.5) / 3
    point = ramp["point"].values[0, :2]
    slopes = oracle.differences(lambda p: energy(p[:, None] * [times, 1 - times]), point)
    np.testing.assert_allclose(ramp["gradient"][0, :2], slopes, atol=1e-6)
    assert "trainability_gradients.csv" in [p.name for p in pace.save_study(data, tmp_path)]


@pytest.mark.parametrize(
    ("subject", "options", "message"),
    [
        (qml.X(0), {}, "not diagonal"),
        (COST, {"presolve": True}, "presolve applies to grids"),
        (COST, {"formulations": "e1-slack"}, "formulations applies to grids"),
        (COST, {"scale": "mw"}, "taken as given"),
        (COST, {"params": [1.0]}, "there is none"),
        (COST, {"directions": ("hessian1", "hessian3")}, "hessian1 to hessian2"),
        (nx.cycle_graph(4), {}, r"no cost of its own.*qml.qaoa.maxcut"),
        (np.eye(3), {}, "A case is a qml.Hamiltonian.*not a ndarray"),
    ],
)
def test_misuse_is_named(subject, options, message):
    with pytest.raises(pace.InputError, match=message):
        pace.studies.landscape(subject, **options)


def in_place(angles):
    angles[0] = 0.0
    return angles.sum()


@pytest.mark.parametrize("study", [pace.studies.landscape, pace.studies.trainability])
@pytest.mark.parametrize("function", [energy, lambda x: np.sin(x).sum(), in_place, lambda x: x])
def test_a_function_that_jax_cannot_differentiate_is_refused(study, function):
    with pytest.raises(pace.InputError, match=r"shape \(2, 1\).*written with jax.numpy"):
        study(function)


WEIGHT = 1.0


def weighted(angles):
    return WEIGHT * jnp.sin(2 * angles).prod()


def weighted_mixer(beta, wires):
    qml.RX(2 * WEIGHT * beta, wires[0])


def weighted_start(wires):
    qml.RY(WEIGHT, wires[0])


def weighted_bits(bits):
    return WEIGHT * (1 - 2 * bits[:, 0])


@pytest.mark.parametrize(
    ("subject", "closed_form"),
    [
        (weighted, lambda w, g, b: w * jnp.sin(2 * g) * jnp.sin(2 * b)),
        (
            pace.QAOA(qml.Z(0), mixer=weighted_mixer),
            lambda w, g, b: jnp.sin(2 * g) * jnp.sin(2 * w * b),
        ),
        (
            pace.QAOA(qml.Z(0), start=weighted_start),
            lambda w, g, b: (
                np.sin(w) * jnp.sin(2 * g) * jnp.sin(2 * b) + np.cos(w) * jnp.cos(2 * b)
            ),
        ),
        (
            pace.lagrangian(pace.QAOA(qml.Z(0)), cost=weighted_bits),
            lambda w, g, b: w * jnp.sin(2 * g) * jnp.sin(2 * b),
        ),
    ],
)
def test_a_changed_global_variable_gives_fresh_results(subject, closed_form, monkeypatch):
    for weight in (1.0, 0.6):
        monkeypatch.setitem(globals(), "WEIGHT", weight)

        def cost(angles, weight=weight):
            return closed_form(weight, *angles)

        data = pace.studies.landscape(subject, points=4, steps=2).squeeze()
        np.testing.assert_allclose(data.cost, cost(np.meshgrid(data.gamma, data.beta)), atol=1e-9)
        np.testing.assert_allclose(data.path_cost, cost(data.path.values.T).T, atol=1e-9)
        data = pace.studies.trainability(subject, depths=1, samples=3, starts=1, steps=2).squeeze()
        slopes = jax.vmap(jax.grad(cost))(data.point.values)
        np.testing.assert_allclose(data.gradient, slopes, atol=1e-9)
        curvature = np.linalg.eigvalsh(jax.hessian(cost)(data.optimum.values))
        np.testing.assert_allclose(data.hessian, curvature, atol=1e-7)


def test_the_energy_of_a_loss_is_that_of_its_circuit_with_its_fields():
    a, b, c = pace.Polynomial.bits(3)
    ansatz = pace.QAOA(1.3 * a * b - 0.7 * b * c - 0.9 * c)
    loss = pace.lagrangian(ansatz, [a + c <= 0.5], fields=True, multipliers=1.5)
    data = pace.studies.landscape(loss, cost="energy", points=7, steps=0)
    point = data.isel(gamma=4, beta=2).squeeze()
    value, (violation,) = loss(np.array([[point.gamma], [point.beta]]))
    assert float(point.cost) == pytest.approx(value - 1.5 * violation)
    assert float(point.cost) != pytest.approx(
        pace.qaoa_energy(ansatz)([[float(point.gamma)], [float(point.beta)]])
    )
