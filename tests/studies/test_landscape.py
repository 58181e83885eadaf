import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from tests.cases import builtin
from tests.studies.models import QUICK, distribution, energy, manifest, mesh, paths

E2 = "e2-lagrangian"


def panel(problem, formulation=E2, **options):
    data = pace.studies.landscape(problem, formulation=formulation, **{"steps": 0} | options)
    return data.isel(case=0, formulation=0)


@pytest.mark.parametrize("device", ["pace.exact", "default.qubit"])
def test_one_qubit_has_its_closed_form(device):
    data = panel(paths(), points=9, device=device)
    gamma, beta = np.meshgrid(2 * data.gamma, 2 * data.beta)
    wave = np.sin(gamma) * np.sin(beta)
    slope = 2 * np.hypot(np.cos(gamma) * np.sin(beta), np.sin(gamma) * np.cos(beta))
    np.testing.assert_allclose(data.cost, pace.formulate(paths()).ising.constant + wave, atol=1e-10)
    np.testing.assert_allclose(data.normalised, (wave + 1) / 2, atol=1e-10)
    assert data.cost_range == pytest.approx(2)
    assert data.rms_slope == pytest.approx(np.sqrt((slope**2).mean()))
    assert (data.status, data.scale_mw) == ("exact", pytest.approx(10))


def test_h_in_mw_stretches_gamma_and_the_cost():
    data = panel(paths(), points=7, scale="mw", x_range=(0, 0.2))
    wave = 10 * np.outer(np.sin(2 * data.beta), np.sin(20 * data.gamma))
    np.testing.assert_allclose(data.cost - data.cost[0, 0], wave, atol=1e-9)
    assert (data.cost.units, manifest(data)["arguments"]["scale"]) == ("MW", "mw")


@pytest.mark.parametrize("mixer", ["x", "valid"])
def test_few_betas_give_every_row(mixer):
    data = panel(mesh(), points=11, mixer=mixer)
    formulation = pace.formulate(mesh(), mixer=mixer)
    for row, column in [(1, 3), (4, 9), (8, 2)]:
        angles = [[data.gamma[column]], [data.beta[row]]]
        assert data.cost[row, column] == pytest.approx(energy(formulation, angles))


def test_the_path_descends_the_cost_that_is_drawn():
    data = panel(paths(), points=4, steps=60, starts=2).dropna("step").isel(start=1)
    gamma, beta = data.path.values.T
    constant = pace.formulate(paths()).ising.constant
    np.testing.assert_allclose(data.path_cost, constant + np.sin(2 * gamma) * np.sin(2 * beta))
    assert data.path_cost[-1] == pytest.approx(constant - 1, abs=1e-3)


def test_a_slice_passes_through_the_given_angles():
    centre = np.array([[0.2, 0.5], [-0.6, -0.3]])
    options = {"layers": 2, "initial_angles": centre, "points": 3, "x_range": (-1, 1)}
    data = panel(mesh(), directions=("gamma2", [0, 0, 3, -4]), **options)
    moved = centre + np.diag([1], 1) - np.pi / 2 * np.array([[0, 0], [0.6, -0.8]])
    assert data.cost[1, 1] == pytest.approx(energy(pace.formulate(mesh()), centre))
    assert data.cost[0, 2] == pytest.approx(energy(pace.formulate(mesh()), moved))


def test_cvar_changes_the_cost():
    data = panel(paths(), points=5, x_range=(0.1, 0.3), y_range=(0.1, 0.2), cvar=0.8)
    formulation = pace.formulate(paths())
    bits, shares = distribution(formulation, [[0.1], [0.1]])
    energies = formulation.ising.energies(bits)
    best = shares[energies.argmin()]
    assert data.cost[0, 0] == pytest.approx(energies.min() + 2 * (0.8 - best) / 0.8)


def test_a_device_with_no_analytic_mode_is_sampled():
    pytest.importorskip("pennylane_qiskit")
    exact = panel(paths(), points=3, x_range=(0.2, 0.8), y_range=(-0.7, 0.7))
    data = panel(paths(), points=3, x_range=(0.2, 0.8), y_range=(-0.7, 0.7), device="qiskit.aer")
    np.testing.assert_allclose(data.cost, exact.cost, atol=5 / np.sqrt(1000))
    assert data.status == "from shots"
    assert "1,000 shots" in data.note.item()


