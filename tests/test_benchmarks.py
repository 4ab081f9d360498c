"""The benchmarks' peers, splits and scores are right, and their commands run."""

import argparse
import importlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[1] / "benchmarks")
    return importlib.import_module


@pytest.fixture
def table(script):
    return script("sources").synthetic(6, 4, 12, common_inputs=True)


@pytest.fixture
def load(script, tmp_path):
    def from_folder(name, *options, **tables):
        for key, case in tables.items():
            case.astype({"test0": int}).to_csv(tmp_path / f"{key}.csv.gz", index=False)
        parser = argparse.ArgumentParser()
        script("cases").add_arguments(parser)
        return script("cases").load(name, parser.parse_args(["--cases", str(tmp_path), *options]))

    return from_folder


def test_the_imputer_finds_the_conditional_normal(script, monkeypatch):
    rng, covariance = np.random.default_rng(0), np.array([[1, 0.8], [0.8, 1]])
    values = rng.multivariate_normal([0, 3], covariance, 4000)
    values[:1000, 1] = np.nan
    monkeypatch.setattr(script("peers"), "BLOCK_ENTRIES", 3000)
    mean, variance = script("peers").fill_from_normal(values)
    assert_allclose(mean[:1000, 1], 3 + 0.8 * values[:1000, 0], atol=0.1)
    assert_allclose(variance[:1000, 1], 1 - 0.8**2, rtol=0.1)


def test_the_line_joins_points_and_follows_the_last_four(script):
    train = pd.DataFrame({"output": 0, "curve": 0, "x": [4, 0, 1, 2, 3], "y": [8, 10, 2, 4, 6]})
    test = pd.DataFrame({"output": 0, "curve": [0, 0, 1], "x": [0.5, 7, 2]})
    assert_allclose(script("peers").line(train, test)[0], [6, 14, 4])


def test_the_mixed_model_predicts_as_statsmodels_fits(script):
    from statsmodels.regression.mixed_linear_model import MixedLM

    rng, (replica, x) = np.random.default_rng(0), np.indices((20, 6)).reshape(2, -1)
    y = rng.normal(1, 1, 20)[replica] + rng.normal(2, 0.5, 20)[replica] * x
    train = pd.DataFrame({"output": 0, "replica": replica, "x": x, "y": rng.normal(y, 0.3)})
    design = np.column_stack([x**0, x])
    fit = MixedLM(train.y.to_numpy(), design, replica, design).fit()
    assert_allclose(script("peers").mixed(train, train)[0], fit.fittedvalues, atol=1e-3)
    _, std = script("peers").mixed(train, train[:1].assign(replica=99))
    assert_allclose(std**2, fit.cov_re[0, 0] + fit.scale + fit.bse_fe[0] ** 2, rtol=0.01)


@pytest.mark.parametrize("method", ["imputer", "line"])
def test_no_output_weighs_more_for_its_units(script, table, method):
    hidden = script("hiding").points(table, np.random.default_rng(0))
    case = script("cases").with_units(table.assign(test0=hidden))
    plain, moved = (
        script("methods").score(method, each)
        for each in (case, script("accuracy").in_other_units(case))
    )
    for figure in {"nmse", "nlpd"} & set(plain):
        assert moved[figure] == pytest.approx(plain[figure], rel=1e-3)


def test_a_peer_learns_nothing_from_the_hidden_values(script, table, monkeypatch):
    seen = []

    def spy(train, test):
        seen.append(pd.concat([train, test]))
        return np.zeros(len(test)), None

    monkeypatch.setitem(script("peers").PEERS, "spy", spy)
    hidden = table.replica == 0
    for y in table.y, table.y.mask(hidden, 1e3 * table.y):
        script("methods").score("spy", script("cases").with_units(table.assign(y=y, test0=hidden)))
    pd.testing.assert_frame_equal(*seen)


