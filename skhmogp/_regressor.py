"""The estimator. It holds parameters and calls the steps; the algebra is elsewhere."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from ._estimators import restoring_on_failure
from ._fitting import condition_on, fit_table
from ._model.likelihoods.assignment import (
    check_exposure,
    check_known_variance,
    check_values,
    takes_categories,
)
from ._numerics.resources import require_memory
from ._numerics.types import Array
from ._parameters import (
    check_flag,
    check_integer,
    check_level,
    check_parameters,
    own_jobs,
    random_generator,
)
from ._prediction.fitted import Fitted
from ._prediction.slope import link_slope
from ._prediction.summary import summary
from ._storage import state
from ._table import Codebook, read_known_variance, read_more, read_query, read_training_table
from ._table.notices import recording
from ._table.rows import Rows
from ._table.scaling import Scaling
from ._table.scoring import read_scored, read_values, standard_r2


class HMOGPLVRegressor(RegressorMixin, BaseEstimator):
    """Hierarchical multi-output Gaussian process with latent variables.

    Each row of X names an output (a gene), a replica (a repeat of the experiment) and an
    input (the hour). Outputs share a trend and replica deviations through learned latent
    positions, and each may also have a trend and deviations of its own.

    Parameters
    ----------
    output_col : int, str or None, default=0
        Position or name of the column of output labels; None for a single output.
    replica_col : int, str, list of those, or None, default=1
        The column of replica labels; a list for nested levels, outermost first; None for no
        replicas. Every column that has no role is an input.
    latent_dim : int or "auto", default="auto"
        The length of an output's latent position. With "auto" the data choose it, up to one
        dimension for each sample where there are many outputs.
    n_inducing : int or "auto", default="auto"
        Inducing inputs for each replica. More resolve finer detail, at a cubic cost. Under "em",
        "auto" adds more while the residuals still hold a signal. If the trends need more than
        they get, their bands allow for that, and a warning says so.
    n_inducing_latent : int or "auto", default="auto"
        Inducing positions of an RBF latent kernel. The linear one needs none.
    kernel, replica_kernel : str or scikit-learn kernel, default="matern32"
        The kernels of the trend and of a replica's deviation from it: "rbf", "matern12",
        "matern32", "matern52", "periodic", or an object made of RBF, Matern,
        RationalQuadratic, ExpSineSquared, DotProduct and ConstantKernel by sums and products.
        An object's values and bounds are in the units of X, with days for dates.
    latent_kernel : {"auto", "linear", "rbf", "linear+rbf"}, default="auto"
        The kernel on latent positions. "auto" lets the bound choose linear or RBF.
    output_effects : bool, default=True
        Whether each output also has its own trend and replica deviations.
    noise : {"auto", "output", "curve", "shared"}, default="auto"
        "auto" is each output's noise variance, times learned factors for the trend's height, the
        group, the replica and the sample. A replica's deviation then follows the height and the
        group too. Dispersions have no such factors, and nor has the paper's solver. The others are
        one variance for each output, for each output in each replica, or for all.
        With `normalize_y`, a shared variance is relative to each output's scale.
    inference : {"auto", "collapsed", "kronecker"}, default="auto"
        For the paper's solver: "collapsed" solves for the inducing variables at each step, and
        "kronecker" learns them with a Kronecker covariance, which needs less memory.
    optimizer : {"auto", "lbfgs", "adam"} or None, default="auto"
        The paper's solver takes "auto" for L-BFGS-B, or for Adam with `batch_size`. The default
        fit uses L-BFGS-B only for its kernels. None keeps the starting values, those of the latent
        positions too. That is quick, and is all that tests and effects need.
    learning_rate : float, default=0.01
        Adam's first rate.
    batch_size : int or None, default=None
        Outputs in each of Adam's mini-batches; None for all. The closed-form updates start on
        so many outputs, and then visit all of them in chunks of at most that size.
    max_iter : int, default=1000
        The most steps, or sweeps of closed-form updates, of one run.
    tol : float, default=2e-4
        A run ends when a step raises its objective by less than this, in nats for each row. Under
        "em" that is the mean gain of the last few sweeps, and a smaller table counts as 500 rows.
    n_restarts : int, default=0
        Further runs from perturbed starting values. The best bound wins. The route for many
        outputs on few samples has only one start.
    warm_start : bool, default=False
        Whether `fit` starts from the previous fit's values.
    normalize_y : bool, default=True
        Whether to centre and scale each output inside the model.
    n_jobs : int or None, default=None
        joblib workers, for chunks of outputs or the paper's restarts. The result is the same.
    random_state : int, RandomState or None, default=None
        Seeds restarts and mini-batches. A fit without them draws no random numbers.
    verbose : int, default=0
        Whether to show a progress bar.
    sample_effects : bool or "auto", default="auto"
        Whether outputs also move together sample by sample, with no smoothness along x.
    drift : bool or "auto", default="auto"
        Whether trends and replicas have slopes, and their spread and noise change along x.
    warp : bool or "auto", default="auto"
        Whether lengthscales follow the density of the sampling, along each input. "auto" turns
        all three switches on, except under the paper's solver or `output_effects=False`; a
        kernel object also leaves `drift` and `warp` off.
    likelihood : str or dict, default="gaussian"
        "gaussian", "student_t", "lognormal", "poisson", "negative_binomial", "bernoulli",
        "binomial" (successes out of the trials in `exposure_col`) or "ordinal" (each output's
        distinct numbers, or the codes of an ordered categorical of words, are its grades); or a
        dict from output labels to those, the other outputs being Gaussian.
    exposure_col : int, str or None, default=None
        A positive column that multiplies a count's mean, such as a size factor. Under
        "binomial" it holds the number of trials.
    censored_col : int, str or None, default=None
        A column with -1 where the true value is at most y, 1 where it is at least y, else 0.
        Only `fit`, `condition` and `log_density` read its values.
    group_col, covariate_col : int, str, list of those, or None, default=None
        Columns of labels, such as a treatment, and numeric columns, such as age. Each adds an
        effect that may change along x.
    solver : {"auto", "em", "lbfgs"}, default="auto"
        "em" is variational EM with closed-form updates. "lbfgs" maximises the paper's bound by
        autograd and L-BFGS-B, or Adam. A named solver raises an error for what it lacks, and "auto"
        prefers "em". The manual has :doc:`the rule <options>`.
    period : float, timedelta, dict or None, default=None
        The length of a known cycle in the units of the input, with days for dates. With several
        inputs, a dict from their names or positions in X to such lengths. Curves then get a part
        that repeats exactly, beside the part that doesn't. If the table spans no more than one
        period, they only repeat, but for a slope where both ends were measured.
    batch_col : int, str, list of those, or None, default=None
        Columns of labels such as plates, runs or sites. Each label shifts each output by a
        constant, and may change within a replica. Trends look past it, and a label that was never
        seen widens a prediction.

    Attributes
    ----------
    outputs_ : ndarray of shape (n_outputs,)
        The outputs' labels, sorted. Arrays over outputs follow this order.
    replicas_ : ndarray of shape (n_replicas,)
        The replicas' labels, sorted; tuples where levels are nested.
    latent_mean_ : ndarray of shape (n_outputs, latent dimensions)
        The posterior mean of each output's latent position.
    latent_variance_ : ndarray of shape (n_outputs, latent dimensions)
        Its posterior variance.
    noise_variance_ : ndarray of shape (n_outputs,), or (n_outputs, n_replicas) for "curve"
        In the units of y, or of log y under "lognormal", squared. It is zero for whole
        numbers. Where the noise changes, it is that of a typical row, in the middle of x.
    likelihood_params_ : Bunch of ndarrays
        `dispersion` and `degrees_of_freedom`, of shape (n_outputs,), NaN for outputs that have
        none. With an ordinal output also `thresholds`, of shape (n_outputs, most grades - 1):
        the cut points on the link's scale, padded with NaN.
    kernel_ : scikit-learn kernel
        The trend's kernel, on the units of X. A named kernel stands for a typical output's
        mixture of fine and coarse lengthscales, without its level, slope and sample effects;
        under a warp, the lengthscale is an average. With `normalize_y` its variance is
        relative to an output's scale.
    replica_kernel_ : scikit-learn kernel, list of those, or None
        The same for a replica's deviation: a list for nested levels, and None without replicas.
    elbo_ : float
        The bound that the fit reached. For Gaussian rows it is a lower bound on the log
        density of y, in its units, given the fitted variances and kernels. For other rows it is
        expectation propagation's approximation to that. With many outputs on few samples it
        includes a prior's penalty, and it pays nothing for the patterns learned from replicas.
        So compare only fits of one kind by it, and others by cross-validation.
    n_iter_ : int
        The steps or sweeps that the fit took.
    converged_ : bool
        Whether it reached a maximum, within `max_iter` steps.
    solver_ : {"em", "lbfgs"}
        The solver that made the fit.
    n_inducing_ : int
        The number of inducing inputs that the trend has.
    period_ : float, dict or None
        The period that was given or found, in the input's units, with days for dates. With
        several inputs, a dict from their names.
    trace_ : Bunch of ndarrays
        A row for the start of each run, and for each of its sweeps: the number of the `run`, its
        `proposal`, the `objective` of its best model so far, for the scaled values, and whether
        the run was `kept`. A run of the paper's solver has one row, with its final bound.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if X had string column names.

    References
    ----------
    Ma, Leroy and Álvarez, "Latent Variable Multi-output Gaussian Processes for Hierarchical
    Datasets", arXiv 2308.16822.

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> X, y = make_hierarchical(n_outputs=6, n_points=20, random_state=0)
    >>> model = HMOGPLVRegressor().fit(X[::2], y[::2])
    >>> mean, std = model.predict(X[1::2], return_std=True)
    >>> bool(model.score(X[1::2], y[1::2]) > 0.6)
    True
    """

    # With metadata routing on, a pipeline passes on only what its last step requests.
    __metadata_request__fit = {"noise_variance": True}
    __metadata_request__predict = dict.fromkeys(
        ("return_std", "return_cov", "include_noise", "noise_variance"), True
    )

    _fitted: Fitted

    def __init__(
        self,
        *,
        output_col: int | str | None = 0,
        replica_col: int | str | list[int | str] | None = 1,
        latent_dim: int | str = "auto",
        n_inducing: int | str = "auto",
        n_inducing_latent: int | str = "auto",
        kernel: Any = "matern32",
        replica_kernel: Any = "matern32",
        latent_kernel: str = "auto",
        output_effects: bool = True,
        noise: str = "auto",
        inference: str = "auto",
        optimizer: str | None = "auto",
        learning_rate: float = 0.01,
        batch_size: int | None = None,
        max_iter: int = 1000,
        tol: float = 2e-4,
        n_restarts: int = 0,
        warm_start: bool = False,
        normalize_y: bool = True,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: int = 0,
        sample_effects: bool | str = "auto",
        drift: bool | str = "auto",
        warp: bool | str = "auto",
        likelihood: str | Mapping[Any, str] = "gaussian",
        exposure_col: int | str | None = None,
        censored_col: int | str | None = None,
        group_col: int | str | list[int | str] | None = None,
        covariate_col: int | str | list[int | str] | None = None,
        solver: str = "auto",
        period: Any = None,
        batch_col: int | str | list[int | str] | None = None,
    ) -> None:
        self.output_col = output_col
        self.replica_col = replica_col
        self.latent_dim = latent_dim
        self.n_inducing = n_inducing
        self.n_inducing_latent = n_inducing_latent
        self.kernel = kernel
        self.replica_kernel = replica_kernel
        self.latent_kernel = latent_kernel
        self.output_effects = output_effects
        self.noise = noise
        self.inference = inference
        self.optimizer = optimizer
        self.learning_rate = learning_rate
        self.batch_size = batch_size
        self.max_iter = max_iter
        self.tol = tol
        self.n_restarts = n_restarts
        self.warm_start = warm_start
        self.normalize_y = normalize_y
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.sample_effects = sample_effects
        self.drift = drift
        self.warp = warp
        self.likelihood = likelihood
        self.exposure_col = exposure_col
        self.censored_col = censored_col
        self.group_col = group_col
        self.covariate_col = covariate_col
        self.solver = solver
        self.period = period
        self.batch_col = batch_col

    def fit(self, X: Any, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Output labels, replica labels, inputs, and any further column that a parameter names.
        y : array of shape (n_rows,)
            The values. Rows where it is missing are left out.
        noise_variance : float or array of shape (n_rows,), optional
            Known measurement variance, added to the learned noise.
        """
        params = self._own_parameters()
        check_parameters(params)
        previous = getattr(self, "_fitted", None) if self.warm_start else None
        previous = None if previous and previous.is_population else previous
        with restoring_on_failure(self), recording() as messages:
            inputs_like = previous.codebook if previous else None
            is_graded = takes_categories(params["likelihood"])
            table = read_training_table(self, X, y, noise_variance, inputs_like, is_graded)
            fitted = fit_table(table, params, previous)
            self._publish(state.canonical(replace(fitted, warnings=tuple(messages))))
        return self

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = True,
        noise_variance: ArrayLike | None = None,
    ) -> Any:
        """Predict any (output, replica, x), also for labels never seen.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
        return_std, return_cov : bool, default=False
            Whether to return the standard deviation, or else the joint covariance.
        include_noise : bool, default=True
            Whether the spread is that of a new measurement, or of its expected value.
        noise_variance : float or array of shape (n_rows,), optional
            The new rows' known measurement variance, as in `fit`. It is part of the noise.

        Returns
        -------
        mean : ndarray of shape (n_rows,)
            On the scale of y; a probability under "bernoulli", the expected successes under
            "binomial", and the mean grade under "ordinal".
        std : ndarray of shape (n_rows,), with `return_std`
        cov : ndarray of shape (n_rows, n_rows), with `return_cov`
        """
        if return_std and return_cov:
            raise ValueError(
                "return_std and return_cov are both True. Ask for one; the standard deviation "
                "is the square root of the covariance's diagonal."
            )
        rows = self._query(X)
        known = self._known(noise_variance, rows)
        if return_cov:
            predictive, correlation = self._fitted.joint(rows, known)
            return predictive.mean(), predictive.covariance(correlation, include_noise)
        predictive = self._fitted.predictive(rows, return_std, known=known)
        mean = predictive.mean()
        return (mean, predictive.deviation(include_noise)) if return_std else mean

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        include_noise: bool = True,
        noise_variance: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """The (lower, upper) limits of each row's central interval, which holds `level`.

        For counts they are whole numbers, so the interval holds at least that share. The
        other arguments are those of `predict`.
        """
        check_level(level)
        rows = self._query(X)
        predictive = self._fitted.predictive(rows, known=self._known(noise_variance, rows))
        lower, upper = ((1 + side * level) / 2 for side in (-1, 1))
        return predictive.quantile(lower, include_noise), predictive.quantile(upper, include_noise)

    def log_density(self, X: Any, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Array:
        """Each row's log predictive density of y, or its log mass for whole numbers.

        A censored row gets the log probability of its side. `noise_variance` is as in `predict`.
        """
        fitted = self._fitted_or_raise()
        table = read_scored(self, fitted.codebook, X, y, noise_variance)
        check_values(table, fitted.likelihoods, fitted.posterior.learned)
        predictive = fitted.predictive(table.rows, known=table.known_variance)
        return predictive.log_density(table.y, table.rows.censored)

    def cdf(self, X: Any, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Array:
        """Each row's predicted chance of a new measurement of at most y.

        y may be one value for all rows, and need not be one that can occur. For whole numbers,
        the chance of at least y is ``1 - cdf(X, y - 1)``. `noise_variance` is as in `predict`.
        """
        rows = self._query(X)
        values = read_values(y, self._fitted.codebook, len(rows))
        return self._fitted.predictive(rows, known=self._known(noise_variance, rows)).cdf(values)

    def predict_trend(self, X: Any, return_std: bool = False) -> Any:
        """Predict an output's trend, which all its replicas have in common.

        The replica and batch columns of X are ignored, and counts are at exposure 1, so "binomial"
        gives the share. Groups and covariates count. Returns the mean of shape (n_rows,), and with
        `return_std` also the trend's standard deviation, which holds no noise.
        """
        rows = self._query(X, ignore_replica=True)
        mean, std = self._fitted.marginals(rows, return_std, include_noise=False, trend=True)
        return (mean, std) if return_std else mean

    def predict_slope(
        self,
        X: Any,
        return_std: bool = False,
        *,
        trend: bool = False,
        along: int | str | None = None,
    ) -> Any:
        """Predict how fast each row's curve changes.

        The slope is on the link's scale: that of y itself, of its logarithm for counts and
        "lognormal", or of the log odds. It is for each unit of x, or each day for dates. Sample
        effects have no slope, and are left out.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
        return_std : bool, default=False
            Whether to return the slope's standard deviation too.
        trend : bool, default=False
            Whether it is the slope of the trend, as in `predict_trend`, or of the replica's curve.
        along : int, str or None, default=None
            The input's name, or its position in X. It is needed where there are several.

        Returns
        -------
        slope : ndarray of shape (n_rows,)
        std : ndarray of shape (n_rows,), with `return_std`
        """
        check_flag("trend", trend)
        index = self._fitted_or_raise().codebook.input_along(along)
        rows = self._query(X, ignore_replica=trend)
        slope, std = link_slope(self._fitted, rows, index, return_std)
        return (slope, std) if return_std else slope

    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: int | np.random.RandomState | None = 0,
        include_noise: bool = True,
        noise_variance: ArrayLike | None = None,
    ) -> Array:
        """Joint draws with the moments of `predict`, of shape (n_rows, n_samples)."""
        check_integer("n_samples", n_samples, 1)
        generator = random_generator(random_state)
        rows = self._query(X)
        predictive, correlation = self._fitted.joint(
            rows, self._known(noise_variance, rows), n_samples
        )
        return predictive.draw(correlation, n_samples, generator, include_noise)

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R² of the predicted mean, over the rows that have a y.

        Each output is first standardised by its training mean and deviation, so that all outputs
        count alike, and their levels don't count as skill.
        """
        return standard_r2(self, X, y, sample_weight)

    def condition(self, X: Any, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Return a new model that has also seen these rows, with the kernels unchanged.

        The rows may belong to new outputs, new replicas or known curves. A new output gets
        its own latent position and noise, and is Gaussian if `likelihood` is a dict. A new
        sample gets its own effects. Rows that the model holds already are left out, so the whole
        updated table will do. The arguments are those of `fit`.
        """
        fitted = self._fitted_or_raise()
        with recording() as messages:
            table = read_more(self, fitted.codebook, X, y, noise_variance)
            fitted = condition_on(fitted, table, own_jobs(self.n_jobs))
        if fitted.warnings is not None or messages:
            fitted = replace(fitted, warnings=(*(fitted.warnings or ()), *messages))
        # A population's own arrays have not changed.
        return self._with(fitted if fitted.is_population else state.canonical(fitted))

    def population(self) -> Self:
        """Return a model that holds no training row, and nothing of any one replica.

        It predicts new replicas, can be stored, and takes every replica's label for a new one.
        Its `condition` learns each replica from its own rows, and leaves the trends as they are,
        so its size and its speed don't depend on the cohort. Tests, plots and `summary` need the
        rows, and raise an error. The fit must have replicas, and ``solver_ == "em"``.
        """
        return self._with(state.canonical(self._fitted_or_raise().as_population()))

    def output_correlation(self) -> Array:
        """The (n_outputs, n_outputs) correlation of the outputs' noise-free curves."""
        fitted = self._fitted_or_raise()
        order = fitted.codebook.output_order
        require_memory(
            32.0 * len(order) ** 2,
            f"The correlation of {len(order):,} outputs",
            "Compare the rows of latent_mean_ instead.",
        )
        return fitted.posterior.output_correlation()[np.ix_(order, order)]

    def variance_components(self) -> Bunch:
        """Each output's shares of its variance, which sum to one.

        Returns
        -------
        Bunch of ndarrays of shape (n_outputs,)
            `shared_trend`, `shared_replica`, `own_trend`, `own_replica` and `noise`, and
            `group`, `covariate` and `batch` where those columns are given, all on the link's scale.
            Sample effects count as `shared_replica`.
            ``pandas.DataFrame(result, index=model.outputs_)`` makes a table of it.
        """
        fitted = self._fitted_or_raise()
        parts = fitted.posterior.variance_components()
        total, order = sum(parts.values()), fitted.codebook.output_order
        return Bunch(**{name: (part / total)[order] for name, part in parts.items()})

    def summary(self) -> str:
        """Text to print: the data, the model, its variances and lengthscales, and all warnings.

        The warnings are those of `fit` and `condition`, even if a filter hid them then.
        """
        return summary(self._fitted_or_raise())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __getstate__(self) -> dict[str, Any]:
        """Pickles hold the same versioned state as `skhmogp.save`, and no private class."""
        attributes = dict(super().__getstate__())
        fitted = attributes.pop("_fitted", None)
        if fitted is not None:
            for name in fitted.attributes():
                attributes.pop(name, None)
            attributes["_stored"] = state.pack(fitted)
        return attributes

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        attributes = dict(attributes)
        stored = attributes.pop("_stored", None)
        # The state is ours and versioned, so another scikit-learn needs no warning.
        attributes.pop("_sklearn_version", None)
        # Parameters added since the pickle was written take their defaults.
        self.__dict__.update(HMOGPLVRegressor().get_params(deep=False) | attributes)
        if stored is not None:
            self._publish(state.unpack(stored))

    def _own_parameters(self) -> dict[str, Any]:
        """This class's parameters, whichever ones a subclass's constructor takes."""
        return {name: getattr(self, name) for name in HMOGPLVRegressor().get_params(deep=False)}

    def _with(self, fitted: Fitted) -> Self:
        """A new estimator with these parameters and that fit."""
        result = type(self).__new__(type(self))
        kept = {name: value for name, value in vars(self).items() if name != "_fitted"}
        result.__dict__.update(copy.deepcopy(kept))
        result._publish(fitted)
        return result

    def _publish(self, fitted: Fitted) -> None:
        self.__dict__.update(fitted.attributes(), _fitted=fitted)

    def _fitted_or_raise(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    def _scoring_units(self) -> tuple[Codebook, Scaling]:
        return self._fitted_or_raise().codebook, self._fitted.standard_units

    def _known(self, noise_variance: ArrayLike | None, rows: Rows) -> Array | None:
        known = read_known_variance(noise_variance, len(rows))
        if known is not None:
            check_known_variance(known, rows.output, self._fitted.likelihoods)
        return known

    def _query(self, X: Any, ignore_replica: bool = False) -> Rows:
        rows = read_query(self, self._fitted_or_raise().codebook, X, ignore_replica)
        check_exposure(rows, self._fitted.likelihoods)
        return rows


# Pickles then name the class by its public path, which outlasts a move of this file.
HMOGPLVRegressor.__module__ = "skhmogp"
