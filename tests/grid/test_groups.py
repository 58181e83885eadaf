import dataclasses
import io

import numpy as np
import openpyxl
import pytest

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.coherency import find_groups
from pace_pl.grid.groups import read_groups
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.model import Bus, Generator, Grid

GROUPS = ((1, 2, 3), (6, 8))
LONG = "bus,group\n1,A\n2,A\n3,A\n6,B\n8,B\n"


@pytest.fixture(scope="module")
def case14():
    return load_grid("case14")


def named(names, hosts=()):
    buses = tuple(Bus(number, name) for number, name in names.items())
    return Grid("g", buses, (), tuple(map(Generator, hosts)))


@pytest.mark.parametrize(
    "spec",
    [
        "1,2,3;6,8",
        " 1, 2, 3 ; 6 8; ",
        "1,2,3\n6,8,8",
        "[[1,2,3],[6,8]]",
        "bus 1 hv,2,3;Bus 6     LV,8",
        [[1, 2, 3], (6.0, "8")],
        [np.array([1, 2, 3]), "6,8"],
        {"north": [1, 2, 3], "south": [6, 8]},
        {6: 2, 8: 2, 1: 1, 2: 1, 3: 1},
    ],
)
def test_text_and_sequences(case14, spec):
    assert read_groups(spec, case14) == GROUPS


@pytest.mark.parametrize(
    "content",
    [
        "1,2,3;6,8\n",
        "Groups for case 14\n\n1,2,3;6,8\n",
        "1,2,3\n\n6,8,\n",
        "1;2;3\r\n;;\r\n6;8;\r\n",
        "1\t2\t3\n6\t8\n",
        "# comment, 4\n1 2 3\n6 8\n",
        '"1,2,3"\n"6,8"\n',
        "Group 1: 1, 2, 3\nGroup 2: 6, 8\n",
        "north,1,2,3\nsouth,6,8\n",
        "Group 1,Group 2\n1,6\n2,8\n3,\n",
        "bus1,bus2,bus3\n1,2,3\n6,8\n",
        "1,1\n2,1\n3,1\n6,2\n8,2\n",
        "1,a\n2,a\n3,a\n6,b\n8,b\n",
        LONG,
        LONG.encode("utf-16"),
        LONG.encode("utf-8-sig"),
        "sep=|\n" + LONG.replace(",", "|"),
        "Coherent groups, winter;\n;\n" + LONG.upper().replace(",", " ; ").replace("2 ; A", "2;a"),
        ",Group ID,Note,Bus No.\n,2,x,6\n,2,,8.0\n,1,,1\n,1.0,,2\n,1,,3\n",
        "bus;group\n1,0;1\n2,0;1\n3,0;1\n6,0;2\n8,0;2\n",
        'group,buses\nA,"1,2,3"\nB,6 8\n',
        "group,buses\nA,1,2,3\nB,6,8\n",
        "[[1, 2, 3], [6, 8]]",
        '{"case": "case14", "Groups": [[1, 2, 3], [6, 8]]}',
        '[{"name": "A", "buses": [1, 2, 3]}, {"name": "B", "buses": [6, 8]}]',
        '[{"bus": 1, "group": 0}, {"bus": [2, 3], "group": 0}, {"bus": [6, 8], "group": 1}]',
    ],
)
def test_files(case14, save, content):
    assert read_groups(str(save(content, "groups.csv")), case14) == GROUPS


def test_workbooks(case14, save):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in [["Title"], [], ["Bus", "Island"], [1, 1], [2, 1], [3, 1], [6, 2], [8.0, 2]]:
        book.active.append(row)
    book.save(stream)
    assert read_groups(save(stream.getvalue(), "groups.xlsx"), case14) == GROUPS