@pytest.mark.parametrize(
    ("kind", "pattern"),
    [
        ("replica", "0{12}|1{12}"),
        ("forecast", "0*1{4}0*"),
        ("points", "(0*1){6}0*"),
        ("inner_points", "(0*1){5}0*"),
    ],
)
def test_fresh_splits_keep_the_pattern(script, table, load, kind, pattern):
    given = getattr(script("hiding"), kind)(table, np.random.default_rng(1))
    case = load("made_up", "--fresh-splits", made_up=table.assign(test0=given))
    for hidden in given, case.test0:
        marks = hidden.astype(int).astype(str).groupby([table.output, table.replica]).sum()
        assert marks.str.fullmatch(pattern).all()
    assert_array_equal(case.groupby("output").test0.sum(), given.groupby(table.output).sum())
    assert (case.test0 != given).any()


def test_fresh_splits_censor_only_training_values(script, table, load):
    hidden = script("hiding").points(table, np.random.default_rng(1))
    limit = table.groupby("output").y.transform("median")
    below = ~hidden & (table.y < limit)
    given = table.assign(
        y=table.y.mask(below, limit), clean=table.y, censored=-below.astype(int), test0=hidden
    )
    case = load("low_censored", "--fresh-splits", low_censored=given)
    assert_array_equal(case.censored, -(~case.test0 & (table.y < limit)).astype(int))
    assert_allclose(case.y, table.y.mask(case.censored == -1, limit))


def test_other_genes_come_from_the_genome_and_get_their_own_outliers(script, table, load):
    genome = table.assign(test0=script("hiding").points(table, np.random.default_rng(1)))
    given = genome[genome.output < 2].assign(clean=table.y)
    given.loc[given.index[~given.test0][:3], "y"] += 50
    tables = {"genesall_points": genome, "genes2_outliers": given}
    case = load("genes2_outliers", "--other-genes", **tables)
    assert case.output.nunique() == 2 and set(case.output) != {0, 1}
    assert_allclose(case.clean, table.y.to_numpy().reshape(6, -1)[case.output.unique()].ravel())
    assert case.test0[case.y != case.clean].tolist() == [0, 0, 0]


def test_the_longitudinal_command_reports_each_task(script, capsys):
    script("longitudinal").main(["orange", "--splits", "1", "--methods", "skhmogp", "mixed"])
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[1] for line in lines] == 2 * ["forecast"] + 2 * ["interpolation"]
    assert all("nlpd" in line and "nan" not in line for line in lines)


def test_fpca_carries_a_replicas_own_shape_on(script):
    rng, (replica, x) = np.random.default_rng(0), np.indices((40, 8)).reshape(2, -1)
    truth = rng.normal(size=40)[replica] * np.cos(x / 2)
    table = pd.DataFrame({"output": 0, "replica": replica, "x": x, "y": rng.normal(truth, 0.05)})
    hidden = script("hiding").newcomer(table, rng)
    assert table[hidden].groupby("replica").x.agg(tuple).tolist() == [(4, 5, 6, 7)] * 10
    mean, std = script("peers").fpca(table[~hidden], table[hidden])
    assert_allclose(mean, truth[hidden], atol=0.15)
    assert 0.6 < np.std((table.y[hidden] - mean) / std) < 1.6


def test_a_case_may_hold_shares_or_a_period(script, table):
    columns, params = script("cases").description(table.assign(trials=9, period=24))
    assert columns[-1] == "trials" and "period" not in columns
    assert params == {"likelihood": "binomial", "exposure_col": "trials", "period": 24}


def test_the_curves_command_compares_with_the_truth(script, capsys):
    script("curves").main(["few outputs", "--tables", "1"])
    figures = dict(re.findall(r"(\w+ \w+) (\d+\.\d+)", capsys.readouterr().out))
    assert float(figures["curve error"]) < 1 and float(figures["curve band"]) > 0.85
    assert 0.6 < float(figures["noise ratio"]) < 1.5


def test_the_population_command_reports_both_cohorts(script, capsys):
    script("population").main(["--subjects", "20", "40"])
    assert re.search(r"kilobytes( +[\d.]+){3}\n(?s:.*)nats lost", capsys.readouterr().out)
