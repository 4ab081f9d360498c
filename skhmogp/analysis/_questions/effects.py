"""How large an effect is, unshrunk, with intervals that agree with the tests."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import stdtr
from scipy.stats import false_discovery_control
from sklearn.utils import Bunch

from ..._numerics.types import Array
from ..._parameters import check_level
from ..._prediction.fitted import Fitted
from ..._table.notices import warn
from .._design.probes import Probes, summary_weights
from .._design.question import ROUNDING, Question, is_estimable
from .._design.regression import Regression
from .._engine.estimates import Estimates
from .._engine.study import study_of
from .._inputs import coded_inputs, describe_range, user_values
from .._model import regressor_in
from .arguments import check_choice, read_comparison, read_inputs, read_within, require_pairs
from .refusals import apart, check_design, confounded

# After zeros alone, Jeffreys' 95% interval for a rate ends this far below half a count, in logs.
_BEYOND_ZEROS = 7.0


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
    column : int, str, tuple or None, default=None
        A group column; a covariate, for the effect of one more unit; or two group columns, for
        their interaction. With no `column` and no `between`, the curve is the trend.
    between : (a, b) or None, default=None
        For a minus b; for an interaction, such a pair for each column. Of only two groups, by
        default a is the later in sorted order.
    within : dict or None, default=None
        From other group columns to a label or a list of them. Columns that are not named are
        averaged over, with equal weights.
    window : (from, to), one value or None, default=None
        By default the training range.
    along : int, str or None, default=None
        One of several inputs, by its name or its position in X. The others are averaged over.
    level : float, default=0.95
        That of the interval.

    Returns
    -------
    result : Bunch
        Arrays of shape (n_outputs,) in the order of ``outputs_``, on the link's scale: for counts,
        the natural log of a fold change.

        estimate, std_error
            Where the rows can't judge an output, such as one of all zeros, the error is infinite.
        lower, upper
            The interval leaves out zero just where `p_value` is under ``1 - level``. Where a
            group has only zeros, it reaches far out on the side that they leave open.
        p_value, q_value
            Of an effect of zero, and Benjamini and Hochberg's false discovery rate.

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
    job = None if summary == "mean" else f"summary={summary!r}"
    question, regression = _read(fitted, column, between, within, along, window, job)
    check_design(fitted.codebook, regression, question)
    probes, total = summarise(fitted, regression, question, summary)
    estimates = study_of(fitted).answer(
        question, probes, bool(regressor.verbose), np.array([total])
    )
    result = _in_user_units(fitted, estimates, 1 - level)
    result["p_value"] = estimates.p_values()[study_of(fitted).order]
    result = {name: values[:, 0] for name, values in result.items()}
    return Bunch(**result, q_value=false_discovery_control(result["p_value"]))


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

    Returns
    -------
    result : Bunch
        x : ndarray of shape (n_points,)
            In the table's units.
        estimate, lower, upper : ndarray of shape (n_outputs, n_points)
            On the link's scale.
        onset_x : ndarray of shape (n_outputs,)
            The first x at which the band leaves zero, or NaN (NaT for dates) if it never does.
    """
    regressor = regressor_in(model)[0]
    fitted = regressor._fitted
    check_level(level)
    if not isinstance(simultaneous, bool | np.bool_):
        raise ValueError(f"simultaneous must be True or False. Got {simultaneous!r} instead.")
    question, regression = _read(fitted, column, between, within, along, None, "effect_curve")
    coding = fitted.codebook.inputs[question.along or 0]
    if x is not None:
        seen = regression.design.inputs[:, question.along]
        remedy = f"{coding.name!r} was measured {describe_range(coding, seen)}."
        asked, x = x, coded_inputs("x", x, coding, remedy)
        if x.min() < seen.min() - ROUNDING or x.max() > seen.max() + ROUNDING:
            raise ValueError(
                f"x={asked!r} reaches beyond the rows, which say nothing there. {remedy} For "
                "the fitted curves beyond them, use predict_trend or group_difference."
            )
    x, result = curve_with_band(fitted, question, x, level, simultaneous, bool(regressor.verbose))
    inputs, order = user_values(coding, x), np.argsort(x, kind="stable")
    leaves = ((result["lower"] > 0) | (result["upper"] < 0))[:, order]
    onset = inputs[order][leaves.argmax(axis=1)]
    onset[~leaves.any(axis=1)] = np.nan if coding.kind == "number" else "NaT"
    del result["std_error"]
    return Bunch(x=inputs, **result, onset_x=onset)


