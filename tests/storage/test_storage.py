"""Models come back from `save`, pickle and joblib as they were."""

import copy
import datetime as dt
import errno
import json
import os
import pickle
import pickletools
from decimal import Decimal
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import kernels as sk
from sklearn.pipeline import make_pipeline

import skhmogp

from ..estimator.support import assert_sound, fit, moments, quick, table
from .stored.make import FORMS, STORED_FORMS, SWEEPS_FORMS, fitted, query

X, y = table()
STORED = Path(__file__).parent / "stored"
VERSIONS = range(1, len(list(STORED.glob("version_*"))) + 1)


def through(way, model, folder):
    path = folder / "model"
    if way == "save":
        skhmogp.save(model, path)
        return skhmogp.load(str(path))
    if way == "pickle":
        return pickle.loads(pickle.dumps(model))
    joblib.dump(model, path)
    return joblib.load(path, mmap_mode="r" if way == "memory map" else None)


def assert_same_model(restored, model, rows):
    assert vars(restored).keys() == vars(model).keys()
    for name in vars(model).keys() - {"_fitted"}:
        np.testing.assert_equal(getattr(restored, name), getattr(model, name))
    for call in (
        lambda each: each.predict(rows, return_std=True),
        lambda each: each.predict(rows, return_cov=True),
        lambda each: each.predict_trend(rows, return_std=True),
        lambda each: each.sample_y(rows, 2),
        lambda each: each.predict_interval(rows),
        lambda each: each.log_density(rows, np.ones(len(rows))),
        lambda each: each.output_correlation(),
        lambda each: dict(each.variance_components()),
    ):
        np.testing.assert_equal(call(restored), call(model))


@pytest.fixture(scope="module", params=FORMS + SWEEPS_FORMS)
def case(request):
    return request.param, *fitted(request.param)


def test_each_form_reaches_its_own_part_of_the_state(case):
    form, model, *_ = case
    state = model.__getstate__()["_stored"]["posterior"]
    assert {
        "collapsed": lambda: "latent_root" not in state["covariance"],
        "kronecker": lambda: "latent_root" in state["covariance"],
        "many_replicas": lambda: state["model"]["split"] == 1,
        "nested": lambda: len(state["model"]["own"]) == 3,
        "dense": lambda: state["detail"]["variance"].any(),
        "growth": lambda: state["model"]["basis"]["axis"]["bend"].any(),
        "designed": lambda: len(set(state["model"]["noise"]["columns"])) == 6,
        "interpolated": lambda: "sample" in state["model"]["shared"],
        "full_rank": lambda: state["model"]["wishart"],
    }[form]()


@pytest.mark.parametrize("way", ["save", "pickle", "joblib", "memory map"])
def test_bit_for_bit(case, way, tmp_path):
    _, model, X, _ = case
    assert_same_model(through(way, model, tmp_path), model, query(X))


@pytest.mark.parametrize("way", ["save", "memory map"])
def test_condition_and_warm_start_afterwards(case, way, tmp_path):
    _, model, X, y = case
    restored, new = through(way, model, tmp_path), X[:4].assign(gene="new", replicate=7)
    first, second = (each.condition(new, y[:4]) for each in (model, restored))
    assert_same_model(second, first, new)
    for again in "pickle", "save":
        assert_same_model(through(again, first, tmp_path), first, new)
    for each in (original := copy.deepcopy(model)), restored:
        each.set_params(warm_start=True, max_iter=2).fit(X, y)
    assert_same_model(restored, original, query(X))


