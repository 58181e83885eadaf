import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import pytest

from pace_pl.errors import InputError, PaceWarning
from pace_pl.report import folder
from pace_pl.report.folder import replace_files

OLD = {"a.txt": b"old a", "b.txt": b"old b", "stale.txt": b"old"}
NEW = {"a.txt": b"new a", "b.txt": b"new b", "extra.txt": b"new"}
SAMPLE = Path(__file__).parents[1] / "data" / "output-manifest.json"


def contents(path):
    return {p.name: p.read_bytes() for p in path.iterdir() if not p.name.startswith(".")}


def interrupt_move(monkeypatch, number, action):
    """Call `action` just before that rename. Returns the list that records whether it came."""
    moves, move, came = count(), Path.replace, []

    def watched(source, target):
        if next(moves) == number:
            came.append(number)
            action()
        return move(source, target)

    monkeypatch.setattr(Path, "replace", watched)
    return came


def test_only_our_own_stale_files_go(tmp_path):
    (tmp_path / "mine.txt").write_bytes(b"mine")
    replace_files(tmp_path, OLD | {"edited.txt": b"ours", "input.txt": b"input"})
    replace_files(tmp_path, {"study.txt": b"study"}, label="study")
    (tmp_path / "edited.txt").write_bytes(b"edited")
    replace_files(tmp_path, NEW, inputs=[tmp_path / "input.txt"])
    others = ("mine", "edited", "input", "study")
    assert contents(tmp_path) == NEW | {f"{name}.txt": name.encode() for name in others}


def test_a_file_in_the_way_is_kept_under_another_name(tmp_path):
    for edit in (b"first", b"second"):
        (tmp_path / "a.txt").write_bytes(edit)
        with pytest.warns(PaceWarning, match="kept as a.kept-"):
            replace_files(tmp_path, NEW)
    replace_files(tmp_path, NEW)
    assert contents(tmp_path) == NEW | {"a.kept-1.txt": b"first", "a.kept-2.txt": b"second"}


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_at_any_step_leaves_the_old_set_whole(tmp_path, monkeypatch, error):
    def fail():
        raise error

    replace_files(tmp_path, OLD)
    (tmp_path / "b.txt").write_bytes(b"edited")
    listing = sorted(tmp_path.iterdir())
    for number in range(12):  # four drafts, three files out, and five in
        with monkeypatch.context() as patch:
            interrupt_move(patch, number, fail)
            with pytest.raises((InputError, KeyboardInterrupt)):
                replace_files(tmp_path, NEW)
        assert contents(tmp_path) == OLD | {"b.txt": b"edited"}
        assert sorted(tmp_path.iterdir()) == listing


def test_a_crash_at_any_step_never_mixes_sets_and_is_undone(tmp_path, monkeypatch):
    for number in range(11):
        live, crashed = tmp_path / f"live{number}", tmp_path / f"crashed{number}"
        replace_files(live, OLD)
        with monkeypatch.context() as patch:
            came = interrupt_move(patch, number, lambda a=live, b=crashed: shutil.copytree(a, b))
            replace_files(live, NEW)
        found = contents(crashed).items()
        assert came and (found <= OLD.items() or found <= NEW.items())
        with monkeypatch.context() as patch:
            patch.setattr(folder, "_swap", lambda *_: {})
            replace_files(crashed, NEW)
        assert contents(crashed) == OLD


def test_writers_at_once_leave_one_whole_set(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda files: replace_files(tmp_path, files), [OLD, NEW] * 2))
    assert contents(tmp_path) in (OLD, NEW)


def test_the_stored_manifest_is_understood(tmp_path):
    shutil.copy(SAMPLE, tmp_path / ".pace-pl-solve.json")
    (tmp_path / "stale.txt").write_bytes(b"old")
    replace_files(tmp_path, NEW)
    assert contents(tmp_path) == NEW


def test_a_manifest_claims_nothing_outside_its_folder_or_when_damaged(tmp_path):
    outside, inside = tmp_path / "stale.txt", tmp_path / "out"
    outside.write_bytes(b"old")
    inside.mkdir()
    checksum = json.loads(SAMPLE.read_text())["files"]["stale.txt"]
    reaching = {"format": 1, "files": {"../stale.txt": checksum, str(outside): checksum}}
    for manifest in (json.dumps(reaching), "{", '{"format": 1, "files": 3}'):
        (inside / ".pace-pl-solve.json").write_text(manifest)
        replace_files(inside, {})
    assert outside.exists()
