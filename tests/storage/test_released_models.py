"""Models that a release stored predict as they did, whatever has changed in the fit since."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skhmogp

from .stored import variety

PATHS = sorted((Path(__file__).parent / "stored").glob("version_*/variety/*.skhmogp"))


def test_no_stored_model_is_missing():
    assert PATHS
    for folder in {path.parent for path in PATHS}:
        version = int(folder.parent.name.removeprefix("version_"))
        assert {path.stem for path in folder.glob("*.skhmogp")} == set(variety.forms(version))


@pytest.mark.parametrize("path", PATHS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_it_predicts_as_it_did(path, tmp_path):
    expected = json.loads(path.with_suffix(".json").read_text())
    rows, y = pd.DataFrame(expected["X"]), np.array(expected["y"])
    model = skhmogp.load(path)
    skhmogp.save(model, tmp_path / "again")
    for each in model, skhmogp.load(tmp_path / "again"):
        for name, found in variety.answers(each, rows, y).items():
            assert_allclose(found, expected["answers"][name], rtol=1e-6, atol=1e-7, err_msg=name)
    later = model.condition(rows[8:12], y[8:12])
    assert np.isfinite(later.log_density(rows[:12], y[:12])).all()
