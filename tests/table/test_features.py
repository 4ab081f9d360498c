"""Columns are matched by the names that we read, and labels are not taken for inputs."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.utils import validation

from skhmogp import HMOGPLVRegressor
from skhmogp._table import read_training_table

from ..estimator.generated import design
from ..estimator.support import fit, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_names_count_where_scikit_learn_cannot_find_them(monkeypatch):
    monkeypatch.setattr(validation, "_get_feature_names", lambda X: None)
    X, y = table()
    model, swapped = fit(X, y, optimizer=None), X[["gene", "hour", "replicate"]]
    assert model.feature_names_in_.tolist() == list(X)
    assert_array_equal(model.predict_trend(X[["gene", "hour"]]), model.predict_trend(X))
    assert np.isfinite(model.condition(X[:2], y[:2] + 0.1).predict(X)).all()
    for call in model.predict, lambda rows: model.condition(rows, y):
        with pytest.raises(ValueError, match="feature names should match.*in that order"):
            call(swapped)


@pytest.mark.parametrize(
    ("names", "params"),
    [
        (["a", "b", "c", "arm"], {"group_col": "arm"}),
        (["a", "b", "c", "arm"], {"covariate_col": "arm"}),
        (["a", "subject", "c"], {}),
        (["a", "b", "week"], {}),
    ],
)
def test_subjects_numbered_by_their_arm_are_not_misplaced(names, params):
    X = design(1, 30, np.arange(6)).assign(arm=lambda rows: rows.replicate // 15)
    y = X.arm + np.random.default_rng(0).normal(0, 0.3, len(X))
    with pytest.warns(UserWarning, match="look misplaced"):
        read_training_table(HMOGPLVRegressor(), X.to_numpy()[:, :3], y)
    X = X.iloc[:, : len(names)].set_axis(names, axis=1)
    read_training_table(HMOGPLVRegressor(**params), X, y)
