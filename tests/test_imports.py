"""Imports point one way, as `docs/architecture.rst` describes."""

import ast
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

import skhmogp

ROOT = Path(skhmogp.__file__).parent
# Each part may import only those before it.
LAYERS = [
    *("_version", "_numerics", "_estimators", "_table", "_model", "_solvers", "_prediction"),
    *("_storage", "_parameters", "_fitting", "_regressor", "_saving"),
    *("metrics", "datasets", "model_selection", "baselines", "analysis", "plotting", "__init__"),
]


@cache
def imports(path):
    """The full names of what a module imports, at any depth of its code."""
    return list(_imports(path))


def _imports(path):
    package = ".".join(path.relative_to(ROOT.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def importers(folder, prefix):
    """The files under a folder that import something under a dotted prefix."""
    return {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / folder).rglob("*.py")
        if any(f"{name}.".startswith(f"{prefix}.") for name in imports(path))
    }


def test_each_part_imports_only_those_below_it():
    upward = []
    for path in ROOT.rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        inside = (name.split(".")[1] for name in imports(path) if name.startswith("skhmogp."))
        upward += [(path.name, part) for part in inside if LAYERS.index(part) > own]
    assert upward == []


@pytest.mark.parametrize(
    ("solver", "outside"),
    [("em", {"_storage/migrations.py"}), ("inducing", {"_parameters.py"})],
)
def test_a_solver_is_reached_through_the_protocols(solver, outside):
    found = importers(".", f"skhmogp._solvers.{solver}")
    found = {path for path in found if not path.startswith(f"_solvers/{solver}/")}
    assert found == {"_solvers/__init__.py", *outside}


def test_only_the_likelihoods_know_each_other():
    folder = ROOT / "_model" / "likelihoods"
    for name in {each.name for each in skhmogp._model.likelihoods.LIKELIHOODS}:
        assert (folder / f"{name}.py").exists()
        found = importers(".", f"skhmogp._model.likelihoods.{name}")
        assert all(path.startswith("_model/likelihoods/") for path in found)


@pytest.mark.parametrize("folder", ["_numerics", "_model/terms", "_model/likelihoods", "_solvers"])
def test_the_core_takes_only_algebra_from_scikit_learn(folder):
    names = {name for path in (ROOT / folder).rglob("*.py") for name in imports(path)}
    assert all("utils.extmath" in name for name in names if name.startswith("sklearn"))


def test_the_top_holds_ten_files_at_most():
    assert len(list(ROOT.glob("*.py"))) <= 10
