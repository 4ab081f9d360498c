"""The memory that a process may use, from a made-up tree of cgroups."""

import pytest

from skhmogp._numerics import resources


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 1000, "slurm/job/step/memory.max": "max"}),
        ("0::/slurm/job", {"slurm/job/memory.max": 1000, "slurm/other/memory.max": 10}),
        ("5:cpu:/a\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 1000}),
        ("0::/the/hosts/path", {"memory.max": 1000}),
    ],
)
def test_the_least_limit_of_the_own_group_and_those_above_it(tmp_path, monkeypatch, own, files):
    for name, limit in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    assert resources.memory_limit() == 1000
