"""The grid of curves: a row for each output, a column for each replica."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._regressor import HMOGPLVRegressor
from .._rows import Array
from .._table import Codebook, read_more
from .._table.inputs import InputCoding
from . import _panels
from ._canvas import BLUE, GREY, LITERAL, RED, import_pyplot, label_text
from ._model import unwrap
from ._panels import Panel, Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = ndtri(0.975)
_MOST_PANELS = 400
_DURATION_UNITS = {"days": 86_400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}


def plot_curves(
    model: Any,
    *,
    outputs: Any = None,
    replicas: Any = None,
    along: int | str | None = None,
    X_test: Any = None,
    y_test: ArrayLike | None = None,
    axes: Any = None,
) -> Array:
    """Draw a grid of curves, with a row for each output and a column for each replica.

    A panel shows the predicted mean, the band that should hold 95% of new measurements, the
    output's trend, and the training and test points.

    Parameters
    ----------
    model : fitted HMOGPLVRegressor, or a pipeline or search that ends in one
        With a pipeline, labels and units are those that reach its last step.
    outputs : label or list of labels, optional
        The rows. By default the first 6, preferring those with test points.
    replicas : label or list of labels, optional
        The columns; tuples where levels are nested. By default the 8 with the most points,
        preferring those with test points.
    along : str or int, optional
        The input on the horizontal axis, by name or position in X. By default the first that
        varies within a curve. Other inputs are held at each curve's median, and points with
        other values of them are faint.
    X_test : data frame or array of shape (n_rows, n_columns), optional
    y_test : array of shape (n_rows,), optional
        Further measurements to show. Their outputs and replicas may be new to the model.
    axes : matplotlib Axes or array of them, optional
        Where to draw, one for each panel. By default in a new figure, which also gets a legend.

    Returns
    -------
    ndarray of matplotlib Axes, of shape (rows, columns)

    Examples
    --------
    >>> from skhmogp import HMOGPLVRegressor
    >>> from skhmogp.datasets import make_hierarchical
    >>> from skhmogp.plotting import plot_curves
    >>> X, y = make_hierarchical(n_outputs=3, random_state=0)
    >>> model = HMOGPLVRegressor().fit(X[::2], y[::2])
    >>> plot_curves(model, outputs=[0, 2], X_test=X[1::2], y_test=y[1::2]).shape
    (2, 3)
    """
    import_pyplot()
    if (X_test is None) != (y_test is None):
        given, missing = ("y_test", "X_test") if X_test is None else ("X_test", "y_test")
        raise ValueError(f"{given} was given, but {missing} is None. Pass both, or neither.")
    regressor, X_test = unwrap(model, X_test)
    points = _read_points(regressor, X_test, y_test)
    codebook, input_index = points.codebook, _panels.choose_input(points, along)
    rows = _panels.choose_outputs(points, outputs)
    columns = _panels.choose_replicas(points, replicas, rows)
    shape = len(rows), len(columns)
    _check_size(shape)
    grid = None if axes is None else _as_grid(axes, shape)
    ranges = _panels.input_ranges(points, columns, input_index)
    panels = _panels.predict_panels(regressor._fitted, points, rows, columns, input_index, ranges)

    grid = _new_grid(shape) if grid is None else grid
    coding = codebook.inputs[input_index]
    to_axis, x_title = _horizontal_axis(coding, np.ptp(ranges[0]))
    for ax, panel in zip(grid.flat, panels, strict=True):
        _draw_curve(ax, to_axis(panel.x), panel, with_trend=bool(codebook.n_replicas))
        _draw_points(ax, to_axis(points.rows.x[panel.points, input_index]), panel, points)
        if coding.kind == "date":
            _shorten_dates(ax)
    for ax in grid[-1]:
        ax.set_xlabel(x_title, **LITERAL)
    _name_panels(grid, codebook, rows, columns)
    if axes is None:
        _add_legend(grid, _what_is_left_out(codebook, shape, input_index))
    return grid


def _read_points(regressor: HMOGPLVRegressor, X_test: Any, y_test: Any) -> Points:
    codebook = regressor._fitted.codebook
    rows, y = regressor._fitted.training_rows()
    n_training = len(y)
    if X_test is not None:
        test = read_more(regressor, codebook, X_test, y_test)
        codebook, rows, y = test.codebook, _panels.join_rows([rows, test.rows]), np.r_[y, test.y]
    return Points(codebook, rows, y, np.arange(len(y)) >= n_training)


def _check_size(shape: tuple[int, int]) -> None:
    if shape[0] * shape[1] > _MOST_PANELS:
        raise ValueError(
            f"outputs and replicas ask for {shape[0]:,} × {shape[1]:,} panels, but a figure holds "
            f"at most {_MOST_PANELS}. Draw fewer at a time."
        )


def _as_grid(axes: Any, shape: tuple[int, int]) -> Array:
    grid = np.asarray(axes, dtype=object)
    if not all(isinstance(ax, import_pyplot().Axes) for ax in grid.flat):
        raise TypeError(
            f"axes must be matplotlib Axes, or None for a new figure; got {type(axes).__name__}."
        )
    if grid.size != shape[0] * shape[1] or (
        min(shape) > 1 and grid.shape[1:] not in ((), shape[1:])
    ):
        raise ValueError(
            f"axes has the shape {grid.shape}, but {shape[0]} output(s) in {shape[1]} replica(s) "
            f"need {shape}. Pass that many, or choose outputs and replicas to match."
        )
    return grid.reshape(shape)


def _new_grid(shape: tuple[int, int]) -> Array:
    rows, columns = shape
    size = max(7.5, 0.8 + 1.8 * columns), max(3.2, 1.1 + 1.5 * rows)
    return import_pyplot().subplots(
        rows, columns, figsize=size, sharex="col", sharey="row", squeeze=False, layout="constrained"
    )[1]


def _horizontal_axis(coding: InputCoding, width: float) -> tuple[Callable[[Array], Array], str]:
    """From the standardised input to what matplotlib can draw, and the axis's title."""
    name = label_text(coding.name)
    if coding.kind != "duration":
        return coding.decode, f"{name} (UTC)" if coding.zoned else name
    fitting = (unit for unit, size in _DURATION_UNITS.items() if width * coding.scale >= 3 * size)
    unit = next(fitting, "seconds")
    return (
        lambda x: coding.decode(x) / np.timedelta64(1, "s") / _DURATION_UNITS[unit],
        f"{name} ({unit})",
    )


