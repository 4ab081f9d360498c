"""How many planted differences `group_test` finds in real counts, beside DESeq2, edgeR and limma.

    python benchmarks/discovery.py [TABLE] [--draws 5] [--genes 2000]

TABLE is a CSV file of counts with the columns output, replica, x and y, in which every gene has
every sample. Genes that a column `differs` marks are left out. The default is the mouse liver.

The samples of each time are dealt into two mock groups, so that no gene differs. A tenth of the
genes then lose reads in one group, by a bump in time. The other tools run if Rscript is found.
"""

from __future__ import annotations

import argparse
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control
from sklearn.metrics import roc_auc_score

from skhmogp import HMOGPLVRegressor
from skhmogp.analysis import group_test
from skhmogp.datasets import fetch_liver, size_factors

LEAST_MEAN_COUNT = 5


def read_counts(path: str | None) -> pd.DataFrame:
    """Genes × samples, with each sample's time in the columns' level "x"."""
    if path is None:
        names = {"gene": "output", "mouse": "replica", "hour": "x", "count": "y"}
        table = fetch_liver(as_frame=True).frame.rename(columns=names)
    else:
        table = pd.read_csv(path)
        table = table[table.differs == 0] if "differs" in table else table
    counts = table.pivot(index="output", columns=["x", "replica"], values="y").astype(int)
    return counts[counts.mean(axis=1) >= LEAST_MEAN_COUNT]


def plant(
    counts: pd.DataFrame, n_genes: int, rng: np.random.Generator
) -> tuple[np.ndarray, pd.DataFrame, np.ndarray]:
    """The thinned counts, a sheet of the samples, and which genes differ."""
    samples = pd.DataFrame({"x": counts.columns.get_level_values("x")})
    samples["step"] = samples.x.rank(method="dense").astype(int) - 1
    samples["replica"] = samples.groupby("x").x.transform(lambda x: rng.permutation(len(x)))
    samples["group"] = (samples.replica % 2).astype(int)
    values = counts.to_numpy()[rng.permutation(len(counts))[:n_genes]]
    differs = rng.permutation(len(values)) < len(values) // 10
    height, centre, width = rng.uniform([0.3, 0, 0.2], [1.5, 1, 0.5], (len(values), 3)).T[..., None]
    position = samples.step.to_numpy() / samples.step.max()
    bump = differs[:, None] * height * np.exp(-0.5 * ((position - centre) / width) ** 2)
    thinned = samples.group.to_numpy() == rng.integers(2, size=(len(values), 1))
    return rng.binomial(values, 0.5 ** (bump * thinned)), samples, differs


def run_ours(values: np.ndarray, samples: pd.DataFrame) -> tuple[float, np.ndarray, float]:
    """The seconds, the p-values, and the time of a second question over that of the first."""
    start = time.process_time()
    sheet = samples[["replica", "x", "group"]].assign(exposure=size_factors(values))
    X = pd.DataFrame({"output": range(len(values))}).merge(sheet, how="cross")
    model = HMOGPLVRegressor(
        likelihood="negative_binomial", exposure_col="exposure", group_col="group", random_state=0
    )
    model.fit(X, values.ravel())
    fitted = time.process_time()
    p_value = group_test(model).p_value
    tested = time.process_time()
    group_test(model, part="shape")
    return tested - start, p_value, (time.process_time() - tested) / (tested - fitted)


def run_peers(values: np.ndarray, samples: pd.DataFrame) -> dict[str, tuple[float, np.ndarray]]:
    if shutil.which("Rscript") is None:
        return {}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("counts.csv", "samples.csv", "result.csv")]
        pd.DataFrame(values).to_csv(paths[0], index=False)
        samples.to_csv(paths[1], index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), *paths], check=True)
        result = pd.read_csv(paths[2])
    return {name: (column.iloc[0], column.to_numpy()[1:]) for name, column in result.items()}


def measure(p_value: np.ndarray, differs: np.ndarray) -> dict[str, float]:
    called = false_discovery_control(p_value) < 0.05
    return {
        "found": np.sum(called & differs),
        "false share": np.sum(called & ~differs) / max(called.sum(), 1),
        "null under 0.05": np.mean(p_value[~differs] < 0.05),
        "AUC": roc_auc_score(differs, -p_value),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?")
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--genes", type=int, default=2000)
    options = parser.parse_args()
    counts, records, ratios = read_counts(options.table), [], []
    for seed in range(options.draws):
        values, samples, differs = plant(counts, options.genes, np.random.default_rng(seed))
        seconds, p_value, second_question = run_ours(values, samples)
        ratios.append(second_question)
        runs = {"skhmogp": (seconds, p_value)} | run_peers(values, samples)
        for method, (seconds, p_value) in runs.items():
            records.append({"method": method, **measure(p_value, differs), "seconds": seconds})
    print(f"{differs.sum()} of {len(differs)} genes differ; means of {options.draws} draws")
    print(pd.DataFrame(records).groupby("method", sort=False).mean().round(3).to_string())
    print(f"A second question takes {np.mean(ratios):.2f} of the first one's time")


if __name__ == "__main__":
    main()
