"""How time and memory grow with the data, and what the large jobs take."""

from __future__ import annotations

import argparse
import time
import timeit
import tracemalloc
import warnings
from functools import partial

import cases
import numpy as np
from methods import in_fresh_process, peak_gigabytes
from sklearn.exceptions import ConvergenceWarning

from skhmogp import HMOGPLVRegressor, metrics
from skhmogp.datasets import make_hierarchical

# (outputs, replicas, points in a curve), small and ten times larger along one axis, and the
# larger one's default n_inducing. "auto" would give the smaller more, and flatter the ratio.
AXES = {
    "outputs": ((200, 4, 10), (2000, 4, 10), 24),
    "replicas": ((6, 60, 6), (6, 600, 6), 12),
    "private replicas": ((6, 60, 6), (6, 600, 6), 8),
    "points": ((6, 4, 200), (6, 4, 2000), 20),
}
STEPS, REPEATS = 8, 3


def step_cost(sizes: tuple[int, int, int], private: bool, n_inducing: int) -> tuple[float, float]:
    """Seconds for each of a fit's first steps, set-up included, and the peak MB allocated."""
    X, y = make_hierarchical(*sizes, random_state=0)
    X[:, 2] += np.random.default_rng(0).uniform(-0.02, 0.02, len(X))  # no two rows share an input
    if private:
        X[:, 1] += sizes[1] * X[:, 0]
    warnings.simplefilter("ignore", ConvergenceWarning)
    # The default's first run; whether an RBF run follows depends on the data.
    model = HMOGPLVRegressor(latent_kernel="linear", n_inducing=n_inducing, max_iter=STEPS)
    # The fastest of a few, since warming up would slow the small fit most and flatter the ratio.
    seconds = min(timeit.repeat(lambda: model.fit(X, y), number=1, repeat=REPEATS)) / model.n_iter_
    tracemalloc.start()
    model.set_params(max_iter=1).fit(X, y)
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def axes(_options: argparse.Namespace) -> None:
    for name, (*pair, count) in AXES.items():
        small, large = (
            in_fresh_process(step_cost, sizes, "private" in name, count) for sizes in pair
        )
        print(
            f"10x the {name}: {large[0] / small[0]:.1f}x the time for a step ({small[0]:.2f} to "
            f"{large[0]:.2f} s), {large[1] / small[1]:.1f}x the memory ({small[1]:.0f} to "
            f"{large[1]:.0f} MB)",
            flush=True,
        )


def genome(_options: argparse.Namespace) -> None:
    X, y = make_hierarchical(20_000, 8, 10, common_inputs=True, random_state=0)
    started = time.perf_counter()
    model = HMOGPLVRegressor().fit(X, y)
    seconds = time.perf_counter() - started
    print(f"20,000 x 8 x 10: {seconds:.0f} s, {model.n_iter_} steps, {peak_gigabytes():.2f} GB")


def million(_options: argparse.Namespace) -> None:
    X, y = make_hierarchical(100, 8, 10, common_inputs=True, random_state=0)
    model, rng = HMOGPLVRegressor().fit(X, y), np.random.default_rng(0)
    rows = X[rng.integers(len(X), size=1_000_000)]
    rows[:, 2] = rng.uniform(0, 10, len(rows))
    started = time.perf_counter()
    model.predict(rows, return_std=True)
    seconds = time.perf_counter() - started
    print(f"A million rows with std: {seconds:.0f} s, {peak_gigabytes():.2f} GB for the process")


def condition(options: argparse.Namespace) -> None:
    for name, column, count in [("genes100_points", "output", 10), ("pbc_points", "replica", 30)]:
        train, test = next(cases.splits(cases.load(name, options)))
        late = np.random.default_rng(0).choice(train[column].unique(), count, replace=False)
        is_late, test = train[column].isin(late), test[test[column].isin(late)]
        X, y = train[cases.COLUMNS], train.y
        earlier = HMOGPLVRegressor().fit(X[~is_late], y[~is_late])
        results = []
        for method, rows in [(HMOGPLVRegressor().fit, slice(None)), (earlier.condition, is_late)]:
            run = partial(method, X[rows], y[rows])
            model, seconds = run(), min(timeit.repeat(run, number=1, repeat=REPEATS))
            results.append((seconds, metrics.nmse(test.y, model.predict(test[cases.COLUMNS]))))
        (refit_time, refit_error), (time_taken, error) = results
        print(
            f"condition on {count} more of {name}: {time_taken / refit_time:.3f}x a refit's time, "
            f"{error / refit_error:.2f}x its NMSE ({error:.4f} against {refit_error:.4f})"
        )


def main() -> None:
    parts = {part.__name__: part for part in (axes, genome, million, condition)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    cases.add_arguments(parser)
    options = parser.parse_args()
    for name in options.parts:
        in_fresh_process(parts[name], options)


if __name__ == "__main__":
    main()
