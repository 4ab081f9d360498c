"""Where the replicas' deviations lean one way, the trend takes their mean."""

import numpy as np
import pytest

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp._solvers.em.proposals import centring
from skhmogp._table.rows import Rows

WELL, PLATE, STEP = np.indices((12, 3, 20)).reshape(3, -1)


@pytest.mark.parametrize("lean", [0, 1])
def test_the_ratio_is_that_of_an_analysis_of_variance(lean):
    deviations = np.random.default_rng(0).normal(lean, 1, len(WELL))
    rows = Rows(WELL, PLATE[:, None], STEP[:, None] / 19)
    assert centring._lean(rows, deviations) == pytest.approx(1 + 3 * lean, rel=0.25)


def test_it_moves_the_trend_and_no_curve(monkeypatch, tmp_path):
    rng, X = np.random.default_rng(0), np.column_stack([WELL, PLATE, STEP])
    strays = np.sin(STEP / 2 + rng.uniform(0, 2, 3)[PLATE] + rng.normal(0, 0.3, 3)[PLATE] * STEP)
    y = rng.normal(strays * rng.normal(1, 0.2, 12)[WELL], 0.05)
    found = []
    for lean in (0, 10):
        monkeypatch.setattr(centring, "_lean", lambda *_, lean=lean: lean)
        skhmogp.save(HMOGPLVRegressor().fit(X, y), tmp_path / "model")
        model = skhmogp.load(tmp_path / "model")
        curves = model.predict(X).reshape(12, 3, 20)
        found.append(
            (curves, np.std(curves.mean(axis=1).ravel() - model.predict_trend(X[PLATE == 0])))
        )
    np.testing.assert_allclose(found[0][0], found[1][0], atol=0.05)
    assert found[1][1] < found[0][1] / 3
