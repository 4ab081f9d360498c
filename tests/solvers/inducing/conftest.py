import pytest

from ..forcing import only_solver


@pytest.fixture(scope="module", autouse=True)
def inducing_solver():
    with only_solver("inducing"):
        yield
