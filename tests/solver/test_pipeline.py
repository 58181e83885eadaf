import json
import warnings

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings

import pace_pl as pace
from pace_pl.islanding.milp import solve as milp
from pace_pl.settings import FORMULATIONS
from pace_pl.simulator.samples import Samples
from pace_pl.solver.assess import rank, uniform_samples
from tests.cases import builtin
from tests.encoding.definitions import all_strings
from tests.reference import CASES, DATA
from tests.strategies import brute_force, feasible_splits, make_grid, problems

QUICK = {"layers": 1, "starts": 1, "rounds": 1, "steps": 5, "seed": 1}


@pytest.fixture
def no_milp(monkeypatch):
    monkeypatch.setattr(milp, "solve_exact", lambda *_, **__: pytest.fail("The MILP was called."))


def crossed_groups():
    """Two groups that both need the hub of a star."""
    star = [(bus, 5, bus) for bus in range(1, 5)]
    return pace.Problem(make_grid(star, {1, 3}, set(range(1, 6))), [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    "case", ["case9", "case14", "case24_ieee_rts", "case30", "case39", "case57", "case_RTS_GMLC"]
)
def test_default_settings_reach_the_optimum_without_the_milp(case, no_milp):
    result = pace.solve(builtin(case), certificate=False, seed=11)
    assert result.cut_mw == pytest.approx(CASES[case]["cut_mw"], abs=1e-3)
    assert result.qubits == CASES[case]["qubits"]["e2-lagrangian"]
    assert (result.status, result.simulation["exact"]) == ("feasible", True)
    assert result.optimum_mw is result.optimal_rate is result.control.raw_optimal_rate is None
    assert all(set(g) <= set(i) for g, i in zip(result.groups, result.islands, strict=True))


@pytest.mark.parametrize("name", FORMULATIONS[1:])
def test_each_formulation_solves_a_small_grid(name):
    edges = [(1, 3, 5), (3, 4, 1), (4, 2, 4), (3, 5, 2), (5, 2, 7)]
    problem = pace.Problem(make_grid(edges, {1, 2}, {3, 4}), [[1], [2]])
    result = pace.solve(problem, formulation=name, **QUICK)
    assert (result.cut_mw, result.gap, result.islands) == (3, 0, ((1, 3), (2, 4, 5)))


@settings(max_examples=15)
@given(problem=problems(solvable=True))
def test_raw_rates_count_the_strings_that_brute_force_accepts(problem):
    formulation, optimum = pace.formulate(problem), brute_force(problem)
    strings = all_strings(formulation.qubits)
    outcome = rank(formulation.indicators, Samples.from_shots(strings), optimum, 1.0)
    cuts = np.array([cut for cut, _ in feasible_splits(problem)])
    assert outcome.rates.raw_feasible_rate == pytest.approx(len(cuts) / len(strings))
    assert outcome.rates.raw_optimal_rate == pytest.approx(sum(cuts == optimum) / len(strings))
    assert problem.working.cut(outcome.splits[0]) == pytest.approx(optimum)
    assert sum(share for _, share in outcome.rates.cuts) == pytest.approx(
        outcome.rates.feasible_rate
    )


def test_the_circuit_beats_the_control_before_repair():
    result = pace.solve(builtin("case30"), presolve=True, seed=2)
    assert result.control.raw_optimal_rate == pytest.approx(2.0**-result.qubits, abs=0.015)
    assert result.raw_optimal_rate > 8 * 2.0**-result.qubits


def test_the_control_of_the_valid_mixer_is_its_own_start():
    formulation = pace.formulate(builtin("case24_ieee_rts"), mixer="valid")
    samples = uniform_samples(formulation.indicators, "valid", 3000, seed=1)
    labels = formulation.decode(samples.bits)[:, formulation.problem.working.free]
    np.testing.assert_allclose(np.bincount(labels.ravel()) / labels.size, 1 / 3, atol=0.01)


def test_a_seed_repeats_a_run_and_one_is_recorded_without():
    first = pace.solve(builtin("case39"), layers=1, steps=4, shots=50, certificate=False)
    again = pace.solve(builtin("case39"), **first.settings)
    other = pace.solve(builtin("case39"), **first.settings | {"seed": first.settings["seed"] + 1})
    assert first.to_dict() | {"seconds": 0} == again.to_dict() | {"seconds": 0}
    assert first.violations != other.violations


def test_a_users_own_device_object_is_sampled():
    device = qml.device("default.qubit", seed=1)
    with qml.Tracker(device) as tracker:
        result = pace.solve(builtin("case14"), device=device, shots=77, **QUICK)
    assert (result.status, tracker.totals["shots"]) == ("optimal", 77)


@pytest.mark.parametrize("method", ["qaoa", "exact"])
def test_rules_that_no_split_meets_are_proven_so(method):
    with pytest.raises(pace.InfeasibleError, match=r"(?i)groups 1 and 2"):
        pace.solve(crossed_groups(), method=method, **QUICK)


def test_a_split_that_breaks_a_rule_is_never_called_feasible():
    result = pace.solve(crossed_groups(), certificate=False, **QUICK)
    assert (result.feasible, result.status, result.feasible_rate) == (False, "not_found", 0)
    assert "pieces" in " ".join(result.broken_rules)
    assert "no feasible split" in str(result)


def test_a_problem_with_no_free_node_needs_no_circuit():
    problem = pace.Problem(builtin("case9").grid, CASES["case9"]["islands"])
    result = pace.solve(problem)
    assert (result.qubits, result.status) == (0, "optimal")


def test_a_circuit_past_the_memory_cap_is_refused_before_training():
    stages = []
    with pytest.raises(pace.CapacityError, match=r"(?i)memory|GiB"):
        pace.solve(
            builtin("case57"),
            device="pace.exact?method=dense",
            progress=lambda stage, *_: stages.append(stage),
        )
    assert "training" not in stages


def test_a_circuit_too_wide_says_whether_presolve_would_fit():
    with pytest.raises(pace.CapacityError, match=r"With --presolve it needs \d qubits, which fits"):
        pace.solve(builtin("case14"), device=qml.device("default.qubit", wires=5))


@pytest.mark.parametrize(("case", "least"), [("case14", 0.5), ("case30", 0.5), ("case57", 0.15)])
def test_the_tuned_preset_samples_the_optimum_before_repair(case, least):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pace.PaceWarning)
        result = pace.solve(builtin(case), preset="tuned", seed=3)
    assert 1 <= result.settings["layers"] <= 8
    assert result.layers in (result.settings["layers"], 16, 48)
    assert result.raw_optimal_rate >= least > 2 * result.control.raw_optimal_rate


def test_a_result_is_strict_json_and_loads_back(tmp_path):
    result = pace.solve(builtin("case9"), **QUICK)
    result.save(tmp_path / "result.json")
    loaded = pace.load_result(tmp_path)
    assert loaded == result
    assert str(loaded) == str(result)
    json.loads(result.to_json(), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid JSON"),
        ("[]", "no format number"),
        ('{"format": 99}', "Upgrade"),
        ('{"format": 1, "case": 5}', "not a whole"),
    ],
)
def test_a_damaged_result_is_refused(tmp_path, text, message):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(pace.InputError, match=message):
        pace.load_result(tmp_path / "result.json")


def holds(whole, part):
    """Whether `whole` has everything in `part`; later releases may add keys."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], item) for key, item in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


def test_a_stored_result_of_format_1_opens_whole(tmp_path):
    path = DATA / "result-format-1.json"
    stored, result = json.loads(path.read_text()), pace.load_result(path)
    del stored["format"]
    assert holds(result.to_dict(), stored)
    assert result.margins[1].delta_q_mvar == float("inf")
    assert tmp_path / "report.html" in pace.write_output(result, tmp_path)
