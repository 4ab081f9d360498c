"""Time skhmogp beside other tools in one run, and print the ratios.

Times are processor time on one thread, except in the part `jobs`. Each fit has a process of its
own, whose peak memory is shown. GPy and DESeq2 take part where they are installed.
"""

from __future__ import annotations

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cases
import hiding
import numpy as np
import pandas as pd
import sources
from costs import allocated_megabytes, in_fresh_process, peak_gigabytes, timed
from methods import add_params, regressor, score

from skhmogp.datasets import fetch_liver

# The most that skhmogp aims to take, as a multiple of the imputer's time.
AIMS = {
    "genesall_points": 0.5,
    "genes100_points": 2,
    "yeast_points": 1,
    "eeg_replica": 2.5,
    "pm10_gaps": 3,
}
# GPy fits each output alone, so its time on about this many rows is scaled to all.
GPY_ROWS = 3000
# It runs in another checkout, whose package these scripts may not suit.
_EARLIER_FIT = """
import sys, time, pandas, skhmogp, threadpoolctl
table = pandas.read_csv(sys.stdin)
with threadpoolctl.threadpool_limits(1):
    started = time.process_time()
    skhmogp.HMOGPLVRegressor(random_state=0).fit(table.drop(columns="y"), table.y)
print(time.process_time() - started)
"""


def imputer(options: argparse.Namespace) -> Iterator[str]:
    """Fit plus predict on the cases, over the imputer's time and GPy's."""
    available = cases.available(options)
    for name in options.names or AIMS:
        if name not in available and not options.names:
            yield f"{name}: left out, since it needs its table in --cases"
            continue
        aim = f" (aim {AIMS[name]})" if name in AIMS else ""
        yield f"{name}: {_race(cases.load(name, options), options, aim)}"


def shapes(options: argparse.Namespace) -> Iterator[str]:
    """The same on generated tables of two other shapes, with half of every curve hidden."""
    few, many = _shrunk(40, options), _shrunk(200, options)
    tables = {
        f"{few} outputs x {few} replicas x 30 points": sources.synthetic(
            few, few, 30, common_inputs=True
        ),
        f"{many} outputs x {few} subjects x 8 irregular ages": sources.cohort(many, few, 8),
    }
    for title, table in tables.items():
        hidden = hiding.points(table, np.random.default_rng(options.seed))
        yield f"{title}: {_race(table.assign(test0=hidden, centre=0.0, scale=1.0), options)}"


def irregular(options: argparse.Namespace) -> Iterator[str]:
    """20,000 outputs with inputs of their own, over the same on common inputs."""
    count, seconds = _shrunk(20_000, options), []
    for title, common in ("common", True), ("irregular", False):
        table = sources.synthetic(count, 8, 10, common_inputs=common)
        spent, gigabytes = in_fresh_process(_fit_cost, table, options.params)
        seconds.append(spent)
        yield f"{count:,} outputs x 8 x 10 {title} inputs: {spent:.1f} s, {gigabytes:.2f} GB"
    yield f"irregular over common: {seconds[1] / seconds[0]:.2f}x (aim 3, in 2 GB)"


def jobs(options: argparse.Namespace) -> Iterator[str]:
    """The genome with n_jobs=2 against 1, by the clock. It needs two idle cores."""
    case, rng = cases.load("genesall_points", options), np.random.default_rng(options.seed)
    case = cases.some_outputs(case, _shrunk(case.output.nunique(), options), rng)
    (first, one), (second, two) = (
        in_fresh_process(_by_the_clock, case, options.params | {"n_jobs": n}) for n in (1, 2)
    )
    with ThreadPoolExecutor(2) as both:
        fit = partial(in_fresh_process, _by_the_clock, case)
        gain = sum(one / seconds for _, seconds in both.map(fit, [options.params] * 2))
    yield (
        f"n_jobs=2 is {one / two:.2f}x as fast (aim 1.5), {one / two / gain:.2f} of the "
        f"{gain:.2f}x that two fits gain side by side: {two:.1f} s against {one:.1f} s; "
        f"predictions differ by at most {np.abs(first - second).max():.1g}"
    )


