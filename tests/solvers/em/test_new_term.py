"""A term that the package lacks is one small class."""

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skhmogp._model.terms.groupings import Grouping
from skhmogp._model.terms.shapes import Declaration, Shape
from skhmogp._model.terms.term import Term
from skhmogp._solvers.em import EMSolver
from skhmogp._solvers.settings import Settings
from skhmogp._table.rows import Data, Rows

FREQUENCY = 9.0


class Rhythm(Shape):
    """A sinusoid of any phase, whose frequency is learned."""

    def declare(self):
        return Declaration(*np.log([[8.5], [4.0], [16.0]]), deviation=np.ones(1))

    def __call__(self, theta, left, right):
        return anp.cos(anp.exp(theta[0]) * (left - right)[..., 0])


def rhythms(x, generator):
    output, replica, point = np.indices((5, 2, len(x))).reshape(3, -1)
    truth = np.sqrt(2) * np.sin(FREQUENCY * x[point] + output)
    rows = Rows(output, replica[:, None], x[point, None])
    return Data(rows, generator.normal(truth, 0.1), np.zeros(len(truth)))


def test_a_new_term_is_learned_and_the_posterior_follows():
    generator = np.random.default_rng(0)
    past, future = (rhythms(x, generator) for x in np.split(np.linspace(-1.5, 2.3, 30), [24]))
    term = Term(Grouping(), Rhythm(), shared=0.2, own=0.01)
    plain, extended = (
        EMSolver().fit(past, Settings(), None, extra_terms=terms).posterior
        for terms in ([], [term])
    )
    assert np.exp(extended.model.thetas[-1][0]) == pytest.approx(FREQUENCY, rel=0.02)
    assert extended.bound > plain.bound + 10
    before, after = (
        np.std(each.moments(future.rows, False)[0] - future.y) for each in (plain, extended)
    )
    assert after < 0.2 < 0.6 < before
    variance = extended.moments(future.rows, True)[1]
    assert_allclose(np.diag(extended.covariance(future.rows)), variance, rtol=1e-3)
    with pytest.raises(TypeError, match="Rhythm cannot be stored"):
        extended.to_state()
