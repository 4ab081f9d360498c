"""P-values are honest without an effect, and small with one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

from skhmogp.analysis import effect, group_test, trend_test
from skhmogp.analysis._engine import pool, solution, study

from .support import assert_honest, bump, grid, noise, once, read

DESIGNS = {
    "two of each": lambda n, rng: grid(n, (2, 2)),
    "unequal": lambda n, rng: grid(n, (2, 7)),
    "three groups": lambda n, rng: grid(n, (3, 3, 2)),
    "crossed": lambda n, rng: grid(n, (4, 4), 4, crossed=True),
    "irregular": lambda n, rng: grid(n, (4, 4), 4).assign(x=rng.random(n * 32)),
    "missing": lambda n, rng: grid(n, (4, 4))[rng.random(n * 48) < 0.6],
}


@pytest.fixture(params=["pooled", "alone"])
def either_way(request, monkeypatch):
    """The least share of small p-values. Alone, a group of two has to vouch for its own spread."""
    if request.param == "alone":
        monkeypatch.setattr(study, "cohorts", lambda output, x: np.unique(output)[:, None])
    return 0.0 if request.param == "alone" else 0.02


def p_values(X, y, **parameters):
    return group_test(read(X, y, **parameters)).p_value


@pytest.mark.parametrize("name", DESIGNS)
def test_strong_replica_effects_are_no_evidence(name, either_way):
    rng = np.random.default_rng(0)
    X = DESIGNS[name](150 if name == "irregular" else 300, rng)
    model = read(X, noise(X, rng, replica=4))
    assert_honest(group_test(model).p_value, either_way)
    assert_honest(trend_test(model).p_value, either_way)


@pytest.mark.parametrize("name", DESIGNS)
def test_an_effect_is_found(name, either_way):
    rng = np.random.default_rng(1)
    X = DESIGNS[name](60, rng)
    y, planted = noise(X, rng, replica=0.5), 10 * bump(X) * (X.output < 10)
    for test, where in (group_test, X.group == 1), (trend_test, 1):
        p_value = test(read(X, y + planted * where)).p_value
        assert np.median(p_value[:10]) < (0.01 if name == "two of each" else 0.005)
        assert np.median(p_value[10:]) > 0.2


@pytest.mark.parametrize("repeated", [False, True])
def test_a_small_group_that_scatters_more_is_no_evidence(repeated, either_way):
    rng, X = np.random.default_rng(2), grid(600, (3, 12), 4)
    y = noise(X, rng, replica=repeated) * (2 - X.group)
    model = read(X if repeated else once(X), y)
    assert_honest(group_test(model).p_value)
    assert_honest(effect(model, column="group").p_value)


def observe(kind, X, link, rng):
    """The table, the values and the options of `read`."""
    second = (X.group == 1).to_numpy()
    if kind in ("poisson", "negative_binomial"):
        X = X.assign(exposure=np.where(second, 3.0, 1.0))
        return X, rng.poisson(X.exposure * np.exp(0.7 + 0.3 * link)), {"likelihood": kind}
    if kind == "binomial":
        X = X.assign(exposure=np.where(second, 30, 10))
        return X, rng.binomial(X.exposure, expit(0.5 * link - 1)), {"likelihood": kind}
    if kind == "censored":
        return X.assign(censored=-1 * (link < -0.7)), link.clip(-0.7), {}
    if kind == "known variance":
        known = np.where(rng.random(len(X)) < 0.1 + 0.3 * second, 100.0, 0.1)
        return X, link + rng.normal(0, np.sqrt(known)), {"known": known}
    y = {
        "bernoulli": rng.random(len(X)) < expit(link - 1),
        "ordinal": np.digitize(link, [-1, 0, 1.5]),
        "lognormal": np.exp(link),
        "student_t": np.where(rng.random(len(X)) < 0.02, -999, link),
    }[kind]
    return X, y, {"likelihood": kind}


KINDS = "poisson negative_binomial binomial bernoulli ordinal lognormal student_t censored"


@pytest.mark.parametrize("test", [group_test, trend_test])
@pytest.mark.parametrize("kind", [*KINDS.split(), "known variance"])
def test_every_kind_of_value(kind, test):
    rng, X = np.random.default_rng(2), grid(440, (5, 5))
    planted = bump(X) * (X.output < 40) * (1 if test is trend_test else X.group)
    X, y, options = observe(kind, X, noise(X, rng, replica=0.5) + 5 * planted.to_numpy(), rng)
    p_value = test(read(X, y, **options)).p_value
    assert_honest(p_value[40:])
    assert np.median(p_value[:40]) < 0.01


def shared_noise(X, rng, rank, lasting):
    patterns = rng.normal(size=(rank, X.replica.max() + 1, 1 if lasting else 6))
    loadings = rng.normal(size=(X.output.max() + 1, rank))
    return np.broadcast_to(np.tensordot(loadings, patterns, 1), (len(loadings), 6, 6)).ravel()


@pytest.mark.parametrize("lasting", [False, True])
def test_shared_noise_is_taken_out_and_the_effect_left_in(lasting):
    rng, X = np.random.default_rng(3), grid(600)
    planted = bump(X) * (X.output < 120) * X.group
    y = noise(X, rng, replica=0) + 3.5 * planted + 3 * shared_noise(X, rng, 2, lasting)
    p_value = p_values(X, y)
    assert_honest(p_value[120:])
    assert np.median(p_value[:120]) < 1e-3
    few = X.output < 40
    assert np.median(p_values(X[few], y[few])) > 0.01


@pytest.mark.filterwarnings("ignore:The outputs share")
@pytest.mark.parametrize("aligned", [False, True])
def test_an_effect_on_every_output_is_not_taken_for_noise(aligned):
    rng, X = np.random.default_rng(4), grid(200)
    loading = rng.uniform(0.7, 1.3, 200)[X.output]
    size = loading if aligned else rng.choice([-1, 1], 200)[X.output]
    y = noise(X, rng, replica=0) + loading * np.tile(rng.normal(size=36), 200)
    assert np.median(p_values(X, y + 6 * size * X.group)) < 0.002


@pytest.mark.parametrize("rank", [3, 30])
def test_effects_on_most_outputs_are_not_lost_to_the_factors(rank, monkeypatch):
    rng, X = np.random.default_rng(0), grid(400)
    shared = 3 / rank**0.5 * shared_noise(X, rng, rank, False) * (X.output % 3 == 0)
    y = rng.normal(size=len(X)) + shared + 0.7 * rng.normal(size=400)[X.output] * X.group
    found = np.sum(p_values(once(X), y) < 0.05)
    monkeypatch.setattr(pool, "find_factors", lambda *_: None)
    assert found >= np.sum(p_values(once(X), y) < 0.05) > 60


@pytest.mark.filterwarnings("error")
def test_shared_replica_effects_bring_a_warning_for_trends():
    rng, X = np.random.default_rng(5), grid(100)
    y = noise(X, rng, replica=0)
    trend_test(read(X, y))
    with pytest.warns(UserWarning, match="stand or fall together"):
        trend_test(read(X, y + 3 * shared_noise(X, rng, 1, lasting=True) * (1 + X.x)))


def test_other_groups_and_covariates_are_allowed_for(either_way):
    rng, X = np.random.default_rng(6), grid(400, (6, 6))
    X["sex"] = np.array([0, 0, 0, 0, 0, 1, 0, 1, 1, 1, 1, 1])[X.replica]
    X["age"] = (rng.normal(size=12) + np.repeat([0, 1], 6))[X.replica]
    y = noise(X, rng) + 15 * X.sex * bump(X) + 5 * X.age * X.x
    model = read(X, y, group_col=["sex", "group"], covariate_col="age")
    assert_honest(group_test(model, "group").p_value, either_way)
    assert np.median(group_test(model, "sex").p_value) < (0.005 if either_way else 0.05)
    assert np.median(group_test(model, "age").p_value) < 0.01


@pytest.mark.parametrize("within_cages", [False, True])
def test_nested_replicas(within_cages, either_way):
    rng, X = np.random.default_rng(7), grid(600, (6, 6), points=4)
    X["cage"] = X.replica % 3 if within_cages else X.replica // 2
    y = noise(X, rng) + noise(X.assign(replica=X.cage), rng, replica=4)
    # Alone, with eight mice to spare and four visits, the long-run rate is 6.7%.
    rate = 0.067 if within_cages and not either_way else 0.05
    assert_honest(p_values(X, y, replica_col=["cage", "replica"]), rate=rate)


def test_two_inputs():
    rng, X = np.random.default_rng(8), grid(300, points=16)
    X["x"], X["depth"] = np.divmod(np.round(15 * X.x), 4)
    model = read(X, noise(X, rng, 0.5) + (X.output < 20) * X.group * 2 * (X.depth - 1.5))
    for along in None, "depth":
        p_value = group_test(model, along=along).p_value
        assert_honest(p_value[20:])
        assert np.median(p_value[:20]) < 1e-4
    assert_honest(group_test(model, along="x").p_value)


SHAPES = {
    "level": lambda x: 1.3 + 0 * x,
    "slope": lambda x: 4.5 * (x - 0.5),
    "pulse": lambda x: 2.5 * np.exp(-0.5 * ((x - 0.4) / 0.01) ** 2),
    "rhythm": lambda x: 0.6 * np.sin(2 * np.pi * 11.3 * x),
}


def test_no_direction_is_blind():
    rng, X = np.random.default_rng(9), grid(40, (15, 15), 41)
    planted = np.choose(X.output // 10, [shape(X.x) for shape in SHAPES.values()])
    p_value = p_values(X, noise(X, rng) + planted * X.group)
    assert np.all(np.median(p_value.reshape(4, 10), axis=1) < 0.05)
    assert np.all(np.median(p_value.reshape(4, 10), axis=1)[1:] < 0.001)


@pytest.mark.parametrize(
    ("points", "cycles", "repeated"), [(48, 8, True), (500, 100, True), (60, 15, False)]
)
def test_a_rhythm_of_many_cycles_is_found(points, cycles, repeated):
    rng, X = np.random.default_rng(10), grid(6, (3, 3) if repeated else (1,), points)
    wave = np.sin(2 * np.pi * cycles * X.x + 2 * X.group * (X.output == 0))
    y = noise(X, rng, replica=repeated) + (X.output < 2) * (2 if repeated else 3) * wave
    model = read(X, y) if repeated else read(once(X).drop(columns="group"), y)
    assert list(trend_test(model).q_value < 0.01) == [True] * 2 + [False] * 4
    if repeated:
        assert list(group_test(model).q_value < 0.01) == [True] + [False] * 5


def test_outputs_that_cannot_be_tested():
    rng, X = np.random.default_rng(9), grid(5)
    y = np.select([X.output == 0, X.output == 1], [0, X.x], noise(X, rng) + 30 * X.x)
    kept = ~((X.output == 2) & (X.group == 1)) & ~((X.output == 3) & (X.replica % 3 > 0))
    model = read(X[kept], y[kept])
    result = group_test(model)
    assert result.p_value[:4].tolist() == [1] * 4
    assert result.statistic[:4].tolist() == [0] * 4
    assert result.statistic[4] > 0
    assert trend_test(model).p_value[2] < 0.01
    assert np.isinf(effect(model, column="group").std_error[[0, 2, 3]]).all()


@pytest.mark.parametrize(("count", "sizes"), [(1, (8, 8)), (200, (3, 3)), (200, (10, 10))])
def test_yes_or_no_that_never_changes_within_a_subject(count, sizes):
    rng, X = np.random.default_rng(11), grid(count, sizes)
    y = X.group if count == 1 else (rng.random((count, sum(sizes))) < 0.5)[X.output, X.replica]
    model = read(X, y, likelihood="bernoulli")
    assert trend_test(model).p_value.min() == 1
    q_value = group_test(model).q_value
    assert (q_value.min() < 0.05) == (count == 1), q_value.min()
    assert q_value.min() > 1e-6  # Fisher's exact test of 8 + 8 subjects gives 1.6e-4


@pytest.mark.parametrize("count", [4, 60])
def test_units_row_order_and_group_names_do_not_matter(count):
    rng, X = np.random.default_rng(10), grid(count, (2, 3, 3))
    y, order = noise(X, rng) + X.group.to_numpy(), rng.permutation(len(X))
    other = X.assign(x=7 * X.x - 3, group=(X.group + 1) % 3).iloc[order]
    changed = (y * rng.lognormal(0, 5, count)[X.output] + 100)[order]
    np.testing.assert_allclose(p_values(other, changed), p_values(X, y), rtol=0.02)


def test_later_outputs_use_the_factors_of_the_first(monkeypatch):
    monkeypatch.setattr(pool, "_REFERENCE_OUTPUTS", 200)
    monkeypatch.setattr(solution, "_KEPT_BYTES", 0)
    rng, X = np.random.default_rng(11), grid(600)
    link = noise(X, rng, replica=0) + shared_noise(X, rng, 2, lasting=False)
    link += 5 * (X.output < 60) * X.group * bump(X)
    p_value = p_values(X, rng.poisson(200 * np.exp(0.2 * link)), likelihood="negative_binomial")
    assert_honest(p_value[60:])
    assert np.quantile(p_value[:60], 0.9) < 1e-3


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_any_small_table_gets_an_answer_or_a_reason(seed):
    check_any_table(seed)


def check_any_table(seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([1, 3, 70])
    size = count * rng.choice([4, 9, 30])
    X = grid(1, (size,), 1).drop(columns="x")
    X["output"] = np.r_[np.arange(count), rng.integers(count, size=size - count)]
    X["replica"] = rng.integers(rng.choice([1, 2, 5, 40]), size=size)
    above = rng.random() < 0.5 and np.ptp(X.replica % 2)
    X["group"] = X.replica % 2 if above else np.arange(size) % rng.choice([2, 3])
    for name in range(rng.choice([1, 1, 2, 8])):
        X[f"x{name}"] = np.r_[0, 1, rng.integers(rng.choice([2, 4, 1000]), size=size - 2)]
    options = {"covariate_col": "age"} if rng.random() < 0.3 else {}
    X = X.assign(**{name: rng.normal(size=size) for name in options.values()})
    names = ["gaussian", "student_t", "lognormal", "negative_binomial", "bernoulli"]
    names = rng.choice(names, count) if rng.random() < 0.5 else np.full(count, rng.choice(names))
    y = rng.poisson(rng.choice([0.2, 3, 1e6]), size) + (names == "lognormal")[X.output]
    y = np.where((names == "bernoulli")[X.output], y % 2, y)
    continuous = np.isin(names, ["gaussian", "student_t", "lognormal"])[X.output]
    if continuous.any() and rng.random() < 0.3:
        X["censored"] = rng.choice([-1, 0, 0, 0, 1], size) * continuous
    model = read(X, y, likelihood=dict(enumerate(names.tolist())), **options)
    for ask in group_test, trend_test, effect, lambda model: effect(model, between=(1, 0)):
        try:
            result = ask(model)
        except ValueError as error:
            assert "replica" in str(error) or "can't be told" in str(error)
            continue
        assert np.all((result.p_value > 0) & (result.p_value <= 1))
        found = result.get("statistic", result.get("estimate"))
        assert np.all(np.isfinite(found) | (np.isnan(found) & (result.p_value == 1)))


def test_few_pooled_outputs_give_no_wild_p_values():
    """With as many functions as points, a replica's shape can pass for all of its noise."""
    rng, X = np.random.default_rng(12), grid(60, (2, 2), points=8)
    kernel = 1 + np.exp(-0.5 * (np.subtract.outer(*2 * [np.linspace(0, 1, 8)]) / 0.3) ** 2)
    draws = rng.multivariate_normal(np.zeros(8), kernel + np.eye(8), (10, 240)).reshape(10, -1)
    p_value = np.array([trend_test(read(X, y)).p_value for y in draws])
    assert_honest(p_value)
    assert p_value.min() > 1e-5


