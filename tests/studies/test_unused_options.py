"""An option that a study cannot use is named in a warning."""

import warnings

import pennylane as qml
import pytest

import pace_pl as pace
from tests.studies.models import paths

GRID = {"cases": paths(), "formulation": "e2-lagrangian"}
ONE = GRID | {"layers": 1, "steps": 0}
STUDIES = {
    "landscape": ONE | {"points": 2},
    "trainability": ONE | {"samples": 3, "metric": False},
    "noise": ONE | {"devices": "pace.exact"},
    "sensitivity": ONE,
    "ablation": ONE | {"seeds": 1, "target": "pace.exact"},
    "resources": GRID,
    "tradeoff": {"cases": "case9", "limits": [500], "check": False},
}


def warned(study, **options):
    """Return the options that the warnings name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        getattr(pace.studies, study)(**options)
    texts = (str(warning.message) for warning in caught)
    heads = (text.partition(" ha")[0] for text in texts if " no effect" in text)
    return {name for head in heads for name in head.removeprefix(f"{study}: ").split(", ")}


@pytest.mark.parametrize(
    ("study", "unused", "used"),
    [
        ("landscape", {"ramp_layers": 9, "shots": 50, "multiplier": 3, "check": True}, {}),
        ("landscape", {"max_layers": 3}, {"cost": "objective", "multiplier": 3}),
        ("landscape", {}, {"preset": "tuned", "presolve": False, "check": False}),
        ("trainability", {"ramp_layers": 9, "rounds": 2, "grow": True}, {"learning_rate": 0.1}),
        ("noise", {"ramp_layers": 9, "max_shed": 0.1}, {"repair_effort": 0, "shots": 50}),
        ("sensitivity", {"ramp_layers": 9, "repair_effort": 0, "shots": 50}, {"cvar": 0.5}),
        ("ablation", {"max_shed": 0.1, "count_offline": True}, {"ramp_layers": 3}),
        ("resources", {"steps": 3, "layers": 2}, {"mixer": "valid", "separators": True}),
        ("tradeoff", {"solves": 3}, {}),
    ],
)
def test_only_the_unused_options_are_named(study, unused, used):
    assert warned(study, **STUDIES[study] | unused | used) == set(unused)


@pytest.mark.parametrize(
    ("subject", "unused"),
    [
        (lambda x: x.sum(), {"device": "default.qubit", "starts": 3}),
        (pace.lagrangian(pace.QAOA(qml.Z(0))), {"cvar": 0.5, "quadratic_penalty": 2}),
        (pace.QAOA(qml.Z(0), parameters=pace.LinearRamp()), {"initial_angles": [[1], [1]]}),
    ],
)
def test_what_is_taken_as_given_leaves_more_unused(subject, unused):
    assert warned("landscape", cases=subject, points=2, steps=0, **unused) == set(unused)


def test_a_loss_that_is_evaluated_without_its_shots_says_so():
    data = pace.studies.landscape(pace.qaoa_energy(qml.Z(0), shots=10), points=4, steps=0)
    assert "without its shots" in data.note.item()


def test_a_sweep_names_the_keys_that_cannot_act(tmp_path):
    def sweep(**keys):
        return warned("sweep", file={"method": "exact"} | keys, out=tmp_path, workers=0)

    assert sweep(cases=paths(), min_size=3) == {"min_size"}
    assert sweep(cases="case9", min_reserve=0, count_offline=[False, True]) == {"count_offline"}
