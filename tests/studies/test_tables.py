"""Ablation, noise and resources."""

import numpy as np
import pandas as pd
import pytest

import pace_pl as pace
from tests.cases import builtin
from tests.reference import CASES
from tests.studies.models import QUICK, energy, manifest, mesh, paths

E2 = "e2-lagrangian"
RATES = ["raw_feasible_rate", "raw_optimal_rate", "feasible_rate", "optimal_rate"]


def test_an_ablation_is_the_solves_of_its_seeds():
    options = QUICK | {"layers": 1, "shots": 200}
    table = pace.studies.ablation(
        mesh(), formulations=["e1-lagrangian", E2], seeds=[4, 5], target="pace.exact", **options
    ).set_index("formulation")
    results = [pace.solve(mesh(), seed=seed, **options) for seed in (4, 5)]
    for name in RATES:
        own = [getattr(result, name) for result in results]
        assert table[name][E2] == pytest.approx(np.mean(own))
        assert table[f"{name}_std"][E2] == pytest.approx(np.std(own, ddof=1))
        control = np.mean([getattr(result.control, name) for result in results])
        assert table[f"control_{name}"][E2] == pytest.approx(control)
    assert table.qubits.tolist() == [10, 4]
    assert table.qubits_ratio.tolist() == [2.5, 1]
    assert table.two_qubit_gates[E2] == len(pace.formulate(mesh()).ising.edges)
    assert (len(table.attrs["runs"]), manifest(table)["seeds"]) == (4, [4, 5])


def test_an_ablation_says_what_is_approximate_or_out_of_reach():
    options = {"formulation": E2, "seed": 1, "steps": 0, "target": "pace.exact"}
    with pytest.warns(pace.PaceWarning, match="approximate"):
        table = pace.studies.ablation(mesh(), device="pace.exact?method=mps", **options)
    assert table.status.item() == "approximate"
    with pytest.warns(pace.PaceWarning, match="out of reach"):
        table = pace.studies.ablation(
            [builtin("case30"), mesh()], device="default.qubit", cell_time=0.1, **options
        )
    assert table.status.tolist() == ["out of reach", "exact"]
    assert "cell_time allows 0.1 s" in table.note[0]
    assert (table.qubits.tolist(), table.runs.tolist()) == ([24, 4], [0, 1])


def test_a_case_that_presolve_decides_has_no_circuit():
    options = {"presolve": True, "presolve_level": "full", "target": "pace.exact"}
    table = pace.studies.ablation(paths(), formulation=E2, **options)
    assert (table.status.item(), table.qubits.item()) == ("no circuit", 0)


def test_every_device_runs_the_same_circuit():
    devices = ["pace.exact", "lightning.qubit"]
    table = pace.studies.noise(mesh(), devices=devices, shots=5000, **QUICK)
    formulation = pace.formulate(mesh())
    exact = formulation.scale * energy(formulation, manifest(table)["circuits"][0]["angles"])
    assert table.device.tolist() == devices  # nothing to mitigate
    assert (abs(table.energy_mw - exact) < 4 * table.energy_error_mw).all()
    assert (table.control_energy_mw - exact > 10 * table.energy_error_mw).all()


def test_mitigation_stands_beside_the_noisy_run():
    pytest.importorskip("mthree")
    # These angles give one string for certain, so every other one is an error.
    certain = {"initial_angles": [[np.pi / 4], [-np.pi / 4]], "steps": 0, "shots": 20_000}
    with pytest.warns(pace.PaceWarning, match="approximate"):
        table = pace.studies.noise(paths(3), device="ibm:fake_manila", **certain)
    assert table.mitigate.tolist() == [False, False, True]
    assert table.status.tolist() == ["exact", "approximate", "approximate"]
    ideal, noisy, mitigated = table.raw_optimal_rate
    assert ideal == 1
    assert 1 - mitigated < (1 - noisy) / 3


def test_resources_cover_9_to_300_buses():
    table = pace.studies.resources().set_index(["formulation", "case"])
    assert (table.buses.min(), table.buses.max(), len(table)) == (9, 300, 66)
    for case in table.index.unique("case"):
        for name, qubits in CASES[case]["qubits"].items():
            assert table.qubits[name, case] == qubits
    pd.testing.assert_series_equal(table.fits, table.qubits <= 156, check_names=False)


def test_resources_follow_the_settings():
    def row(**options):
        return pace.studies.resources(builtin("case14"), formulation=E2, **options).iloc[0]

    assert row(presolve=True).qubits < row().qubits == 9
    couplings = len(pace.formulate(builtin("case14")).ising.edges)
    assert row(device="pace.exact", layers=3).two_qubit_gates == 3 * couplings
