"""The mean of a count whose curve is very uncertain."""

import numpy as np
import pytest
from scipy.stats import norm

from skhmogp._prediction.ceilings import capped_variance


@pytest.mark.parametrize(("mean", "variance"), [(0.0, 0.2), (4.0, 13.0), (9.0, 3.0)])
def test_it_is_the_mean_of_the_rate_cut_off_at_the_ceiling(mean, variance):
    rates = np.exp(norm.ppf((np.arange(10**5) + 0.5) / 10**5, mean, np.sqrt(variance)))
    (capped,) = capped_variance(np.r_[mean], np.r_[variance], np.r_[7.0])
    expected = rates.clip(max=3 * np.exp(max(mean, 7.0))).mean()
    assert np.exp(mean + capped / 2) == pytest.approx(expected, rel=1e-3)
