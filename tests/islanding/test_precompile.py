import os
import subprocess
import sys

import pytest

from pace_pl.cores import thread_count

FIRST_SOLVE = """
from pace_pl.islanding.repair.precompile import precompile_repair, repair, search_row
from tests.cases import builtin

working = builtin("case14").working
precompile_repair(working)()
repair(working, working.group[None])
print(len(search_row.stats.cache_hits), len(search_row.stats.cache_misses))
"""


@pytest.mark.skipif(thread_count() == 1, reason="needs a second core")
def test_a_first_repair_finds_its_kernel_compiled(tmp_path, pytestconfig):
    done = subprocess.run(
        [sys.executable, "-c", FIRST_SOLVE],
        cwd=pytestconfig.rootpath,
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.split() == ["1", "0"]
