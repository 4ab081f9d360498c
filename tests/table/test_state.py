"""A codebook survives JSON, and a malformed state is refused."""

import copy
import datetime as dt
import json
import uuid
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from skhmogp._table import Codebook, read_query

from .support import OutputMeans, assert_same_rows

pytestmark = pytest.mark.filterwarnings("error")

LABELS = [
    "基因",
    b"\xff\x00",
    2**70 + 1,
    0.1,
    True,
    Decimal("1.50"),
    dt.date(1066, 10, 14),
    dt.datetime(2024, 1, 1, 1, 2, 3, 4),
    dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
    dt.datetime(2024, 1, 1, tzinfo=dt.timezone(dt.timedelta(hours=5.5))),
    dt.timedelta(days=-3, microseconds=1),
    np.datetime64("2024-01-01T00:00:00.000000001"),
    np.datetime64("2024-02"),
    np.timedelta64(5, "h"),
    ("plate", 3),
]
STORED = {
    "output": {"name": "gene", "column": 0, "labels": ["eve", ["int", "7"]]},
    "replicas": [
        {"name": "batch", "column": 1, "labels": [True, ["date", "2024-01-02"]], "parents": [0, 0]},
        {"name": "animal", "column": 3, "labels": [["float", "1.5"]] * 2, "parents": [1, 0]},
    ],
    "inputs": [
        {"name": "day", "column": 2, "kind": "duration", "zoned": False}
        | {"origin": 86400.0, "origin_fine": 0.0, "shift": 43200.0, "scale": 172800.0}
    ],
}


def restored_codebook(label):
    X = np.empty((2, 3), dtype=object)
    X[:, 0], X[:, 1], X[:, 2] = "other", "other", [2**62 + 1, 2**62 + 4]
    X[0, 0] = X[0, 1] = label
    model = OutputMeans().fit(X, [1, 2])
    state = model.table_.codebook.to_state()
    restored = Codebook.from_state(json.loads(json.dumps(state, allow_nan=False)))
    assert restored.to_state() == state
    assert_same_rows(read_query(model, restored, X), model.query(X))
    return restored


@pytest.mark.parametrize("label", LABELS, ids=repr)
def test_labels_keep_their_types(label):
    assert repr(restored_codebook(label).output_labels[0]) == repr(label)


def test_labels_of_other_types_still_match():
    assert str(restored_codebook(uuid.UUID(int=5)).output_labels[0]) == str(uuid.UUID(int=5))


def test_the_format_stays_readable():
    book = Codebook.from_state(STORED)
    assert book.output_labels.tolist() == ["eve", 7]
    assert book.replica_labels.tolist() == [(dt.date(2024, 1, 2), 1.5), (True, 1.5)]
    assert (book.x_centre[0], book.x_scale[0]) == (1.5, 2)
    assert book.to_state() == STORED


@pytest.mark.parametrize(
    "path, value",
    [
        (["output"], None),
        (["output", "column"], 1),
        (["output", "labels"], []),
        (["output", "labels", 1], "eve"),
        (["output", "labels", 1], 7),
        (["output", "labels", 1], ["float", "nan"]),
        (["output", "labels", 1], ["decimal", "x"]),
        (["output", "labels", 1], ["timedelta", "9" * 40]),
        (["output", "labels", 1], ["datetime64", "1", "fortnight"]),
        (["replicas", 0], []),
        (["replicas", 1, "parents"], [0]),
        (["replicas", 1, "parents", 0], 2),
        (["inputs", 0, "kind"], "colour"),
        (["inputs", 0, "scale"], 0.0),
        (["inputs", 0, "scale"], float("inf")),
        (["inputs", 0, "origin"], "1"),
    ],
)
def test_malformed_states(path, value):
    entry = state = copy.deepcopy(STORED)
    for step in path[:-1]:
        entry = entry[step]
    entry[path[-1]] = value
    with pytest.raises(ValueError, match="malformed"):
        Codebook.from_state(state)
