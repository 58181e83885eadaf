"""Drawing and saving a part of a study."""

import numpy as np
import pandas as pd
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.report.studies.tables import tables
from tests.studies.models import QUICK, mesh, paths

CASES = {"one": paths(), "two": paths(2)}
E2 = {"formulation": "e2-lagrangian"}


@pytest.fixture(scope="module")
def landscape():
    return pace.studies.landscape(CASES, points=5, steps=3, starts=2, **E2)


@pytest.fixture(scope="module")
def trainability():
    return pace.studies.trainability(CASES, depths=[1, 2], samples=4, steps=2, starts=1, **E2)


@pytest.fixture(scope="module")
def hessian_slice():
    return pace.studies.landscape(qml.Z(0), directions="hessian", points=3, **QUICK)


@pytest.mark.parametrize("name", ["landscape", "trainability", "hessian_slice"])
def test_one_value_of_any_dimension_is_drawn_and_tabled(name, request):
    data = request.getfixturevalue(name)
    for dim in data.dims:
        scalar, listed = tables(data.isel({dim: -1})), tables(data.isel({dim: [-1]}))
        for ending, table in listed.items():
            pd.testing.assert_frame_equal(scalar[ending], table)
        assert pace.plot_study(data.isel({dim: -1}))
    for part in (data.squeeze(), data.squeeze(drop=True), data.transpose()):
        pd.testing.assert_frame_equal(tables(part)[""], tables(data)[""])
        assert pace.plot_study(part)
    assert pace.plot_study(data.isel(dict.fromkeys(data.dims, 0)))


def test_a_selected_case_is_saved_alone(landscape, tmp_path):
    written = pace.save_study(landscape.sel(case="two").squeeze(), tmp_path)
    assert "landscape_1_two.png" in [path.name for path in written]
    points = pd.read_csv(tmp_path / "landscape_points.csv")
    assert set(points["case"]) == {"two"}
    np.testing.assert_allclose(points["cost"], landscape.cost.sel(case="two").values.ravel())


def test_one_beta_gives_the_cost_along_gamma(landscape):
    (line,) = pace.plot_study(landscape.isel(case=0, beta=1))["1_one"].axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), landscape.cost[0, 0, 1])


def test_uneven_points_are_drawn_in_their_places(landscape):
    ax = pace.plot_study(landscape.isel(case=0, gamma=[4, 0, 1]))["1_one"].axes[0]
    np.testing.assert_allclose(ax.get_xlim(), np.pi / 4 * np.array([-0.5, 5.5]))


@pytest.mark.parametrize(
    ("select", "message"),
    [
        (lambda data: data.isel(case=[]), "has no case"),
        (lambda data: data[["cost"]], "lacks the variables status"),
        (lambda data: data.isel(gamma=0, drop=True), "Leave out drop=True"),
        (lambda data: data.where(data.cost < 1), "has gained the dimension"),
    ],
)
def test_what_cannot_be_drawn_is_refused(landscape, select, message, tmp_path):
    for use in (pace.plot_study, lambda part: pace.save_study(part, tmp_path)):
        with pytest.raises(pace.InputError, match=message):
            use(select(landscape))
    assert not list(tmp_path.iterdir())


TABLES = {
    "ablation": lambda: pace.studies.ablation(CASES, steps=0, target="pace.exact", **E2),
    "noise": lambda: pace.studies.noise(CASES, devices="pace.exact", steps=0),
    "resources": lambda: pace.studies.resources(CASES),
    "sensitivity": lambda: pace.studies.sensitivity(mesh(), steps=0, layers=2),
    "tradeoff": lambda: pace.studies.tradeoff("case9", limits=[500, 200], check=False),
}


@pytest.mark.parametrize("name", TABLES)
def test_any_rows_of_a_table_are_drawn(name):
    table = TABLES[name]()
    for part in (table.iloc[[0]], table.iloc[::-1].set_index("case")):
        assert pace.plot_study(part)
    if name == "ablation":
        assert tables(table.iloc[[1]])["_runs"]["case"].tolist() == ["two"] * 3
    if name == "sensitivity":
        (figure,) = pace.plot_study(table[table["kind"] == "branch"]).values()
        assert "depth 2" in figure.get_suptitle().replace("\n", " ")
    for part, message in (
        (table[:0], "no rows"),
        (table.iloc[0], "iloc"),
        (table[["case"]], "lacks"),
    ):
        with pytest.raises(pace.InputError, match=message):
            pace.plot_study(part)


def test_some_columns_are_saved_without_figures(tmp_path):
    with pytest.warns(pace.PaceWarning, match="Only the tables are saved"):
        written = pace.save_study(TABLES["resources"]()[["case", "qubits"]], tmp_path)
    assert sorted(path.name for path in written) == ["resources.csv", "resources.json"]
