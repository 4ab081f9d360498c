"""What the plots with several panels have in common: the axes, the input, and the legend."""

from __future__ import annotations

import datetime as dt
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._model.likelihoods import LIKELIHOODS
from .._numerics.types import Array
from .._prediction.fitted import Fitted
from .._table import Codebook
from .._table.inputs import InputCoding
from ..analysis._inputs import Cycle, cycle_of
from ._canvas import LITERAL, import_pyplot, label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 400
_PANELS_IN_A_ROW = 4
_DURATION_UNITS = {"days": 86_400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}


def as_axes(axes: Any) -> Array:
    grid = np.asarray(axes, dtype=object)
    if not all(isinstance(ax, import_pyplot().Axes) for ax in grid.flat):
        raise TypeError(
            f"axes must be matplotlib Axes, or None for a new figure; got {type(axes).__name__}."
        )
    return grid


def check_panels(axes: Any, count: int, items: str) -> None:
    """For one panel for each of `count` items. Fail before a figure is opened."""
    if count > MOST_PANELS:
        raise ValueError(
            f"{count:,} {items} need as many panels, but a figure holds at most {MOST_PANELS}. "
            "Draw fewer at a time."
        )
    if axes is not None and as_axes(axes).size != count:
        raise ValueError(
            f"axes holds {as_axes(axes).size} Axes, but there are {count} {items} to draw. Pass "
            "one for each, or None."
        )


def panels_or_new(axes: Any, count: int, sharey: bool) -> Array:
    """(count,) Axes. New ones fill the rows of a figure evenly."""
    if axes is not None:
        return as_axes(axes).ravel()
    rows = -(-count // max(_PANELS_IN_A_ROW, round(count**0.5)))
    columns = -(-count // rows)
    size = max(6.0, 0.8 + 2.4 * columns), max(3.4 if count > 1 else 4.2, 1.0 + 2.0 * rows)
    _, grid = import_pyplot().subplots(
        rows, columns, figsize=size, sharey=sharey, squeeze=False, layout="constrained"
    )
    for ax in grid.flat[count:]:
        ax.remove()
    return grid.ravel()[:count]


def title_axes(panels: Array, x_title: str, y_titles: list[str], all_of_them: bool) -> None:
    """Title the axes along the figure's left and lower edges, and any that differ."""
    columns = 1 if all_of_them else panels[0].get_gridspec().ncols
    for place, (ax, y_title) in enumerate(zip(panels, y_titles, strict=True)):
        if place % columns == 0 or len(set(y_titles)) > 1:
            ax.set_ylabel(y_title, **LITERAL)
        if all_of_them or place + columns >= len(panels):
            ax.set_xlabel(x_title, **LITERAL)
        ax.tick_params(labelsize="small")


def folding(fitted: Fitted, along: int, fold: Any) -> Cycle | None:
    """The cycle to fold the rows onto, if that is asked for."""
    if not isinstance(fold, bool | np.bool_):
        raise ValueError(f"fold must be True or False; got {fold!r}. The period is the model's.")
    cycle = cycle_of(fitted, along)
    if fold and cycle is None:
        raise ValueError(
            f"fold=True, but the model has no period along {fitted.codebook.input_names[along]!r}."
            " Fit it with period set to the length of a cycle."
        )
    return cycle if fold else None


def folded(x: Array, cycle: Cycle | None) -> Array:
    return cycle.fold(x) if cycle else x


def horizontal_axis(
    coding: InputCoding, width: float, cycle: Cycle | None = None
) -> tuple[Callable[[Array], Array], str]:
    """From the standardised input to what matplotlib can draw, and the axis's title."""
    name = label_text(coding.name) + (" in the cycle" if cycle else "")
    if coding.kind != "duration":
        return coding.decode, f"{name} (UTC)" if coding.zoned else name
    fitting = (unit for unit, size in _DURATION_UNITS.items() if width * coding.scale >= 3 * size)
    unit = next(fitting, "seconds")
    return (
        lambda x: coding.decode(x) / np.timedelta64(1, "s") / _DURATION_UNITS[unit],
        f"{name} ({unit})",
    )


def shorten_dates(ax: Axes, coding: InputCoding, cycle: Cycle | None = None) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if coding.kind != "date":
        return
    # Whatever matplotlib's own setting: dates are decoded to UTC, or have no zone at all.
    locator = AutoDateLocator(minticks=2, maxticks=6, tz=dt.UTC)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=dt.UTC, show_offset=not cycle))
    ax.tick_params(axis="x", labelrotation=45)
    ax.xaxis.get_offset_text().set_fontsize("x-small")


