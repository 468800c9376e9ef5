"""Files that users hold, which every later version must open. Never rewrite them to make a test pass."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.saved_fits import answers, assert_same, new_rows

FILES = sorted(Path(__file__).parents[1].glob("format_*/*.json"))
ROUNDING = 1e-9  # other machines and libraries round differently


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_an_old_file_gives_its_old_answers(path, tmp_path):
    rows = new_rows(path.stem, pd.read_csv(path.with_name("new_rows.csv")))
    pysiqr.load(path).save(tmp_path / "again")
    for file in path, tmp_path / "again":
        found = answers(pysiqr.load(file), rows)
        assert_same(found, json.loads(path.with_suffix(".answers").read_text()), ROUNDING)
        assert found["summary"]


def test_cycles_and_offsets_of_format_2_follow_utc(tmp_path):
    """Version 0.3.0 wrote this fit of a cycle and three functions of text, and its predictions."""
    folder = Path(__file__).parents[1] / "format_2" / "times"
    rows = pd.read_csv(folder / "rows.csv", dtype={"category": "category"})
    rows["t"] = pd.to_datetime(rows.category.astype(str), utc=True).dt.tz_convert("America/Chicago")
    pysiqr.load(folder / "fit.json").save(tmp_path / "again")
    for file in folder / "fit.json", tmp_path / "again":
        assert_allclose(pysiqr.load(file).predict(rows), rows.predicted, atol=ROUNDING)
