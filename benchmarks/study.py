"""Run the experiments of the HMOGP-LV paper, and write tables and figures of NMSE and NLPD.

Each experiment is run three times with every method. Finished runs are kept, so the same
command goes on where it stopped; skipped and failed runs are tried again. Processes with
different --experiments may share a folder. The exit status is 1 if a run failed.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Iterable
from pathlib import Path

from study_experiments import Experiment, experiments
from study_figures import figure_png
from study_methods import METHODS, Trial
from study_records import Record, Records, Run, write_atomically
from study_tables import rst_table, runs_csv, summarise, summary_csv
from threadpoolctl import threadpool_limits

from skhmogp.baselines._limits import TooLargeError
from skhmogp.metrics import coverage, nlpd, nmse

DEFAULT_OUT = Path(__file__).resolve().parent / "results" / "study"
REPEATS, ADAM_STEPS = 3, 10_000
QUICK_REPEATS, QUICK_ADAM_STEPS = 1, 60


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="a check in seconds, on tiny synthetic data")
    add("--data-home", metavar="DIR", help="the data's folder (default: that of skhmogp.datasets)")
    add("--no-download", action="store_true", help="skip experiments whose files are missing")
    add("--out", type=Path, metavar="DIR", help="default: benchmarks/results/study[/quick]")
    choices = {"experiments": list(experiments(False, None, False)), "methods": list(METHODS)}
    for option, names in choices.items():
        add(f"--{option}", nargs="+", choices=names, metavar="NAME", help=", ".join(names))
    add("--adam-steps", type=int, metavar="N", help="Adam's limit (default: the paper's 10,000)")
    add("--redo", action="store_true", help="run again what has finished before")
    arguments = parser.parse_args(argv)
    if arguments.adam_steps is not None and arguments.adam_steps < 1:
        parser.error(f"--adam-steps must be at least 1; got {arguments.adam_steps}.")
    available = experiments(arguments.quick, None, False)
    if unknown := [name for name in arguments.experiments or () if name not in available]:
        parser.error(
            f"--quick has no {', '.join(unknown)}. Choose from {', '.join(available)}, or leave "
            "out --quick."
        )
    return arguments


def list_runs(study: dict[str, Experiment], repeats: int) -> list[Run]:
    return [
        Run(name, size, method, repeat)
        for name, experiment in study.items()
        for size in experiment.sizes or (None,)
        for method in METHODS
        for repeat in range(repeats)
    ]


def perform(run: Run, experiment: Experiment, adam_steps: int) -> Record:
    """Fit and score. All methods get the same split in a repeat."""
    try:
        split = experiment.split(run.repeat, run.size)
    except OSError as error:
        return Record(run, "skipped", str(error))
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
            warnings.simplefilter("always")
            mean, std = METHODS[run.method].predict(
                Trial(experiment, split, run.repeat, adam_steps)
            )
        return Record(
            run,
            "done",
            " ".join(dict.fromkeys(str(warning.message) for warning in caught)),
            seconds=time.perf_counter() - start,
            nmse=nmse(split.y_test, mean),
            nlpd=None if std is None else nlpd(split.y_test, mean, std),
            coverage=None if std is None else coverage(split.y_test, mean, std),
        )
    except (TooLargeError, MemoryError) as error:
        return Record(run, "skipped", str(error))
    except Exception as error:  # one broken method should not cost the other runs
        return Record(run, "failed", f"{type(error).__name__}: {error}")


def describe(run: Run) -> str:
    size = "" if run.size is None else f" at {run.size}"
    return f"{run.experiment}{size}, {run.method}, repeat {run.repeat + 1}"


def outcome(record: Record) -> str:
    if record.status != "done":
        return f"{record.status}: {record.note}"
    density = "" if record.nlpd is None else f", NLPD {record.nlpd:.2f}"
    return f"NMSE {record.nmse:.3g}{density} in {record.seconds:.1f} s"


def write_report(out: Path, study: dict[str, Experiment], found: Iterable[Record | None]) -> None:
    records = [record for record in found if record]
    summaries = summarise(records)
    groups = {name: [each for each in summaries if each.experiment == name] for name in study}
    tables = [rst_table(study[name], group) for name, group in groups.items() if group]
    write_atomically(out / "runs.csv", runs_csv(records).encode())
    write_atomically(out / "summary.csv", summary_csv(summaries).encode())
    write_atomically(out / "tables.rst", "\n".join(tables).encode())
    for name, group in groups.items():
        if any(each.n_done for each in group):
            write_atomically(out / f"{name}.png", figure_png(study[name], group))


def main(argv: list[str] | None = None) -> int:
    arguments = parse_arguments(argv)
    quick = arguments.quick
    out = arguments.out or (DEFAULT_OUT / "quick" if quick else DEFAULT_OUT)
    study = experiments(quick, arguments.data_home, not arguments.no_download)
    # The modes' experiments have the same names, and must not resume from each other.
    records = Records(out / "records" / ("quick" if quick else "full"))
    everything = list_runs(study, QUICK_REPEATS if quick else REPEATS)
    chosen = [
        run
        for run in everything
        if run.experiment in (arguments.experiments or study)
        and run.method in (arguments.methods or METHODS)
    ]
    pending = [run for run in chosen if arguments.redo or not records.is_done(run)]
    print(f"{len(pending)} of {len(chosen)} runs to do.", flush=True)
    adam_steps = arguments.adam_steps or (QUICK_ADAM_STEPS if quick else ADAM_STEPS)
    status = 0
    try:
        for number, run in enumerate(pending, start=1):
            print(f"[{number}/{len(pending)}] {describe(run)}: ", end="", flush=True)
            record = perform(run, study[run.experiment], adam_steps)
            records.save(record)
            print(outcome(record), flush=True)
            status |= record.status == "failed"
    except KeyboardInterrupt:
        print("stopped. Run the command again, without --redo, to go on from here.")
        status = 130
    # The report covers every record in the folder, those of other processes too.
    write_report(out, study, map(records.load, everything))
    print(f"Tables and figures are in {out}")
    return status


if __name__ == "__main__":
    sys.exit(main())