@pytest.mark.parametrize("encoding", ["utf-8", "cp1250", "utf-16"])
@pytest.mark.parametrize(
    "content",
    [
        "Name;Group\nKÖLN;1\nMill, East;1\nSt John’s 50%;2\nŁódź;2\n",
        'köln,"Mill, East"\nSt John\'s 50%,Łódź\n',
    ],
)
def test_names_in_any_encoding(ring, save, content, encoding):
    assert read_groups(save(content.encode(encoding), "g.csv"), ring) == ((10, 20), (35, 40))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2;3\n6,8\n", "line 1 is ambiguous: it mixes"),
        ("north,south\n1,6\n2,8\n", "a row or a column"),
        ("bus,group\n1,A\n2,\n6,B\n", "line 3 names no group"),
        ("bus,group\n1,A\n,B\n", "line 3 names no bus"),
        ("bus,group\n1,A\n99,B\n", "line 3: unknown bus 99"),
        ("bus,group\n1,A\n2.5,B\n", "line 3: unknown bus '2.5'"),
        ("bus,group\n1,2,A\n6,B\n", "line 2 has more cells"),
        ("bus,group,bus\n1,A,2\n", "two columns"),
        ("1 2 99\n6 8\n3\n", "line 1: unknown bus 99"),
        ("1,0\n6,1\n", "column 2 could hold buses or group numbers"),
        ("#REF!,1\n2,3\n6,8\n", "line 1: unknown bus '#REF!'"),
        ("bus\n1\n6\n", "no group column"),
        ("bus,group\n", "No groups"),
        ('{"a": [1], "a": [2], "b": [6]}', "appears twice"),
        ("[[1, 2], [6,", "not valid JSON"),
    ],
)
def test_an_ambiguous_or_wrong_file_names_the_cause(case14, save, content, message):
    with pytest.raises(InputError, match=message):
        read_groups(save(content, "groups.csv"), case14)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("1,2;99", "Group 2: unknown bus 99"),
        ("1;;6", "Group 2 is empty"),
        ("1;Bus 6 LW", "Did you mean 'Bus 6     LV'"),
        ("", "No groups"),
        ("missing.csv", "Cannot read the groups file"),
        ([1, 2], "flat list"),
        ([[True], [6]], "unknown bus True"),
        ([[1.5], [6]], "unknown bus 1.5"),
        ([[[1]], [6]], "unknown bus"),
        (3, "list of groups"),
    ],
)
def test_bad_groups(case14, spec, message):
    with pytest.raises(InputError, match=message):
        read_groups(spec, case14)


def test_a_tall_table_with_no_header_says_how_it_was_read(case14, save):
    with pytest.warns(PaceWarning, match="read as 3 groups, one to a row"):
        assert read_groups(save("1,6\n3,8\n2,\n", "groups.csv"), case14) == ((1, 6), (3, 8), (2,))


def test_found_groups_can_be_passed_as_they_are(case14):
    found = find_groups(case14, 2)
    assert read_groups(found, case14) == found.groups


def test_a_shared_name_is_ambiguous(ring):
    twins = dataclasses.replace(ring, buses=(Bus(1, "Mill"), Bus(2, "MILL"), Bus(3, "Dam")))
    assert read_groups("Mill;dam", twins) == ((1,), (3,))
    with pytest.raises(InputError, match="any of the buses 1, 2"):
        read_groups("mill;dam", twins)


def test_thousands_separators_are_settled_by_the_grid(save):
    path = save('bus,group\n"1,204",a\n2.000,b\n', "g.csv")
    assert read_groups(path, named({1204: "", 2000: ""})) == ((1204,), (2000,))
    with pytest.raises(InputError, match="any of the buses 2, 2000"):
        read_groups(path, named({1204: "", 2000: "", 2: ""}))


def test_digits_are_numbers_even_where_buses_are_named_with_digits():
    grid = named({0: "1", 1: "2", 2: "3"}, hosts=(0, 1))
    assert read_groups("0;1", grid) == read_groups("name:1;name:2", grid) == ((0,), (1,))
    with pytest.warns(PaceWarning, match="write name:1"):
        assert read_groups("1;2", grid) == ((1,), (2,))
    with pytest.raises(InputError, match="write 2 or name:3"):
        read_groups("1;3", grid)


def test_a_misspelt_first_name_is_not_dropped_silently(ring, save):
    with pytest.warns(PaceWarning, match="line 1 names no bus"):
        read_groups(save("Kolne\nŁódź\nSt John's 50%\n", "g.txt"), ring)
