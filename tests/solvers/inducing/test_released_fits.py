"""The inducing solver still gives what the first release gave."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from .released_fits import FITS, results

RELEASED = json.loads(Path(__file__).with_name("released_fits.json").read_text())


@pytest.mark.parametrize("name", FITS)
def test_results_are_the_released_ones(name):
    for part, values in results(name).items():
        assert_allclose(values, RELEASED[name][part], rtol=1e-6, atol=1e-6, err_msg=part)
