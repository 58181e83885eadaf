import re

import numpy as np
import pytest

from pace_pl.errors import InputError
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.io.matpower.statements import read_case_fields
from tests.grid.models import RING, flows

NEXT_LINE = RING.count("\n") + 1
VERSION_1 = (
    RING.replace("mpc = ring", "[baseMVA, bus, gen, branch] = ring")
    .replace("mpc.version = '2';", "")
    .replace("\t-360\t360", "")
    .replace("mpc.", "")
)
SPELLINGS = {
    "commas": re.sub(r"(?<=\d)\t", ", ", RING),
    "no semicolons": RING.replace(";", ""),
    "one line": RING.replace(";\n\t", "; "),
    "comments": RING.replace("0.9;", "0.9; % it's ]; 1 2\n% 9 9 9\n"),
    "block comment": RING + "%{\nmpc.baseMVA = 1;\n%{\n%}\nmpc.baseMVA = 2;\n%}\n",
    "continuations": RING.replace("\t110\t", "\t110 ... kV [\n"),
    "struct name": RING.replace("mpc", "Grid_2"),
    "script": RING.replace("function mpc = ring", "clear; clc"),
    "Inf": RING.replace("80\t-80", "Inf\t-Inf"),
    "expressions": RING.replace("\t60\t20\t", "\t2*(25 + 5)\t25 - 5\t").replace("= 100", "= 10^2"),
    "version 1": VERSION_1,
    "end and subfunction": RING + "end\nfunction x = other\nmpc.baseMVA = 1;\nend\n",
    "untaken branch": RING + "if 0\n for k = 1:2\n mpc.bus(end, 3) = 0;\n end\nend\n",
    "unrelated code": RING + "mpc.made = datestr(now);\nx = rand(3);\ndisp('done')\n",
    "copies are separate": RING + "other = mpc; other.bus(2, 3) = 0;\n",
    "BOM": RING.encode("utf-8-sig"),
    "UTF-16": RING.encode("utf-16"),
    "UTF-16 without a mark": RING.encode("utf-16-be"),
    "code page": RING.encode("cp1250"),
    "CRLF": RING.replace("\n", "\r\n"),
    "CR": RING.replace("\n", "\r"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_flows(ring, save, spelling):
    assert flows(load_grid(save(SPELLINGS[spelling]))) == pytest.approx(flows(ring), abs=1e-9)


def test_names_keep_quotes_and_percent_signs(ring):
    assert [bus.name for bus in ring.buses] == ["Köln", "Mill, East", "St John's 50%", "Łódź"]


def test_a_code_page_is_a_declared_guess_and_spoils_no_other_line(ring, save):
    assert "Windows-1252" in load_grid(save(RING.encode("cp1250"))).notes[0]
    assert load_grid(save(RING.encode() + b"% caf\xe9\n")).buses == ring.buses


def test_version_1_keeps_its_flows_in_other_columns(save):
    solved = VERSION_1.replace("\t0\t0\t1;", "\t0\t0\t1\t7\t0\t-5\t0;")
    assert flows(load_grid(save(solved), flow="stored")) == [6] * 4


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2, 3 +4]", [[-1, 3, 4]]),
        ("[2 * -3 (1 -2)]", [[-6, -1]]),
        ("-2^2", [[-4]]),
        ("2^-1", [[0.5]]),
        ("2^3^2", [[64]]),
        ("8/2/2 - 1 - 1", [[0]]),
        ("1./[2 4]", [[0.5, 0.25]]),
        ("[1.5D2 .5 1e-1]", [[150, 0.5, 0.1]]),
        ("[1 2]'", [[1], [2]]),
        ("5:-2:1", [[5, 3, 1]]),
        ("a(end, :)", [[3, 4]]),
        ("[a (1:2)']", [[1, 2, 1], [3, 4, 2]]),
        ("sin(acos(0.6))", [[0.8]]),
    ],
)
def test_arithmetic_follows_matlab(expression, value):
    fields = read_case_fields(f"function c = f\na = [1 2; 3 4];\nc.bus = {expression};", "f.m")
    np.testing.assert_allclose(fields["bus"], value, strict=False)
    assert fields["bus"].shape == np.shape(value)


@pytest.mark.parametrize(
    "statements",
    [
        "define_constants; mpc.bus(:, [PD QD]) = mpc.bus(:, [PD, QD]) / 2;",
        "[~, ~, ~, ~, ~, ~, P] = idx_bus;\nmpc.bus(2:end, P) = 0.5 * mpc.bus(2:4, 3);",
        "if 0, x = 1; elseif 1, mpc.bus([2 4], 3) = [30 25]; else, mpc.bus(2, 3) = 0; end",
    ],
)
def test_supported_changes_are_applied(save, statements):
    assert [bus.load_mw for bus in load_grid(save(RING + statements)).buses] == [0, 30, 0, 25]


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;",
        "mpc.branch(2, :) = [];",
        "mpc.bus(9, 3) = 1;",
        "mpc.bus(3) = 1;",
        "mpc.('bus') = 1;",
        "mpc(1).baseMVA = 1;",
        "mpc.baseMVA += 1;",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * rand;",
        "k = rand; mpc.bus(:, 3) = k;",
        "mpc.baseMVA = sqrt(-1);",
        "mpc.baseMVA = 1:1e12;",
        "mpc.baseMVA = " + "(" * 5000,
        "for k = 1:2, mpc.bus(k, 3) = 0; end",
        "if nargin > 0, mpc.baseMVA = 1; end",
        "[mpc, x] = deal(1, 2);",
        "eval('mpc.baseMVA = 1');",
        "x = evalc('mpc.baseMVA = 1');",
        "disp(evalc('mpc.baseMVA = 1'))",
        "other_script",
        "x = [1 2",
    ],
    ids=lambda statement: statement[:40],
)
def test_any_other_change_is_refused_by_line(save, statement):
    with pytest.raises(InputError, match=f"line {NEXT_LINE}:"):
        load_grid(save(RING + statement))


def test_a_short_row_is_named_by_line_after_continuations_and_comments(save):
    text = RING.replace("= 100;", "= ...\n100;\n%{\n%}").replace("\t50\t10\t", "\t50\t")
    with pytest.raises(InputError, match=r"line 11: this row has 12 values.* 13"):
        load_grid(save(text))