def mark_input(ax: Axes, coding: InputCoding, cycle: Cycle | None) -> None:
    """Short dates; or the quarters of a folded cycle, where those are round numbers."""
    shorten_dates(ax, coding, cycle)
    if cycle and coding.kind == "number":
        quarter = cycle.period * coding.scale / 4
        if np.isclose(float(f"{quarter:.2g}"), quarter):
            ax.set_xticks(np.arange(5) * quarter)


def is_logarithmic(fitted: Fitted, output: Array, log: bool | None) -> bool:
    if log is not None:
        return bool(log)
    return LIKELIHOODS[int(fitted.likelihoods.of(output))].link_name == "log"


def log_axis(ax: Axes, values: Array) -> None:
    """Where these values include zeros, the axis is linear below the decade of the smallest."""
    from matplotlib.ticker import AutoLocator, FuncFormatter, LogLocator, NullFormatter

    sizes = np.abs(values[values != 0])
    if len(sizes) == len(values) and values.min() > 0:
        ax.set_yscale("log")
        decades = np.log10(values.max() / values.min())
        if decades < 2:
            steps = (1, 2, 5) if decades > 0.9 else (1, 1.5, 2, 3, 4, 6)
            ax.yaxis.set_major_locator(LogLocator(subs=steps) if decades > 0.4 else AutoLocator())
    else:
        linear = 10.0 ** np.round(np.log10(sizes.min() if len(sizes) else 1))
        ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
        if values.min() >= 0:
            ax.autoscale_view()
            ax.set_ylim(bottom=-0.3 * linear)
    if len(sizes) and sizes.min() >= 0.01 and sizes.max() < 1e6:
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())


def caption(name: str, label: Any) -> str:
    """A column's name and a label, in lines that fit a panel."""
    name, text = label_text(name), label_text(label)
    if len(name) + len(text) < 18:
        return f"{name} {text}"
    return f"{name}\n{textwrap.fill(text, 18)}"


def held_note(codebook: Codebook) -> list[str]:
    return ["other inputs held at their median"] if len(codebook.inputs) > 1 else []


def labelled_artists(grid: Array) -> dict[str, Any]:
    artists: dict[str, Any] = {}
    for ax in grid.flat:
        handles, labels = ax.get_legend_handles_labels()
        artists.update(zip(labels, handles, strict=True))
    return artists


def add_legend(grid: Array, artists: dict[str, Any], notes: list[str]) -> Any:
    """Put the legend under the figure, in as many lines as its width needs."""
    figure = grid.flat[0].figure
    width = figure.get_figwidth()
    # Widths in inches, as the default font gives them.
    entries = [0.7 + 0.075 * len(label) for label in artists]
    n_columns = len(entries)
    while n_columns > 1 and sum(map(max, np.array_split(entries, n_columns))) > width:
        n_columns -= 1
    legend = figure.legend(
        artists.values(), artists, loc="outside lower center", ncols=n_columns, frameon=False
    )
    separator = "; " if 0.07 * len("; ".join(notes)) < width else "\n"
    legend.set_title(separator.join(notes), prop={"size": "small"})
    for text in legend.get_title(), *legend.get_texts():
        text.set(multialignment="center", **LITERAL)
    return legend
