"""Whether the p-values, bands and clusters of `skhmogp.analysis` are honest, on simulated tables.

    python benchmarks/calibration.py [nulls] [power] [intervals] [bands] [clusters]
                                     [--tests 4000] [--only WORD ...]

nulls: how often a p-value is small where there is no effect. "Few" is a table of 10 outputs,
and "many" one of 100.

power: how often `group_test` finds an effect of each shape, beside Welch's tests of the replicas'
means, of their slopes, and of each visit with Bonferroni's correction.

intervals: how often the interval of `effect` and the band of `effect_curve` hold a planted curve.

These three depend on the training rows alone, so their fits skip the search.

bands: how much of a planted difference the 95% band of `group_difference` holds.

clusters: how well `cluster_outputs` recovers planted families from half of the points.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.metrics import adjusted_rand_score

from skhmogp import HMOGPLVRegressor
from skhmogp._table.rows import Rows
from skhmogp.analysis import (
    cluster_outputs,
    effect,
    effect_curve,
    group_difference,
    group_test,
    trend_test,
)

FEW, MANY = 10, 100
# Tests and effects come from the rows, so the cheapest fit will do for them.
UNFITTED = {"optimizer": None, "latent_dim": 1, "n_inducing": 3}


@dataclass(frozen=True)
class Setting:
    """Deviations are in units of the noise's, which differs between outputs."""

    replicas: tuple[int, ...] = (3, 3)
    points: int = 8
    offset: float = 1.0
    wiggle: float = 1.0
    lengthscale: float = 0.3
    slope: float = 0.0
    shared_replica: float = 0.0
    shared_sample: float = 0.0
    rank: int = 3
    missing: float = 0.0
    irregular: bool = False
    outliers: float = 0.0
    censored: float = 0.0
    likelihood: str = "gaussian"
    mean_count: float = 50.0
    depth: float = 1.0
    crossed: bool = False
    effect: float = 1.0
    sampled_once: bool = False
    dropout: float = 0.0
    first_spread: float = 1.0
    late_spread: float = 1.0


QUIET = {"offset": 0.0, "wiggle": 0.0}
COUNT = {"likelihood": "negative_binomial", "offset": 0.5, "wiggle": 0.5}
SETTINGS = {
    "no replica effects, 2 + 2": Setting((2, 2), **QUIET),
    "no replica effects, 3 + 3": Setting(**QUIET),
    "replica effects, 2 + 2": Setting((2, 2)),
    "replica effects, 3 + 3": Setting(),
    "replica effects, 10 + 10": Setting((10, 10)),
    "strong replica effects, 2 + 2": Setting((2, 2), offset=5, wiggle=5),
    "strong replica effects, 3 + 3": Setting(offset=5, wiggle=5),
    "strong replica effects, 5 + 5": Setting((5, 5), offset=5, wiggle=5),
    "strong offsets, 30 points": Setting(points=30, offset=5, wiggle=0),
    "quick replica wiggles, 30 points": Setting(points=30, offset=0, wiggle=3, lengthscale=0.12),
    "replicas fan out": Setting(offset=0.5, wiggle=0, slope=8),
    "unequal groups, 2 + 8": Setting((2, 8), offset=3),
    "unequal spread, 3 + 12": Setting((3, 12), first_spread=2),
    "unequal spread, 3 + 12, noise alone": Setting((3, 12), 4, **QUIET, first_spread=2),
    "unequal spread, 4 + 8, sampled once": Setting(
        (4, 8), 4, **QUIET, first_spread=2, sampled_once=True
    ),
    "spread triples along x": Setting((4, 4), late_spread=3),
    "three groups, 3 + 3 + 3": Setting((3, 3, 3), offset=3),
    "crossed groups, 4 replicas": Setting((4, 4), offset=3, crossed=True),
    "40% of points missing": Setting((4, 4), offset=3, missing=0.4),
    "irregular inputs": Setting((4, 4), offset=3, irregular=True),
    "counts near 50": Setting(**COUNT),
    "counts near 2": Setting(**COUNT, mean_count=2),
    "counts near 0.5": Setting(**COUNT, mean_count=0.5),
    "counts near 2, one group 3 times as deep": Setting(**COUNT, mean_count=2, depth=3),
    "counts near 50, each sample another animal": Setting(
        **COUNT | QUIET, shared_sample=1, sampled_once=True
    ),
    "yes or no, 6 + 6": Setting((6, 6), likelihood="bernoulli"),
    "3% outliers, Gaussian": Setting(outliers=0.03),
    "3% outliers, Student's t": Setting(outliers=0.03, likelihood="student_t"),
    "30% censored": Setting((4, 4), censored=0.3),
    "correlated outputs: samples": Setting(**QUIET, shared_sample=1.5),
    "correlated outputs: samples, rank 20": Setting(**QUIET, shared_sample=1.5, rank=20),
    "correlated outputs: replicas, 2 + 2": Setting((2, 2), shared_replica=2),
    "correlated outputs: replicas, 3 + 3": Setting(shared_replica=2),
    "correlated outputs: replicas, rank 1": Setting(**QUIET, shared_replica=3, rank=1),
    "correlated outputs: replicas, rank 10": Setting(shared_replica=3, rank=10),
    "correlated outputs: both, 20% missing": Setting(
        (5, 5), shared_replica=2, shared_sample=1, missing=0.2
    ),
}


