"""What the first release made public is still there, and is called in the same way.

`released_names.json` lists each callable's arguments. It is never written again.
"""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import skhmogp

RELEASED = json.loads(Path(__file__).with_name("released_names.json").read_text())

# Defaults that have changed since, each with its step in `docs/changelog.rst`.
CHANGED = {"noise (keyword-only) = 'output'": "noise (keyword-only) = 'auto'"}


def find(path):
    return reduce(getattr, path.split("."), skhmogp)


def describe(parameter):
    """As in `released_names.json`: the name, the kind and any default."""
    default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
    return f"{parameter.name} ({parameter.kind.description}){default}"


@pytest.mark.parametrize("module", RELEASED["exports"])
def test_exports_are_kept(module):
    holder = find(module) if module else skhmogp
    assert set(RELEASED["exports"][module]) <= set(holder.__all__)
    assert all(hasattr(holder, name) for name in holder.__all__)


@pytest.mark.parametrize("path", RELEASED["signatures"])
def test_arguments_are_kept_and_new_ones_are_optional_and_last(path):
    released = [CHANGED.get(each, each) for each in RELEASED["signatures"][path]]
    parameters = list(inspect.signature(find(path)).parameters.values())
    kept = [each for each in parameters if describe(each) in released]
    assert list(map(describe, kept)) == released
    for position, added in enumerate(parameters):
        if added not in kept:
            assert added.default is not added.empty
            assert all(each.kind != added.kind for each in parameters[position:] if each in kept)
