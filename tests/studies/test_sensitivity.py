import numpy as np
import pytest

import pace_pl as pace
from tests.studies.models import MESH, distribution, mesh, paths

ANGLES = np.array([[0.3, 0.6], [-0.5, -0.25]])
WEIGHTS = {"validity_weight": 60.0, "neighbour_weight": 2.0, "coherency_weight": 45.0}
STEP = 1e-4


def expected_cut(name, mixer, scale, edges=MESH, angles=ANGLES, **weights):
    """By enumeration, with the circuit of a problem built afresh and run at the same scale."""
    formulation = pace.formulate(mesh(edges), name, mixer=mixer, **WEIGHTS | weights)
    bits, shares = distribution(formulation, angles * [[formulation.scale / scale], [1]])
    working, y = formulation.problem.working, formulation.indicators.evaluate(bits)
    together = (y[:, working.edges[:, 0]] * y[:, working.edges[:, 1]]).sum(axis=-1)
    return shares @ (1 - together) @ working.weights


def differences(name, mixer):
    scale = pace.formulate(mesh(), name, mixer=mixer, **WEIGHTS).scale

    def slope(change):
        # One-sided and of second order, since a flow of zero cannot fall.
        cuts = [expected_cut(name, mixer, scale, **change(k * STEP)) for k in range(3)]
        return np.dot([-1.5, 2, -0.5], cuts) / STEP

    found = {}
    for row, (a, b, flow) in enumerate(MESH):
        found[f"branch {row + 1} ({a}–{b})"] = slope(
            lambda step, row=row, a=a, b=b, flow=flow: {
                "edges": (*MESH[:row], (a, b, flow + step), *MESH[row + 1 :])
            }
        )
    for key, value in WEIGHTS.items():
        found[key] = slope(lambda step, key=key, value=value: {key: value + step})
    for key, unit in zip(("gamma1", "gamma2", "beta1", "beta2"), np.eye(4), strict=True):
        found[key] = slope(lambda step, unit=unit: {"angles": ANGLES + step * unit.reshape(2, 2)})
    return found, expected_cut(name, mixer, scale)


def study(problem, **options):
    table = pace.studies.sensitivity(problem, **{"initial_angles": ANGLES, "steps": 0} | options)
    return table.set_index("parameter")


@pytest.mark.parametrize(
    ("name", "mixer", "device"),
    [
        ("e2-lagrangian", "x", "pace.exact"),
        ("e2-lagrangian", "valid", "pace.exact"),
        ("e1-lagrangian", "x", "lightning.qubit"),
    ],
)
def test_gradients_agree_with_finite_differences(name, mixer, device):
    table = study(mesh(), formulation=name, mixer=mixer, device=device, **WEIGHTS)
    expected, cut = differences(name, mixer)
    # A weight whose term is not in H has no row.
    found = table.gradient.reindex(expected, fill_value=0.0)
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(table.expected_cut_mw, cut)
    assert table.gradient["branch 7 (1–6)"] == 0  # inside a group


def test_one_qubit_has_its_closed_form():
    table = study(paths(), initial_angles=[[0.3], [-0.5]], neighbour_weight=0.0)
    lean = np.sin(0.6) * np.sin(-1.0) / 2
    np.testing.assert_allclose(table.direct[:2], [0.5 + lean, 0.5 - lean])
    turn = 0.3 * np.cos(0.6) * np.sin(-1.0)
    np.testing.assert_allclose(table.through_circuit[:2], [turn, -turn])
    np.testing.assert_allclose(table.effect_mw[:2], [30, 10] * table.gradient[:2])


def test_parameter_shift_agrees_where_there_is_no_autodiff():
    exact = study(mesh(), mixer="valid")
    with pytest.warns(pace.PaceWarning, match="approximate"):
        table = study(mesh(), mixer="valid", device="pace.exact?method=mps", shots=20_000)
    is_weight = table.kind != "angle"
    np.testing.assert_allclose(table.gradient[is_weight], exact.gradient[is_weight], atol=0.1)
    np.testing.assert_allclose(table.gradient[~is_weight], exact.gradient[~is_weight], atol=2)
    assert "parameter shift" in table.note.iloc[0]
