"""A likelihood that the package has never heard of, with a vector of parameters of its own."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import gammaln

import skhmogp
from skhmogp import HMOGPLVRegressor
from skhmogp._model.likelihoods import LIKELIHOODS, Learned
from skhmogp._model.likelihoods.base import LogLink
from skhmogp._model.likelihoods.discrete import Discrete
from skhmogp.analysis import trend_test

from .support import COLUMNS, make_curves, rmse

STORED = sorted((Path(__file__).parents[2] / "storage" / "stored").glob("version_[12]/*.skhmogp"))
EFFICIENCY = np.array([1.0, 0.5, 2.0])


class Counters(LogLink, Discrete):
    """Poisson counts from one of three counters, named by the exposure, of unknown efficiency."""

    name = "counters"
    takes_exposure = True

    def start(self, values, output, n_outputs):
        return Learned({"efficiency": np.ones((n_outputs + 1, 3))})

    def learn(self, learned, statistics, with_common):
        seen, expected = statistics[:, 0] + 1, statistics[:, 1] + 1
        efficiency = learned.of_outputs["efficiency"].copy()
        efficiency[:-1, 1:] *= (seen / expected)[:, 1:]
        return Learned({"efficiency": efficiency})

    def statistics(self, y, curve, shares, belief):
        expected = np.sum(shares * np.exp(curve + self.excess(belief)), axis=0)
        return np.c_[y, expected][:, :, None] * (belief.exposure[:, None, None] == [1, 2, 3])

    def excess(self, belief):
        counter = belief.exposure.astype(int) - 1
        return np.log(self.parameter("efficiency", belief)[np.arange(len(counter)), counter])

    def given(self, y, belief):
        return self.excess(belief)

    def log_mass(self, y, curve, given):
        return y * (curve + given) - np.exp(curve + given) - gammaln(y + 1)

    def rough_curve(self, values, rows):
        return np.log(values + 0.5)

    def rough_sites(self, values, belief):
        return np.log(values + 0.5) - self.excess(belief), 1 / (values + 0.5)

    def scatter(self, belief):
        return self.moments(belief)[0]


@pytest.fixture(scope="module")
def fitted():
    """Output 0 is flat, and the others are waves."""
    table, rng = make_curves(n_outputs=3, n_replicas=6), np.random.default_rng(0)
    table["counter"] = rng.integers(1, 4, len(table))
    table["truth"] = np.exp(2.5 + table.curve * (table.output > 0)) * EFFICIENCY[table.counter - 1]
    table["y"], X = rng.poisson(table.truth), table[[*COLUMNS, "counter"]]
    LIKELIHOODS.append(Counters())
    try:
        model = HMOGPLVRegressor(likelihood="counters", exposure_col="counter")
        yield table, X, model.fit(X, table.y)
    finally:
        LIKELIHOODS.pop()


def test_it_is_fitted(fitted):
    table, X, model = fitted
    assert rmse(model.predict(X), table.truth) < 0.7 * rmse(table.y, table.truth)
    assert_allclose(model.likelihood_params_.efficiency, [EFFICIENCY] * 3, rtol=0.3)


def test_it_is_tested(fitted):
    p_value = trend_test(fitted[2]).p_value
    assert p_value[0] > 0.01 and p_value[1:].max() < 1e-3


def test_it_is_stored_by_name(fitted, tmp_path):
    _, X, model = fitted
    skhmogp.save(model, tmp_path / "model")
    LIKELIHOODS.insert(1, LIKELIHOODS.pop())
    try:
        moved = skhmogp.load(tmp_path / "model").predict(X)
        del LIKELIHOODS[1]
        with pytest.raises(ValueError, match="likelihood 'counters' is unknown"):
            skhmogp.load(tmp_path / "model")
    finally:
        LIKELIHOODS[:] = [*(each for each in LIKELIHOODS if each.name != "counters"), Counters()]
    assert_array_equal(moved, model.predict(X))


def test_released_models_still_open(fitted):
    assert {path.parent.name for path in STORED} == {"version_1", "version_2"}
    for path in STORED:
        expected = json.loads(path.with_suffix(".json").read_text())
        found = skhmogp.load(path).predict(pd.DataFrame(expected["X"]), return_std=True)
        assert_allclose(found, [expected["mean"], expected["std"]], atol=1e-7)
