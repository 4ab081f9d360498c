"""Print NMSE, NLPD and the coverage of 95% intervals on the benchmark cases."""

from __future__ import annotations

import argparse

import cases
import numpy as np
import pandas as pd
from methods import METHODS, add_params, score, shown


def in_other_units(case: pd.DataFrame) -> pd.DataFrame:
    """Scale and offset each Gaussian output by 1e-3 to 1e3, and score in standard units."""
    if not cases.has_common_units(case):
        return case
    output = case.output.factorize()[0]
    factor, offset = 10 ** np.random.default_rng(0).uniform(-3, 3, (2, output.max() + 1))[:, output]
    moved = {name: case[name] * factor + offset for name in ("y", "centre")}
    return case.assign(**moved, scale=case.scale * factor)


def over_seeds(case: pd.DataFrame, count: int, params: dict) -> dict[str, float]:
    errors = [score("skhmogp", case, **params, random_state=seed)["nmse"] for seed in range(count)]
    return {"median nmse": float(np.median(errors)), "worst nmse": max(errors)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help="by default all")
    parser.add_argument("--methods", nargs="+", default=["skhmogp"], choices=METHODS)
    parser.add_argument("--own-units", action="store_true", help=in_other_units.__doc__)
    parser.add_argument("--seeds", type=int, help="compare this many values of random_state")
    add_params(parser)
    cases.add_arguments(parser)
    options = parser.parse_args(arguments)
    failed = []
    for name in options.names or cases.available(options):
        case = cases.load(name, options)
        case = in_other_units(case) if options.own_units else case
        for method in options.methods:
            try:
                if method == "skhmogp" and options.seeds:
                    result = shown(over_seeds(case, options.seeds, options.params))
                else:
                    result = shown(score(method, case, **options.params))
            except Exception as error:  # A long run goes on, and fails at its end.
                result = f"failed: {error!r}"
                failed.append(f"{method} on {name}")
            print(f"{name:18} {method:12} {result}", flush=True)
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