def liver(options: argparse.Namespace) -> Iterator[str]:
    """The whole liver matrix: a count fit and the test between diets, over DESeq2's time."""
    table = fetch_liver(data_home=options.data_home, as_frame=True).frame
    table = table.rename(columns={"gene": "output"})
    count = _shrunk(table.output.nunique(), options)
    table = cases.some_outputs(table, count, np.random.default_rng(options.seed))
    seconds, gigabytes, found = in_fresh_process(_diet_test, table, options.params)
    yield f"{count:,} liver genes: {seconds:.1f} s, {gigabytes:.2f} GB (aim 2), {found} differ"
    if (theirs := _deseq2(table)) is None:
        yield "DESeq2: left out, since R or the package is not installed"
    else:
        yield (
            f"DESeq2: {theirs[0]:.1f} s, {theirs[1]:.0f} differ; skhmogp takes "
            f"{seconds / theirs[0]:.2f}x its time (at most 1; aim 0.5)"
        )


def counts(options: argparse.Namespace) -> Iterator[str]:
    """A negative binomial fit over a Gaussian fit of the same rows' log counts."""
    count = _shrunk(2000, options)
    table = sources.as_counts(sources.synthetic(count, 6, 8, common_inputs=True))
    tables = {f"{count:,} generated outputs x 6 x 8": table}
    names = options.names or [name for name in cases.available(options) if name.endswith("_counts")]
    tables |= {name: next(cases.splits(cases.load(name, options)))[0] for name in names}
    for title, table in tables.items():
        if "exposure" not in table:
            continue
        logs = table.assign(y=np.log((table.y + 0.5) / table.exposure)).drop(columns="exposure")
        ours, gaussian = (
            in_fresh_process(_time_and_allocation, rows, options.params) for rows in (table, logs)
        )
        yield (
            f"{title}: counts take {ours[0] / gaussian[0]:.2f}x the time (aim 3; {ours[0]:.1f} s "
            f"against {gaussian[0]:.1f}) and {ours[1] / gaussian[1]:.2f}x the memory (aim 1.5; "
            f"{ours[1]:.0f} MB against {gaussian[1]:.0f})"
        )


def design(options: argparse.Namespace) -> Iterator[str]:
    """A study's columns, and growth curves at 12 doses, over a plain fit of 150 proteins."""
    table, rng = _proteins(options), np.random.default_rng(options.seed)
    subject, sample = table.replica.factorize()[0], table.groupby(["replica", "x"]).ngroup()
    plain = in_fresh_process(_plain_fit_time, table, options.params)
    arm, age = rng.permutation(subject.max() + 1) % 2, rng.normal(30, 5, subject.max() + 1)
    roles = {"group_col": "arm", "batch_col": "plate", "covariate_col": "age"}
    for title, plates, changes in (
        ("2 plates and optimizer=None (aim 0.5)", 2, {"optimizer": None}),
        ("2 plates (aim 4)", 2, {}),
        ("15 plates (aim 4)", 15, {}),
        ("2 plates as groups (aim 4)", 2, {"group_col": ["arm", "plate"], "batch_col": None}),
    ):
        plate = rng.permutation(sample.max() + 1)[sample] % plates
        rows = table.assign(arm=arm[subject], plate=plate, age=age[subject])
        seconds = in_fresh_process(_plain_fit_time, rows, roles | changes | options.params)
        yield _ratio(f"an arm, an age, {title}", plain, seconds)
    curves = _growth(_shrunk(12, options), _shrunk(60, options), rng)
    seconds = in_fresh_process(_plain_fit_time, curves, {"group_col": "dose"} | options.params)
    yield _ratio("growth curves with doses as groups (aim 3)", plain, seconds)


def motion(options: argparse.Namespace) -> Iterator[str]:
    """A fit of each motion case, over that of the checkout given by --earlier."""
    if not options.earlier:
        yield "motion: left out, since it needs --earlier"
        return
    for name in "mocap8_replica", "mocap9_replica", "mocap118_replica":
        train = next(cases.splits(cases.load(name, options)))[0][[*sources.COLUMNS, "y"]]
        command, text = [sys.executable, "-c", _EARLIER_FIT], train.to_csv(index=False)
        earlier = subprocess.check_output(command, input=text, text=True, cwd=options.earlier)
        seconds = in_fresh_process(_plain_fit_time, train, options.params)
        yield _ratio(f"{name} (aim 3)", float(earlier), seconds)


