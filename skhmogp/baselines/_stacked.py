"""The multi-output baselines, which stack an output's replicas as if they were one curve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._fitting import fit_table
from .._model import placement
from .._numerics.types import Array
from .._parameters import check_integer
from .._prediction.fitted import Fitted
from .._regressor import HMOGPLVRegressor
from .._table import Table
from .._table.rows import Rows
from .._table.scaling import output_scaling
from ._base import Baseline, Predictor, Rescaled
from ._coregional import coregional_cost, fit_coregional
from ._limits import require_size
from ._search import MIN_ROWS_TO_LEARN


class LMCRegressor(Baseline):
    """The linear model of coregionalisation, with replicas stacked.

    An output is a weighted sum of latent Gaussian processes, each with its own lengthscales,
    plus a process and a noise of its own. The weights are point estimates. Inducing inputs
    keep the time linear in the rows.

    Parameters
    ----------
    output_col : int, str or None, default=0
        Position or name of the column of output labels; None for a single output.
    replica_col : int, str, list of those, or None, default=1
        The columns of replica labels, which the model ignores; None if there are none.
        Every other column is an input.
    kernel : {"rbf", "matern12", "matern32", "matern52"}, default="matern32"
        The kind of kernel on the inputs.
    latent_dim : int, default=2
        The number of latent processes. No more than there are outputs are used.
    n_inducing : int or "auto", default="auto"
        Inducing inputs for each process, fixed at quantiles of the inputs.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if X had string column names.

    Examples
    --------
    >>> from skhmogp.baselines import LMCRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> X, y = make_hierarchical(3, 3, 20, trend_variance=1, replica_variance=0.05, random_state=0)
    >>> model = LMCRegressor().fit(X[::2], y[::2])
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
        latent_dim: int = 2,
        n_inducing: int | str = "auto",
    ) -> None:
        super().__init__(output_col=output_col, replica_col=replica_col, kernel=kernel)
        self.latent_dim = latent_dim
        self.n_inducing = n_inducing

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_integer("latent_dim", self.latent_dim, 1)
        check_integer("n_inducing", self.n_inducing, 1, "auto")

    def _train(self, table: Table) -> Predictor:
        rows, n_outputs = _stacked(table.rows), table.codebook.n_outputs
        count = placement.auto_count(rows) if self.n_inducing == "auto" else int(self.n_inducing)
        grid, rank = placement.place(rows.x, count), min(int(self.latent_dim), n_outputs)
        require_size(
            *coregional_cost(rows, rank, len(grid)),
            f"A coregionalised GP on {len(rows):,} rows in {n_outputs:,} output(s)",
            f"Lower n_inducing (now {len(grid)}) or latent_dim (now {rank}).",
        )
        scaling = output_scaling(table)
        return Rescaled(fit_coregional(scaling.apply(table), self.kernel, rank, grid), scaling)


class LVMOGPRegressor(Baseline):
    """The latent-variable multi-output Gaussian process, with replicas stacked.

    Outputs correlate through an RBF kernel on uncertain latent positions (Dai, Álvarez and
    Lawrence, 2017). This is `skhmogp.HMOGPLVRegressor` without replicas or output effects.

    Parameters
    ----------
    output_col : int, str or None, default=0
        Position or name of the column of output labels; None for a single output.
    replica_col : int, str, list of those, or None, default=1
        The columns of replica labels, which the model ignores; None if there are none.
        Every other column is an input.
    kernel : {"rbf", "matern12", "matern32", "matern52"}, default="matern32"
        The kind of kernel on the inputs.
    latent_dim : int, default=2
        The length of an output's latent position.
    n_inducing, n_inducing_latent : int or "auto", default="auto"
        The numbers of inducing inputs and of inducing latent positions. Both are learned.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if X had string column names.

    Examples
    --------
    >>> from skhmogp.baselines import LVMOGPRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> X, y = make_hierarchical(3, 3, 20, trend_variance=1, replica_variance=0.05, random_state=0)
    >>> model = LVMOGPRegressor().fit(X[::2], y[::2])
    >>> mean, std = model.predict(X[1::2], return_std=True)
    >>> bool(model.score(X[1::2], y[1::2]) > 0.4)
    True
    """

    def __init__(
        self,
        *,
        output_col: int | str | None = 0,
        replica_col: int | str | list[int | str] | None = 1,
        kernel: str = "matern32",
        latent_dim: int = 2,
        n_inducing: int | str = "auto",
        n_inducing_latent: int | str = "auto",
    ) -> None:
        super().__init__(output_col=output_col, replica_col=replica_col, kernel=kernel)
        self.latent_dim = latent_dim
        self.n_inducing = n_inducing
        self.n_inducing_latent = n_inducing_latent

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_integer("latent_dim", self.latent_dim, 1)
        check_integer("n_inducing", self.n_inducing, 1, "auto")
        check_integer("n_inducing_latent", self.n_inducing_latent, 1, "auto")

    def _train(self, table: Table) -> Predictor:
        learnable = np.bincount(table.rows.output).max() >= MIN_ROWS_TO_LEARN
        core = HMOGPLVRegressor(
            kernel=self.kernel,
            latent_kernel="rbf",
            latent_dim=self.latent_dim,
            n_inducing=self.n_inducing,
            n_inducing_latent=self.n_inducing_latent,
            output_effects=False,
            optimizer="auto" if learnable else None,
            random_state=0,
        )
        stacked = replace(table, rows=_stacked(table.rows))
        return _StackedCore(fit_table(stacked, core.get_params(deep=False), None))


@dataclass(frozen=True)
class _StackedCore:
    fitted: Fitted

    def moments(self, rows: Rows) -> tuple[Array, Array]:
        return self.fitted.marginals(_stacked(rows), with_std=True, include_noise=True)


def _stacked(rows: Rows) -> Rows:
    return replace(rows, replica=rows.replica[:, :0])
