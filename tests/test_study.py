"""The study's command: its files, resuming, and runs that are skipped or fail."""

import csv
import importlib
from pathlib import Path

import numpy as np
import pytest

from skhmogp.baselines import _limits

pytest.importorskip("matplotlib")


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[1] / "benchmarks")
    return importlib.import_module("study")


@pytest.fixture
def quick(study, tmp_path):
    def run(experiments, methods, *options):
        chosen = ["--experiments", *experiments.split(), "--methods", *methods.split()]
        return study.main(["--quick", "--out", str(tmp_path), *chosen, *options])

    return run


def read(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def replace_method(study, monkeypatch, name, error):
    def predict(trial):
        raise error

    monkeypatch.setitem(study.METHODS, name, type(study.METHODS[name])(name, predict))


def test_every_method_is_scored(study, quick, tmp_path):
    assert quick("synthetic_points", " ".join(study.METHODS)) == 0
    rows = read(tmp_path / "summary.csv")
    assert [row["method"] for row in rows] == list(study.METHODS)
    assert all(0 < float(row["nmse_mean"]) < 3 for row in rows)
    assert [row["method"] for row in rows if not row["nlpd_mean"]] == ["nn"]
    assert (tmp_path / "synthetic_points.png").read_bytes().startswith(b"\x89PNG")


def test_resumes_and_reports_earlier_runs_too(quick, tmp_path, capsys):
    quick("training_size", "dhgp")
    first = read(tmp_path / "runs.csv")
    quick("training_size one_point", "dhgp")
    assert "1 of 3 runs to do" in capsys.readouterr().out
    assert read(tmp_path / "runs.csv")[:2] == first
    quick("one_point", "dhgp", "--redo")
    assert "1 of 1 runs to do" in capsys.readouterr().out
    assert len(read(tmp_path / "runs.csv")) == 3


def test_damaged_record_is_run_again(quick, tmp_path):
    quick("one_point", "dhgp")
    (record,) = tmp_path.rglob("*.json")
    record.write_text('{"run": ')
    quick("one_point", "dhgp")
    assert [row["status"] for row in read(tmp_path / "runs.csv")] == ["done"]


def test_interruption_keeps_what_finished(study, quick, tmp_path, monkeypatch):
    replace_method(study, monkeypatch, "lmc", KeyboardInterrupt())
    assert quick("one_point", "dhgp lmc") == 130
    assert [row["method"] for row in read(tmp_path / "runs.csv")] == ["dhgp"]


def test_refusal_is_skipped_and_an_error_fails(study, quick, tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_OPERATIONS", 10.0)
    assert quick("one_point", "dhgp") == 0
    replace_method(study, monkeypatch, "lmc", ValueError("no *luck_ today"))
    assert quick("one_point", "lmc") == 1
    assert [row["status"] for row in read(tmp_path / "summary.csv")] == ["skipped", "failed"]
    tables = (tmp_path / "tables.rst").read_text(encoding="utf-8")
    assert "Skipped (DHGP): An exact GP on 61 rows" in tables
    docutils = pytest.importorskip("docutils.core")
    parsed = docutils.publish_doctree(tables, settings_overrides={"halt_level": 2})
    assert "ValueError: no *luck_ today" in parsed.astext()


def test_missing_files_are_skipped_in_all_three_repeats(study, tmp_path):
    options = ["--no-download", "--data-home", str(tmp_path / "data"), "--out", str(tmp_path)]
    assert study.main([*options, "--experiments", "mocap64", "--methods", "hgp"]) == 0
    rows = read(tmp_path / "runs.csv")
    assert [row["status"] for row in rows] == ["skipped"] * 3
    assert "64_03.amc" in rows[0]["note"]
    assert ".amc" not in (tmp_path / "tables.rst").read_text(encoding="utf-8")


def test_tables_say_when_adam_was_cut_short(quick, tmp_path):
    quick("synthetic_points", "nn", "--adam-steps", "2")
    assert "Warned (NN)" in (tmp_path / "tables.rst").read_text(encoding="utf-8")


def test_quick_refuses_real_data(quick, capsys):
    with pytest.raises(SystemExit):
        quick("mocap8", "hgp")
    assert "--quick has no mocap8" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name, size, rows_in_curves",
    [
        ("synthetic_points", None, {5: 150}),
        ("synthetic_replica", None, {10: 150}),
        ("training_size", 3, {3: 30}),
        ("one_point", None, {1: 1, 10: 27}),
    ],
)
def test_splits_are_the_papers(study, name, size, rows_in_curves):
    split = study.experiments(False, None, False)[name].split(0, size)
    lengths = np.unique(split.X_train[:, :2], axis=0, return_counts=True)[1]
    assert dict(zip(*np.unique(lengths, return_counts=True), strict=True)) == rows_in_curves
    assert not set(map(tuple, split.X_train)) & set(map(tuple, split.X_test))