def covariates(options: argparse.Namespace) -> Iterator[str]:
    """A fit with 20 covariates over one with 2."""
    table, rng, seconds = _patients(options), np.random.default_rng(options.seed), []
    values = rng.normal(size=(table.replica.nunique(), 20))[table.replica.factorize()[0]]
    table["y"] += 0.3 * values[:, :2].sum(axis=1)
    for count in 2, 20:
        columns = {f"covariate {i}": values[:, i] for i in range(count)}
        params = {"covariate_col": list(columns)} | options.params
        seconds.append(in_fresh_process(_plain_fit_time, table.assign(**columns), params))
    yield _ratio("20 covariates over 2", *seconds)


def groups(options: argparse.Namespace) -> Iterator[str]:
    """A fit with 40 groups over one with 4."""
    table, rng, seconds = _patients(options), np.random.default_rng(options.seed), []
    for count in 4, 40:
        site = table.replica.factorize()[0] % count
        rows = table.assign(site=site, y=table.y + rng.normal(0, 0.3, count)[site])
        params = {"group_col": "site"} | options.params
        seconds.append(in_fresh_process(_plain_fit_time, rows, params))
    yield _ratio("40 groups over 4", *seconds)


def cycles(options: argparse.Namespace) -> Iterator[str]:
    """100 cycles of a rhythm over 10, with no period given, and then with it."""
    few, many = _shrunk(10, options), _shrunk(100, options)
    for title, params in ("no period", {}), ("period=24", {"period": 24}):
        seconds = [
            in_fresh_process(_plain_fit_time, sources.rhythm(3, 3, count), params | options.params)
            for count in (few, many)
        ]
        yield _ratio(f"{many} cycles over {few}, {many / few:.3g}x the rows, {title}", *seconds)


def questions(options: argparse.Namespace) -> Iterator[str]:
    """A second question to a fit of counts, over the first."""
    count = _shrunk(2000, options)
    table = sources.as_counts(sources.synthetic(count, 12, 6, common_inputs=True))
    table["arm"] = table.replica.factorize()[0] % 3
    seconds = in_fresh_process(_question_times, table, options.params)
    yield _ratio(f"{count:,} outputs x 12 x 6, a second contrast over the first", *seconds)


def _ratio(title: str, before: float, after: float) -> str:
    return f"{title}: {after / before:.2f}x, {after:.2f} s against {before:.2f}"


def _patients(options: argparse.Namespace) -> pd.DataFrame:
    return sources.cohort(_shrunk(10, options), _shrunk(80, options), 8)


def _proteins(options: argparse.Namespace) -> pd.DataFrame:
    """The table `labour` if --cases has it, or else a generated one of its shape."""
    if not (options.cases and (path := options.cases / "labour.csv.gz").is_file()):
        return sources.cohort(_shrunk(150, options), _shrunk(50, options), 3)
    table = pd.read_csv(path).melt(["replica", "x"], var_name="output", value_name="y")
    return table[[*sources.COLUMNS, "y"]]


def _growth(n_doses: int, n_times: int, rng: np.random.Generator) -> pd.DataFrame:
    """Logistic curves in four wells for each dose. A higher dose grows later, slower and less."""
    dose, well, step = np.indices((n_doses, 4, n_times)).reshape(3, -1)
    well, hour, share = 4 * dose + well, 24 * step / (n_times - 1), dose / n_doses
    lag = 6 + 7 * share + rng.normal(0, 0.3, 4 * n_doses)[well]
    top = (1.2 - 0.8 * share) * rng.lognormal(0, 0.05, 4 * n_doses)[well]
    y = rng.normal(top / (1 + np.exp((lag - hour) * (0.8 - 0.4 * share))), 0.015)
    return pd.DataFrame({"output": 0, "replica": well, "x": hour, "dose": dose, "y": y})


def _plain_fit_time(table: pd.DataFrame, params: dict[str, Any]) -> float:
    return timed(regressor(**params).fit, table.drop(columns="y"), table.y)[1]


