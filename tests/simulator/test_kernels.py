"""The kernel cache, in fresh processes. A file in place of a folder stops even root."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
HELPER = "from numba import njit\n\n@njit\ndef factor():\n    return {}\n"
KERNEL = """
from helper import factor
from pace_pl.kernels import kernel

@kernel(nogil=True)
def scaled(x):
    return factor() * x
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "helper.py").write_text(HELPER.format(2))
    (tmp_path / "scaling.py").write_text(KERNEL)
    (tmp_path / "home").touch()
    return tmp_path


def run(folder):
    """Return the kernel's value at 10, and how often it was loaded from the cache."""
    script = "from scaling import scaled; print(scaled(10), scaled.stats.cache_hits.total())"
    environment = {name: text for name, text in os.environ.items() if "CACHE" not in name}
    environment |= {"HOME": str(folder / "home"), "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-B", "-c", script],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return tuple(map(int, done.stdout.split()))


def test_a_kernel_runs_where_no_cache_folder_can_be_made(folder):
    (folder / "__pycache__").touch()
    assert run(folder) == (20, 0)


def test_a_kernel_is_cached_until_its_helper_changes_or_the_cache_is_unreadable(folder):
    assert [run(folder), run(folder)] == [(20, 0), (20, 1)]
    (folder / "helper.py").write_text(HELPER.format(3))
    assert run(folder) == (30, 0)
    (index,) = (folder / "__pycache__").glob("*.nbi")
    index.unlink()
    index.mkdir()
    assert run(folder) == (30, 0)


def test_no_kernel_asks_numba_for_a_cache_directly():
    sources = (ROOT / "pace_pl").glob("*/**/*.py")
    assert [path for path in sources if re.search(r"\bcache=True", path.read_text("utf-8"))] == []
