import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import pytest

from pace_pl.grid.coherency import find_groups
from pace_pl.islanding.ac_check.findings import IslandCheck, Overload, Shedding, VoltageViolation
from pace_pl.report.island_map import island_map
from pace_pl.report.page import margin_cells, render_report
from pace_pl.report.style import inline_svg, new_figure, styled
from pace_pl.solver.result import Result, load_result

AWKWARD = "<script>x</script><img src=a>\"'&{{ 7*7 }}$\\frac{$ Öst 東"


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.attributes, self._texts = [], [], []
        self.html = render_report(result)
        self.feed(self.html)
        self.text = " ".join(" ".join(self._texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        if self.lasttag != "style":
            self._texts.append(data)

    def values(self, name):
        return [value for key, value in self.attributes if key == name]


@pytest.fixture(scope="module")
def full(sampled, grid):
    return replace(sampled, coherency=find_groups(grid, 2).to_dict())


@pytest.fixture(scope="module")
def page(full):
    return Page(full)


def test_the_page_gives_every_part_of_the_result(page):
    for shown in (
        "Opening 3 elements gives 2 islands, and every one passes its AC check.",
        "88.241 MW",
        "the cut is the proven optimum",
        "branch 10",
        "44.087",
        "−87.7 −100% of load",
        "Circuit 12.5% <0.1% 90.0% 60.0% 88.241",
        "Random control – – 70.0% 20.0% 93.241",
        "Proven optimum, 88.241 MW",
        "Cut after repair (MW)",
        "Multipliers",
        "Size rule",
        "Frequency (Hz)",
        "exact simulation",
    ):
        assert shown in page.text
    assert page.tags.count("svg") == 4 and "approximate" not in page.text


def test_the_page_needs_nothing_outside_itself(page):
    assert not {"script", "link", "img", "iframe", "object", "image"} & set(page.tags)
    assert "://" not in page.html and "@import" not in page.html
    links = page.values("href") + page.values("xlink:href") + re.findall(r"url\((.*?)\)", page.html)
    assert links and {link.removeprefix("#") for link in links} <= set(page.values("id"))


def test_a_stored_result_gives_the_same_page(full, page, tmp_path):
    full.save(tmp_path / "result.json")
    assert render_report(load_result(tmp_path)) == page.html


def test_names_stay_text(exact):
    check = IslandCheck(
        converged=True,
        voltages=(VoltageViolation(1, AWKWARD, 0.8, 0.9, None),),
        overloads=(Overload("line", 1, AWKWARD, 1, -1, 10.0, 120.0, None),),
        shedding=(Shedding(1, 10.0, 4.0),),
        notes=(AWKWARD,),
    )
    buses = tuple(replace(bus, name=AWKWARD + "\x00\u202e") for bus in exact.grid.buses)
    named = replace(
        exact,
        case=AWKWARD,
        grid=replace(exact.grid, buses=buses),
        open_branches=tuple(replace(branch, name=AWKWARD) for branch in exact.open_branches),
        checks=(check, check),
        notes=(AWKWARD,),
    )
    page = Page(named)
    assert not {"script", "img"} & set(page.tags) and not {"\x00", "\u202e"} & set(page.html)
    assert page.text.count(AWKWARD) == 2 + 14 + 3 + 9 + 8 + 1
    assert f"Map of {AWKWARD}" in page.values("aria-label")
    titles = ElementTree.fromstring(island_map(named)).iterfind(".//{*}title")
    assert sum(AWKWARD in title.text for title in titles) == 14 + 3


def test_figures_keep_names_as_text_and_leave_matplotlib_alone():
    with matplotlib.rc_context({"text.usetex": True}):
        before = dict(matplotlib.rcParams)
        with styled():
            figure = new_figure()
            figure.subplots().set_title(AWKWARD)
            svg = inline_svg(figure)
        assert dict(matplotlib.rcParams) == before
    assert "&lt;script&gt;" in svg and "$\\frac{$" in svg


@pytest.mark.parametrize(
    ("changes", "shown"),
    [
        ({"optimum_mw": None, "bound_mw": None, "gap": None}, "unknown no certificate"),
        ({"optimum_mw": None, "bound_mw": 80.0, "gap": 0.103}, "≤ 10.30% not proven"),
        ({"optimum_mw": 80.0, "gap": 0.103}, "10.30% above the proven optimum of 80.000 MW"),
        ({"checks": ()}, "They have had no AC check"),
        ({"checks": (IslandCheck(converged=False),) * 2}, "islands 1 and 2 fail their AC checks"),
        ({"simulation": {"method": "mps", "exact": False, "fidelity": 0.5}}, "fidelity 0.5"),
        ({"simulation": {"method": "hardware", "exact": False}}, "noisy quantum hardware"),
    ],
)
def test_what_is_unproven_or_approximate_says_so(exact, changes, shown):
    assert shown in Page(replace(exact, status="feasible", **changes)).text


def test_dc_flows_and_untrained_angles_are_labelled(sampled):
    untrained = replace(sampled.training, trained_layers=0, history=())
    result = replace(sampled, grid=replace(sampled.grid, flow="dc"), training=untrained, cuts=())
    text = Page(replace(result, control=None)).text
    assert "approximate Branch flows come from a DC" in text and "angles are untrained" in text


def test_the_page_says_when_random_bits_do_as_well(sampled, page):
    said = "the control finds as good a split"
    tied = replace(sampled, control=replace(sampled.control, cuts=sampled.cuts), training=None)
    assert said in Page(tied).text and said not in page.text


def test_a_result_with_no_circuit_shows_none(exact):
    page = Page(exact)
    assert page.tags.count("svg") == 1 and "Samples" not in page.text


def test_a_near_miss_shows_no_plan(not_found):
    page = Page(not_found)
    assert "No feasible split was found" in page.text and "island 2 has no load" in page.text
    assert "Switching list" not in page.text and "opened" not in page.values("class")


def test_a_proof_that_no_split_exists_gives_its_reason():
    none = Result(case="x", method="exact", status="infeasible", notes=("Groups 1 and 2 cross.",))
    text = Page(none).text
    assert "No split can meet the rules" in text and "Groups 1 and 2 cross." in text


def test_the_heat_map_is_red_for_a_shortfall_and_copes_with_no_limit(exact):
    margin = replace(exact.margins[0], imbalance_mw=-80.0, delta_p_mw=float("inf"), load_mvar=0.0)
    short, unlimited, unloaded = margin_cells(margin)
    assert short.fill[1:3] > short.fill[5:] and unlimited.fill[1:3] < unlimited.fill[5:]
    assert unlimited.share is None and unloaded.share is None
    assert "unlimited" in Page(replace(exact, margins=(margin, margin))).text
