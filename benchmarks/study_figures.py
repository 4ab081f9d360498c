"""Draw an experiment's NMSE and NLPD: the mean and standard deviation over its repeats."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter
from study_experiments import Experiment
from study_methods import METHODS
from study_tables import Summary

_COLOURS = {method: f"C{number}" for number, method in enumerate(METHODS)}
_MARKERS = dict(zip(METHODS, "os^vDPX*", strict=True))
# One overconfident method can reach an NLPD in the hundreds, and would flatten the others.
_LINEAR_UP_TO = 3.0


def figure_png(experiment: Experiment, summaries: list[Summary]) -> bytes:
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(experiment.title)
    panels = figure.subplots(1, 2, sharey=not experiment.sizes)
    for axes, measure in zip(panels, ("nmse", "nlpd"), strict=True):
        (_draw_lines if experiment.sizes else _draw_bars)(axes, summaries, measure)
        axes.spines[["top", "right"]].set_visible(False)
    if experiment.sizes:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def _draw_bars(axes: Axes, summaries: list[Summary], measure: str) -> None:
    for place, summary in enumerate(summaries):
        if spread := summary.spread(measure):
            axes.barh(place, spread[0], xerr=spread[1], color=_COLOURS[summary.method], capsize=3)
            text = f"{spread[0]:.3g}"
        else:
            text = summary.problem.status if summary.problem else "n/a"
        axes.text(1.02, place, text, va="center", transform=axes.get_yaxis_transform())
    axes.set_yticks(range(len(summaries)), [METHODS[each.method].label for each in summaries])
    axes.set_ylim(len(summaries) - 0.4, -0.6)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel(_compress(axes, "x", summaries, measure))


def _draw_lines(axes: Axes, summaries: list[Summary], measure: str) -> None:
    for method in dict.fromkeys(each.method for each in summaries):
        points = [
            (each.size, *spread)
            for each in summaries
            if each.method == method and (spread := each.spread(measure))
        ]
        if points:
            size, mean, std = np.array(points).T
            style: dict[str, Any] = {"color": _COLOURS[method], "marker": _MARKERS[method]}
            axes.errorbar(size, mean, std, elinewidth=0.6, label=METHODS[method].label, **style)
    axes.set_xticks(sorted({each.size for each in summaries if each.size}))
    axes.set_xlabel("training points in each curve")
    axes.set_ylabel(_compress(axes, "y", summaries, measure))


def _compress(axes: Axes, name: str, summaries: list[Summary], measure: str) -> str:
    """Make the axis logarithmic beyond the usual values if need be, and return its label."""
    label = f"{measure.upper()}, lower is better"
    means, stds = np.reshape([s for each in summaries if (s := each.spread(measure))], (-1, 2)).T
    if not len(means) or (means + stds).max() < 3 * _LINEAR_UP_TO:
        return label
    getattr(axes, f"set_{name}scale")("symlog", linthresh=_LINEAR_UP_TO)
    lowest, highest = min(0, means.min() - 0.2), 1.3 * (means + stds).max()
    axis = getattr(axes, f"{name}axis")
    axis.set_ticks([-1, 0, 1, 2, 3, *10 ** np.arange(1, np.log10(highest))])
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())
    getattr(axes, f"set_{name}lim")(lowest, highest)
    return f"{label} (logarithmic above {_LINEAR_UP_TO:g})"
