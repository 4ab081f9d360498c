"""matplotlib, and the way that all plots write labels."""

from __future__ import annotations

import textwrap
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For text that holds the user's labels, where "$" and "_" must not start a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
BLUE, RED, GREY = "#0072b2", "#d55e00", "#666666"
# Okabe and Ito's colours, which stay apart under colour blindness, without their pale yellow.
PALETTE = (BLUE, RED, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
# By censoring code: a triangle points to where the true value lies.
CENSORED = {-1: ("at most", "v"), 1: ("at least", "^")}
_LINE = 24


def import_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "skhmogp.plotting needs matplotlib, which comes with the plot extra. Run "
            '`pip install ".[plot]"` in a clone of skhmogp, or `pip install matplotlib`.'
        ) from error
    return pyplot


def check_ax(ax: Any) -> None:
    """Fail before any work is done, and before a figure is opened."""
    pyplot = import_pyplot()
    if ax is not None and not isinstance(ax, pyplot.Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, or None for a new figure; got {type(ax).__name__}."
        )


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return import_pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def label_text(label: Any) -> str:
    """Short lines. Two labels never look alike: one that loses its middle shows a digest."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    elif isinstance(label, np.datetime64):
        label = np.datetime_as_string(label, unit="auto")
    elif isinstance(label, np.timedelta64):
        label = label.astype("m8[us]").item()
    text = " ".join(str(label).split())
    if len(text) > 3 * _LINE:
        text = f"{text[:_LINE]}…{zlib.crc32(ascii(text).encode()):08x}…{text[-_LINE:]}"
    return textwrap.fill(text, _LINE)


def name_ticks(axis: Any, labels: Any, most: int = 30, **style: Any) -> None:
    """Name the positions 0, 1, ... of an axis, or evenly spaced ones where there are many."""
    positions = range(0, len(labels), -(-len(labels) // most))
    names = [label_text(labels[position]).replace("\n", " ") for position in positions]
    axis.set_ticks(positions, names, fontsize="small", **style, **LITERAL)
