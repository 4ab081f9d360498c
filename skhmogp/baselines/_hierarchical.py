"""The baselines that know of replicas: hierarchical Gaussian processes."""

from __future__ import annotations

from .._parameters import check_integer
from .._table import Table
from .._table.rows import Data, Rows
from .._table.scaling import output_scaling
from ._base import Baseline, Predictor, Rescaled
from ._exact import exact_cost, fit_exact
from ._limits import require_size
from ._separate import SeparateModels, split_by_output
from ._sparse import fit_sparse, inducing_points, sparse_cost


class HGPRegressor(Baseline):
    """An exact hierarchical Gaussian process for each output.

    A curve is its output's trend plus a deviation of its replica (Hensman, Lawrence and
    Rattray, 2013). Each output has its own kernels and noise, and learns nothing from the
    others. Time is cubic in an output's rows; more than 5,000 are refused.

    Parameters
    ----------
    output_col : int, str or None, default=0
        Position or name of the column of output labels; None for a single output.
    replica_col : int, str, list of those, or None, default=1
        The column of replica labels; a list for nested levels, outermost first; None for no
        replicas. Every other column is an input.
    kernel : {"rbf", "matern12", "matern32", "matern52"}, default="matern32"
        The kind of kernel. Each level learns its own variance and lengthscales.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if X had string column names.

    Examples
    --------
    >>> from skhmogp.baselines import HGPRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> X, y = make_hierarchical(3, 3, 20, trend_variance=1, replica_variance=0.05, random_state=0)
    >>> model = HGPRegressor().fit(X[::2], y[::2])
    >>> mean, std = model.predict(X[1::2], return_std=True)
    >>> bool(model.score(X[1::2], y[1::2]) > 0.5)
    True
    """

    def _train(self, table: Table) -> Predictor:
        scaling = output_scaling(table)
        parts = split_by_output(scaling.apply(table))
        _require_separate(
            parts,
            [exact_cost(part.rows) for part in parts],
            "An exact hierarchical GP",
            "Use SparseHGPRegressor or HMOGPLVRegressor, or fewer rows.",
        )
        models = tuple(fit_exact(part, self.kernel, across_outputs=False) for part in parts)
        return Rescaled(SeparateModels(models), scaling)


class SparseHGPRegressor(Baseline):
    """A hierarchical Gaussian process for each output, through inducing inputs.

    This is `HGPRegressor` with Titsias's bound in place of the marginal likelihood, the
    paper's HGPInd. Time is linear in an output's rows and cubic in its inducing inputs.

    Parameters
    ----------
    output_col : int, str or None, default=0
        Position or name of the column of output labels; None for a single output.
    replica_col : int, str, list of those, or None, default=1
        The column of replica labels; a list for nested levels, outermost first; None for no
        replicas. Every other column is an input.
    kernel : {"rbf", "matern12", "matern32", "matern52"}, default="matern32"
        The kind of kernel. Each level learns its own variance and lengthscales.
    n_inducing : int or "auto", default="auto"
        Inducing inputs for each replica, fixed at quantiles of its inputs. Where no replica
        has more distinct inputs than this, the model is exact.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if X had string column names.

    Examples
    --------
    >>> from skhmogp.baselines import SparseHGPRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> X, y = make_hierarchical(3, 3, 20, trend_variance=1, replica_variance=0.05, random_state=0)
    >>> model = SparseHGPRegressor(n_inducing=8).fit(X[::2], y[::2])
    >>> mean, std = model.predict(X[1::2], return_std=True)
    >>> bool(model.score(X[1::2], y[1::2]) > 0.5)
    True
    """

    def __init__(
        self,
        *,
        output_col: int | str | None = 0,
        replica_col: int | str | list[int | str] | None = 1,
        kernel: str = "matern32",
        n_inducing: int | str = "auto",
    ) -> None:
        super().__init__(output_col=output_col, replica_col=replica_col, kernel=kernel)
        self.n_inducing = n_inducing

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_integer("n_inducing", self.n_inducing, 1, "auto")

    def _train(self, table: Table) -> Predictor:
        scaling = output_scaling(table)
        parts = split_by_output(scaling.apply(table))
        count = None if self.n_inducing == "auto" else int(self.n_inducing)
        plans = [(part, inducing_points(part.rows, count)) for part in parts]
        _require_separate(
            parts,
            [self._cost(part.rows, points) for part, points in plans],
            "A sparse hierarchical GP",
            f"Lower n_inducing (now {self.n_inducing!r}), which counts for each replica, or use "
            "HMOGPLVRegressor.",
        )
        models = tuple(self._fit_output(part, points) for part, points in plans)
        return Rescaled(SeparateModels(models), scaling)

    @staticmethod
    def _cost(rows: Rows, points: Rows) -> tuple[float, float]:
        return exact_cost(rows) if len(points) == len(rows) else sparse_cost(rows, points)

    def _fit_output(self, part: Data, points: Rows) -> Predictor:
        # With an inducing point on every row the bound is the likelihood, which costs less.
        if len(points) == len(part.rows):
            return fit_exact(part, self.kernel, across_outputs=False)
        return fit_sparse(part, self.kernel, points)


class DHGPRegressor(Baseline):
    """One exact hierarchical Gaussian process, with outputs as a further level.

    A curve is a trend common to all outputs, plus a deviation of its output, plus one of its
    own (Hensman, Lawrence and Rattray, 2013). Each output has its own noise. Time is cubic in
    all rows; more than 5,000 are refused.

    Parameters
    ----------
    output_col : int, str or None, default=0
        Position or name of the column of output labels; None for a single output.
    replica_col : int, str, list of those, or None, default=1
        The column of replica labels; a list for nested levels, outermost first; None for no
        replicas. Every other column is an input.
    kernel : {"rbf", "matern12", "matern32", "matern52"}, default="matern32"
        The kind of kernel. Each level learns its own variance and lengthscales.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if X had string column names.

    Examples
    --------
    >>> from skhmogp.baselines import DHGPRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> X, y = make_hierarchical(3, 3, 20, trend_variance=1, replica_variance=0.05, random_state=0)
    >>> model = DHGPRegressor().fit(X[::2], y[::2])
    >>> mean, std = model.predict(X[1::2], return_std=True)
    >>> bool(model.score(X[1::2], y[1::2]) > 0.5)
    True
    """

    def _train(self, table: Table) -> Predictor:
        require_size(
            *exact_cost(table.rows),
            f"An exact GP on {len(table.rows):,} rows",
            "Use HMOGPLVRegressor, or fewer rows.",
        )
        scaling = output_scaling(table)
        return Rescaled(fit_exact(scaling.apply(table), self.kernel, across_outputs=True), scaling)


def _require_separate(
    parts: list[Data], costs: list[tuple[float, float]], model: str, remedy: str
) -> None:
    """Outputs are fitted one at a time, but each keeps about a tenth of its peak memory."""
    operations, elements = zip(*costs, strict=True)
    longest = max(len(part.y) for part in parts)
    job = f"{model} on {len(parts):,} output(s) of up to {longest:,} rows"
    require_size(sum(operations), max(elements) + sum(elements) / 10, job, remedy)
