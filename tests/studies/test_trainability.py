import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pace_pl as pace
from pace_pl.studies import statistics
from tests.reference import DATA
from tests.studies.models import mesh, paths

E2 = "e2-lagrangian"
WIDTHS = np.array([1, 2, 4])


@pytest.fixture(scope="module")
def uncoupled():
    cases = {str(width): paths(width) for width in WIDTHS}
    data = pace.studies.trainability(cases, formulation=E2, layers=1, samples=1500, starts=4)
    return data.squeeze(["formulation", "layers", "layer"])


def test_gradients_have_their_closed_form(uncoupled):
    gamma, beta = 2 * uncoupled.point.transpose("kind", ...).values
    slopes = [np.cos(gamma) * np.sin(beta), np.sin(gamma) * np.cos(beta)]
    expected = 2 * WIDTHS[:, None] * np.array(slopes)
    np.testing.assert_allclose(uncoupled.gradient.transpose("kind", ...), expected, atol=1e-9)


def test_the_variance_is_the_square_of_the_width(uncoupled):
    # Var[2n·cos 2γ·sin 2β] = n², and the mean of the two squares has deviation n² / 2.
    assert (uncoupled.variance_low < WIDTHS**2).all()
    assert (uncoupled.variance_high > WIDTHS**2).all()
    half_width = (uncoupled.variance_high - uncoupled.variance_low) / 2
    np.testing.assert_allclose(half_width, 1.96 * WIDTHS**2 / 2 / np.sqrt(1500), rtol=0.12)
    assert uncoupled.qubit_decay == pytest.approx(-np.polyfit(WIDTHS, np.log(WIDTHS**2), 1)[0])


def test_the_hessian_and_the_starts(uncoupled):
    np.testing.assert_allclose(uncoupled.hessian, np.outer(4 * WIDTHS, [1, 1]), rtol=1e-6)
    # Every minimum of sin 2γ · sin 2β is a global one.
    np.testing.assert_allclose(uncoupled.success_rate, 1)
    np.testing.assert_allclose(uncoupled.success_rate_low, 4 / (4 + 1.959964**2))


def test_starts_that_do_not_move_do_not_succeed():
    options = {"formulation": E2, "layers": 1, "samples": 3, "starts": 5, "steps": 1}
    assert pace.studies.trainability(paths(), beta_range=(0.1, 0.2), **options).success_rate == 0


def test_rescaling_h_changes_the_slopes():
    options = {"formulation": E2, "layers": 1, "samples": 3, "starts": 1, "scale": "mw"}
    data = pace.studies.trainability(paths(), **options).squeeze()
    gamma, beta = data.point.values.T
    np.testing.assert_allclose(data.gradient[:, 0], 200 * np.cos(20 * gamma) * np.sin(2 * beta))
    np.testing.assert_allclose(data.hessian, [4 * 10, 4 * 10**3], rtol=1e-6)


def test_terms_and_depths():
    data = pace.studies.trainability(mesh(), formulation=E2, depths=[1, 2], samples=5, steps=0)
    words = [word for word in pace.formulate(mesh()).hamiltonian.pauli_rep if len(word)]
    np.testing.assert_allclose(data.terms, len(words))
    np.testing.assert_allclose(data.mean_weight, np.mean([len(word) for word in words]))
    shallow, deep = data.variance.values.ravel()
    assert data.depth_decay == pytest.approx(np.log(shallow / deep))
    assert data.gradient.count(["sample", "kind", "layer"]).values.ravel().tolist() == [10, 20]


def test_gradients_from_shots_say_so():
    pytest.importorskip("pennylane_qiskit")
    options = {"formulation": E2, "layers": 1, "samples": 3, "steps": 0}
    exact = pace.studies.trainability(paths(), **options)
    data = pace.studies.trainability(paths(), device="qiskit.aer", **options)
    np.testing.assert_allclose(data.gradient, exact.gradient, atol=5 * np.sqrt(2 / 1000))
    assert "need analytic gradients" in data.note.item()


def test_a_fitted_decay_and_its_interval():
    sizes = np.array([2.0, 4, 6, np.nan])
    rate, level = statistics.decay(sizes, np.exp(1 - 0.7 * sizes + [0.1, -0.2, 0.1, 0]))
    half = stats.t.ppf(0.975, 1) * np.sqrt(0.06 / 8)
    assert (*rate, level) == pytest.approx((0.7, 0.7 - half, 0.7 + half, 1))
    assert np.isnan(statistics.decay(np.array([3.0, 3.0]), np.array([1.0, 2.0]))[0].value)


def test_a_study_that_the_first_release_made_is_still_saved(tmp_path):
    stored = xr.Dataset.from_dict(json.loads((DATA / "study-format-1.json").read_text()))
    written = {path.name for path in pace.save_study(stored, tmp_path)}
    assert {"trainability_hessian.csv", "trainability_variance.png"} <= written
    assert json.loads((tmp_path / "trainability.json").read_text())["format"] == 1
