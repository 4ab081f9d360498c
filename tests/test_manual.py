"""The manual's lists of what the code holds are complete, and name nothing that is gone."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

from skhmogp._solvers.em.population.posterior import POPULATION_RECORDS
from skhmogp._solvers.em.storage.state import RECORDS

ROOT = Path(__file__).parents[1]


def quoted_in(page):
    return set(re.findall(r"``([^`]+)``", (ROOT / "docs" / page).read_text(encoding="utf-8")))


def test_the_format_names_every_stored_record_and_field():
    names = set()
    for name, kind in (RECORDS | POPULATION_RECORDS).items():
        names |= {name, *(f.name for f in fields(kind) if f.metadata.get("is_stored", True))}
    assert names - quoted_in("format.rst") == set()


def test_the_architecture_names_only_paths_that_exist():
    paths = [
        f"/{path.relative_to(ROOT).as_posix()}{'/' * path.is_dir()}"
        for top in ("skhmogp", "tests", "benchmarks")
        for path in (ROOT / top, *(ROOT / top).rglob("*"))
    ]
    named = {name for name in quoted_in("architecture.rst") if re.fullmatch(r"\S+(/|\.py)", name)}
    assert {name for name in named if not any(p.endswith(f"/{name}") for p in paths)} == set()


@pytest.mark.parametrize("parent", ["skhmogp", "skhmogp/_solvers/em"])
def test_the_architecture_names_every_folder(parent):
    folders = {f"{path.parent.name}/" for path in (ROOT / parent).glob("*/__init__.py")}
    assert folders - quoted_in("architecture.rst") == set()
