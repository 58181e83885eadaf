import pytest

from pace_pl.grid.io.load import load_grid
from tests.grid.models import RING


@pytest.fixture
def save(tmp_path):
    def write(content, name="ring.m"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def ring(save):
    return load_grid(save(RING, "plain.m"))
