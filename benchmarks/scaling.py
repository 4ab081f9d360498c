"""How a fit's processor time and memory grow with the data, and what later calls cost."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import cases
import numpy as np
import pandas as pd
import sources
from costs import allocated_megabytes, in_fresh_process, peak_gigabytes, timed
from methods import add_params, regressor
from sources import COLUMNS

# The smaller table's (outputs, replicas, points in a curve), and which of them grows. On the
# private axes, each output has replica labels of its own.
AXES = {
    "outputs": ((200, 4, 10), 0),
    "replicas": ((6, 60, 6), 1),
    "private_replicas": ((6, 60, 6), 1),
    "private_outputs": ((300, 3, 6), 0),
    "points": ((6, 4, 200), 2),
}
TERMS = {
    "sample_effects": True,
    "drift": True,
    "warp": True,
    "group_col": "treatment",
    "covariate_col": "age",
}
SETTINGS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "terms": TERMS,
    "counts": TERMS | {"likelihood": "negative_binomial", "exposure_col": "exposure"},
    "student_t": TERMS | {"likelihood": "student_t"},
    "bernoulli": TERMS | {"likelihood": "bernoulli"},
    "censored": TERMS | {"censored_col": "censored"},
}


def generated(sizes: list[int], axis: str, setting: str) -> tuple[pd.DataFrame, pd.Series]:
    """A table in which each replica has inputs of its own, and X has what the setting reads."""
    rng, table = np.random.default_rng(0), sources.synthetic(*sizes, common_inputs=True)
    sample = table.groupby(["replica", "x"]).ngroup()
    table["x"] += rng.uniform(-0.02, 0.02, sample.max() + 1)[sample]
    table["treatment"], table["age"] = table.replica % 2, rng.normal(size=sizes[1])[table.replica]
    table["y"] += (0.5 * table.treatment + 0.2 * table.age) * np.sin(table.output + table.x / 3)
    if axis.startswith("private"):
        table["replica"] += sizes[1] * table.output
    if setting == "counts":
        table = sources.as_counts(table)
    elif setting == "student_t":
        table["y"] += 0.1 * rng.standard_t(3, len(table))
    elif setting == "bernoulli":
        table["y"] = (2 * table.y > rng.logistic(size=len(table))).astype(float)
    elif setting == "censored":
        table = table.assign(y=table.y.clip(-0.5), censored=-(table.y < -0.5).astype(int))
    extra = [column for name, column in SETTINGS[setting].items() if name.endswith("_col")]
    return table[[*COLUMNS, *extra]], table.y


def fit_cost(sizes: list[int], axis: str, setting: str, params: dict) -> tuple[float, float, int]:
    """A whole fit's seconds, the megabytes that it allocates, and its steps."""
    model, table = regressor(**SETTINGS[setting] | params), generated(sizes, axis, setting)
    # Memory first: warming up would slow the small fit most, and flatter the ratio.
    megabytes = allocated_megabytes(model.fit, *table)
    return timed(model.fit, *table)[1], megabytes, model.n_iter_


def axes(options: argparse.Namespace) -> Iterator[str]:
    """Ten times the outputs, replicas or points. The aim is at most 12 times the cost."""
    for setting in options.settings:
        for axis in options.axes:
            sizes, grown = AXES[axis]
            count = max(2, round(sizes[grown] / options.shrink))
            small, large = (
                in_fresh_process(
                    fit_cost,
                    [*sizes[:grown], n, *sizes[grown + 1 :]],
                    axis,
                    setting,
                    options.params,
                )
                for n in (count, 10 * count)
            )
            yield (
                f"{setting}, {count} to {10 * count} {axis}: {large[0] / small[0]:.1f}x the time "
                f"({small[0]:.2f} to {large[0]:.2f} s, {small[2]} to {large[2]} steps), "
                f"{large[1] / small[1]:.1f}x the memory ({small[1]:.0f} to {large[1]:.0f} MB)"
            )


def million(options: argparse.Namespace) -> Iterator[str]:
    """Predict a million rows with their std."""
    count = round(1_000_000 / options.shrink)
    seconds, gigabytes = in_fresh_process(_prediction_cost, count, options.params)
    yield f"{count:,} rows with std: {seconds:.1f} s, {gigabytes:.2f} GB for the process"


def _prediction_cost(count: int, params: dict) -> tuple[float, float]:
    table, rng = sources.synthetic(100, 8, 10, common_inputs=True), np.random.default_rng(0)
    model = regressor(**params).fit(table[COLUMNS], table.y)
    rows = table[COLUMNS].sample(count, replace=True, random_state=rng, ignore_index=True)
    rows["x"] = rng.uniform(0, 10, count)
    return timed(lambda: model.predict(rows, return_std=True))[1], peak_gigabytes()


def condition(options: argparse.Namespace) -> Iterator[str]:
    """Add late outputs or replicas with `condition`, against fitting everything again."""
    for name, column, count in [("genes100_points", "output", 10), ("pbc_points", "replica", 30)]:
        train, test = next(cases.splits(cases.load(name, options)))
        late = train[column].drop_duplicates().sample(count, random_state=options.seed)
        is_late, test = train[column].isin(late), test[test[column].isin(late)]
        X, y = train[COLUMNS], train.y
        earlier = regressor(**options.params).fit(X[~is_late], y[~is_late])
        refitted, refit_time = timed(regressor(**options.params).fit, X, y)
        conditioned, seconds = timed(earlier.condition, X[is_late], y[is_late])
        refit_error, error = (
            cases.figures(test, model.predict(test[COLUMNS]), None)["nmse"]
            for model in (refitted, conditioned)
        )
        yield (
            f"condition on {count} more of {name}: {seconds / refit_time:.3f}x a refit's time, "
            f"{error / refit_error:.2f}x its NMSE ({error:.4f} against {refit_error:.4f})"
        )


PARTS = {part.__name__: part for part in (axes, million, condition)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:10} {part.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="PART", help="see below")
    parser.add_argument("--axes", nargs="+", default=list(AXES), choices=AXES)
    parser.add_argument("--settings", nargs="+", default=["terms", "counts"], choices=SETTINGS)
    parser.add_argument("--shrink", type=float, default=1, help="divide generated sizes by this")
    add_params(parser)
    cases.add_arguments(parser)
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {min(unknown)!r}; there are {', '.join(PARTS)}")
    for name in options.parts:
        for report in PARTS[name](options):
            print(report, flush=True)


if __name__ == "__main__":
    main()
