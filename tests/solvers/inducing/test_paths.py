"""Wherever a size picks the path, both sides give the same."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skhmogp._solvers.inducing.inference import chunks, statistics
from skhmogp._solvers.inducing.prediction import cells
from skhmogp._solvers.inducing.prediction.moments import CellPredictor
from skhmogp._solvers.inducing.training import plan
from skhmogp._solvers.settings import Settings
from skhmogp._table.rows import Data, Rows

from .problems import query_rows, random_data, random_problem


def results(problem, **objective_options):
    value, gradient = replace(problem.objective, **objective_options)(problem.params)
    if "latent_covariance" in gradient:  # only its symmetric part has a meaning
        gradient["latent_covariance"] += gradient["latent_covariance"].swapaxes(1, 2)
    moments = CellPredictor(problem.posterior).moments(query_rows(problem.data), True)
    return np.concatenate([[value], *(gradient[name].ravel() for name in gradient), *moments])


def assert_same(first, second):
    assert_allclose(first, second, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("inference", ["collapsed", "kronecker"])
@pytest.mark.parametrize("kind", ["linear", "rbf"])
def test_common_and_different_inputs(monkeypatch, inference, kind):
    settings = {"output_effects": False, "n_inducing": 3, "latent_kernel": kind}
    problem = random_problem(random_data(keep=1), inference=inference, **settings)
    assert problem.objective.chunks[0].path == "common"
    common = results(problem)
    monkeypatch.setattr(chunks, "choose_path", lambda model, data: "cells")
    assert_same(common, results(problem))


@pytest.mark.parametrize("kind", ["linear", "rbf"])
def test_gathered_and_cell_by_cell(monkeypatch, kind):
    data = random_data(known=True)
    data = data.take(np.r_[: len(data.y), 0, 0, 7])  # with repeated rows
    problem = random_problem(data, latent_kernel=kind, noise="curve")
    assert problem.objective.chunks[0].path == "gathered"
    gathered = results(problem)
    monkeypatch.setattr(chunks, "choose_path", lambda model, data: "cells")
    assert_same(gathered, results(problem))


@pytest.mark.parametrize(("levels", "split"), [(1, 0), (1, 1), (2, 1)])
def test_dense_cells_and_woodbury(monkeypatch, levels, split):
    problem = random_problem(random_data(levels=levels, on_grid=False), split, n_inducing=3)
    monkeypatch.setattr(statistics, "prefers_dense", lambda rows, weights: True)
    dense = results(problem)
    monkeypatch.setattr(statistics, "prefers_dense", lambda rows, weights: False)
    assert_same(dense, results(problem))


@pytest.mark.parametrize(("levels", "split"), [(0, 0), (1, 0), (1, 1), (2, 1), (2, 2)])
@pytest.mark.parametrize("settings", [{}, {"inference": "kronecker"}, {"noise": "shared"}])
def test_cells_that_share_their_points_and_each_alone(monkeypatch, levels, split, settings):
    data = random_data(levels=levels, keep=1)
    data = data.take(np.flatnonzero((data.rows.replica.sum(axis=1) != 1) | (data.rows.x[:, 0] < 1)))
    problem = random_problem(data, split, n_inducing=2, **settings)
    assert all(bucket.patterns for bucket in problem.objective.chunks[0].buckets)
    shared = results(problem)
    monkeypatch.setattr(chunks.Bucket, "patterns", None)
    assert_same(shared, results(problem))


@pytest.mark.parametrize(("known", "noise"), [(True, "output"), (False, "curve")])
def test_cells_with_uneven_noise_share_nothing(known, noise):
    problem = random_problem(random_data(keep=1, known=known), n_inducing=2, noise=noise)
    assert not any(bucket.patterns for bucket in problem.objective.chunks[0].buckets)


@pytest.mark.parametrize(
    ("data", "split", "settings"),
    [
        ({}, 0, {}),
        ({"on_grid": False}, 0, {}),
        ({"on_grid": False}, 1, {}),
        ({"private": True}, 1, {}),
        ({"keep": 1}, 0, {"output_effects": False}),
        ({}, 1, {"inference": "kronecker"}),
    ],
)
def test_one_chunk_and_many(monkeypatch, data, split, settings):
    problem = random_problem(random_data(**data), split, **settings)
    whole = results(problem)
    monkeypatch.setattr(chunks, "CHUNK_ELEMENTS", 1)
    monkeypatch.setattr(cells, "PIECE_ELEMENTS", 1)
    assert len(problem.objective.chunks) == 3
    assert_same(whole, results(problem))
    assert_same(whole, results(problem, keep_tapes=False))


def test_one_block_and_an_arrow_without_own_effects():
    problem = random_problem(random_data(), output_effects=False)
    assert_same(results(problem), results(problem.with_split(1)))


def test_an_arrow_loosens_the_bound_by_less_as_q_narrows():
    """With own effects, an arrow leaves out one coupling, in proportion to q(H)'s spread."""
    problem, gaps = random_problem(random_data()), []
    for factor in (1e-2, 1e-3, 1e-4):
        spread = {"latent_covariance": factor * problem.params["latent_covariance"]}
        narrow = replace(problem, params=problem.params | spread)
        gaps.append(narrow.posterior.bound - narrow.with_split(1).posterior.bound)
    assert 0 < gaps[0] < 0.05
    assert_allclose(np.divide(gaps[:-1], gaps[1:]), 10, rtol=0.1)


@pytest.mark.parametrize("split", [0, 1])
def test_mini_batches_average_to_the_full_bound_and_gradient(split):
    problem = random_problem(random_data(on_grid=False), split, inference="kronecker")
    chunker = chunks.Chunker(problem.model, problem.data)
    value, gradient = problem.objective(problem.params)
    batches = [
        replace(problem.objective, chunks=chunker.chunks(np.array(pair)), weight=1.5)(
            problem.params
        )
        for pair in [(0, 1), (0, 2), (1, 2)]
    ]
    assert np.mean([batch[0] for batch in batches]) == pytest.approx(value)
    for name, expected in gradient.items():
        assert_same(np.mean([batch[1][name] for batch in batches], axis=0), expected)


def crossed(n_outputs, n_replicas, lengths):
    output, replica = (
        np.repeat(each.ravel(), lengths) for each in np.mgrid[:n_outputs, :n_replicas]
    )
    x = np.concatenate([np.arange(n) / n for n in np.broadcast_to(lengths, n_outputs * n_replicas)])
    return Data(Rows(output, replica[:, None], x[:, None]), np.sin(9 * x), np.zeros(len(x)))


def test_one_long_curve_does_not_pad_the_short_ones():
    data = crossed(2, 50, np.r_[3000, np.full(99, 4)])
    model = plan.with_split(plan.plan(data, Settings()), data.rows, 1)
    padded = sum(b.y.size for chunk in chunks.Chunker(model, data).chunks() for b in chunk.buckets)
    assert padded < 1.5 * len(data.y)


@pytest.mark.parametrize(
    ("sizes", "split", "inference"),
    [((500, 8, 10), 0, "collapsed"), ((5, 300, 6), 1, "collapsed"), ((600, 60, 8), 1, "kronecker")],
)
def test_the_plan_follows_the_shape_of_the_data(sizes, split, inference):
    model = plan.plan(crossed(*sizes), Settings())
    assert (model.layout.split, model.inference) == (split, inference)
