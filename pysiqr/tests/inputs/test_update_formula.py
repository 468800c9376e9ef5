"""The algebra of R's update.formula."""

import numpy as np
import pandas as pd
import pytest

import pysiqr

pytestmark = pytest.mark.filterwarnings("ignore::pysiqr.exceptions.PysiqrWarning")

COLUMNS = ["y", "a", "b", "a.b", "b c", "g", "k", "n", "t", "x", "z"]
DATA = pd.DataFrame(np.random.default_rng(0).uniform(0.2, 0.8, (100, len(COLUMNS))), columns=COLUMNS)


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ a + b", ". ~ . - a", "y ~ b"),
        ("y ~ a * b", "log(.) ~ . - a:b + s(z)", "log(y) ~ a + b + s(z)"),
        ("y ~ a + b", "~ .^2", "y ~ a + b + a:b"),
        ("y ~ a.b + I(a > .5)", ". ~ . * g", "y ~ a.b + I(a > .5) + g + a.b:g + I(a > .5):g"),
        ("y ~ a", ". ~ b", "y ~ b"),
        ("k/n ~ a + `b c`", "I(.^2) ~ index(.) + s(t)", "I((k/n)^2) ~ index(a + `b c`) + s(t)"),
        ("y ~ index(a + b) + s(t) + z", ". ~ . - a - z", "y ~ index(b) + s(t)"),
        ("y ~ index(a) + s(t)", ". ~ . - a", "y ~ s(t)"),
        ("y ~ .", ". ~ . - x", "y ~ . - x"),
        ("y ~ .", "z ~ .", "z ~ . - y"),
    ],
)
def test_updates(old, change, new):
    assert pysiqr.idc_ls(old, DATA).update(change).formula == new


def test_a_term_that_is_not_there_cannot_be_taken_away():
    with pytest.raises(ValueError, match="no term 'x'"):
        pysiqr.idc_ls("y ~ a + log(x)", DATA).update(". ~ . - x")
