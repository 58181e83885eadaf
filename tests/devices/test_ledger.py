import json

import pytest

from pace_pl.devices.estimate import Estimate, Resources
from pace_pl.devices.jobs.billing import authorise
from pace_pl.devices.jobs.ledger import Ledger, runs_folder, unfinished_runs
from pace_pl.devices.jobs.runs import Allowance
from pace_pl.errors import InputError, PaceWarning


def create(**request):
    return Ledger.create(request, device="braket:ionq", allowance=Allowance(5.0))


def estimate(usd, paid=True):
    return Estimate("braket:ionq", 1, 1, 100, paid, usd, Resources("a chip", 2, 3, 1, 5))


def test_a_run_is_open_in_one_place_at_a_time():
    with create() as ledger, pytest.raises(InputError, match="another process"):
        Ledger.open(ledger.id)
    Ledger.open(ledger.path).close()


def test_a_value_is_computed_once_and_reads_the_same_both_times():
    with create(seed=3) as ledger:
        assert ledger.remember("angles", lambda: (0.1, 1 / 3)) == [0.1, 1 / 3]
    with Ledger.open() as ledger:
        assert ledger.request == {"seed": 3}
        assert ledger.remember("angles", pytest.fail) == [0.1, 1 / 3]


def test_finding_the_run_to_resume():
    with pytest.raises(InputError, match="no unfinished run"):
        Ledger.open()
    with create() as first, create() as second:
        with pytest.raises(InputError, match=f"(?s)Name the run.*{second.id}"):
            Ledger.open()
        with pytest.raises(InputError, match="Several runs match"):
            Ledger.open("2")
        with pytest.raises(InputError, match="No run matches"):
            Ledger.open("nonesuch")
        first.finish()
    assert [run.id for run in unfinished_runs()] == [second.id]
    with Ledger.open(second.id[:-1]) as ledger:
        assert ledger.id == second.id


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("run.json", "{", "not valid JSON"),
        ("run.json", '{"format": 3}', "Upgrade"),
        ("run.json", '{"format": 1}', "damaged"),
        ("job-000000.json", '{"format": 1, "attempts": [{}]}', "damaged"),
        ("job-000000.json", None, "Cannot read"),  # or the job would be sent again
    ],
)
def test_a_damaged_ledger_is_never_resumed(file, content, message):
    with create() as ledger:
        ledger.save(ledger.next_job({}, 1))
    path = ledger.path / file
    path.unlink() if content is None else path.write_text(content)
    with pytest.raises(InputError, match=message):
        Ledger.open(ledger.id)
    with pytest.warns(PaceWarning, match=message):
        assert unfinished_runs() == []


def test_a_home_that_cannot_be_written_stops_the_run_before_it_begins(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PACE_HOME", str(tmp_path / "file"))
    with pytest.raises(InputError, match="PACE_HOME"):
        create()


def test_runs_are_kept_in_the_users_state_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("PACE_HOME")
    for name in ("XDG_STATE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    assert runs_folder() == tmp_path / "pace-pl" / "runs"
    create().close()
    assert json.dumps(unfinished_runs()[0].to_dict())


@pytest.mark.parametrize(
    ("usd", "consent", "message"),
    [
        (8.3, {}, "Confirm it"),
        (8.3, {"confirm": lambda _: False}, "not confirmed"),
        (8.3, {"budget": 8.29, "confirm": lambda _: True}, r"\$8.30, over the budget of \$8.29"),
        (None, {"budget": 100, "confirm": lambda _: True}, "unknown"),
        (8.3, {"budget": float("nan")}, "0 or more"),
        (8.3, {"budget": -1}, "0 or more"),
    ],
)
def test_a_paid_run_without_consent_is_refused(usd, consent, message):
    with pytest.raises(InputError, match=message):
        authorise(estimate(usd), **consent)


def test_consent():
    assert authorise(estimate(0.0, paid=False), confirm=pytest.fail).usd == 0
    assert authorise(estimate(0.1 + 0.2), budget=0.3, confirm=pytest.fail) == Allowance(0.3)
    assert authorise(estimate(None), confirm=lambda _: True) == Allowance(None, 100, False)
