"""`load` refuses what is not a whole model, and says so."""

import copy
import io
import json
import pickle
import tracemalloc
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import skhmogp

from ..estimator.support import assert_sound, fit, table
from .stored.make import fitted, query

REFUSAL = "is not a whole model from skhmogp.save"


@pytest.fixture
def path(model, tmp_path):
    skhmogp.save(model, tmp_path / "model")
    return tmp_path / "model"


def members(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("model.json")), archive.read("arrays.bin")


def write(path, document, numbers, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        archive.writestr("model.json", json.dumps(document))
        archive.writestr("arrays.bin", numbers)


def parent_of(document, keys):
    for key in keys[:-1]:
        document = document[key]
    return document


def places(node, keys=()):
    """The keys that lead to each value of a document, an array counting as one value."""
    if isinstance(node, list) or isinstance(node, dict) and "$array" not in node:
        for key in node if isinstance(node, dict) else range(len(node)):
            yield (*keys, key)
            yield from places(node[key], (*keys, key))


def one_of_each_kind(document):
    """`places` in the state, but a list's items of one kind of record are tried only once."""
    kinds = {}
    for keys in places(document["state"], ("state",)):
        parent = parent_of(document, keys)
        record = parent.get("record") if isinstance(parent, dict) else None
        kinds.setdefault((record, *(key if isinstance(key, str) else 0 for key in keys)), keys)
    return kinds.values()


def test_truncated(path):
    content = path.read_bytes()
    for size in (0, 3, 100, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match=REFUSAL):
            skhmogp.load(path)


def test_a_changed_byte_is_noticed_or_harmless(model, path):
    content, rows = path.read_bytes(), table()[0][:2]
    for position in [*range(0, len(content), 499), *range(len(content) - 140, len(content))]:
        changed = bytearray(content)
        changed[position] ^= 0x81
        path.write_bytes(changed)
        try:
            restored = skhmogp.load(path)
        except ValueError as error:
            assert REFUSAL in str(error)
        else:
            assert_array_equal(restored.predict(rows), model.predict(rows))


def test_foreign(model, path):
    arrays = io.BytesIO()
    np.savez(arrays, values=np.ones(3))
    for content in b"gene,hour\n", arrays.getvalue(), pickle.dumps(model):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"{REFUSAL}.*Open a pickle with joblib.load"):
            skhmogp.load(path)
    with pytest.raises(FileNotFoundError):
        skhmogp.load(path.with_name("absent"))


def test_newer(model, path):
    write(path, {"format": "skhmogp", "format_version": 99}, b"")
    with pytest.raises(ValueError, match="format version 99.*Upgrade skhmogp"):
        skhmogp.load(path)
    with pytest.raises(ValueError, match="format version 99.*Upgrade skhmogp"):
        copy.copy(model).__setstate__({"_stored": {"format_version": 99}})


def test_compressed(path):
    write(path, *members(path), zipfile.ZIP_DEFLATED)
    with pytest.raises(ValueError, match="compressed"):
        skhmogp.load(path)


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (["format"], "other"),
        (["feature_names_in"], ["gene"]),
        (["parameters", "kernel"], {"kernel": ["PairwiseKernel", {}]}),
        (["parameters", "tol"], {"eval": "1"}),
        (["parameters", "random_state"], {"random_state": {"tuple": ["MT19937", [1] * 624, 999]}}),
        (["state", "y", "$array", "shape"], [10**4] * 3),
        (["state", "y", "$array", "dtype"], "|O"),
        (["state", "y", "$array", "offset"], 0),
        (["state", "rows", "output", "$array", "dtype"], "<f8"),
        (["state", "posterior", "record"], "unknown"),
        (["state", "posterior", "bound"], float("nan")),
        (["state", "solver"], "unknown"),
        (["state", "rows", "exposure", "$array", "shape"], [24, 2]),
        (["state", "rows", "censored", "$array", "dtype"], "<f8"),
        (["state", "format_version"], 1),
    ],
    ids=lambda value: str(value)[:40],
)
def test_tampered(path, keys, value):
    document, numbers = members(path)
    parent_of(document, keys)[keys[-1]] = value
    write(path, document, numbers)
    with pytest.raises(ValueError, match=REFUSAL):
        skhmogp.load(path)


@pytest.mark.parametrize(
    ("keys", "value"), [(["latent", "dimension"], 10**9), (["shared", 0, "kind"], "unknown")]
)
def test_tampered_model_of_the_paper(path, keys, value):
    skhmogp.save(fit(*table(), output_effects=False, solver="lbfgs"), path)
    test_tampered(path, ["state", "posterior", "model", *keys], value)


@pytest.mark.parametrize("number", [np.nan, np.inf, 0.0, -1.0])
def test_tampered_scale(path, number):
    document, numbers = members(path)
    start = document["state"]["scaling"]["scale"]["$array"]["offset"]
    write(path, document, numbers[:start] + np.float64(number).tobytes() + numbers[start + 8 :])
    with pytest.raises(ValueError, match="the scaling"):
        skhmogp.load(path)


def test_memory_stays_in_proportion_to_the_file(path):
    document, numbers = members(path)
    document["parameters"]["replica_col"] = {"array": ["x" * 5000] + [""] * 5000}
    write(path, document, numbers)
    tracemalloc.start()
    try:
        skhmogp.load(path)
        assert tracemalloc.get_traced_memory()[1] < 50 * path.stat().st_size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["kronecker", "many_replicas", "interpolated", "full_rank"])
def test_any_changed_entry_is_refused_or_leaves_a_working_model(form, path):
    model, X, _ = fitted(form, optimizer=None)
    skhmogp.save(model, path)
    original, numbers = members(path)
    for keys in one_of_each_kind(original):
        # The table's description has tests of its own.
        for value in () if "table" in keys else (None, 10**9, "text"):
            document = copy.deepcopy(original)
            parent_of(document, keys)[keys[-1]] = value
            write(path, document, numbers)
            try:
                restored = skhmogp.load(path)
            except ValueError as error:
                assert REFUSAL in str(error) or "Upgrade" in str(error)
            else:
                assert_sound(restored, query(X))


def test_a_damaged_pickle_names_the_entry(model):
    attributes = copy.deepcopy(model.__getstate__())
    attributes["_stored"]["posterior"]["model"]["noise"]["growth"][:] = np.nan
    with pytest.raises(ValueError, match="values of 'growth' do not fit"):
        copy.copy(model).__setstate__(attributes)
