"""Steps of variances, on sums of squares whose true variances are known."""

import numpy as np
import pytest

from skhmogp._solvers.em.model.variances import TERM_PRIOR, Pooled, spike_step

from .known import rms


def pooled_along(noise, squares, dof):
    outputs, pooled = np.arange(len(noise)), Pooled.start(np.ones(1), len(noise))
    for _ in range(200):
        signal = squares[:, None] / pooled.of(outputs)
        pooled = pooled.updated_along(noise, signal, np.full_like(signal, dof), TERM_PRIOR, True)
    return pooled


def drawn(slope, dof):
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 1.5, 300)
    noise -= noise.mean()
    truth = np.exp(slope * noise + rng.normal(0, 0.2, 300) - 2)
    return noise, truth * rng.chisquare(dof, 300), truth


@pytest.mark.parametrize("slope", [-0.5, 0.0, 0.8])
def test_variances_that_follow_the_noise_are_shrunk_along_it(slope):
    noise, squares, truth = drawn(slope, dof=3)
    pooled = pooled_along(noise, squares, dof=3)
    assert pooled.slope(noise)[0] == pytest.approx(slope, abs=0.1)
    assert rms(np.log(pooled.of(np.arange(300))[:, 0] / truth)) < 0.3


def test_the_line_is_never_steeper_than_in_proportion_but_many_rows_overrule_it():
    noise, squares, truth = drawn(1.5, dof=500)
    pooled = pooled_along(noise, squares, dof=500)
    assert pooled.slope(noise)[0] == 1
    assert rms(np.log(pooled.of(np.arange(300))[:, 0] / truth)) < 0.1


def test_sample_effects_that_sit_on_as_many_outputs_as_they_have_dimensions_shrink():
    signal, dof, information = np.full((3, 2), [[200.0], [100.0], [50.0]])
    on_all, on_two = np.ones((10, 2)), np.zeros((10, 2))
    on_all[::2, 1], on_two[:2] = -1, [[1, 1], [1, -1]]
    assert (spike_step(signal, dof, information, on_all, alone=np.ones(2)) > 1).all()
    assert (spike_step(signal, dof, information, on_two, alone=np.ones(2)) < 1).all()
