from functools import cache

import pytest

from skhmogp import HMOGPLVRegressor

from .support import BY_NAME, COLUMNS, make_table


@cache
def _fitted(name):
    table = make_table(name)
    return name, table, HMOGPLVRegressor(likelihood=name).fit(table[COLUMNS], table.y)


@pytest.fixture
def fitted():
    """From a likelihood's name to that name, its table and a model. Leave them unchanged."""
    return _fitted


@pytest.fixture(params=BY_NAME)
def each(request):
    return _fitted(request.param)
