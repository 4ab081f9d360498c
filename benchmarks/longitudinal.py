"""Forecast and interpolate five more longitudinal data sets, beside mixed models and a line.

    orange     trunks of orange trees, which level off       R's datasets, Orange
    spruce     sizes of spruces, which rest in winter        nlme, Spruce
    indometh   a drug's decay to a floor, at uneven times    R's datasets, Indometh
    milk       protein in milk, which drops and levels off   nlme, Milk
    rats       weights of rats, which keep growing           nlme, BodyWeight

A forecast hides the last third of every curve. An interpolation hides half of the points between
a curve's first and last. The line has no error bars, so it gets no NLPD or coverage.
"""

from __future__ import annotations

import argparse

import cases
import hiding
import numpy as np
import sources
from methods import METHODS, add_params, score, shown

NAMES = ("orange", "spruce", "indometh", "milk", "rats")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=NAMES, metavar="DATA")
    default = ["skhmogp", "mixed", "mixed_spline", "line"]
    parser.add_argument("--methods", nargs="+", default=default, choices=METHODS)
    parser.add_argument("--splits", type=int, default=3, help="interpolations to average over")
    parser.add_argument("--seed", type=int, default=0, help="draws the interpolations")
    add_params(parser)
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(sources.LONGITUDINAL):
        parser.error(f"no data set {min(unknown)!r}; there are {', '.join(sources.LONGITUDINAL)}")
    tasks = {
        "forecast": (hiding.forecast, 1),
        "interpolation": (hiding.inner_points, options.splits),
    }
    for name in options.names:
        table = cases.with_units(sources.longitudinal(name))
        rng = np.random.default_rng(options.seed)
        for task, (hide, count) in tasks.items():
            case = table.assign(**{f"test{split}": hide(table, rng) for split in range(count)})
            for method in options.methods:
                figures = shown(score(method, case, **options.params))
                print(f"{name:9} {task:14} {method:12} {figures}", flush=True)


if __name__ == "__main__":
    main()
