import pytest

from pace_pl.errors import InputError
from pace_pl.simulator import memory


@pytest.mark.parametrize(
    ("size", "expected"),
    [("4GiB", 2**32), (" 1.5 mb", 1_500_000), ("2G", 2 * 10**9), ("4096", 4096), (1e6, 10**6)],
)
def test_sizes(size, expected):
    assert memory.parse_size(size) == expected


@pytest.mark.parametrize("size", ["", "GiB", "4 gallons", "-1GB", 0, True, float("nan"), [1]])
def test_bad_sizes(size):
    with pytest.raises(InputError, match="4GiB"):
        memory.parse_size(size)


def test_sizes_are_written_for_people():
    written = [memory.format_size(size) for size in (12, 1536, 2**32, 2**2000)]
    assert written == ["12 bytes", "1.5 KiB", "4 GiB", "2^2000 bytes"]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": "1000",
                "job/memory.current": "700",
                "job/memory.stat": "anon 500\ninactive_file 200",
            },
        ),
        (
            "5:cpu:/\n4:memory:/hidden/by/the/container",
            {
                "memory/memory.limit_in_bytes": "1000",
                "memory/memory.usage_in_bytes": "700",
                "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 200",
            },
        ),
    ],
)
def test_control_groups_limit_the_memory(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert (memory.total_memory(), memory.free_memory()) == (1000, 500)
