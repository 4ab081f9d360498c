"""P-values are honest without an effect, and small with one."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from skhmogp._table.rows import Rows
from skhmogp.analysis import _significance
from skhmogp.analysis._factors import Factors

from .support import assert_honest, bump, grid_rows, noise, p_values, run, scattered

DESIGNS = {
    "two of each": lambda n, rng: grid_rows(n, (2, 2)),
    "unequal": lambda n, rng: grid_rows(n, (2, 7)),
    "three groups": lambda n, rng: grid_rows(n, (3, 3, 2)),
    "crossed": lambda n, rng: grid_rows(n, (4, 4), 4, crossed=True),
    "irregular": lambda n, rng: scattered(grid_rows(n, (4, 4), 4), rng),
    "missing": lambda n, rng: grid_rows(n, (4, 4)).take(rng.random(n * 48) < 0.6),
}


@pytest.fixture(params=["pooled", "alone"])
def either_way(request, monkeypatch):
    if request.param == "alone":
        monkeypatch.setattr(_significance, "POOLED_OUTPUTS", 10**6)


@pytest.mark.parametrize("column", [0, None])
@pytest.mark.parametrize("name", DESIGNS)
def test_strong_replica_effects_are_no_evidence(name, column, either_way):
    rng = np.random.default_rng(0)
    rows = DESIGNS[name](500, rng)
    assert_honest(p_values(rows, noise(rows, rng, replica=4), column))


@pytest.mark.parametrize("column", [0, None])
@pytest.mark.parametrize("name", DESIGNS)
def test_an_effect_is_found(name, column, either_way):
    rng = np.random.default_rng(1)
    rows = DESIGNS[name](60, rng)
    effect = bump(rows) * (rows.output < 10) * (1 if column is None else rows.group[:, 0] == 1)
    p_value = p_values(rows, noise(rows, rng, replica=0.5) + 10 * effect, column)
    assert np.median(p_value[:10]) < 0.005
    assert np.median(p_value[10:]) > 0.2


def observe(kind, rows, link, rng):
    """The rows, the values and the options of `run`."""
    second = rows.group[:, 0] == 1
    if kind in ("poisson", "negative_binomial", "censored counts"):
        rows = replace(rows, exposure=np.where(second, 3.0, 1.0))
        y = rng.poisson(rows.exposure * np.exp(0.7 + 0.3 * link))
        if kind == "censored counts":
            return replace(rows, censored=1 * (y >= 12)), y.clip(max=12), {"likelihood": "poisson"}
        return rows, y, {"likelihood": kind}
    if kind == "censored":
        return replace(rows, censored=-1 * (link < -0.7)), link.clip(-0.7), {}
    if kind == "known variance":
        known = np.where(rng.random(len(rows)) < 0.1 + 0.3 * second, 100.0, 0.1)
        return rows, link + rng.normal(0, np.sqrt(known)), {"known": known}
    y = {
        "bernoulli": rng.random(len(rows)) < expit(link - 1),
        "lognormal": np.exp(link),
        "student_t": np.where(rng.random(len(rows)) < 0.02, -999, link),
    }[kind]
    return rows, y, {"likelihood": kind}


@pytest.mark.parametrize("column", [0, None])
@pytest.mark.parametrize(
    "kind",
    [
        "poisson",
        "negative_binomial",
        "censored counts",
        "bernoulli",
        "lognormal",
        "student_t",
        "censored",
        "known variance",
    ],
)
def test_every_kind_of_value(kind, column):
    rng, rows = np.random.default_rng(2), grid_rows(440, (5, 5))
    effect = bump(rows) * (rows.output < 40) * (1 if column is None else rows.group[:, 0])
    rows, y, options = observe(kind, rows, noise(rows, rng, replica=0.5) + 5 * effect, rng)
    p_value = p_values(rows, y, column, **options)
    assert_honest(p_value[40:])
    assert np.median(p_value[:40]) < 0.01


def shared_noise(rows, rng, rank, lasting):
    patterns = rng.normal(size=(rank, rows.replica.max() + 1, 1 if lasting else 6))
    loadings = rng.normal(size=(rows.output.max() + 1, rank))
    return np.broadcast_to(np.tensordot(loadings, patterns, 1), (len(loadings), 6, 6)).ravel()


@pytest.mark.parametrize("lasting", [False, True])
def test_shared_noise_is_taken_out_and_the_effect_left_in(lasting):
    rng, rows = np.random.default_rng(3), grid_rows(600)
    effect = bump(rows) * (rows.output < 120) * rows.group[:, 0]
    y = noise(rows, rng, replica=0) + 3.5 * effect + 3 * shared_noise(rows, rng, 2, lasting)
    p_value = p_values(rows, y)
    assert_honest(p_value[120:])
    assert np.median(p_value[:120]) < 1e-3
    few = rows.output < 40
    assert np.median(p_values(rows.take(few), y[few])) > 0.01


@pytest.mark.parametrize("aligned", [False, True])
def test_an_effect_on_every_output_is_not_taken_for_noise(aligned):
    rng, rows = np.random.default_rng(4), grid_rows(200)
    loading = rng.uniform(0.7, 1.3, 200)[rows.output]
    size = loading if aligned else rng.choice([-1, 1], 200)[rows.output]
    y = noise(rows, rng, replica=0) + loading * np.tile(rng.normal(size=36), 200)
    assert np.median(p_values(rows, y + 6 * size * rows.group[:, 0])) < 0.002


def test_weak_effects_on_most_outputs_are_not_lost_to_the_factors(monkeypatch):
    rng, rows = np.random.default_rng(0), grid_rows(400)
    shared = 1.7 * shared_noise(rows, rng, 3, False) * (rows.output % 3 == 0)
    rows = replace(rows, replica=np.tile(np.arange(36), 400)[:, None])
    effect = 0.7 * rng.normal(size=400)[rows.output] * rows.group[:, 0]
    y = rng.normal(size=len(rows)) + shared + effect
    found = np.sum(p_values(rows, y) < 0.05)
    monkeypatch.setattr(_significance, "find_factors", lambda design, *_: Factors.none(design))
    assert found >= np.sum(p_values(rows, y) < 0.05) > 60


def test_shared_replica_effects_bring_a_warning_for_trends():
    rng, rows = np.random.default_rng(5), grid_rows(100)
    y = noise(rows, rng, replica=0)
    assert not run(rows, y, None).warnings
    y += 3 * shared_noise(rows, rng, 1, lasting=True) * (1 + rows.x[:, 0])
    assert "stand or fall together" in run(rows, y, None).warnings[0]


def test_other_groups_and_covariates_are_allowed_for(either_way):
    rng, rows = np.random.default_rng(6), grid_rows(400, (6, 6))
    sex = np.array([0, 0, 0, 0, 0, 1, 0, 1, 1, 1, 1, 1])[rows.replica]
    age = (rng.normal(size=12) + np.repeat([0, 1], 6))[rows.replica]
    rows = replace(rows, group=np.column_stack([sex, rows.group]), covariate=age - age.mean())
    y = noise(rows, rng) + 15 * sex[:, 0] * bump(rows) + 5 * age[:, 0] * rows.x[:, 0]
    assert_honest(p_values(rows, y, 1))
    assert np.median(p_values(rows, y, 0)) < 0.005


@pytest.mark.parametrize("within_cages", [False, True])
def test_nested_replicas(within_cages, either_way):
    rng, rows = np.random.default_rng(7), grid_rows(400, (6, 6), points=4)
    cage = rows.replica % 3 if within_cages else rows.replica // 2
    y = noise(rows, rng) + noise(replace(rows, replica=cage), rng, replica=4)
    assert_honest(p_values(replace(rows, replica=np.column_stack([cage, rows.replica])), y))


def test_two_inputs():
    rng, rows = np.random.default_rng(8), grid_rows(300, points=16)
    rows = replace(rows, x=np.column_stack(np.divmod(np.round(15 * rows.x[:, 0]), 4)))
    y = noise(rows, rng, 0.5) + (rows.output < 20) * rows.group[:, 0] * 2 * (rows.x[:, 1] - 1.5)
    p_value = p_values(rows, y)
    assert_honest(p_value[20:])
    assert np.median(p_value[:20]) < 1e-4


def test_outputs_that_cannot_be_tested():
    rng, rows = np.random.default_rng(9), grid_rows(5)
    y = noise(rows, rng) + 30 * rows.x[:, 0]
    y[rows.output == 0] = 0
    y[rows.output == 1] = rows.x[rows.output == 1, 0]
    one_group = (rows.output == 2) & (rows.group[:, 0] == 1)
    one_of_each = (rows.output == 3) & (rows.replica[:, 0] % 3 > 0)
    kept = ~one_group & ~one_of_each
    result = run(rows.take(kept), y[kept])
    assert result.p_value[:4].tolist() == [1] * 4
    assert result.statistic[:4].tolist() == [0] * 4
    assert result.statistic[4] > 0
    assert p_values(rows.take(kept), y[kept], None)[2] < 0.01


@pytest.mark.parametrize("count", [4, 60])
def test_units_row_order_and_group_names_do_not_matter(count):
    rng, rows = np.random.default_rng(10), grid_rows(count, (2, 3, 3))
    y = noise(rows, rng) + rows.group[:, 0]
    order = rng.permutation(len(y))
    other = replace(rows, x=7 * rows.x - 3, group=(rows.group + 1) % 3).take(order)
    changed = (y * rng.lognormal(0, 5, count)[rows.output] + 100)[order]
    np.testing.assert_allclose(p_values(other, changed), p_values(rows, y), rtol=0.02)


def test_batches_after_the_first_use_what_it_taught(monkeypatch):
    monkeypatch.setattr(_significance, "_BATCH", 200)
    rng, rows = np.random.default_rng(11), grid_rows(600)
    link = noise(rows, rng, replica=0) + shared_noise(rows, rng, 2, lasting=False)
    link += 5 * (rows.output < 60) * rows.group[:, 0] * bump(rows)
    p_value = p_values(rows, rng.poisson(200 * np.exp(0.2 * link)), 0, "negative_binomial")
    assert_honest(p_value[60:])
    assert np.quantile(p_value[:60], 0.9) < 1e-3


@pytest.mark.filterwarnings("error")
@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_any_small_table_gets_p_values(seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([1, 3, 70])
    size = count * rng.choice([4, 9, 30])
    output = np.r_[np.arange(count), rng.integers(count, size=size - count)]
    replica = rng.integers(rng.choice([1, 2, 5, 40]), size=(size, 1))
    group = (
        replica % 2 if rng.random() < 0.5 and np.ptp(replica % 2) else np.arange(size)[:, None] % 2
    )
    x = rng.integers(rng.choice([2, 4, 1000]), size=(size, rng.integers(1, 3))).astype(float)
    x[:2, 0] = 0, 1
    names = ["gaussian", "student_t", "lognormal", "poisson", "bernoulli"]
    names = rng.choice(names, count) if rng.random() < 0.5 else np.full(count, rng.choice(names))
    y = rng.poisson(rng.choice([0.2, 3, 1e6]), size) + (names == "lognormal")[output]
    binary = (names == "bernoulli")[output]
    censored = rng.choice([-1, 0, 0, 0, 1], size) * (rng.random() < 0.3) * ~binary
    covariate = rng.normal(size=(size, rng.integers(2)))
    rows = Rows(output, replica, x, group, covariate, censored=censored)
    result = run(rows, np.where(binary, y % 2, y), rng.choice([0, None]), names)
    assert np.all((result.p_value > 0) & (result.p_value <= 1))
    assert np.all(np.isfinite(result.statistic) & (result.statistic >= 0))


def test_few_pooled_outputs_give_no_wild_p_values():
    """With as many functions as points, a replica's shape can pass for all of its noise."""
    rng, rows = np.random.default_rng(12), grid_rows(60, (2, 2), points=8)
    kernel = 1 + np.exp(-0.5 * (np.subtract.outer(*2 * [np.linspace(0, 1, 8)]) / 0.3) ** 2)
    draws = rng.multivariate_normal(np.zeros(8), kernel + np.eye(8), (15, 240)).reshape(15, -1)
    p_value = np.array([p_values(rows, y, None) for y in draws])
    assert_honest(p_value)
    assert p_value.min() > 1e-5
