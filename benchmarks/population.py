"""What a population model costs for one new subject, as the cohort grows, and what it loses."""

from __future__ import annotations

import argparse
import pickle

import numpy as np
import pandas as pd
from costs import timed

from skhmogp import HMOGPLVRegressor

N_MARKERS, N_VISITS, N_SEEN, N_NEW = 4, 6, 3, 50


def cohort(n_subjects: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Markers at irregular visits. A subject's level and slope show in all of them."""
    rng = np.random.default_rng(seed)
    subject, visit, marker = np.indices((n_subjects, N_VISITS, N_MARKERS)).reshape(3, -1)
    year = visit + rng.uniform(0, 0.8, (n_subjects, N_VISITS))[subject, visit]
    level, slope = rng.normal(size=(2, n_subjects))[:, subject]
    y = np.sin(year / 2 + marker) + np.cos(marker) * level + 0.1 * slope * year
    y += 0.3 * rng.normal(size=(n_subjects, N_MARKERS))[subject, marker]
    X = pd.DataFrame({"marker": marker, "subject": subject + seed * 10**6, "year": year})
    return X, y + 0.3 * rng.normal(size=len(y))


def measure(n_subjects: int) -> dict[str, float]:
    model, fit_seconds = timed(HMOGPLVRegressor().fit, *cohort(n_subjects, 0))
    population, (X, y) = model.population(), cohort(N_NEW, 1)
    early = (X.year < N_SEEN).to_numpy()

    def forecast(seen: pd.DataFrame, values: np.ndarray, asked: pd.DataFrame) -> None:
        population.condition(seen, values).predict(asked, return_std=True)

    own_rows = ((X.subject == subject).to_numpy() for subject in X.subject.unique())
    seconds = np.median(
        [timed(forecast, X[own & early], y[own & early], X[own & ~early])[1] for own in own_rows]
    )
    whole, alone = (
        each.condition(X[early], y[early]).log_density(X[~early], y[~early]).mean()
        for each in (model, population)
    )
    return {
        "kilobytes": len(pickle.dumps(population)) / 1e3,
        "milliseconds": 1e3 * seconds,
        "refit / one subject": fit_seconds / seconds,
        "nats lost": whole - alone,
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, nargs=2, default=[400, 4000])
    table = pd.DataFrame({size: measure(size) for size in parser.parse_args(arguments).subjects})
    table["ratio"] = (table.iloc[:, 1] / table.iloc[:, 0])[:2]
    print(table.round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
