"""Files that users hold, which every later version must open. Never rewrite them to make a test pass."""

import json
from pathlib import Path

import pandas as pd
import pytest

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