# A setting, its outputs, and the heights of the shapes in deviations of the noise.
POWER = {
    "20 + 20, few": (Setting((20, 20), 12, slope=2), FEW, (1.9, 3.4, 2.9, 1.1)),
    "5 + 5, few": (Setting((5, 5), 12, slope=2), FEW, (4.2, 7.5, 7.5, 2.8)),
    "3 + 3, many": (Setting((3, 3), 12, slope=2), MANY, (5.5, 9.0, 6.0, 2.2)),
}
SHAPES = {
    "level": np.ones_like,
    "ramp": lambda x: x,
    "pulse": lambda x: np.exp(-0.5 * ((x - 4 / 11) / 0.05) ** 2),
    "rhythm": lambda x: np.sin(6 * np.pi * x),
}
INTERVALS = {
    "3 + 3": Setting(),
    "20 + 20, spread triples along x": Setting((20, 20), late_spread=3),
    "unequal spread, 5 + 15": Setting((5, 15), first_spread=2),
    "30 + 30, dropout after high values": Setting((30, 30), 6, offset=2, dropout=0.25),
    "6 + 6, irregular inputs": Setting((6, 6), irregular=True),
    "4 + 4, counts near 50": Setting((4, 4), **COUNT),
}
# A setting, its outputs, and the share of them that differ.
BANDS = {
    "1 output, 4 + 4": (Setting((4, 4)), 1, 1.0),
    "10 outputs, 3 + 3": (Setting(), 10, 0.5),
    "100 outputs, all differ": (Setting(), 100, 1.0),
    "100 outputs, a fifth differ": (Setting(), 100, 0.2),
    "no replica effects": (Setting(**QUIET), 100, 0.2),
    "strong replica effects": (Setting(offset=3, wiggle=3), 100, 0.2),
    "large differences": (Setting(effect=4), 100, 0.2),
    "large differences, 20 points": (Setting((4, 4), 20, 0.5, 0.5, effect=3), 20, 1.0),
    "weak replica effects, 20 points": (Setting((4, 4), 20, 0.5, 0.5), 20, 0.5),
    "crossed groups": (Setting((4, 4), crossed=True), 100, 0.2),
    "correlated outputs": (Setting(shared_replica=1, shared_sample=1), 100, 0.2),
    "40% of points missing": (Setting((4, 4), missing=0.4), 100, 0.2),
    "counts near 50": (Setting(**COUNT), 100, 0.2),
    "counts near 2": (Setting(**COUNT, mean_count=2), 100, 0.2),
}
# A setting, its outputs, and their families.
CLUSTERS = {
    "30 outputs, 3 families": (Setting((3,), 12, missing=0.5), 30, 3),
    "200 outputs, 1 family": (Setting((3,), 12, missing=0.5), 200, 1),
    "200 outputs, 5 families": (Setting((3,), 12, missing=0.5), 200, 5),
    "200 counts, 5 families": (Setting((3,), 12, missing=0.5, **COUNT), 200, 5),
}