@pytest.mark.parametrize(
    "labels",
    [
        ["é", "基因", "\ud800"],
        [1, 2**53 + 1, 2**70],
        [0.5, 1e-300, -2.25],
        [True, False, "neither"],
        [dt.date(2024, 1, day) for day in (1, 2, 3)],
        list(pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")),
        [Decimal("1.50"), b"\xff", ("a", 1)],
        list(pd.period_range("2024-01", periods=3, freq="M")),
    ],
    ids=["text", "integers", "floats", "booleans", "dates", "zoned times", "mixed", "periods"],
)
def test_labels_keep_their_types(labels, tmp_path):
    rows = X.assign(gene=pd.Series([label for label in labels for _ in range(16)], dtype=object))
    model = fit(rows, y, optimizer=None, likelihood={labels[1]: "student_t"})
    restored = through("save", model, tmp_path)
    assert_same_model(restored, model, rows)
    assert_same_model(restored.fit(rows, y), model, rows)
    assert list(map(type, restored.outputs_)) == list(map(type, model.outputs_))
    assert set(restored.outputs_.tolist()) == set(labels)


@pytest.mark.parametrize("origin", [pd.Timestamp("2024-01-01", tz="Asia/Tokyo"), pd.Timedelta(0)])
def test_dates_and_durations_as_inputs(origin, tmp_path):
    rows = X.assign(hour=origin + pd.to_timedelta(X.hour, "h"))
    model = fit(rows, y, optimizer=None)
    assert_same_model(through("save", model, tmp_path), model, rows)


@pytest.mark.parametrize(
    "params",
    [
        {"kernel": sk.RBF(np.array([2.0, 3.0]), (1e-2, np.inf)) + sk.DotProduct(0.0, "fixed")},
        {"replica_kernel": sk.Matern([2.0, 1.0], nu=np.inf) * sk.RationalQuadratic()},
        {"kernel": "periodic", "latent_kernel": "linear+rbf", "normalize_y": False},
        {"replica_col": (1,), "n_inducing": np.int64(4), "noise": "shared"},
    ],
    ids=["array", "infinity", "periodic", "tuple"],
)
def test_parameters_come_back(params, tmp_path):
    rows = X.assign(dose=X.index % 3).to_numpy()
    model = fit(rows, y, 0.01, max_iter=2, **params)
    assert_same_model(through("save", model, tmp_path), model, rows)


def test_a_random_state_comes_back(tmp_path):
    model = fit(X, y, optimizer=None, random_state=np.random.RandomState(5))
    assert through("save", model, tmp_path).random_state.rand() == model.random_state.rand()


def test_a_pickle_names_no_private_class(case):
    texts = {value for _, value, _ in pickletools.genops(pickle.dumps(case[1]))}
    modules = {text for text in texts if isinstance(text, str) and text.startswith("skhmogp")}
    assert modules == {"skhmogp"}


class Subclass(skhmogp.HMOGPLVRegressor):
    def __init__(self, max_iter):
        super().__init__(max_iter=max_iter)


def test_unfitted_models_and_subclasses_pickle():
    assert pickle.loads(pickle.dumps(quick())).get_params() == quick().get_params()
    model = Subclass(2).fit(X, y)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.parametrize("suffix", ["skhmogp", "pickle"])
@pytest.mark.parametrize(
    ("version", "form"),
    [(v, form) for v in VERSIONS for form in (STORED_FORMS if v > 1 else FORMS)],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_every_format_version_still_opens(version, form, suffix):
    path = STORED / f"version_{version}" / f"{form}.{suffix}"
    model = skhmogp.load(path) if suffix == "skhmogp" else pickle.loads(path.read_bytes())
    expected = json.loads(path.with_suffix(".json").read_text())
    rows = pd.DataFrame(expected["X"])
    assert_allclose(moments(model, rows), [expected["mean"], expected["std"]], atol=1e-7)
    if form == "designed":
        # Its outputs share only 1 as a possible value, and its whole numbers have no noise.
        later = moments(model.condition(rows, np.ones(len(rows))), rows)
        assert np.isfinite(later).all() and (later[1] > 0).all()
    else:
        assert_sound(model.condition(rows, expected["mean"]), rows)


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_earlier_file(model, tmp_path, monkeypatch, step, fault):
    path = tmp_path / "model"
    path.write_bytes(b"earlier")

    def fail(*arguments):
        assert path.read_bytes() == b"earlier"  # what a kill at this moment would leave
        raise fault

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(fault)):
        skhmogp.save(model, path)
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_over_a_file_keeps_its_mode_and_links(model, tmp_path):
    path, link = tmp_path / "model", tmp_path / "latest"
    path.touch(0o600)
    link.symlink_to(path)
    skhmogp.save(model, link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert skhmogp.load(path).elbo_ == model.elbo_


def test_what_cannot_be_saved(model, tmp_path):
    with pytest.raises(NotFittedError):
        skhmogp.save(quick(), tmp_path / "model")
    with pytest.raises(TypeError, match="Pipeline.*last step"):
        skhmogp.save(make_pipeline(model), tmp_path / "model")
    with pytest.raises(ValueError, match="WhiteKernel.*cannot be stored"):
        skhmogp.save(copy.copy(model).set_params(kernel=sk.WhiteKernel()), tmp_path / "model")
    with pytest.raises(FileNotFoundError, match="create its folder"):
        skhmogp.save(model, tmp_path / "absent" / "model")
    with pytest.raises(FileExistsError, match="is a folder"):
        skhmogp.save(model, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"])
def test_any_random_state_goes_on_where_it_was(name, tmp_path):
    generator = np.random.RandomState(getattr(np.random, name)(0))
    generator.standard_normal(3)
    skhmogp.save(fit(*table(), random_state=generator), tmp_path / "model")
    restored = skhmogp.load(tmp_path / "model").random_state
    assert restored.standard_normal(9).tolist() == generator.standard_normal(9).tolist()