def _question_times(table: pd.DataFrame, params: dict[str, Any]) -> list[float]:
    from skhmogp.analysis import group_test

    counts = {"likelihood": "negative_binomial", "exposure_col": "exposure"}
    model = regressor(**counts, group_col="arm", **params).fit(table.drop(columns="y"), table.y)
    return [timed(partial(group_test, model, between=pair))[1] for pair in ((1, 0), (2, 0))]


def _shrunk(count: int, options: argparse.Namespace) -> int:
    return max(3, round(count / options.shrink))


def _race(case: pd.DataFrame, options: argparse.Namespace, aim: str = "") -> str:
    ours = in_fresh_process(score, "skhmogp", case, **options.params)
    theirs = in_fresh_process(score, "imputer", case)
    report = (
        f"{ours['seconds'] / theirs['seconds']:.2f}x the imputer's time{aim}: "
        f"{ours['seconds']:.2f} s against {theirs['seconds']:.2f}, NMSE {ours['nmse']:.3g} "
        f"against {theirs['nmse']:.3g}, {ours['gigabytes']:.2f} GB"
    )
    if options.no_gpy or not find_spec("GPy"):
        return report
    n_outputs = case.output.nunique()
    count = np.clip(GPY_ROWS * n_outputs // len(case), 1, n_outputs)
    part = cases.some_outputs(case, count, np.random.default_rng(options.seed))
    seconds = in_fresh_process(score, "gpy_hgp", part)["seconds"] * n_outputs / count
    return (
        f"{report}; {ours['seconds'] / seconds:.3f}x GPy's {seconds:.0f} s, scaled from {count} "
        f"of {n_outputs} outputs"
    )


def _fit(table: pd.DataFrame, params: dict[str, Any]) -> Any:
    columns, described = cases.description(table)
    return regressor(**described | params).fit(table[columns], table.y)


def _fit_cost(table: pd.DataFrame, params: dict[str, Any]) -> tuple[float, float]:
    return timed(_fit, table, params)[1], peak_gigabytes()


def _time_and_allocation(table: pd.DataFrame, params: dict[str, Any]) -> tuple[float, float]:
    return timed(_fit, table, params)[1], allocated_megabytes(_fit, table, params)


def _by_the_clock(case: pd.DataFrame, params: dict[str, Any]) -> tuple[np.ndarray, float]:
    train, test = next(cases.splits(case))
    model, seconds = timed(_fit, train, params, clock=time.perf_counter)
    return model.predict(test[sources.COLUMNS]), seconds


def _diet_test(table: pd.DataFrame, params: dict[str, Any]) -> tuple[float, float, int]:
    from skhmogp.analysis import group_test

    counts = {"likelihood": "negative_binomial", "exposure_col": "size_factor"}
    model, X = regressor(**counts, group_col="diet", **params), table.drop(columns="count")
    result, seconds = timed(lambda: group_test(model.fit(X, table["count"])))
    return seconds, peak_gigabytes(), int(np.sum(result.q_value < 0.05))


def _deseq2(table: pd.DataFrame) -> list[float] | None:
    """Its seconds and the number of genes that it finds; None if it is not installed."""
    probe = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'DESeq2')))"]
    if not shutil.which("Rscript") or subprocess.run(probe).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        matrix, sheet = Path(folder, "counts.csv"), Path(folder, "samples.csv")
        table.pivot(index="output", columns="mouse", values="count").astype(int).to_csv(matrix)
        table.groupby("mouse")[["hour", "diet"]].first().to_csv(sheet)
        command = ["Rscript", Path(__file__).with_name("deseq2.R"), matrix, sheet]
        return list(map(float, subprocess.check_output(command, text=True).split()))


PARTS = {
    part.__name__: part
    for part in (
        *(imputer, shapes, irregular, jobs, liver, counts),
        *(design, motion, covariates, groups, cycles, questions),
    )
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:10} {part.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="PART", help="see below")
    parser.add_argument("--names", nargs="+", metavar="CASE", help="for imputer and counts")
    parser.add_argument("--earlier", type=Path, help="for motion: a checkout of another release")
    parser.add_argument("--no-gpy", action="store_true", help="leave GPy out, though installed")
    parser.add_argument(
        "--shrink", type=float, default=1, help="divide sizes by this, but not the named cases'"
    )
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