def test_a_weeks_pulse_in_a_year():
    rng, X = np.random.default_rng(13), grid(4, (3, 3), 365)
    y = noise(X, rng) + 3 * X.group * (np.abs(X.x - 0.3) < 0.01) * (X.output < 3)
    assert list(p_values(X, y) < 0.01) == [True] * 3 + [False]


def test_with_one_replica_in_each_group_the_groups_vouch_for_a_trend():
    rng, X = np.random.default_rng(14), grid(300, (1, 1, 1, 1), 8)
    p_value = trend_test(read(X, noise(X, rng) + 8 * bump(X) * (X.output < 30))).p_value
    assert np.median(p_value[:30]) < 1e-3
    assert_honest(p_value[30:])


def test_many_shifts_in_level_are_not_lost_to_the_factors_under_a_period():
    rng, X = np.random.default_rng(15), grid(400)
    shared = shared_noise(X, rng, 3, False) + 0.25 * shared_noise(X, rng, 30, False)
    y = rng.normal(size=len(X)) + shared + 2 * rng.normal(size=400)[X.output] * X.group
    plain, cyclic = (group_test(read(once(X), y, period=each)).q_value for each in (None, 1.2))
    assert np.sum(cyclic < 0.05) > 0.8 * np.sum(plain < 0.05) > 30


