"""Studies on a paid device, against the stand-in for Amazon Braket."""

import pytest

import pace_pl as pace
from pace_pl.devices.backends import remote
from pace_pl.devices.jobs.ledger import unfinished_runs
from tests.studies.models import manifest, paths

PAID = "braket:ionq"
ONE = {"formulation": "e2-lagrangian", "layers": 1, "steps": 0, "shots": 100}


@pytest.fixture
def service(tmp_path, monkeypatch, socket_disabled):
    pytest.importorskip("braket.pennylane_plugin")
    from tests.devices.braket_service import BraketService

    monkeypatch.setattr(remote, "LISTING_DELAY", 0.0)
    return BraketService(tmp_path / "braket", monkeypatch)


def sweep(folder, seeds=(1, 2), **options):
    plan = {"cases": paths(), "device": PAID, "seeds": list(seeds)} | ONE
    return pace.studies.sweep(plan, folder, **options)


STUDIES = {
    "landscape": lambda _, **o: pace.studies.landscape(paths(), points=2, device=PAID, **ONE, **o),
    "trainability": lambda _, **o: pace.studies.trainability(
        paths(), samples=3, device=PAID, **ONE, **o
    ),
    "ablation": lambda _, **o: pace.studies.ablation(paths(), device=PAID, **ONE, **o),
    "noise": lambda _, **o: pace.studies.noise([paths(), paths(2)], device=PAID, **ONE, **o),
    "sensitivity": lambda _, **o: pace.studies.sensitivity(paths(), device=PAID, **ONE, **o),
    "sweep": sweep,
}
pytestmark = pytest.mark.filterwarnings("ignore:.*cells are approximate")


@pytest.mark.parametrize("name", STUDIES)
def test_one_budget_covers_the_whole_study(service, tmp_path, name):
    study, shown = STUDIES[name], []
    with pytest.raises(pace.InputError, match="paid run"):
        study(tmp_path)
    with pytest.raises(pace.InputError, match="not confirmed"):
        study(tmp_path, confirm=shown.append)
    (whole,) = shown
    with pytest.raises(pace.InputError, match="over the budget"):
        study(tmp_path, budget=0.99 * whole.cost_usd)
    assert not service.jobs

    study(tmp_path, budget=whole.cost_usd)
    assert sum(job["shots"] for job in service.jobs) == whole.shots
    assert not unfinished_runs()


@pytest.mark.parametrize("name", ["ablation", "sweep"])
def test_a_repeated_study_pays_for_nothing_twice(service, tmp_path, name):
    def interrupt_the_second():
        if len(service.jobs) == 2:
            raise KeyboardInterrupt

    service.after["CreateQuantumTask"] = interrupt_the_second
    with pytest.raises(KeyboardInterrupt) as caught:
        STUDIES[name](tmp_path, confirm=lambda estimate: True)
    assert "repeat the same study" in caught.value.__notes__[-1]
    with pytest.raises(pace.InputError, match="Repeat the same"):
        pace.resume(unfinished_runs()[0].id)

    service.after.clear()
    table = STUDIES[name](tmp_path, confirm=lambda estimate: True)
    assert len(service.jobs) == len(manifest(table)["seeds"])
    assert not unfinished_runs()


def test_a_sweep_counts_its_saved_points_against_the_budget(service, tmp_path):
    each = sweep(tmp_path, seeds=[1], budget=1000).usd.item()
    with pytest.raises(pace.InputError, match="over the budget"):
        sweep(tmp_path, budget=1.5 * each)
    assert sweep(tmp_path, budget=2 * each).usd.sum() == pytest.approx(2 * each)