def _draw_curve(ax: Axes, x: Array, panel: Panel, with_trend: bool) -> None:
    ax.plot(x, panel.mean, color=BLUE, linewidth=1.4, label="mean")
    low, high = panel.mean - _BAND * panel.std, panel.mean + _BAND * panel.std
    ax.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% band")
    if with_trend:
        ax.plot(x, panel.trend, color=GREY, linewidth=1, linestyle="--", label="trend")
    ax.tick_params(labelsize="small")


def _draw_points(ax: Axes, x: Array, panel: Panel, points: Points) -> None:
    from matplotlib.colors import to_rgba_array

    y, is_test = points.y[panel.points], points.is_test[panel.points]
    opacity = np.where(panel.on_slice, 1.0, 0.25)
    size = np.clip(300 / max(len(y), 1), 3, 16)
    style: dict[str, Any] = {"s": size, "linewidths": 0, "zorder": 3}
    kinds = ("training", ~is_test, "black", "o"), ("test", is_test, RED, "D")
    for label, kept, colour, marker in kinds:
        if kept.any():
            colours = to_rgba_array([colour] * kept.sum(), opacity[kept])
            ax.scatter(x[kept], y[kept], c=colours, marker=marker, label=label, **style)


def _shorten_dates(ax: Axes) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    # Whatever matplotlib's own setting: dates are decoded to UTC, or have no zone at all.
    locator = AutoDateLocator(minticks=2, maxticks=6, tz=dt.UTC)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=dt.UTC))
    ax.tick_params(axis="x", labelrotation=45)
    ax.xaxis.get_offset_text().set_fontsize("x-small")


def _name_panels(grid: Array, codebook: Codebook, rows: Array, columns: Array) -> None:
    if codebook.roles.output is not None:
        for ax, label in zip(grid[:, 0], codebook.output_labels[rows], strict=True):
            ax.set_ylabel(_caption(codebook.output_name, label), **LITERAL)
    if names := codebook.replica_names:
        for ax, label in zip(grid[0], codebook.replica_labels[columns], strict=True):
            path = label if len(names) > 1 else (label,)
            ax.set_title("\n".join(map(_caption, names, path)), size="medium", **LITERAL)


def _caption(name: str, label: Any) -> str:
    """A column's name and a label, in lines that fit a panel."""
    name, text = label_text(name), label_text(label)
    if len(name) + len(text) < 18:
        return f"{name} {text}"
    return f"{name}\n{text}" if len(text) <= 18 else f"{name}\n{text[:12]}\n{text[12:]}"


def _what_is_left_out(codebook: Codebook, shape: tuple[int, int], along: int) -> str:
    totals = {"outputs": codebook.n_outputs, "replicas": (1, *codebook.n_replicas)[-1]}
    notes = [
        f"{shown} of {total:,} {name}"
        for shown, (name, total) in zip(shape, totals.items(), strict=True)
        if shown < total
    ]
    if held := [name for index, name in enumerate(codebook.input_names) if index != along]:
        names = ", ".join(map(label_text, held)) if len(held) <= 2 else f"{len(held)} other inputs"
        notes.append(f"{names} held at each curve's median")
    return "; ".join(notes)


def _add_legend(grid: Array, note: str) -> None:
    artists: dict[str, Any] = {}
    for ax in grid.flat:
        handles, labels = ax.get_legend_handles_labels()
        artists.update(zip(labels, handles, strict=True))
    legend = grid[0, 0].figure.legend(
        artists.values(), artists, loc="outside lower center", ncols=len(artists), frameon=False
    )
    legend.set_title(note, prop={"size": "small"})
    legend.get_title().set(**LITERAL)
    for label, handle in zip(artists, legend.legend_handles, strict=True):
        if label in ("training", "test"):
            handle.set(sizes=[24], alpha=1.0)