def simulate(
    setting: Setting,
    n_outputs: int,
    trend: bool,
    rng: np.random.Generator,
    planted: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> tuple[Rows, np.ndarray]:
    """A table with a trend only if asked, and no other effect but `planted(x, group)`.

    That takes x as (outputs, curves, points), and is on the link's scale.
    """
    group = np.repeat(np.arange(len(setting.replicas)), setting.replicas)
    replica = np.arange(len(group)) % (setting.replicas[0] if setting.crossed else len(group))
    shape = (n_outputs, len(group), setting.points)
    grid = np.linspace(0, 1, setting.points)
    x = rng.random(shape) if setting.irregular else np.broadcast_to(grid, shape)

    def curves(count: int, of_curve: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Gaussian processes of variance 1, as sums of waves."""
        rates = np.linspace(0.1, 3.9, 20)
        heights = np.exp(-0.25 * rates**2)
        draws = rng.normal(size=(2, count, len(group), 1, 20))[:, :, of_curve]
        angles = x[..., None] * rates / setting.lengthscale
        waves = draws[0] * np.cos(angles) + draws[1] * np.sin(angles)
        return waves @ heights / np.linalg.norm(heights)

    def by_replica(count: int) -> np.ndarray:
        return rng.normal(size=(count, len(group), 1))[:, replica]

    def shared(patterns: np.ndarray) -> np.ndarray:
        loadings = rng.normal(size=(n_outputs, setting.rank)) / np.sqrt(setting.rank)
        return np.tensordot(loadings, patterns, 1)

    own = setting.offset * by_replica(n_outputs) + setting.slope * x * by_replica(n_outputs)
    own += setting.wiggle * curves(n_outputs, np.arange(len(group)), x)
    link = own * rng.lognormal(0, 0.4, (n_outputs, 1, 1))
    patterns = by_replica(setting.rank) + curves(setting.rank, replica, grid)
    link += setting.shared_replica * shared(patterns) / np.sqrt(2)
    link += setting.shared_sample * shared(rng.normal(size=(setting.rank, *shape[1:])))
    spread = np.where(group == 0, setting.first_spread, 1.0)[:, None] * setting.late_spread**x
    link *= spread
    if trend:
        link += 2 * curves(n_outputs, 0 * replica, x)
    noise, size = spread * rng.normal(size=shape), rng.lognormal(0, 0.4, (n_outputs, 1, 1))
    noise += (rng.random(shape) < setting.outliers) * rng.choice([-8, -5, 5, 8], shape)
    exposure = np.ones(shape)
    shift = planted(x, group[:, None]) if planted else 0
    if setting.likelihood == "negative_binomial":
        exposure *= rng.lognormal(0, 0.2, shape[1:]) * setting.depth ** (group[:, None] - 0.5)
        level = setting.mean_count * rng.lognormal(0, 0.5, (n_outputs, 1, 1))
        y = rng.poisson(exposure * level * np.exp(0.3 * size * (link + noise) + shift))
    elif setting.likelihood == "bernoulli":
        y = rng.random(shape) < expit(0.7 * link + shift)
    else:
        y = size * (link + noise) + shift
    censored = np.zeros(shape, dtype=int)
    if setting.censored:
        limit = np.quantile(y, setting.censored, axis=(1, 2), keepdims=True)
        y, censored = np.maximum(y, limit), -(y < limit).astype(int)
    kept = rng.random(shape) >= setting.missing
    if setting.dropout:
        # After a value above the output's median, a replica may leave for good.
        high = y > np.median(y, axis=(1, 2), keepdims=True)
        leaves = high & (rng.random(shape) < setting.dropout)
        kept &= leaves.cumsum(axis=2) == leaves
    output, curve, point = np.nonzero(kept)
    individual = curve * setting.points + point if setting.sampled_once else replica[curve]
    rows = Rows(
        output,
        individual[:, None],
        x[kept][:, None],
        group[curve, None],
        exposure=exposure[kept],
        censored=censored[kept],
    )
    return rows, y[kept].astype(float)


def null_p_values(
    setting: Setting, column: int | None, n_outputs: int, n_tables: int, seed: int = 0
) -> np.ndarray:
    """(tables, outputs) p-values of the group test, or with `column=None` of the trend test."""
    rng, test = np.random.default_rng(seed), trend_test if column is None else group_test
    tables = (simulate(setting, n_outputs, column is not None, rng) for _ in range(n_tables))
    return np.array([test(fit(setting, *table, **UNFITTED)).p_value for table in tables])


def fit(setting: Setting, rows: Rows, y: np.ndarray, **options: Any) -> HMOGPLVRegressor:
    X = pd.DataFrame({"output": rows.output, "replica": rows.replica[:, 0], "x": rows.x[:, 0]})
    model = HMOGPLVRegressor(likelihood=setting.likelihood, random_state=0, **options)
    if len(setting.replicas) > 1:
        X["group"], model.group_col = rows.group[:, 0], "group"
    if setting.likelihood == "negative_binomial":
        X["exposure"], model.exposure_col = rows.exposure, "exposure"
    if setting.censored:
        X["censored"], model.censored_col = rows.censored, "censored"
    return model.fit(X, y)


def noise_unit(setting: Setting) -> float:
    return 0.3 if setting.likelihood == "negative_binomial" else 1.0


def band_errors(setting: Setting, n_outputs: int, share: float, seed: int) -> pd.DataFrame:
    """For each output and input: whether it differs, the error, and the stated deviation.

    A difference is a bump of 2 to 6 times the noise's deviation, at any place and of either sign,
    times the setting's `effect`.
    """
    rng, differs = np.random.default_rng(seed), np.arange(n_outputs) < share * n_outputs
    height, centre, width = rng.uniform([2, 0, 0.2], [6, 1, 0.5], (n_outputs, 3)).T[..., None, None]
    height *= (
        setting.effect
        * noise_unit(setting)
        * (differs * rng.choice([-1, 1], n_outputs))[:, None, None]
    )

    def bump(x: np.ndarray, group: np.ndarray | int) -> np.ndarray:
        return group * height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    model = fit(setting, *simulate(setting, n_outputs, True, rng, bump))
    grid = np.linspace(0, 1, 11)
    X = pd.DataFrame({"output": range(n_outputs)}).merge(pd.Series(grid, name="x"), how="cross")
    mean, std = group_difference(model, X, 1, 0)
    error = mean - bump(grid, 1).ravel()
    return pd.DataFrame({"differs": differs[X.output], "error": error, "std": std})


def cluster_agreement(setting: Setting, n_outputs: int, count: int, seed: int) -> tuple[int, float]:
    """The number of clusters that "auto" finds, and their adjusted Rand index with the families.

    A family is a wave with its own phase. Its members' heights are 3 to 6 noise deviations.
    """
    rng, family = np.random.default_rng(seed), np.arange(n_outputs) % count
    height, level = noise_unit(setting) * rng.uniform([3, -5], [6, 5], (n_outputs, 2)).T

    def wave(x: np.ndarray, group: np.ndarray) -> np.ndarray:
        return (level + height * np.sin(2 * np.pi * (x.T + family / count))).T

    result = cluster_outputs(fit(setting, *simulate(setting, n_outputs, False, rng, wave)))
    return len(result.centres), adjusted_rand_score(family, result.labels)


def nulls(wanted: Callable[[str], bool], tests: int) -> Iterator[list[str]]:
    yield ["% under 0.05 / 0.001", "group, few", "group, many", "trend, few", "trend, many"]
    for seed, (name, setting) in enumerate(SETTINGS.items()):
        if wanted(name):
            # Outputs that share their replicas' effects stand or fall together: take more tables.
            total = tests * (3 if setting.shared_replica else 1)
            tables = (
                null_p_values(setting, column, count, -(-total // count), seed)
                for column in (0, None)
                for count in (FEW, MANY)
            )
            yield [
                name,
                *(
                    f"{100 * np.mean(p < 0.05):.1f} / {100 * np.mean(p < 0.001):.2f}"
                    for p in tables
                ),
            ]


def textbook_p_values(y: np.ndarray, n_first: int) -> np.ndarray:
    """(3, outputs) from (outputs, replicas, visits): of means, of slopes, and of the visits."""
    summaries = np.dstack([y.mean(axis=2), y @ np.linspace(-1, 1, y.shape[2]), y])
    p = stats.ttest_ind(*np.split(summaries, [n_first], axis=1), axis=1, equal_var=False).pvalue
    return np.array([p[:, 0], p[:, 1], p[:, 2:].min(axis=1) * y.shape[2]])


def power(wanted: Callable[[str], bool], tests: int) -> Iterator[list[str]]:
    yield ["% found at p < 0.05", "skhmogp", "means", "slopes", "visits"]
    for seed, (name, (setting, count, heights)) in enumerate(POWER.items()):
        if not wanted(name):
            continue
        # Pooled, a fifth of the outputs have each shape, and the others none.
        rng, kind = np.random.default_rng(seed), np.arange(count) % (4 + (count == MANY))
        grid = np.linspace(0, 1, setting.points)
        curves = [h * shape(grid) for h, shape in zip(heights, SHAPES.values(), strict=True)]
        planted, found = np.array([*curves, 0 * grid])[kind, None], []
        for _ in range(-(-tests // count)):
            rows, y = simulate(setting, count, True, rng, lambda x, group, d=planted: group * d)
            ours = group_test(fit(setting, rows, y, **UNFITTED)).p_value
            theirs = textbook_p_values(y.reshape(count, -1, len(grid)), setting.replicas[0])
            found.append(np.vstack([ours, theirs]) < 0.05)
        for number, shape in enumerate(SHAPES):
            shares = np.mean(found, axis=0)[:, kind == number].mean(axis=1)
            yield [f"{name}: {shape}", *(f"{100 * share:.0f}" for share in shares)]


def intervals(wanted: Callable[[str], bool], tests: int) -> Iterator[list[str]]:
    yield ["% held, few / many", "mean", "whole curve", "returned"]
    for seed, (name, setting) in enumerate(INTERVALS.items()):
        if wanted(name):
            both = [interval_figures(setting, count, tests, seed) for count in (FEW, MANY)]
            yield [name, *(f"{100 * a:.0f} / {100 * b:.0f}" for a, b in zip(*both, strict=True))]


def interval_figures(setting: Setting, n_outputs: int, tests: int, seed: int) -> np.ndarray:
    """How often a planted ramp's mean and its whole curve are held, and how much is returned."""
    rng, height, figures = np.random.default_rng(seed), 4 * noise_unit(setting), []
    for _ in range(-(-tests // n_outputs)):
        table = simulate(setting, n_outputs, True, rng, lambda x, group: group * height * x)
        model = fit(setting, *table, **UNFITTED)
        mean, curve = effect(model, between=(1, 0)), effect_curve(model, between=(1, 0))
        held = (curve.lower <= height * curve.x) & (height * curve.x <= curve.upper)
        inside = (mean.lower <= height / 2) & (height / 2 <= mean.upper)
        figures.append([inside.mean(), held.all(axis=1).mean(), 2 * mean.estimate.mean() / height])
    return np.mean(figures, axis=0)


def bands(wanted: Callable[[str], bool], tests: int) -> Iterator[list[str]]:
    yield ["% inside the band", "differ", "the others", "RMSE, differ", "RMSE, others"]
    for name, (setting, n_outputs, share) in BANDS.items():
        if wanted(name):
            seeds = range(-(-tests // int(50 * max(share * n_outputs, 2))))
            table = pd.concat(band_errors(setting, n_outputs, share, seed) for seed in seeds)
            parts = table[table.differs], table[~table.differs]
            held = (100 * (part.error.abs() < 1.96 * part["std"]).mean() for part in parts)
            errors = ((part.error**2).mean() ** 0.5 for part in parts)
            yield [name, *(f"{each:.1f}" for each in held), *(f"{each:.2f}" for each in errors)]


def clusters(wanted: Callable[[str], bool], tests: int) -> Iterator[list[str]]:
    yield ["three tables each", "clusters", "mean Rand"]
    for name, case in CLUSTERS.items():
        if wanted(name):
            counts, scores = zip(
                *(cluster_agreement(*case, seed) for seed in range(3)), strict=True
            )
            yield [name, " ".join(map(str, counts)), f"{np.mean(scores):.2f}"]


def main() -> None:
    parts = {part.__name__: part for part in (nulls, power, intervals, bands, clusters)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--tests", type=int, default=4000, help="p-values behind each figure")
    parser.add_argument("--only", nargs="+", default=[""], help="words of the settings to run")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.filterwarnings("ignore", "The outputs share")
    for part in options.parts or parts:
        lines = parts[part](lambda name: any(word in name for word in options.only), options.tests)
        for name, *cells in lines:
            print(f"{name:42}", *(f"{cell:>14}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
