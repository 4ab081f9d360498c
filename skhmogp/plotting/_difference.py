"""The difference between two groups' trends."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

from .._numerics.types import Array
from .._prediction.fitted import Fitted
from .._table.levels import Level
from ..analysis._design.question import Question
from ..analysis._model import group_code, group_column, regressor_in
from ..analysis._questions.difference import difference, fitted_difference
from ..analysis._questions.effects import curve_with_band
from ..analysis.inside._labels import chosen_outputs
from . import _grid, _panels
from ._canvas import BLUE, GREY, LITERAL, import_pyplot, label_text

_BAND = ndtri(0.975)
_DEFAULT_OUTPUTS = 6
# Outputs are ranked on this many points of the grid.
_RANKING_POINTS = 9


def plot_difference(
    model: Any,
    a: Any = None,
    b: Any = None,
    column: int | str | None = None,
    *,
    outputs: Any = None,
    along: int | str | None = None,
    axes: Any = None,
    simultaneous: bool = False,
    baseline: Any = None,
) -> Array:
    """Draw group a's trend minus group b's with its 95% band, in a panel for each output.

    The numbers are those of :func:`skhmogp.analysis.group_difference`, so for counts they are
    natural logs of the fold change. The band holds at each x by itself. Among many outputs some
    leave zero by chance: :func:`skhmogp.analysis.group_test` allows for that.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
        It must have a `group_col`.
    a, b : labels, optional
        The groups. Of only two, by default a is the later and b the earlier.
    column : int or str, optional
        Which of several group columns holds them, by its name or its position in X.
    outputs : label or list of labels, optional
        By default the 6 whose difference is farthest from zero, measured in its own error.
    along : str or int, optional
        The input on the horizontal axis, as in :func:`plot_curves`. Others are at their median.
    axes : matplotlib Axes or array of them, optional
        Where to draw, one for each output. By default in a new figure, which also gets a legend.
    simultaneous : bool, default=False
        Whether to draw :func:`skhmogp.analysis.effect_curve` in its place: the unshrunk difference,
        with a band that holds the whole curve at once. Other inputs are then averaged over.
    baseline : (from, to) or one value, optional
        Draw the unshrunk difference in the change since then, as ``effect_curve`` gives it.

    Returns
    -------
    ndarray of matplotlib Axes, of shape (outputs,)

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.plotting import plot_difference
    >>> X, y = make_hierarchical(n_outputs=3, n_replicas=4, as_frame=True, random_state=0)
    >>> X["diet"] = ["fat" if replica < 2 else "lean" for replica in X["replica"]]
    >>> model = HMOGPLVRegressor(group_col="diet").fit(X, y)
    >>> plot_difference(model, "fat", "lean", outputs=[0, 2]).shape
    (2,)
    """
    import_pyplot()
    fitted = regressor_in(model)[0]._fitted
    codebook = fitted.codebook
    place = group_column(codebook, column)
    level = codebook.groups[place]
    a, b = _both_groups(level, a, b)
    codes = group_code(codebook, place, "a", a), group_code(codebook, place, "b", b)
    if codes[0] == codes[1]:
        raise ValueError(f"a and b are both {a!r}. Give two different groups.")
    index, x = _panels.input_grid(fitted, along)
    chosen, curve = chosen_outputs(codebook, outputs), None
    if simultaneous or baseline is not None:
        question = Question({place: np.array(codes)}, along=index)
        positions, curve = curve_with_band(fitted, question, None, 0.95, simultaneous, baseline)
    if outputs is None and len(chosen) > _DEFAULT_OUTPUTS:
        if curve is None:
            mean, width = _coarse_difference(fitted, chosen, x, place, codes)
        else:
            mean, width = np.nan_to_num(curve["estimate"]), curve["upper"] - curve["lower"]
        clarity = np.divide(np.abs(mean), width, out=np.zeros(width.shape), where=width > 0)
        chosen = chosen[np.argsort(-clarity.max(axis=1), kind="stable")[:_DEFAULT_OUTPUTS]]
    _grid.check_panels(axes, len(chosen), "outputs")
    if curve is not None:
        rows = np.argsort(codebook.output_order)[chosen]
        means, lows, highs = (curve[name][rows] for name in ("estimate", "lower", "upper"))
    else:
        output, inputs = np.repeat(chosen, len(x)), np.tile(x, (len(chosen), 1))
        means, stds = np.reshape(difference(fitted, output, inputs, place, codes), (2, -1, len(x)))
        # A curve is drawn as far as its own output's rows reach.
        measured, step = fitted.posterior.data.rows, x[1, index] - x[0, index]
        for own, mean in zip(chosen, means, strict=True):
            seen = measured.x[measured.output == own, index]
            mean[(x[:, index] <= seen.min() - step) | (x[:, index] >= seen.max() + step)] = np.nan
        positions, lows, highs = x[:, index], means - _BAND * stds, means + _BAND * stds

    panels = _grid.panels_or_new(axes, len(chosen), sharey=False)
    coding = codebook.inputs[index]
    to_axis, x_title = _grid.horizontal_axis(coding, np.ptp(x[:, index]))
    positions, band = to_axis(positions), "simultaneous " * simultaneous + "95% band"
    marks = {"marker": "o", "markersize": 3} if curve and len(positions) <= 25 else {}
    for ax, label, mean, low, high in zip(
        panels, codebook.output_labels[chosen], means, lows, highs, strict=True
    ):
        ax.axhline(0, color=GREY, linestyle="--", linewidth=1)
        ax.plot(positions, mean, color=BLUE, linewidth=1.4, label="difference", **marks)
        ax.fill_between(positions, low, high, color=BLUE, alpha=0.2, linewidth=0, label=band)
        if codebook.roles.output is not None:
            ax.set_title(_grid.caption(codebook.output_name, label), size="medium", **LITERAL)
        _grid.shorten_dates(ax, coding)
    names = [label_text(level.labels[code]) for code in codes]
    titles = [_vertical_title(fitted, output, *names) for output in chosen]
    titles = [title if baseline is None else f"change from baseline,\n{title}" for title in titles]
    _grid.title_axes(panels, x_title, titles, all_of_them=axes is not None)
    if axes is None:
        notes = [f"{label_text(level.name)} {names[0]} against {names[1]}"]
        if curve and baseline is not None:
            notes.append(curve["contrast"][curve["contrast"].rindex("change since") :])
        if outputs is None and len(chosen) < codebook.n_outputs:
            notes.append(f"the {len(chosen)} clearest of {codebook.n_outputs:,} outputs")
        _grid.add_legend(panels, _grid.labelled_artists(panels), notes + _grid.held_note(codebook))
    return panels


def _both_groups(level: Level, a: Any, b: Any) -> tuple[Any, Any]:
    if a is not None and b is not None:
        return a, b
    labels = [level.labels[code] for code in np.argsort(level.label_ranks())]
    if a is None and b is None and len(labels) == 2:
        return labels[1], labels[0]
    listed = ", ".join(map(repr, labels[:12])) + (", ..." if len(labels) > 12 else "")
    raise ValueError(
        f"Got a={a!r} and b={b!r}. Give both, from the {len(labels)} groups of column "
        f"{level.name!r}: {listed}."
    )


def _coarse_difference(
    fitted: Fitted, outputs: Array, x: Array, place: int, codes: tuple[int, int]
) -> Array:
    """The fit's own (outputs, points) mean and deviation, which are quick enough to rank by."""
    coarse = x[np.linspace(0, len(x) - 1, _RANKING_POINTS).astype(np.intp)]
    rows = np.repeat(outputs, len(coarse)), np.tile(coarse, (len(outputs), 1))
    return np.reshape(fitted_difference(fitted, *rows, place, codes), (2, len(outputs), -1))


def _vertical_title(fitted: Fitted, output: Array, a: str, b: str) -> str:
    gap = " " if len(a) + len(b) < 18 else "\n"
    if fitted.likelihoods.have("is_linear", output):
        return f"{a}{gap}− {b}"
    if _panels.is_yes_or_no(fitted, output):
        return f"log odds,\n{a}{gap}− {b}"
    return f"ln({a}{gap}/ {b})"
