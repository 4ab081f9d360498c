"""Measurements as dots in their groups' colours, with a thin line through each replica's."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics.indexing import distinct_rows, members
from .._numerics.types import Array
from .._table import Codebook
from .._table.rows import Rows
from ..analysis._inputs import Cycle
from . import _grid
from ._canvas import CENSORED, label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More dots than this would make a vector file heavy.
_MOST_VECTORS = 5000


def draw_rows(
    ax: Axes,
    rows: Rows,
    y: Array,
    colours: Array,
    along: int,
    to_axis: Callable[[Array], Array],
    cycle: Cycle | None,
) -> None:
    """The more rows there are, the smaller and fainter each is, so that curves stay on top."""
    from matplotlib.collections import LineCollection

    x = _grid.folded(rows.x[:, along], cycle)
    positions = to_axis(x)
    style: dict[str, Any] = {"rasterized": len(y) > _MOST_VECTORS}
    for code, (label, marker) in ({0: ("measurement", "o")} | CENSORED).items():
        if (kept := rows.censored == code).any():
            ax.scatter(
                positions[kept],
                y[kept],
                s=np.clip(2000 / len(y), 3, 14) * (1.5 if code else 1),
                c=colours[kept].tolist(),
                marker=marker,
                alpha=np.clip(10 / np.sqrt(len(y)), 0.25, 0.8),
                linewidths=0,
                label=label,
                zorder=2,
                **style,
            )
    if not rows.replica.shape[1]:
        return
    turn = np.round((rows.x[:, along] - x) / cycle.period) if cycle else 0 * x
    keys = np.column_stack([rows.replica, rows.group, np.delete(rows.x, along, axis=1), turn])
    lines = [mine for mine in members(distinct_rows(keys)[1]) if np.ptp(x[mine])]
    if lines:
        dots = np.column_stack([ax.convert_xunits(positions), y])
        paths = LineCollection(
            [dots[mine[np.argsort(x[mine], kind="stable")]] for mine in lines],
            colors=[colours[mine[0]] for mine in lines],
            linewidths=0.5,
            alpha=np.clip(2.2 / np.sqrt(len(lines)), 0.1, 0.4),
            label="replica",
            zorder=1,
            **style,
        )
        ax.add_collection(paths, autolim=False)


def legend_entries(axes: Array, codebook: Codebook) -> dict[str, Any]:
    """Neutral samples of what `draw_rows` drew on these axes."""
    from matplotlib.lines import Line2D

    drawn = {artist.get_label() for ax in axes.flat for artist in ax.collections}
    entries = {
        label: Line2D([], [], color="black", linestyle="", marker=marker, markersize=5)
        for label, marker in CENSORED.values()
        if label in drawn
    }
    if "replica" in drawn:
        name = label_text(codebook.replica_names[-1])
        entries[f"each {name}"] = Line2D([], [], color="grey", linewidth=0.6)
    return entries
