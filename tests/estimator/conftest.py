import warnings

import pytest
from sklearn.exceptions import ConvergenceWarning

from .support import fit, table


@pytest.fixture(autouse=True)
def strict_arithmetic():
    """Short fits are meant here, and NumPy's warnings of overflow or NaN are not."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


@pytest.fixture(scope="session")
def model():
    """A quick fit of the default table. Tests must leave it as it is."""
    return fit(*table())
