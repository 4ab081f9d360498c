"""A regressor that reads its data through the table layer passes scikit-learn's checks."""

import pytest
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from .support import OutputMeans

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@parametrize_with_checks([OutputMeans()])
def test_common_checks(estimator, check):
    check(estimator)


def test_column_names():
    check_dataframe_column_names_consistency("OutputMeans", OutputMeans())
