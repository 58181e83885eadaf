import gzip
import sys

import hdf5storage
import numpy as np
import pytest

from pace_pl.errors import CapacityError, InputError
from pace_pl.grid.io import files
from pace_pl.grid.io.load import load_grid
from tests.grid.powsybl.samples import cgmes_micro_grid, pack, quietly, stock

KUNDUR = stock("kundur").read_bytes()


def test_cgmes_reads_alike_from_a_zip_a_folder_and_a_zip_of_zips(save, tmp_path):
    profiles = cgmes_micro_grid("be")
    expected = quietly(save(pack(profiles), "flat.zip")).branches
    (tmp_path / "model").mkdir()
    for name, content in profiles.items():
        save(content, f"model/{name.upper()}")
    nested = {f"day/{name}.zip": pack({name: content}) for name, content in profiles.items()}
    nested |= {"__MACOSX/._file_EQ.xml": b"\0\5", "readme.txt": b"From the TSO"}
    for source in (tmp_path / "model", save(pack(nested), "nested.ZIP")):
        assert quietly(source).branches == expected
    with pytest.raises(InputError, match="one profile of a CGMES model"):
        load_grid(tmp_path / "model" / "BE_EQ.XML")


def test_one_packed_file_is_read(save):
    expected = load_grid(stock("kundur")).branches
    assert load_grid(save(pack({"a/k.raw": KUNDUR, "k.dyr": b"1"}), "k.zip")).branches == expected
    assert load_grid(save(gzip.compress(KUNDUR), "k.raw.gz")).name == "k"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pack({"a.raw": KUNDUR, "b.raw": KUNDUR}), "several grids: a.raw, b.raw"),
        (pack({"a/k.raw": KUNDUR, "b/k.raw": KUNDUR + b"\n"}), "two different files"),
        (pack({"notes.txt": b"none"}), "holds no grid"),
        (pack({"k.raw": KUNDUR})[:-40], "damaged"),
        (gzip.compress(KUNDUR)[:-40], "damaged"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(KUNDUR)))), "too deeply"),
    ],
    ids=range(6),
)
def test_a_bad_archive_is_named(save, content, message):
    with pytest.raises(InputError, match=message):
        load_grid(save(content, "a.zip"))


def test_an_archive_past_the_limit_is_refused_before_pypowsybl_is_needed(save, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 2**20)
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    half = b" " * (2**19 + 1)
    for content in (
        pack({"k.raw": half * 2}),
        pack({f"{k}.zip": pack({f"{k}.xml": half}) for k in range(2)}),
        gzip.compress(half * 2),
        pack({f"{k}.xml": b"" for k in range(2001)}),
    ):
        with pytest.raises(CapacityError, match="limit of 1 MiB"):
            load_grid(save(content, "big.zip"))


@pytest.fixture
def modern_mat(ring, tmp_path):
    fields = {
        key: ring.source.fields[key] for key in ("version", "baseMVA", "bus", "gen", "branch")
    }
    names = np.array([[f"Växjö {k}"] for k in range(len(fields["bus"]))], dtype=object)
    case = fields | {"bus_name": names, "dcline": np.zeros((0, 17)), "extra": {"note": ""}}
    path = tmp_path / "ring.mat"
    hdf5storage.savemat(str(path), {"mpc": case}, store_python_metadata=False)
    return path


def test_matlab_7_3(ring, modern_mat):
    assert modern_mat.read_bytes().startswith(b"MATLAB 7.3")
    grid = load_grid(modern_mat)
    assert [b.flow_mw for b in grid.branches] == [b.flow_mw for b in ring.branches]
    assert grid.buses[1].name == "Växjö 1"


def test_matlab_7_3_is_held_to_the_limit_and_names_its_extra(modern_mat, monkeypatch):
    import h5py

    with h5py.File(modern_mat, "a") as file:
        file["mpc"].create_dataset("huge", shape=(10**5, 10**5), dtype=float, chunks=True)
    with pytest.raises(CapacityError, match="limit is 512 MiB"):
        load_grid(modern_mat)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"pace-pl\[formats\]"):
        load_grid(modern_mat)
