"""Summarise the runs over their repeats, as CSV and as reStructuredText."""

from __future__ import annotations

import csv
import io
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from study_experiments import Experiment
from study_methods import METHODS
from study_records import Record, Run

MEASURES = ("nmse", "nlpd", "coverage", "seconds")


@dataclass(frozen=True)
class Summary:
    """The repeats of one method on one experiment, at one training size."""

    experiment: str
    size: int | None
    method: str
    records: list[Record]

    @property
    def n_done(self) -> int:
        return sum(record.status == "done" for record in self.records)

    @property
    def problem(self) -> Record | None:
        """The first repeat that was skipped or failed."""
        return next((record for record in self.records if record.status != "done"), None)

    def spread(self, measure: str) -> tuple[float, float] | None:
        """The mean and the standard deviation over the repeats that have this measure."""
        values = [getattr(record, measure) for record in self.records]
        values = [value for value in values if value is not None]
        return (float(np.mean(values)), float(np.std(values))) if values else None


def summarise(records: list[Record]) -> list[Summary]:
    groups = defaultdict(list)
    for record in records:
        groups[record.run.experiment, record.run.size, record.run.method].append(record)
    return [Summary(*key, group) for key, group in groups.items()]


def runs_csv(records: list[Record]) -> str:
    fields = ("status", *MEASURES, "note")
    rows = ([*record.run, *(getattr(record, name) for name in fields)] for record in records)
    return _csv([*Run._fields, *fields], rows)


def summary_csv(summaries: list[Summary]) -> str:
    header = ["experiment", "size", "method", "repeats", "status"]
    header += [f"{measure}_{part}" for measure in MEASURES for part in ("mean", "std")]
    rows = []
    for each in summaries:
        status, reason = (each.problem.status, each.problem.note) if each.problem else ("done", "")
        figures = [value for name in MEASURES for value in each.spread(name) or (None, None)]
        rows.append(
            [each.experiment, each.size, each.method, each.n_done, status, *figures, reason]
        )
    return _csv([*header, "reason"], rows)


def _csv(header: list[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def rst_table(experiment: Experiment, summaries: list[Summary]) -> str:
    """One experiment's table, and under it why any run is missing or gave a warning."""
    first = 0 if experiment.sizes else 1
    rows = [["points per curve", "method", "runs", "NMSE", "NLPD", "95% coverage", "seconds"]]
    reasons = defaultdict(list)
    for each in summaries:
        label = METHODS[each.method].label
        cells = [
            _cell(each, "nmse", "{:#.3g} ± {:.2g}"),
            _cell(each, "nlpd", "{:.2f} ± {:.2f}"),
            _cell(each, "coverage", "{:.0%}"),
            _cell(each, "seconds", "{:.1f}"),
        ]
        rows.append([str(each.size), label, str(each.n_done), *cells])
        for record in each.records:
            if record.note:
                kind = "warned" if record.status == "done" else record.status
                # What follows the first sentence is advice, with the paths of one machine.
                reasons[kind, record.note.split(". ")[0].rstrip(".") + "."].append(label)
    table = f".. table:: {experiment.title}\n\n" + _simple_table([row[first:] for row in rows])
    notes = [
        textwrap.fill(
            f"{status.capitalize()} ({'; '.join(dict.fromkeys(labels))}): {_escaped(reason)}",
            width=100,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for (status, reason), labels in reasons.items()
    ]
    return "\n\n".join([table, *notes]) + "\n"


def _cell(summary: Summary, measure: str, form: str) -> str:
    if spread := summary.spread(measure):
        return form.format(*spread)
    return summary.problem.status if summary.problem and measure == "nmse" else "n/a"


def _simple_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["=" * width for width in widths]
    return "\n".join(
        "   " + "  ".join(map(str.ljust, row, widths)).rstrip()
        for row in [rule, rows[0], rule, *rows[1:], rule]
    )


def _escaped(text: str) -> str:
    return " ".join(text.split()).translate({ord(mark): "\\" + mark for mark in "\\*`_|"})
