import pytest

from pace_pl.grid.io.load import load_grid
from tests.dynamics.oracle import stock

NINE_H = (23.64, 6.4, 3.01)


@pytest.fixture(scope="session")
def nine():
    return load_grid("case9")


@pytest.fixture(scope="session")
def nine_dyr(tmp_path_factory):
    path = tmp_path_factory.mktemp("dyr") / "nine.dyr"
    path.write_text("".join(f"{bus} 'GENCLS' 1 {h} 0 /\n" for bus, h in enumerate(NINE_H, 1)))
    return path


@pytest.fixture(scope="session")
def kundur():
    return load_grid(stock("kundur/kundur.raw"))


@pytest.fixture(scope="session")
def kundur_dyr():
    return stock("kundur/kundur_full.dyr")