def test_a_cell_out_of_reach_leaves_the_others():
    with pytest.warns(pace.PaceWarning, match="1 of 2 cells are out of reach"):
        data = pace.studies.landscape(
            {"wide": builtin("case39"), "small": paths()},
            formulation=E2,
            points=3,
            device="lightning.qubit",
            **QUICK,
        ).squeeze("formulation")
    assert data.status.values.tolist() == ["out of reach", "exact"]
    assert data.cost.isnull().all(["gamma", "beta"]).values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pionts": 3}, "Did you mean 'points'"),
        ({"mixr": "valid"}, "Did you mean 'mixer'"),
        ({"points": 1}, "points must be a whole number"),
        ({"x_range": (1, 0)}, "lower first"),
        ({"directions": ("gamma", "gamma1")}, "do not span"),
        ({"directions": ("gamma2", "beta")}, "A direction at depth 1"),
        ({"formulations": [E2]}, "not both"),
        ({"scale": "MW"}, "one of normalised, mw"),
        ({"method": "exact"}, "about circuits"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(pace.InputError, match=message):
        panel(paths(), **options)


Y = pace.Polynomial.bits(4)
CUBIC = 1.5 * Y[0] * Y[1] * Y[2] - Y[0] * Y[3] + 0.4 * Y[2]
REGISTER = pace.ValidMixer([[0, 1, 2]])


def tilted(wires):
    for number, wire in enumerate(wires):
        qml.RY(0.5 + 0.4 * number, wire)


def with_ancilla(wires):
    tilted([*wires, "ancilla"])
    qml.CNOT(["ancilla", wires[0]])


@pytest.mark.parametrize(
    ("options", "rules"),
    [
        ({"start": tilted}, []),
        ({"start": with_ancilla}, []),
        ({"mixer": REGISTER}, []),
        ({"mixer": REGISTER, "start": tilted}, []),
        ({}, [Y[0] + 2 * Y[3] <= 1]),
    ],
)
def test_few_betas_give_every_row_of_any_ansatz(options, rules):
    ansatz = pace.QAOA(CUBIC, **options)
    loss = pace.lagrangian(ansatz, rules, fields=True, multipliers=0.7, device="default.qubit")
    data = pace.studies.landscape(loss, points=27, steps=0).squeeze()
    for row, column in [(1, 3), (11, 9), (20, 5)]:
        angles = np.array([[data.gamma[column]], [data.beta[row]]])
        assert data.cost[row, column] == pytest.approx(float(loss(angles)[0]))


@pytest.mark.parametrize(
    "subject", [3 * qml.I(0), pace.QAOA(qml.Z(0) @ qml.Z(1), mixer=qml.Z(0) + qml.Z(1))]
)
def test_rounding_error_is_not_drawn(subject):
    data = pace.studies.landscape(subject, points=17, steps=0)
    assert (data.cost_range.item(), data.rms_slope.item(), data.normalised.max()) == (0, 0, 0)
    assert "flat" in data.note.item()
    gallery, slopes, own = (figure.axes[0] for figure in pace.plot_study(data).values())
    assert all(ax.texts[0].get_text().startswith("flat: the cost is ") for ax in (gallery, own))
    assert (slopes.get_xlabel(), slopes.get_ylabel()) == ("Case", "RMS slope")


def test_a_small_cost_is_not_flat():
    data = pace.studies.landscape(1e-9 * qml.Z(0), points=5, steps=0, x_range=(0, 1e9 * np.pi))
    assert data.cost_range.item() == pytest.approx(2e-9, abs=0)


def test_a_training_that_ends_outside_is_marked_and_noted():
    data = pace.studies.landscape(qml.Z(0), points=3, x_range=(0, 0.3), steps=100, starts=1)
    assert "Training ended outside the plot, at (0.78" in data.note.item()
    lines = {line.get_label(): line for line in pace.plot_study(data)["gallery"].axes[0].lines}
    marker = lines["trained, beyond this edge"]
    np.testing.assert_allclose(marker.get_xydata(), [[0.375, -np.pi / 4]], atol=0.01)


def test_training_is_never_deeper_than_the_landscape():
    data = panel(mesh(), points=2, mps_layers=3, steps=2, starts=1)
    assert data.sizes["angle"] == 2
