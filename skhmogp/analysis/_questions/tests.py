"""Whether outputs change along the inputs, or differ between groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg
from sklearn.utils import Bunch

from ..._numerics.types import Array
from ..._table.notices import warn
from .._design import probes
from .._design.probes import Probes
from .._design.question import Question, estimable_space
from .._engine.estimates import joined, learned_shares
from .._engine.study import study_of
from .._model import regressor_in, require_varying_input
from .arguments import check_choice, read_comparison, read_inputs, read_within
from .asking import Asked, ask, q_values
from .refusals import UnanswerableError, apart, confounded
from .sizes import gap_size, trend_size
from .summaries import summarise


def trend_test(
    model: Any,
    *,
    within: Any = None,
    window: Any = None,
    along: int | str | None = None,
    part: str = "any",
) -> Bunch:
    """Test, for each output, whether its trend changes along the inputs.

    The replica is the unit of evidence: a change counts as far as the replicas agree on it.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
        With its `verbose` set, the test shows its progress.
    within : dict, "any" or None, default=None
        From group columns to a label or a list of them. The trend is the average over those
        groups, and over all groups of the other columns. "any" asks whether it changes in some
        group.
    window : (from, to) or None, default=None
        The part of the input to look at, ends included.
    along : int, str or None, default=None
        One of several inputs, by its name or its position in X. The others are averaged over.
        By default a change along any of them counts.
    part : {"any", "cycle", "drift"}, default="any"
        Under a `period`, "cycle" asks about what repeats, and "drift" about what doesn't.

    Returns
    -------
    result : Bunch
        Arrays of shape (n_outputs,) in the order of ``outputs_``, which ``pandas.DataFrame`` takes
        as they are.

        p_value
            1 for an output that can't be tested, such as a constant one.
        q_value
            Benjamini and Hochberg's false discovery rate.
        statistic
            The change over the noise, as a ratio of variances: near 1 without a change, and 0
            for an output that can't be tested.
        amplitude
            The trend's highest value minus its lowest, on the link's scale: y's own for Gaussian
            and Student's t outputs, log odds for yes or no, and the natural log otherwise.
        peak_x, trough_x
            Where these lie: a tuple with several inputs and no `along`. Under a `period` they are
            sought over the whole cycle, and given as times in one cycle, but for a drift or in
            a window.

    Examples
    --------
    >>> import numpy as np
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.analysis import trend_test
    >>> X = np.array([(gene, mouse, t) for gene in (0, 1) for mouse in range(5) for t in range(7)])
    >>> noise = np.random.default_rng(0).normal(0, 0.2, len(X))
    >>> y = (X[:, 0] == 0) * np.sin(X[:, 2] / 2) + noise
    >>> result = trend_test(HMOGPLVRegressor(random_state=0).fit(X, y))
    >>> result.q_value < 0.01
    array([ True, False])
    >>> round(result.peak_x[0])
    3
    """
    regressor = regressor_in(model)[0]
    fitted, codebook = regressor._fitted, regressor._fitted.codebook
    check_choice("part", part, ("any", "cycle", "drift"))
    in_any = isinstance(within, str) and within == "any"
    question = Question(each_cell=True) if in_any else read_within(codebook, within)
    inputs = study_of(fitted).inputs
    require_varying_input(inputs, "trend_test")
    question = read_inputs(codebook, inputs, question, along, window, None)
    result, answered = _test(regressor, question, part)
    return Bunch(**result, **trend_size(fitted, answered, part, result.statistic > 0))


def group_test(
    model: Any,
    column: Any = None,
    *,
    between: Any = None,
    within: Any = None,
    window: Any = None,
    part: str = "any",
    along: int | str | None = None,
) -> Bunch:
    """Test, for each output, whether its curves differ between the groups.

    The replica is the unit of evidence: many points on three mice are still three mice. Other
    group columns and covariates are allowed for.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
        With its `verbose` set, the test shows its progress.
    column : int, str, tuple or None, default=None
        A group column or a covariate, by its name or its position in X; or a group column with
        another or with a covariate, for their interaction. By default the only group column.
    between : (a, b) or None, default=None
        Two groups to compare; for an interaction, such a pair for each column. By default all.
    within : dict or None, default=None
        From other group columns to a label or a list of them. Columns that are not named are
        averaged over, with equal weights. A covariate or another input is held at a number.
    window : (from, to), one value or None, default=None
        The part of the input to look at, ends included.
    part : {"any", "level", "shape"}, default="any"
        "level" asks about the mean difference, as :func:`effect` does, and "shape" whether the
        difference changes along the input.
    along : int, str or None, default=None
        One of several inputs, which `window` then refers to. The others are averaged over.

    Returns
    -------
    result : Bunch
        Arrays of shape (n_outputs,) in the order of ``outputs_``, which ``pandas.DataFrame`` takes
        as they are.

        p_value, q_value, statistic
            As in :func:`trend_test`.
        amplitude
            The widest gap between two groups' trends, on the link's scale; of an interaction,
            between two differences; of a covariate, for one unit. It has no sign: see
            :func:`effect`.
        peak_x
            Where the gap is widest.

    Raises
    ------
    ValueError
        If the design cannot answer: there is one replica in each group, a cell is empty, or
        another column stands for the groups. The message names the cause.
    """
    regressor = regressor_in(model)[0]
    fitted, codebook = regressor._fitted, regressor._fitted.codebook
    check_choice("part", part, ("any", "level", "shape"))
    question = read_comparison(codebook, column, between, within)
    question = read_inputs(codebook, study_of(fitted).inputs, question, along, window, None)
    result, answered = _test(regressor, question, part)
    return Bunch(**result, **gap_size(fitted, answered, result.statistic > 0))


def _test(regressor: Any, question: Question, part: str) -> tuple[Bunch, list[Asked]]:
    is_level = part == "level"
    question = replace(
        question,
        closed=not is_level,
        scored=part == "any",
        whole=is_level and question.window is None,
    )

    def work(asked: Asked) -> dict[str, Array]:
        looked_for = summarise(asked, question, "mean")[0] if is_level else _probes(asked, part)
        answer = asked.answer(looked_for)
        estimates = answer.estimates
        shares = looked_for.share * estimates.known
        squares = (shares * estimates.value**2 / estimates.unit).sum(axis=1)
        noise = (shares * estimates.variance / estimates.unit).sum(axis=1)
        # An output that the regression explains without the effect leaves only rounding.
        tested = squares > 1e-4 * (shares * estimates.least).sum(axis=1)
        p_values = estimates.p_values()
        p_value = joined(p_values, learned_shares(p_values, shares, answer.dependence))
        return {
            "p_value": np.where(tested, p_value, 1),
            "statistic": tested * squares / noise.clip(1e-300),
        }

    blanks = {"p_value": 1.0, "statistic": 0.0}
    found, answered = ask(regressor._fitted, question, work, blanks, bool(regressor.verbose))
    q_value = q_values(found["p_value"], answered)
    return Bunch(p_value=found["p_value"], q_value=q_value, statistic=found["statistic"]), answered


def _probes(asked: Asked, part: str) -> Probes:
    codebook, regression, question = asked.codebook, asked.regression, asked.question
    nodes = question.nodes(regression)
    if len(nodes) == 1 and (question.is_trend or part == "shape"):
        raise UnanswerableError(
            "A change along the input needs two or more of its values, and the window or the "
            "training rows hold one. Widen the window, or ask effect about that one value."
        )
    weights, levels = _curves(asked, nodes)
    columns = slice(None) if question.along is None else [question.along]
    period, rhythms = regression.design.period[columns], regression.rhythms[:, columns]
    # A window holds its share of the functions.
    x = regression.design.samples.x[:, columns]
    share = np.mean(np.all((x >= nodes.min(axis=0)) & (x <= nodes.max(axis=0)), axis=1))
    resolution = int(np.ceil(regression.terms[0].width * share + (share < 1)))
    if part in ("cycle", "drift"):
        _check_period(nodes, period, part)
    families = [] if part == "drift" else probes.cycle_change(nodes, period)
    if part != "cycle":
        families += probes.any_change(nodes, resolution, rhythms, with_waves=part != "drift")

    flat = weights.reshape(-1, len(regression))
    if part in ("cycle", "drift"):
        aside = (probes.drifting_space if part == "cycle" else probes.repeating_space)(
            nodes, period
        )
        levels = np.kron(np.eye(len(weights)), aside)
    if question.is_trend or part == "shape":
        levels = linalg.orth(levels, 1e-9)
        flat = flat - levels @ (levels.T @ flat)
    if part == "cycle":
        repeating = np.kron(np.eye(len(weights)), probes.repeating_space(nodes, period))
        repeating = linalg.orth(repeating - levels @ (levels.T @ repeating), 1e-6)
        flat = repeating @ (repeating.T @ flat)

    # Fine detail may outlive a confounding that takes the main effect, and is then no answer.
    axes, (left, sizes, _) = estimable_space(regression, flat), np.linalg.svd(flat, False)
    if sizes[0] < 1e-7:
        raise apart(codebook, regression, question)
    kept = ((axes.T @ left[:, : len(weights)]) ** 2).sum(axis=0)[sizes[: len(weights)] > 1e-7]
    if kept.sum() < 0.5:
        raise confounded(codebook, regression, question, flat)
    if kept.sum() < len(kept) - 0.5:
        warn(f"Only some groups are tested. {confounded(codebook, regression, question, flat)}")
    return Probes.of(flat, axes, families)


def _curves(asked: Asked, nodes: Array) -> tuple[Array, Array]:
    """The weights of the curves in question, and as columns the curves that are mere levels."""
    regression, question = asked.regression, asked.question
    weights = question.weights(regression, nodes)
    if question.compared:
        overlap = question.overlap(regression, nodes)
        levels = overlap.transpose(1, 0, 2).reshape(-1, len(weights))
        return np.einsum("tab,btp->atp", overlap, weights), levels
    if question.is_trend and not question.reaches(regression, nodes).all():
        # Cells that were measured at different inputs each speak for their own range.
        cells = question.cells(regression)
        cells = cells.take(np.flatnonzero((cells.high > cells.low).any(axis=1)))
        if not len(cells.group):
            raise apart(asked.codebook, regression, question)
        weights = question.weights(regression, nodes, cells)
    return weights, np.kron(np.eye(len(weights)), np.ones((len(nodes), 1)))


def _check_period(nodes: Array, period: Array, part: str) -> None:
    if np.isnan(period).all():
        raise ValueError(
            f"part={part!r} needs an input that repeats. Fit the model with period set to the "
            "length of a cycle, or ask with part='any'."
        )
    if part == "drift" and not np.any(np.ptp(nodes, axis=0) > period * (1 - 1e-6)):
        raise UnanswerableError(
            "part='drift' needs more than one cycle, and the rows in question lie within one, "
            "where any change may be a part of what repeats. Ask with part='cycle'."
        )
