"""The benchmark cases: tables of output, replica, x and y, with a 0/1 column for each split.

A case is drawn from public data, or read from a folder of `<name>.csv.gz` files whose splits are
`test0`, `test1`, ... Such a file may say what y is, in further columns:

    exposure     y is a count
    trials       y counts the successes among them
    period       the length of a known cycle
    group        a level above the replicas
    likelihood   that of the row's output
    censored     -1 where a training value is a detection limit
    clean        y before training values were censored or spoiled

Values are split in their own units. Standardising first would leak, since the hidden values then
sum to minus the others. Errors are weighed in each output's standard units, which no method sees.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hiding
import numpy as np
import pandas as pd
import sources
from sources import COLUMNS

from skhmogp import metrics

PUBLIC = (
    "genes4_points",
    "genes4_replica",
    "genes100_points",
    "genes100_replica",
    "genesall_points",
    "synthetic_points",
    "synthetic_replica",
    "mocap8_replica",
    "mocap9_replica",
    "mocap118_replica",
    "pbc_points",
    "pbc_forecast",
    "chicks_forecast",
    "pigs_forecast",
    "soybean_forecast",
    "sleep_forecast",
    "soybean_points",
    "theoph_late",
    "cracks_newcomer",
    "ovary_newcomer",
    "depression_newcomer",
    "depression_shares",
    "arthritis_grades",
)
_SPLIT = r"^test\d+$"
_SUFFIX = ".csv.gz"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cases", type=Path, help="a folder of case tables")
    parser.add_argument("--data-home", help="where the public data are kept")
    parser.add_argument("--seed", type=int, default=0, help="draws the splits and the genes")
    parser.add_argument(
        "--fresh-splits",
        action="store_true",
        help="with --cases: hide other rows in the same pattern; _forecast and _late stay",
    )
    parser.add_argument(
        "--other-genes",
        action="store_true",
        help="draw the genes of genes4 and genes100 anew; with --cases, from genesall_points",
    )


def available(options: argparse.Namespace) -> list[str]:
    if not options.cases:
        return list(PUBLIC)
    paths = sorted(options.cases.glob(f"*{_SUFFIX}"))
    return [path.name.removesuffix(_SUFFIX) for path in paths if _has_splits(path)]


def load(name: str, options: argparse.Namespace) -> pd.DataFrame:
    if name not in (names := available(options)):
        raise SystemExit(f"There is no case {name!r}. There are: {', '.join(names) or 'none'}.")
    # A stream of its own, since a folder's splits may have been drawn from this very seed.
    (rng,) = np.random.default_rng(options.seed).spawn(1)
    case = _from_folder(name, options, rng) if options.cases else _from_public(name, options, rng)
    # The generator's outputs have one unit already.
    return case.assign(centre=0.0, scale=1.0) if name.startswith("synthetic") else with_units(case)


def with_units(case: pd.DataFrame) -> pd.DataFrame:
    values = case.groupby("output")["clean" if "clean" in case else "y"]
    scale = values.transform("std", ddof=0)
    return case.assign(centre=values.transform("mean"), scale=scale.where(scale > 0, 1.0))


def splits(case: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    for name in case.filter(regex=_SPLIT):
        yield case[case[name] == 0], case[case[name] == 1]


def description(case: pd.DataFrame) -> tuple[list[str], dict[str, Any]]:
    """The columns of X, and the parameters that tell skhmogp what they and y are."""
    params: dict[str, Any] = {}
    if "group" in case:
        params["replica_col"] = ["group", "replica"]
    if "exposure" in case:
        params |= {"likelihood": "negative_binomial", "exposure_col": "exposure"}
    if "trials" in case:
        params |= {"likelihood": "binomial", "exposure_col": "trials"}
    if "period" in case:
        params["period"] = float(case.period.iloc[0])
    if "likelihood" in case:
        params["likelihood"] = case.groupby("output").likelihood.first().to_dict()
    if "censored" in case:
        params["censored_col"] = "censored"
    elif "clean" in case:
        params["likelihood"] = "student_t"
    further = case.columns.intersection(["group", "exposure", "trials", "censored"])
    return [*COLUMNS, *further], params


def has_common_units(case: pd.DataFrame) -> bool:
    """Whether densities are in standard units. Counts and mixed outputs keep their own."""
    return case.columns.intersection(["exposure", "trials", "likelihood"]).empty


def figures(test: pd.DataFrame, mean: np.ndarray, std: np.ndarray | None) -> dict[str, float]:
    y, centre, scale = test[["y", "centre", "scale"]].to_numpy(float).T
    y, mean = (y - centre) / scale, (mean - centre) / scale
    if std is None or not has_common_units(test):
        return {"nmse": metrics.nmse(y, mean)}
    return {
        "nmse": metrics.nmse(y, mean),
        "nlpd": metrics.nlpd(y, mean, std / scale),
        "coverage": metrics.coverage(y, mean, std / scale),
    }


def some_outputs(table: pd.DataFrame, count: int, rng: np.random.Generator) -> pd.DataFrame:
    chosen = rng.choice(np.asarray(table.output.unique()), count, replace=False)
    return table[table.output.isin(chosen)]


def _has_splits(path: Path) -> bool:
    return "test0" in pd.read_csv(path, nrows=0)


def _from_public(name: str, options: argparse.Namespace, rng: np.random.Generator) -> pd.DataFrame:
    source, kind = name.split("_")
    if source == "synthetic":
        table = sources.synthetic(50, 3 if kind == "points" else 4, seed=options.seed)
    elif source.startswith("mocap"):
        table = sources.motion(int(source.removeprefix("mocap")), options.data_home)
    elif source.startswith("genes"):
        table = sources.genes(options.data_home)
        if source == "genes4" and not options.other_genes:
            table = table[table.output.isin(sources.PAPERS_GENES)]
        elif source != "genesall":
            table = some_outputs(table, int(source.removeprefix("genes")), rng)
    elif source == "depression":
        table = sources.depression().assign(**{"trials": 63} if kind == "shares" else {})
    elif kind == "grades":
        table = sources.longitudinal(source).assign(likelihood="ordinal")
    else:
        table = sources.pbc() if source == "pbc" else sources.longitudinal(source)
    return table.assign(test0=hiding.KINDS[kind](table, rng))


def _from_folder(name: str, options: argparse.Namespace, rng: np.random.Generator) -> pd.DataFrame:
    def read(name: str) -> pd.DataFrame:
        # "nan" and "NA" can be the names of genes.
        return pd.read_csv(options.cases / f"{name}{_SUFFIX}", keep_default_na=False)

    given = case = read(name)
    if options.other_genes and name.startswith("genes") and not name.startswith("genesall"):
        genes = some_outputs(read("genesall_points"), case.output.nunique(), rng)
        case = _with_other_genes(case, genes)
    if options.fresh_splits and not name.endswith(("_forecast", "_late")):
        hidden = case.filter(regex=_SPLIT).astype(bool)
        for key, rows in hidden.items():
            is_newcomer = name.endswith("_newcomer")
            again = hiding.newcomer(case, rng) if is_newcomer else hiding.like(case, rows, rng)
            case = case.assign(**{key: again})
    return _spoiled_like(case, given, rng) if "clean" in case and case is not given else case


def _with_other_genes(case: pd.DataFrame, genes: pd.DataFrame) -> pd.DataFrame:
    """All genes share their samples, so each new gene can take over an old one's splits."""
    names = dict(zip(case.output.unique(), genes.output.unique(), strict=True))
    case = case.assign(output=case.output.map(names)).drop(columns="y")
    case = case.merge(genes[[*COLUMNS, "y"]], on=COLUMNS, validate="one_to_one")
    return case.assign(clean=case.y) if "clean" in case else case


def _spoiled_like(
    case: pd.DataFrame, given: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """Censor or move the new training values as the given ones were, and no test value."""
    training = case.test0 == 0
    if "censored" in case:
        limit = case.output.map(given[given.censored == -1].groupby("output").y.max())
        below = training & (case.clean < limit)
        return case.assign(y=case.clean.mask(below, limit), censored=-below.astype(int))
    moves = ((given.y - given.clean) / with_units(given).scale)[given.test0 == 0]
    moves = rng.permutation(np.resize(moves, training.sum()))
    move = pd.Series(moves, case.index[training]).reindex(case.index, fill_value=0.0)
    return case.assign(y=case.clean + move * with_units(case).scale)
