"""A damaged file gives one of our own errors, which names the cause."""

import copy
import json
import pickle
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysiqr
from pysiqr.exceptions import ModelFileError
from pysiqr.tests.results.edited_files import resealed
from pysiqr.tests.saved_fits import KINDS, new_rows, simulated
from pysiqr.tests.support import quietly

DAMAGED = ["siqr_r", "levels", "terms", "transforms", "lqr_index", "linear_columns", "selected_columns", "censored"]
DELETE = object()
WRONG = [DELETE, None, True, -1, 0, 2, 10**400, 0.5, "NaN", "Infinity", "x", "", [], [0], [[]], [1.0, 0.0], {}]
MAX_BYTES = 256 * 2**20  # as documented
NEW = simulated(seed=1)[:20]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    path, contents = tmp_path_factory.mktemp("damaged") / "fit.json", {}
    for kind in DAMAGED:
        KINDS[kind](simulated()).save(path)
        contents[kind] = path.read_bytes()
    return path, contents


@given(st.sampled_from(DAMAGED), st.floats(0, 1, exclude_max=True), st.integers(0, 10**5), st.binary(max_size=3))
def test_changed_bytes_are_refused_unless_they_mean_the_same(files, kind, place, length, inserted):
    path, whole = files[0], files[1][kind]
    start = int(place * len(whole))
    path.write_bytes(damaged := whole[:start] + inserted + whole[start + length :])
    with suppress(ModelFileError):
        pysiqr.load(path)
        assert json.loads(damaged) == json.loads(whole)


def places(value, trail=()):
    """List the way to every value, taking only the first and the last of a list."""
    keys = value if isinstance(value, dict) else {0, len(value) - 1} if isinstance(value, list) and value else ()
    return [way for key in keys for way in [(*trail, key), *places(value[key], (*trail, key))]]


@settings(max_examples=600)
@given(st.sampled_from(DAMAGED), st.randoms(use_true_random=False, note_method_calls=True))
def test_wrong_values_under_a_good_checksum_are_refused_or_harmless(files, kind, random):
    path, document = files[0], json.loads(files[1][kind])
    *trail, last = random.choice(places(parent := document["model"]))
    for key in trail:
        parent = parent[key]
    if (wrong := random.choice(WRONG)) is DELETE:
        del parent[last]
    else:
        parent[last] = copy.deepcopy(wrong)
    path.write_text(resealed(document))
    try:
        fit = pysiqr.load(path)
    except ModelFileError:
        return
    with suppress(ValueError, TypeError):  # the inputs may now be others than those given
        assert len(quietly(fit.predict, **new_rows(kind, NEW))) == len(NEW)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda whole: whole[:-40], "truncated"),
        (lambda whole: b"", "empty"),
        (lambda whole: b"[" * 100_000, "nests too deeply"),
        (lambda whole: b'{"beta": [1]}', "not a saved fit"),
        (lambda whole: pickle.dumps([1]), "not JSON"),
        (lambda whole: whole.replace(b'"rows":150', b'"rows":151'), "checksum"),
        (lambda whole: whole.replace(b'"rows":150', b'"rows":NaN'), "NaN is not JSON"),
        (lambda whole: whole.replace(b'"format_version":3', b'"format_version":4'), "newer format version 4"),
    ],
)
def test_the_cause_is_named(files, damage, cause):
    files[0].write_bytes(damage(files[1]["terms"]))
    with pytest.raises(ModelFileError, match=cause):
        pysiqr.load(files[0])


@pytest.mark.parametrize(
    ("member", "wrong", "cause"),
    [
        ("direction", [1.0], r"fits\[0\]\.predictor\.terms\[0\]\.direction must be numbers of shape"),
        ("share", DELETE, r"fits\[0\]\.predictor\.terms\[0\] must be an object with the member 'share'"),
        ("kind", "x", r"terms\[0\]\.kind must be one of 'index', 'smooth'"),
    ],
)
def test_a_wrong_value_is_named_by_its_place(files, member, wrong, cause):
    document = json.loads(files[1]["terms"])
    term = document["model"]["fits"][0]["predictor"]["terms"][0]
    term[member] = wrong
    if wrong is DELETE:
        del term[member]
    files[0].write_text(resealed(document))
    with pytest.raises(ModelFileError, match=cause):
        pysiqr.load(files[0])


def test_a_member_missing_from_format_1_is_named(files):
    document = json.loads((Path(__file__).parents[1] / "format_1" / "siqr_r.json").read_text())
    del document["model"]["fits"][0]["predictor"]
    files[0].write_text(resealed(document))
    with pytest.raises(ModelFileError, match=r"format 1 requires is missing.*'predictor'"):
        pysiqr.load(files[0])


def test_an_oversized_file_is_refused(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ModelFileError, match="too large"):
        pysiqr.load(tmp_path / "large")


@pytest.mark.parametrize("expression", ["print(a)", "np.load('a')", "np.exp(a).size", "lambda: a", "log(nowhere)"])
def test_a_formula_can_call_only_listed_functions(files, expression):
    document = json.loads(files[1]["terms"])
    document["model"]["fits"][0]["inputs"]["formula"]["variables"][0] |= {"expression": expression, "source": None}
    files[0].write_text(resealed(document))
    with pytest.raises(ModelFileError, match=r"unknown function|Cannot read the formula|source columns"):
        pysiqr.load(files[0])


def test_indentation_and_line_endings_are_no_damage(files):
    document = json.loads(files[1]["terms"])
    files[0].write_text(json.dumps(document, indent=2, sort_keys=True), newline="\r\n")
    assert pysiqr.load(files[0]).n_obs == 150