def test_each_replicas_own_response_to_a_crossed_group_is_no_evidence():
    rng, X = np.random.default_rng(16), grid(400, (3, 3), 8, crossed=True)
    own = noise(X.assign(replica=X.replica + 3 * X.group), rng, replica=4)
    assert_honest(p_values(X, noise(X, rng, replica=4) + own))


def test_one_wild_count_is_no_effect():
    rng, X = np.random.default_rng(12), once(grid(200))
    y = rng.negative_binomial(20, 0.5, len(X))
    y[(X.output < 20) & (X.replica == 0)] = 20_000
    y[X.output.between(20, 39) & (X.group == 1) & (X.x == 0)] *= 30
    model = read(X, y, likelihood="negative_binomial")
    for part in ("any", "shape"):
        q_value = group_test(model, part=part).q_value
        assert q_value[:20].min() > 0.05 > q_value[20:40].max()


def test_an_effect_along_a_minor_shared_noise_is_not_swallowed():
    rng, X = np.random.default_rng(13), once(grid(400))
    pathway, loadings = X.output < 80, rng.normal(size=(400, 4))
    scores = rng.normal(size=(36, 5))[X.replica]
    y = noise(X, rng, replica=0) + 5 * ~pathway * np.vecdot(loadings[X.output], scores[:, 1:])
    y += pathway * (1.5 * scores[:, 0] + 3 * X.group)
    found = group_test(read(X, y)).q_value < 0.05
    assert found[:80].mean() > 0.8
    assert found[80:].mean() < 0.05


