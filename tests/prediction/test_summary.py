"""`summary` says what was fitted, and forgets no warning."""

import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import skhmogp

from ..estimator.support import fit, quick, table

X, y = table()
STORED = sorted((Path(__file__).parents[1] / "storage" / "stored").glob("*/*.skhmogp"))


def flat(text):
    return " ".join(text.split())


def test_it_shows_the_fitted_values():
    model = fit(X, y, max_iter=200)
    text = flat(model.summary())
    for part in (
        "rows 48 outputs 3 in 'gene': 'Adh', 'bcd', 'eve' replicas 2 in 'replicate' curves 6",
        "input 'hour', 8 values from 0 to 10",
        f"likelihood gaussian noise variance median {np.median(model.noise_variance_):.3g},",
        f"solver em converged yes, after {model.n_iter_} steps",
        f"trend {model.kernel_.k2.length_scale:.3g} along 'hour'",
        "Warnings none",
    ):
        assert part in text
    share = np.median(model.variance_components().shared_trend)
    assert re.search(f"shared trend (median )?{share:.0%}", text)


def test_dates_periods_groups_and_mixed_likelihoods():
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(X.hour, "D")
    rows = X.assign(hour=day, diet=np.where(X.replicate == 1, "fat", "chow"))
    params = {"group_col": "diet", "period": 7, "likelihood": {"eve": "student_t"}}
    text = flat(fit(rows, y, **params).summary())
    assert "from 2024-01-01 to 2024-01-11, period 7 days groups 2 in 'diet': 'chow', 'fat'" in text
    assert "gaussian (2), student_t (1)" in text and "degrees of freedom" in text


def test_every_warning_is_kept(tmp_path):
    values = np.r_[np.nan, 1e6, y[2:]]
    with warnings.catch_warnings(record=True, action="always") as caught:
        later = quick(max_iter=1).fit(X, values).condition(X[:2], [0.5, np.nan])
    with warnings.catch_warnings(action="ignore"):
        silent = quick(max_iter=1).fit(X, values).condition(X[:2], [0.5, np.nan])
    skhmogp.save(silent, tmp_path / "model")
    assert len(caught) >= 4 and "NO, stopped after 1 step" in later.summary()
    for model in later, skhmogp.load(tmp_path / "model"), pickle.loads(pickle.dumps(silent)):
        assert all(flat(str(each.message)) in flat(model.summary()) for each in caught)
    assert "Left out" not in silent.set_params(optimizer=None).fit(X, y).summary()


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_stored_models_have_one(path):
    text = skhmogp.load(path).summary()
    assert "Lengthscales" in text and "nan" not in text
    assert ("did not keep them" in text) == (path.parent.name in ("version_1", "version_2"))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_variance_too_large_for_floats():
    assert "noise variance inf" in flat(fit(X, 1e200 * y).summary())


def test_it_needs_a_fit():
    with pytest.raises(NotFittedError):
        quick().summary()
