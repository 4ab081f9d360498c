"""Print NMSE, NLPD and the coverage of 95% intervals on the benchmark cases."""

from __future__ import annotations

import argparse
import json

import cases
import numpy as np
import pandas as pd
from methods import METHODS, score, skhmogp


def in_own_units(case: pd.DataFrame) -> dict[str, float]:
    """Fit with each output scaled and offset by 1e-3 to 1e3, and score in standard units."""
    outputs, rng = case.output.unique(), np.random.default_rng(0)
    scale, offset = (pd.Series(10 ** rng.uniform(-3, 3, len(outputs)), outputs) for _ in range(2))
    runs = []
    for train, test in cases.splits(case):
        moved = train.assign(y=train.y * train.output.map(scale) + train.output.map(offset))
        mean, std = skhmogp(moved, test)
        factor, shift = (test.output.map(each).to_numpy() for each in (scale, offset))
        runs.append(cases.figures(test.y.to_numpy(), (mean - shift) / factor, std / factor))
    return pd.DataFrame(runs).mean().to_dict()


def over_seeds(case: pd.DataFrame, count: int, params: dict) -> dict[str, float]:
    errors = [score("skhmogp", case, **params, random_state=seed)["nmse"] for seed in range(count)]
    return {"median nmse": float(np.median(errors)), "worst nmse": max(errors)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=cases.NAMES, metavar="CASE")
    parser.add_argument("--methods", nargs="+", default=["skhmogp"], choices=METHODS)
    parser.add_argument("--params", type=json.loads, default={}, help="skhmogp's, as JSON")
    parser.add_argument("--own-units", action="store_true", help=in_own_units.__doc__)
    parser.add_argument("--seeds", type=int, help="compare this many values of random_state")
    cases.add_arguments(parser)
    options = parser.parse_args()
    for name in options.names:
        case = cases.load(name, options)
        for method in options.methods:
            if method != "skhmogp":
                result = score(method, case)
            elif options.own_units:
                result = in_own_units(case)
            elif options.seeds:
                result = over_seeds(case, options.seeds, options.params)
            else:
                result = score(method, case, **options.params)
            result.pop("gigabytes", None)  # the peak of all cases so far
            shown = "  ".join(f"{key} {value:.4g}" for key, value in result.items())
            print(f"{name:18} {method:9} {shown}", flush=True)


if __name__ == "__main__":
    main()