def curve_with_band(
    fitted: Fitted,
    question: Question,
    x: Array | None,
    level: float,
    simultaneous: bool,
    verbose: bool = False,
) -> tuple[Array, dict[str, Array]]:
    """`effect_curve` in codes."""
    study = study_of(fitted)
    regression = study.regression(question)
    check_design(fitted.codebook, regression, question)
    nodes, weights = _measured_nodes(fitted, regression, question)
    asked = slice(len(nodes))
    if x is not None:
        more = question.weights(regression, x[:, None]) / _covariate_unit(fitted, question)
        if not is_estimable(regression, more).all():
            raise confounded(fitted.codebook, regression, question, more)
        weights, asked = np.concatenate([weights, more], axis=1), slice(len(nodes), None)
    count = weights.shape[1]
    probes, totals = Probes.plain(weights, np.eye(count)), np.ones(count)
    estimates = study.answer(question, probes, verbose, totals)
    alpha = np.array(1 - level)
    if simultaneous:
        alpha = _pointwise_alpha(estimates.take((slice(None), slice(len(nodes)))), 1 - level)
    result = _in_user_units(fitted, estimates.take((slice(None), asked)), alpha)
    return nodes[:, 0] if x is None else x, result


def summarise(
    fitted: Fitted, regression: Regression, question: Question, summary: str
) -> tuple[Probes, float]:
    """The summary as a probe, and its value for a curve that is 1 throughout."""
    nodes, weights = _measured_nodes(fitted, regression, question)
    if question.along is None:
        shape = np.full(len(nodes), 1 / len(nodes))
    elif len(nodes) == 1 and summary != "mean":
        raise ValueError(
            f"summary={summary!r} needs a range of the input, and the window or the training rows "
            "hold one value. Widen the window, or take summary='mean'."
        )
    else:
        shape = summary_weights(nodes[:, 0] * fitted.codebook.x_scale[question.along], summary)
    return Probes.plain(weights, shape[None]), float(shape.sum())


def _read(
    fitted: Fitted, column: Any, between: Any, within: Any, along: Any, window: Any, job: str | None
) -> tuple[Question, Regression]:
    codebook, study = fitted.codebook, study_of(fitted)
    if column is None and between is None:
        question = read_within(codebook, within)
    else:
        question = read_comparison(codebook, column, between, within)
        require_pairs(codebook, question)
    question = read_inputs(codebook, study.design.inputs, question, along, window, job)
    regression = study.regression(question)
    return question, regression


def _measured_nodes(
    fitted: Fitted, regression: Regression, question: Question
) -> tuple[Array, Array]:
    """The nodes with the window's ends, as far as the curves are known, and the weights there."""
    codebook, nodes, ends = fitted.codebook, question.nodes(regression), None
    if question.window is not None:
        seen, ends = regression.design.inputs[:, question.along], np.array(question.window)
        inside = ends.clip(seen.min(), seen.max())
        inner = (nodes[:, 0] > inside[0] + ROUNDING) & (nodes[:, 0] < inside[1] - ROUNDING)
        nodes = np.unique(np.r_[inside, nodes[inner, 0]])[:, None]
    weights = question.weights(regression, nodes)
    known = is_estimable(regression, weights).all(axis=0)
    if question.covariate is None:
        near = question.reaches(regression, nodes)
        if near.sum() < min(1 + question.is_trend, len(nodes)):
            raise apart(codebook, regression, question)
        known &= near
    if known.sum() < min(1 + (not question.compared), len(nodes)):
        raise confounded(codebook, regression, question, weights)
    if question.along is not None:
        wanted, kept = nodes[[0, -1], 0] if ends is None else ends, nodes[known, 0]
        if not np.allclose(wanted, kept[[0, -1]], atol=ROUNDING) or np.any(
            np.diff(np.flatnonzero(known)) > 1
        ):
            coding = codebook.inputs[question.along]
            warn(
                f"The answer is for {coding.name!r} {describe_range(coding, kept)}, and not "
                f"{describe_range(coding, wanted)}: elsewhere not all its groups were measured. "
                "Set window to say so."
            )
    return nodes[known], weights[:, known] / _covariate_unit(fitted, question)


def _covariate_unit(fitted: Fitted, question: Question) -> float:
    place = question.covariate
    return 1.0 if place is None else fitted.codebook.covariates[place].user_scale


def _in_user_units(fitted: Fitted, estimates: Estimates, alpha: Array | float) -> dict[str, Array]:
    value, width = estimates.value, estimates.half_width(alpha)
    opening = _BEYOND_ZEROS * estimates.edge * (estimates.edge * value > 0)
    result = {
        "estimate": value,
        "std_error": np.where(estimates.known, np.sqrt(estimates.variance), np.inf),
        "lower": value - width + opening.clip(max=0),
        "upper": value + width + opening.clip(0),
    }
    unit, order = study_of(fitted).unit[:, None], study_of(fitted).order
    return {name: (unit * values)[order] for name, values in result.items()}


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