@pytest.mark.parametrize("seed", [0, 1])
def test_a_broad_effect_along_many_shared_noises_keeps_most_finds_of_a_t_test(seed):
    rng, X = np.random.default_rng(seed), once(grid(400))
    loadings, group = rng.normal(size=(400, 14)), X.group.to_numpy()
    scores = rng.normal(size=(36, 14))[X.replica] + group[:, None] / 2
    y = rng.normal(size=len(X)) + np.vecdot(loadings[X.output], scores) / 2
    y += rng.normal(size=400)[X.output] * group / 2
    peer = stats.ttest_ind(*(y[group == each].reshape(400, -1) for each in (0, 1)), axis=1)
    expected = np.sum(stats.false_discovery_control(peer.pvalue) < 0.05)
    assert np.sum(group_test(read(X, y), part="level").q_value < 0.05) >= expected / 2 > 3


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_effects_that_all_go_one_way_move_no_other_output_the_other_way(seed):
    rng, X = np.random.default_rng(seed), once(grid(600))
    raised = (np.arange(600) < 300) * rng.gamma(4, 0.35, 600)
    loading = rng.normal(1, 0.2, 600)[X.output] * rng.normal(size=36)[X.replica]
    y = rng.normal(loading + raised[X.output] * X.group)
    found = effect(read(X, y), column="group")
    assert abs(found.estimate[300:].mean()) < 0.12
    assert np.mean(found.q_value[:300] < 0.05) > 0.6
    assert np.mean(found.q_value[300:] < 0.05) < 0.06


def test_outputs_that_never_vary_change_no_q_value():
    rng, X = np.random.default_rng(3), once(grid(20))
    y = (rng.normal(size=len(X)) + X.group * (X.output < 5)) * (X.output < 10)
    for ask in group_test, effect:
        found = ask(read(X, y), column="group")
        expected = stats.false_discovery_control(found.p_value[:10])
        assert found.q_value[:10] == pytest.approx(expected)
        assert (found.q_value[10:] == 1).all()


@pytest.mark.parametrize("dispersion", [0.5, 2])
def test_a_few_widely_scattered_counts_are_no_evidence(dispersion):
    rng, X = np.random.default_rng(14), once(grid(600, points=4))
    y = rng.poisson(50 * rng.gamma(1 / dispersion, dispersion, len(X)))
    model = read(X, y, likelihood="negative_binomial")
    assert_honest(group_test(model).p_value)
    assert_honest(effect(model, column="group").p_value)
