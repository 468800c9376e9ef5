"""One coding of a formula for all partitions of a Dask DataFrame."""

import copy
import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pysiqr._inputs.dask_graph import add_up, compute, pieces_of, shared, task
from pysiqr._inputs.design import Coding, learn_coding
from pysiqr._inputs.formula import MAX_LEVELS, CodedVariable, FormulaCoding
from pysiqr._inputs.gaps import complete_rows
from pysiqr._inputs.tables import is_dask_array
from pysiqr._numerics.arrays import spread_positions
from pysiqr._numerics.moments import Moments

_SURVEY_ROWS = 2000


def learn_from_partitions(text: str, table: Any, omit: bool) -> tuple[Coding, Any]:
    """Learn a formula from a few rows of each partition, among them one of every factor level."""
    if is_dask_array(table) or table.ndim != 2:
        raise TypeError("A formula needs a Dask DataFrame, not an array.")
    formula = FormulaCoding(text, table._meta)
    table = table[formula.all_columns]
    pieces = pieces_of(table)
    survey = shared(partial(_survey, formula, omit, _SURVEY_ROWS // len(pieces) + 1))
    samples = compute([task(survey, piece) for piece in pieces])
    sample = pd.concat([rows for rows in samples if len(rows)] or samples[:1])
    # Partitions with different categories are joined as plain values.
    sample = sample.astype({name: "category" for name, kind in table.dtypes.items() if kind == "category"})
    coding = learn_coding(formula, sample, omit)
    _correct_for_all_rows(formula, pieces)
    return coding, table


def _survey(formula: FormulaCoding, omit: bool, size: int, table: pd.DataFrame) -> pd.DataFrame:
    table = table[complete_rows(table, omit)]
    chosen = [spread_positions(len(table), size)]
    for variable in copy.deepcopy(formula).variables.values() if len(table) else ():
        values = variable.evaluate(table)
        if isinstance(values, pd.Categorical):
            chosen.append(np.unique(values.codes, return_index=True)[1][: MAX_LEVELS + 1])
    return table.iloc[np.unique(np.concatenate(chosen))]


def _correct_for_all_rows(formula: FormulaCoding, pieces: list[Any]) -> None:
    """Make ``poly``, ``scale`` and ``center`` what they would be on all rows, not on the sample."""
    for coded in (formula.response, *formula.variables.values()):
        if not any(coded.state.values()):
            continue
        code = coded.variable.code
        if len(coded.state) > 1 or code not in coded.state or not re.match(r"poly\(|(scale|center)\([^,]*$", code):
            raise ValueError(
                f"{coded.variable.label} depends on all rows at once. On Dask data only poly(x, degree), scale(x) "
                "and center(x) may, each as a whole variable. Compute it as a column first."
            )
        work = shared(partial(_variable_moments, coded, formula.all_columns))
        moments = add_up(*compute([task(work, piece) for piece in pieces]))
        scatter = moments.scatter[:-1, :-1]
        # Gram–Schmidt on any polynomial basis gives the orthonormal one.
        orthonormal = np.linalg.inv(np.linalg.cholesky(scatter)).T
        matrix = {"poly": orthonormal, "scale": orthonormal * np.sqrt(moments.n - 1), "center": np.eye(1)}
        coded.adjustment = moments.mean[:-1], matrix[code.partition("(")[0]]


def _variable_moments(coded: CodedVariable, columns: list[Any], table: pd.DataFrame) -> Moments:
    table = table[columns].dropna()
    values = np.asarray(coded.evaluate(table)) if len(table) else np.empty((0, coded.width))
    return Moments.of(values, np.zeros(len(table)))
