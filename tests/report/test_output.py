import csv
from dataclasses import replace

import pytest

from pace_pl.errors import InputError
from pace_pl.grid.io.load import load_grid
from pace_pl.report.csv_file import csv_bytes
from pace_pl.report.output import check_output_directory, write_output
from pace_pl.solver.result import load_result


def visible(folder):
    return {path.name for path in folder.iterdir() if not path.name.startswith(".")}


def read_csv(content, delimiter=","):
    return list(csv.reader(content.decode("utf-8-sig").splitlines(), delimiter=delimiter))


def test_every_file_is_written_and_reads_back(exact, grid, tmp_path):
    folder = tmp_path / "new" / "out"
    paths = write_output(exact, folder, grid=grid)
    names = ["result.json", "switching.csv", "case14_split.m", "case14_plan.m", "report.html"]
    assert paths == [folder / name for name in names] and visible(folder) == set(names)
    assert load_result(folder) == exact
    exact.save(tmp_path / "saved.json")
    assert paths[0].read_bytes() == (tmp_path / "saved.json").read_bytes()

    header, *rows = read_csv(paths[1].read_bytes())
    listed = [dict(zip(header, row, strict=True)) for row in rows]
    assert [(r["element_index"], r["from_bus"], r["to_bus"], r["to_island"]) for r in listed] == [
        ("8", "4", "7", "2"),
        ("9", "4", "9", "2"),
        ("10", "5", "6", "2"),
    ]
    assert sum(float(row["flow_mw"]) for row in listed) == pytest.approx(88.241, abs=1e-3)
    left = {branch.index for branch in load_grid(paths[2]).branches}
    assert {branch.index for branch in grid.branches} - left == {8, 9, 10}


def test_no_split_leaves_no_plan_not_even_an_old_one(exact, not_found, grid, tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    write_output(exact, tmp_path, grid=grid)
    write_output(not_found, tmp_path, grid=grid)
    assert visible(tmp_path) == {"mine.txt", "result.json", "report.html"}


def test_a_grid_with_no_model_has_no_split_file(exact, grid, tmp_path):
    write_output(exact, tmp_path, grid=replace(grid, source=None))
    assert visible(tmp_path) == {"result.json", "switching.csv", "report.html"}


def test_another_grid_is_refused(exact, tmp_path):
    with pytest.raises(InputError, match="does not split case9"):
        write_output(exact, tmp_path, grid=load_grid("case9"))
    assert not list(tmp_path.iterdir())


def test_the_input_file_is_never_replaced(exact, grid, tmp_path):
    (tmp_path / "result.json").write_text("the grid")
    with pytest.raises(InputError, match="would replace the input"):
        write_output(exact, tmp_path, grid=replace(grid, origin=str(tmp_path / "result.json")))
    assert (tmp_path / "result.json").read_text() == "the grid"


def test_checking_a_folder_leaves_nothing_behind(tmp_path):
    check_output_directory(tmp_path / "a" / "b")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("file", "is not a folder"),
        ("file/below", "is not a folder"),
        ("taken", "report.html is a folder"),
        ("absent/" + "x" * 300, "too long"),
        ("a\0b", "null"),
    ],
)
def test_a_bad_folder_is_refused_early(tmp_path, name, cause):
    (tmp_path / "file").touch()
    (tmp_path / "taken" / "report.html").mkdir(parents=True)
    with pytest.raises(InputError, match=cause):
        check_output_directory(tmp_path / name)


def test_an_empty_folder_name_is_refused():
    with pytest.raises(InputError, match="must be a path"):
        check_output_directory("")


@pytest.mark.parametrize("delimiter", [",", ";"])
@pytest.mark.parametrize(
    "name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "\r=1", "a\n=1", "a;=1", '",=1', "＝1"]
)
def test_no_cell_is_a_formula(name, delimiter):
    _, row = read_csv(csv_bytes(["number", "name"], [[1, name]]), delimiter)
    assert not any(cell.strip().startswith(tuple("=+-@＝")) for cell in row)


def test_ordinary_cells_are_unchanged_and_excel_can_tell_the_encoding():
    row = ['Öst, "A"; 東-1', -1.5, 3]
    content = csv_bytes(["a", "b", "c"], [row])
    assert content.startswith(b"\xef\xbb\xbfa,b,c\r\n")
    assert read_csv(content)[1] == list(map(str, row))
