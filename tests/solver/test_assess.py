import numpy as np
import pytest

import pace_pl as pace
from tests.cases import builtin
from tests.encoding.definitions import all_strings
from tests.strategies import make_grid

QUICK = {"seed": 1, "check": False}


def test_rows_strings_and_counts_give_one_result():
    y = pace.indicators(builtin("case9"))
    rows = np.random.default_rng(0).integers(0, 2, (200, 6))
    texts = ["".join(map(str, row)) for row in rows]
    counts = {np.str_(text): np.int64(texts.count(text)) for text in texts} | {"111111": 0}
    counts["111111"] = texts.count("111111")
    results = [pace.assess(y, shots, **QUICK) for shots in (rows, rows == 1, texts, counts)]
    documents = [result.to_dict() | {"seconds": 0} for result in results]
    assert all(document == documents[0] for document in documents)
    assert results[0].raw_optimal_rate == texts.count("110000") / 200 > 0
    assert results[0].settings["shots"] == 200


def test_the_result_is_stored_printed_and_reported(tmp_path):
    problem = builtin("case14")
    result = pace.assess(pace.formulate(problem), all_strings(9), seed=1)
    pace.write_output(result, tmp_path, grid=problem.grid)
    assert pace.load_result(tmp_path) == result
    assert "Random" in str(result)
    assert len(result.checks) == 2
    assert "given shots" in (tmp_path / "report.html").read_text("utf-8")


def test_the_control_gets_the_effort_of_the_shots():
    problem = builtin("case57")
    y, rows = pace.indicators(problem), np.random.default_rng(0).integers(0, 2, (300, 50))
    mended, searched = (pace.assess(y, rows, repair_effort=e, **QUICK) for e in (0, 1))
    for little, much in (mended, searched), (mended.control, searched.control):
        assert little.feasible_rate == 1
        assert little.optimal_rate < much.optimal_rate - 0.3
    solved = pace.solve(problem, layers=1, steps=0, shots=300, repair_effort=0, **QUICK)
    assert solved.control == mended.control


def test_raw_met_counts_the_shots_that_meet_each_rule():
    grid = make_grid([(1, 3, 5), (3, 4, 1), (4, 2, 4)], {1, 2}, {1, 2})
    rule = pace.LinearRule("own", {3: 1.0, 4: 1.0}, most=1)
    y = pace.indicators(pace.Problem(grid, [[1], [2]], min_size=1, rules=[rule]))
    result = pace.assess(y, {"00": 100, "01": 200, "10": 300, "11": 400}, **QUICK)
    assert result.raw_met == {"own": 0.5}
    assert result.control.raw_met["own"] == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("shots", "options", "message"),
    [
        (np.zeros((3, 5)), {}, r"rows of 6 zeros and ones.*\(3, 5\)"),
        ({"0101": 3}, {}, "has 4 bits, and these indicators have 6"),
        ({5: 3}, {}, "string of zeros and ones"),
        ({"0x1010": 3}, {}, "string of zeros and ones"),
        ({"010101": -1}, {}, "negative"),
        ([[1, -1, 1, 1, 1, 1]], {}, "other values"),
        ([[0] * 6, [0] * 5], {}, "rows of 6"),
        ({}, {}, "no shots"),
        (np.zeros((0, 6)), {}, "at least one shot"),
        (["010101"], {"layers": 2}, "layers is an option of solve"),
        (["010101"], {"effort": 2}, "Did you mean 'repair_effort'"),
        (["010101"], {"repair_effort": -1}, "at least 0"),
    ],
)
def test_bad_shots_and_options_are_named(shots, options, message):
    with pytest.raises(pace.InputError, match=message):
        pace.assess(pace.indicators(builtin("case9")), shots, **options)


def test_the_control_is_drawn_from_the_start_of_the_ansatz():
    y = pace.indicators(builtin("case9"))
    best = y.encode([[1, 4, 5], [2, 3, 6, 7, 8, 9]])
    ansatz = pace.QAOA(y.cut(), mixer=pace.WarmStart(best, floor=0.1))
    options = {"seed": 1, "repair_effort": 0, "check": False}
    warm, plain = (pace.assess(y, [best] * 4000, ansatz=a, **options) for a in (ansatz, None))
    assert warm.control.raw_optimal_rate == pytest.approx(0.9**6, abs=0.03)
    assert plain.control.raw_optimal_rate == pytest.approx(0.5**6, abs=0.01)
    assert "The control is uniform bits" in plain.notes[-1]
    with pytest.raises(pace.InputError, match="QAOA on 6 qubits"):
        pace.assess(y, [best], ansatz=pace.QAOA(y.cut().hamiltonian, wires=range(7)))


def test_valid_shots_are_not_set_against_uniform_bits_in_silence():
    y = pace.indicators(builtin("case24_ieee_rts"))
    shots, options = np.zeros((50, y.qubits), int), {"repair_effort": 0, "check": False, "seed": 1}
    with pytest.warns(pace.PaceWarning, match="Every shot is valid"):
        assert pace.assess(y, shots, **options).control.violations["validity"] > 1
    fair = pace.assess(y, shots, ansatz=pace.QAOA(y.cut(), mixer=pace.ValidMixer(y)), **options)
    assert fair.control.violations["validity"] == 0


def test_batches_change_no_rate(monkeypatch):
    y = pace.indicators(pace.Problem(builtin("case14").grid, rules=[pace.MaxExchange(90)]))
    shots = np.random.default_rng(0).integers(0, 2, (300, y.qubits))
    whole = pace.assess(y, shots, seed=1, check=False).to_dict()
    monkeypatch.setattr("pace_pl.solver.assess._BATCH_NUMBERS", 100)
    assert pace.assess(y, shots, seed=1, check=False).to_dict() | {"seconds": 0} == whole | {
        "seconds": 0
    }


def test_probabilities_get_a_control_of_a_useful_size():
    result = pace.assess(pace.indicators(builtin("case9")), {"110000": 0.3, "010101": 0.7}, **QUICK)
    assert result.raw_optimal_rate == pytest.approx(0.3)
    assert result.control.raw_optimal_rate == pytest.approx(1 / 64, abs=0.012)
    assert any("control has 1,000" in note for note in result.notes)
