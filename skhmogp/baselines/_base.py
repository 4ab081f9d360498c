"""What all baselines share: reading the table, and keeping a failed fit from showing."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._estimators import restoring_on_failure
from .._numerics.resources import one_blas_thread
from .._numerics.types import Array
from .._parameters import check_choice
from .._table import Codebook, Table, read_query, read_training_table
from .._table.rows import Rows
from .._table.scaling import Scaling
from .._table.scoring import standard_r2, standard_units

KERNELS = ("rbf", "matern12", "matern32", "matern52")
# Rows are predicted this many at a time, so that memory does not grow with their number.
_BATCH = 2048


class Predictor(Protocol):
    def moments(self, rows: Rows) -> tuple[Array, Array]:
        """The mean and the standard deviation of a new measurement."""


@dataclass(frozen=True)
class Rescaled:
    """A predictor of scaled values, answering in the user's units."""

    scaled: Predictor
    scaling: Scaling

    def moments(self, rows: Rows) -> tuple[Array, Array]:
        mean, std = np.empty(len(rows)), np.empty(len(rows))
        for start in range(0, len(rows), _BATCH):
            batch = slice(start, start + _BATCH)
            mean[batch], std[batch] = self.scaled.moments(rows.take(batch))
        centre, scale = self.scaling.of(rows.output)
        return centre + scale * mean, scale * std


class Baseline(RegressorMixin, BaseEstimator, ABC):
    """A regressor on a table of outputs, replicas and inputs. Subclasses supply `_train`."""

    # With metadata routing on, a pipeline passes on only what its last step requests.
    __metadata_request__predict = {"return_std": True}

    def __init__(
        self,
        *,
        output_col: int | str | None = 0,
        replica_col: int | str | list[int | str] | None = 1,
        kernel: str = "matern32",
    ) -> None:
        self.output_col = output_col
        self.replica_col = replica_col
        self.kernel = kernel

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Output labels, replica labels and inputs.
        y : array of shape (n_rows,)
            The values. Rows where it is missing are left out.

        Raises
        ------
        ValueError, MemoryError
            Before any work, if the fit would take too long or would not fit in memory.
        """
        self._check_parameters()
        with restoring_on_failure(self), one_blas_thread():
            table = read_training_table(self, X, y)
            self._predictor, self._codebook = self._train(table), table.codebook
            self._units = standard_units(table)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict any (output, replica, x). What belongs to an unseen label keeps its prior.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
        return_std : bool, default=False
            Whether to return the standard deviation of a new measurement, noise included.

        Returns
        -------
        mean : ndarray of shape (n_rows,)
        std : ndarray of shape (n_rows,), with `return_std`
        """
        check_is_fitted(self)
        rows = read_query(self, self._codebook, X)
        with one_blas_thread():
            mean, std = self._predictor.moments(rows)
        return (mean, std) if return_std else mean

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R² of the predicted mean, with each output in its training mean and deviation."""
        return standard_r2(self, X, y, sample_weight)

    def _scoring_units(self) -> tuple[Codebook, Scaling]:
        check_is_fitted(self)
        return self._codebook, self._units

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_predictor")

    def _check_parameters(self) -> None:
        check_choice("kernel", self.kernel, KERNELS)

    @abstractmethod
    def _train(self, table: Table) -> Predictor:
        """Return a predictor in the user's units."""
