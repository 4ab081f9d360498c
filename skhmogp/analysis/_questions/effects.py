"""How large an effect is, unshrunk, with intervals that agree with the tests."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import stdtr
from sklearn.utils import Bunch

from ..._numerics.resources import require_memory
from ..._numerics.types import Array
from ..._parameters import check_level
from ..._prediction.fitted import Fitted
from .._design.basis import ROUNDING
from .._design.probes import Probes, summary_weights
from .._design.question import Question, is_estimable
from .._engine.estimates import Estimates
from .._engine.study import study_of
from .._inputs import coded_inputs, describe_range, user_values
from .._model import regressor_in
from .arguments import check_choice, read_effect, read_window
from .asking import Asked, ask, q_values
from .refusals import confounded
from .summaries import contrast, measured_nodes, n_replicas, summarise, weights_at

_POINTS_AT_ONCE = 2000
_UNKNOWN = {"estimate": np.nan, "lower": -np.inf, "upper": np.inf}


def effect(
    model: Any,
    summary: str = "mean",
    *,
    column: Any = None,
    between: Any = None,
    within: Any = None,
    window: Any = None,
    along: int | str | None = None,
    level: float = 0.95,
    at_least: float = 0.0,
) -> Bunch:
    """Estimate one number for each output: of a difference between groups, or of the trend.

    The estimate comes from the rows, and is not shrunk. Its error allows for each group's own
    spread, for a spread that changes along the input, and for dropout that follows earlier values.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    summary : {"mean", "area", "change", "slope"}, default="mean"
        The curve's mean or area over the window, its change from the start of the window to the
        end, or its least-squares slope. Areas and slopes are in the input's units, or in days.
        For lognormal values, counts, shares and yes or no, "area" is the log of the area under the
        curve itself, so a difference is the log of a ratio of areas.
    column : int, str, tuple or None, default=None
        A group column; a covariate, for the effect of one more unit; or a group column with
        another or with a covariate, for their interaction. With no `column` and no `between`,
        the curve is the trend.
    between : (a, b) or None, default=None
        For a minus b; for an interaction, such a pair for each column. Of only two groups, by
        default a is the later: in the order of an ordered categorical, or else in sorted order.
    within : dict or None, default=None
        From other group columns to a label or a list of them. Columns that are not named are
        averaged over, with equal weights. A covariate or another input is held at a number.
    window : (from, to), one value or None, default=None
        By default the range over which the output was measured.
    along : int, str or None, default=None
        One of several inputs, by its name or its position in X. The others are averaged over.
    level : float, default=0.95
        That of the interval.
    at_least : float, default=0
        The p-value is for an effect larger than this in size, on the link's scale.

    Returns
    -------
    result : Bunch
        Arrays of shape (n_outputs,) in the order of ``outputs_``, on the link's scale: for counts,
        the natural log of a fold change.

        estimate, std_error
            Where the rows can't judge an output, such as one of all zeros, the estimate is NaN and
            the error infinite.
        lower, upper
            The interval leaves out zero just where `p_value` is under ``1 - level``. Where a
            group has only zeros or censored values, it reaches far out on the open side.
        p_value, q_value
            Of no effect, and Benjamini and Hochberg's false discovery rate.
        df, n_replicas
            The error's degrees of freedom, and the replicas that the estimate rests on.
        contrast
            What was estimated, such as "drug − placebo, mean from 2 to 8, within replicas".

    Examples
    --------
    >>> import numpy as np
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.analysis import effect
    >>> X = np.array([(patient, week, patient % 2) for patient in range(40) for week in range(5)])
    >>> y = -X[:, 1] * X[:, 2] + np.random.default_rng(0).normal(0, 0.5, len(X))
    >>> model = HMOGPLVRegressor(output_col=None, replica_col=0, group_col=2).fit(X, y)
    >>> result = effect(model, "change", between=(1, 0))
    >>> bool(result.lower[0] < -4 < result.upper[0] < -3)
    True
    """
    regressor = regressor_in(model)[0]
    fitted = regressor._fitted
    check_choice("summary", summary, ("mean", "area", "change", "slope"))
    check_level(level)
    if isinstance(at_least, bool) or not (isinstance(at_least, Real) and 0 <= at_least < np.inf):
        raise ValueError(
            f"at_least must be a finite number of 0 or more. Got {at_least!r} instead."
        )
    job = None if summary == "mean" else f"summary={summary!r}"
    inputs = study_of(fitted).inputs
    question = read_effect(fitted.codebook, inputs, column, between, within, along, window, job)
    question = replace(question, whole=summary == "mean" and window is None)

    def work(asked: Asked) -> dict[str, Any]:
        probes, total, name = summarise(asked, question, summary)
        estimates = _estimates(asked, probes, total)
        found = _in_user_units(asked, estimates, 1 - level)
        found["p_value"] = estimates.p_values(at_least / asked.cohort.unit[:, None])
        found["df"] = np.where(estimates.known, estimates.df, np.nan)
        described = {"n_replicas": n_replicas(asked), "contrast": contrast(asked, name)}
        return {name: values[:, 0] for name, values in found.items()} | described

    blanks = {"estimate": np.nan, "std_error": np.inf} | _UNKNOWN | {"p_value": 1.0}
    described = {"df": np.nan, "n_replicas": 0, "contrast": ""}
    result, answered = ask(fitted, question, work, blanks | described, bool(regressor.verbose))
    q_value = q_values(result["p_value"], answered)
    return Bunch(**{name: result.pop(name) for name in blanks}, q_value=q_value, **result)


def effect_curve(
    model: Any,
    x: Any = None,
    *,
    column: Any = None,
    between: Any = None,
    within: Any = None,
    along: int | str | None = None,
    level: float = 0.95,
    simultaneous: bool = True,
    baseline: Any = None,
) -> Bunch:
    """Estimate a difference between groups, or the trend, along the input and with a band.

    At each input it is what :func:`effect` gives for a window of that one value.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
    x : array of shape (n_points,) or None, default=None
        Inputs within the training range. By default those measured, or some spread over them.
    column, between, within, along, level
        As in :func:`effect`.
    simultaneous : bool, default=True
        Whether the band holds the whole curve at once, or each point by itself.
    baseline : (from, to), one value or None, default=None
        The curve is that of the change since this input, or since the mean over this window.

    Returns
    -------
    result : Bunch
        x : ndarray of shape (n_points,)
            In the table's units.
        estimate, lower, upper : ndarray of shape (n_outputs, n_points)
            On the link's scale. Beyond an output's own rows, the estimate is NaN.
        onset_x : ndarray of shape (n_outputs,)
            The first x at which the band leaves zero, or NaN (NaT for dates) if it never does.
        contrast : str
            What was estimated.
    """
    regressor = regressor_in(model)[0]
    fitted = regressor._fitted
    check_level(level)
    if not isinstance(simultaneous, bool | np.bool_):
        raise ValueError(f"simultaneous must be True or False. Got {simultaneous!r} instead.")
    inputs = study_of(fitted).inputs
    question = read_effect(
        fitted.codebook, inputs, column, between, within, along, None, "effect_curve"
    )
    coding = fitted.codebook.inputs[question.along or 0]
    if x is not None:
        seen = inputs[:, question.along]
        remedy = f"{coding.name!r} was measured {describe_range(coding, seen)}."
        asked, x = x, coded_inputs("x", x, coding, remedy)
        if x.min() < seen.min() - ROUNDING or x.max() > seen.max() + ROUNDING:
            raise ValueError(
                f"x={asked!r} reaches beyond the rows, which say nothing there. {remedy} For "
                "the fitted curves beyond them, use predict_trend or group_difference."
            )
    x, result = curve_with_band(
        fitted, question, x, level, simultaneous, baseline, regressor.verbose
    )
    inputs, order = user_values(coding, x), np.argsort(x, kind="stable")
    leaves = ((result["lower"] > 0) | (result["upper"] < 0))[:, order]
    onset = inputs[order][leaves.argmax(axis=1)]
    onset[~leaves.any(axis=1)] = np.nan if coding.kind == "number" else "NaT"
    return Bunch(x=inputs, **result, onset_x=onset)


def curve_with_band(
    fitted: Fitted,
    question: Question,
    x: Array | None,
    level: float,
    simultaneous: bool,
    baseline: Any = None,
    verbose: bool = False,
) -> tuple[Array, dict[str, Any]]:
    """`effect_curve` in codes, but for the `baseline`. By default x is the largest cohort's."""
    codebook, along = fitted.codebook, question.along or 0
    if x is not None:
        job = f"A curve of {codebook.n_outputs:,} outputs at {len(x):,} inputs"
        require_memory(80.0 * codebook.n_outputs * len(x), job, "Pass fewer inputs in x.")
    if baseline is not None:
        seen = study_of(fitted).inputs[:, along]
        baseline = read_window(codebook.inputs[along], seen, baseline, "baseline")
    phrases = []

    def work(asked: Asked) -> dict[str, Array]:
        nonlocal x
        nodes, curves = measured_nodes(asked, question, baseline is not None)
        x = nodes[:, 0] if x is None else x
        start, since = np.zeros(curves.shape[2]), ""
        if baseline is not None:
            ends, at_ends = measured_nodes(asked, replace(question, window=baseline), True)
            start, coding = summary_weights(ends[:, 0], "mean") @ at_ends, codebook.inputs[along]
            since = (
                f"the mean {describe_range(coding, ends)}"
                if len(ends) > 1
                else coding.show(ends[0, 0])
            )
            since = f"change since {since}"
        seen = asked.cohort.design.inputs[:, along]
        (inside,) = np.nonzero((x >= seen.min() - ROUNDING) & (x <= seen.max() + ROUNDING))
        found = {name: np.full((len(asked.outputs), len(x)), _UNKNOWN[name]) for name in _UNKNOWN}
        for part in np.array_split(inside, len(inside) // _POINTS_AT_ONCE + 1):
            weights = weights_at(asked, x[part, None]) if len(part) else curves[:, :0]
            if asked.is_first and not is_estimable(asked.regression, weights - start).all():
                raise confounded(codebook, asked.regression, question, weights)
            band = _band(asked, curves, weights, start, 1 - level, simultaneous)
            for name, values in found.items():
                values[:, part] = band[name]
        phrases.append(contrast(asked, since))
        return found

    result = ask(fitted, question, work, _UNKNOWN, bool(verbose))[0]
    assert x is not None
    return x, result | {"contrast": phrases[0]}


def _band(
    asked: Asked, curves: Array, weights: Array, start: Array, alpha: float, simultaneous: bool
) -> dict[str, Array]:
    """At the weights, less the `start`. The band is that of the whole curve, on its nodes."""
    both = np.concatenate([curves, weights], axis=1)
    changes, n_nodes = both - start, curves.shape[1]
    # At its baseline, a change is zero for certain.
    moves = np.abs(changes[0]).max(axis=1) > 1e-7 * np.abs(both).max()
    probes = Probes.plain(changes * moves[:, None], both)
    estimates, rate = _estimates(asked, probes, float(not start.any())), np.array(alpha)
    if simultaneous and moves[:n_nodes].any():
        rate = _pointwise_alpha(estimates.take(np.s_[:, np.flatnonzero(moves[:n_nodes])]), alpha)
    found = _in_user_units(asked, estimates, rate)
    return {name: np.where(moves, values, 0.0)[:, n_nodes:] for name, values in found.items()}


def _estimates(asked: Asked, probes: Probes, total: float) -> Estimates:
    """`total` is what a shift of the curve by 1 adds to each probe."""
    estimates, cohort = asked.answer(probes).estimates, asked.cohort
    level = cohort.centre / cohort.unit * total * asked.question.is_trend
    return replace(estimates, value=estimates.value + level[:, None])


def _in_user_units(asked: Asked, estimates: Estimates, alpha: Array | float) -> dict[str, Array]:
    value, width = estimates.value, estimates.half_width(alpha)
    opening = estimates.opening
    result = {
        "estimate": np.where(estimates.rank > 0, value, np.nan),
        "std_error": np.where(estimates.known, np.sqrt(estimates.variance), np.inf),
        "lower": value - width + opening.clip(max=0),
        "upper": value + width + opening.clip(0),
    }
    return {name: asked.cohort.unit[:, None] * values for name, values in result.items()}


def _pointwise_alpha(estimates: Estimates, alpha: float) -> Array:
    """(outputs, 1): the error rate at each point that gives the whole curve this one.

    The chance of leaving the band is at most that of starting outside it, plus the expected number
    of crossings (Worsley, Adv. Appl. Probab. 26, 1994). For a rough curve, Šidák's bound is less.
    """
    count = estimates.value.shape[1]
    length = np.arccos(np.abs(estimates.overlap[:, :-1]).clip(max=1)).sum(axis=1)
    df = np.median(estimates.df, axis=1).clip(1)
    low, high = np.zeros(len(df)), np.full(len(df), np.log(1e4))
    for _ in range(20):
        middle = (low + high) / 2
        limit = np.expm1(middle)
        crossings = length / np.pi * (1 + limit**2 / df) ** ((1 - df) / 2)
        enough = 2 * stdtr(df, -limit) + crossings <= alpha
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.maximum(2 * stdtr(df, -np.expm1(high)), 1 - (1 - alpha) ** (1 / count))[:, None]
