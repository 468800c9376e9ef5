"""Random formulas on random frames, against R's ``model.matrix``."""

from collections import Counter

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import pysiqr
from parity_tests.random_formulas import LEVELS, random_problem
from parity_tests.rsession import r
from pysiqr._inputs.arguments import ColumnLimit, check_size
from pysiqr._inputs.design import read_design
from pysiqr._inputs.spec import Spec
from pysiqr.tests.support import quietly

FULL, QUICK = 2500, 60
TOLERANCE = 1e-9  # of a column's largest value; a polynomial of degree 5 in a lognormal loses some digits
SAME = "R's matrix, names, terms and dropped rows"
DROPPED_FIRST = "R's, once incomplete rows are dropped before anything is learnt"
REMOVED = "R's, once a removed variable drops no rows"
NO_MARGIN = "an interaction without its margin, spanning the same space as R's dummies"
REFUSED = "refused, where R fails too or gives a constant factor, an infinite value or too few rows"
ALL_LEVELS = LEVELS | {"g": ["north", "south", "west"], "h": ["u", "v"]}


def r_design(problem, drop_first=False, ignore_removed=False):
    columns = {}
    for name, column in problem.frame.items():
        if name in ALL_LEVELS:
            column = column.astype(object).map({level: k + 1 for k, level in enumerate(ALL_LEVELS[name])})
        columns[name] = column.to_numpy(dtype=float, na_value=np.nan)
    return r(
        "lm_design(text, typed_frame(columns, all_levels), drop_first == 1, ignore_removed == 1)",
        text=problem.formula,
        columns=columns,
        all_levels=ALL_LEVELS,
        drop_first=float(drop_first),
        ignore_removed=float(ignore_removed),
    )


def difference(design, theirs):
    """Return the largest relative difference, or infinity unless rows, names and terms are R's."""
    if "error" in theirs or list(design.labels) != list(theirs["rows"]) or design.coding.names != theirs["names"]:
        return np.inf
    if [k + 1 for k, group in enumerate(design.coding.groups) for _ in group] != list(theirs["assign"]):
        return np.inf
    ours, expected = np.column_stack([design.X, design.y]), np.column_stack([theirs["X"], theirs["y"]])
    return np.max(np.abs(ours - expected) / np.maximum(np.abs(expected).max(axis=0), 1e-3))


def spans_the_terms(design, theirs):
    """Tell whether a formula lacks a margin, and our columns span what R's dummies for every level do."""
    if "error" in theirs or theirs["margins"] or list(design.labels) != list(theirs["rows"]):
        return False
    ours = np.column_stack([np.ones(len(design.y)), design.X])
    both = [M / np.maximum(np.abs(M).max(axis=0), 1e-9) for M in (ours, theirs["span"])]
    return all(np.allclose(A @ np.linalg.lstsq(A, B)[0], B, atol=1e-6) for A, B in (both, both[::-1]))


def refusal_is_sound(message, theirs):
    """R must also fail, or give a design that nothing could be fitted on."""
    if "error" in theirs:
        return True
    if "Too few rows" in message:
        return len(theirs["rows"]) < 10
    if "is constant" in message:
        return theirs["fewest_levels"] < 2
    return "Infinite value" in message and not np.isfinite(theirs["X"]).all()


def outcome(problem):
    """Return how a formula compares, its design and its difference from R's; raise if nothing explains it."""
    try:
        design = read_design(Spec(y=problem.formula, X=problem.frame), ColumnLimit(allows_constants=False))
        check_size(len(design.y), 1)
    except ValueError as error:
        if refusal_is_sound(str(error), r_design(problem, problem.learns, True)):
            return REFUSED, None, None
        raise
    switches = {SAME: (False, False), REMOVED: (False, True)} | (
        {DROPPED_FIRST: (True, True)} if problem.learns else {}
    )
    tried = []
    for name, settings in switches.items():
        tried.append(r_design(problem, *settings))
        if (gap := difference(design, tried[-1])) <= TOLERANCE:
            return name, design, gap
    assert any(spans_the_terms(design, theirs) for theirs in tried), (design.coding.names, tried[-1].get("names"))
    return NO_MARGIN, design, None


def check_rows_alone(problem, design):
    """Code every tenth row alone; where the design can be fitted, predict it too. Tell whether it could."""
    labels = design.labels[::10]
    alone = [problem.frame.loc[[label]] for label in labels]
    assert_allclose(
        np.vstack([design.coding.new_rows(row)[0] for row in alone]), design.X[::10], rtol=1e-13, atol=1e-13
    )
    try:
        fit = quietly(pysiqr.lqr_index, problem.formula, problem.frame, method="paper")
    except ValueError as error:
        if not any(cause in str(error) for cause in ("no column left", "Too few rows")):
            raise
        return False
    assert_allclose(pd.concat([fit.predict(row) for row in alone]), fit.predict(pd.concat(alone)), rtol=1e-9, atol=1e-9)
    return True


def compare(total):
    """Return the count of each outcome, the differences from R, and how many formulas could be fitted."""
    counts, gaps, fitted = Counter(), [], 0
    for seed in range(total):
        problem = random_problem(seed)
        try:
            name, design, gap = outcome(problem)
            fitted += design is not None and check_rows_alone(problem, design)
        except Exception as error:
            error.add_note(f"seed {seed}: {problem.formula}")
            raise
        counts[name] += 1
        gaps += [] if gap is None else [gap]
    return counts, gaps, fitted
