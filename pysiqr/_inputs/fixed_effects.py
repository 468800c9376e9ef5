"""What fixed effects do to the rows and the columns: rows that they fit exactly, and columns that they absorb."""

from __future__ import annotations

from functools import reduce
from operator import add

import numpy as np

from pysiqr._engine.panel import Units, split_rows
from pysiqr._engine.rows import Rows
from pysiqr._inference.effects.dictionary import MOST_LEVELS
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.messages import listing
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import level_codes
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.response import Response
from pysiqr.exceptions import LevelSpellingWarning, Warnings

_CHUNK_ROWS = 10_000
_LEAST_LOGIT_ROWS = 20  # a unit, on average; the slopes' bias is about one over that


def _level_codes(formula: Formula, X: Floats) -> dict[str, Ints]:
    """Return each row's level of each fixed effect, by its number."""
    return {name: level_codes(X, formula.groups[term]) for name, term in formula.fixed_effects.items()}


def perfectly_fitted_rows(formula: Formula, rows: Rows, counts: Floats | None, response: Response) -> np.ndarray:
    """Mark the rows that their fixed effects would fit exactly, and refuse a logit that they would bias.

    Those are the singletons, and the rows of a level whose counts or outcomes are all zero, or whose outcomes are all
    one. Dropping some can make more singletons. `counts` are any frequency weights.
    """
    levels, y = _level_codes(formula, rows.X), rows.y
    counts = np.ones(len(y)) if counts is None else counts
    needed = {"identity": [], "log": [y > 0], "logit": [y > 0, y < 1]}[response]
    kept, before = np.ones(len(y), dtype=bool), -1
    while before != (before := kept.sum()):
        for codes in levels.values():
            is_informative = np.bincount(codes, counts * kept) > 1
            for marks in needed:
                is_informative &= np.bincount(codes, marks & kept) > 0
            kept &= is_informative[codes]
    if not kept.any():
        raise ValueError(
            f"The fixed effects of {listing(levels)} fit every row exactly: each level has one row, or one outcome. "
            "Leave them out."
        )
    if response == "logit" and np.isin(y, (0, 1)).all():
        _refuse_small_levels({name: codes[kept] for name, codes in levels.items()}, counts[kept].sum())
    return ~kept


def singleton_warnings(formula: Formula, rows: Rows, counts: Floats | None) -> Warnings:
    """Warn of singletons in a fixed effect with few levels of text, since they may be misspellings."""
    found = []
    for name, codes in _level_codes(formula, rows.X).items():
        levels, sizes = formula.fixed_levels(name), np.bincount(codes, counts)
        if formula.is_text(formula.fixed_variable(name)) and len(levels) <= MOST_LEVELS and (sizes == 1).any():
            found.append(
                f"The fixed effect {name} has only one row of {listing(np.array(levels)[np.flatnonzero(sizes == 1)])}. "
                "Such a row is fitted exactly, and was dropped. If its level is misspelt, correct it."
            )
    return tuple(map(LevelSpellingWarning, found))


def _refuse_small_levels(levels: dict[str, Ints], n: float) -> None:
    for name, codes in levels.items():
        if (size := n / len(np.unique(codes))) < _LEAST_LOGIT_ROWS:
            raise ValueError(
                f"A logit with fixed effects is biased where each level has few rows, and {name} has {size:.3g} on "
                f'average, of the {_LEAST_LOGIT_ROWS} needed. Use family="gaussian" or "poisson", which are not.'
            )


def within_units(X: Floats, column: int) -> Floats:
    """Return each row's difference from one row of its unit. Unlike a difference from the mean, it has exact zeros."""
    return np.asarray(X) - Units.of(X, column).of_one_row(np.asarray(X))


def moments_within(column: int, rows: Rows) -> Moments:
    """Return the moments of X and y `within_units`."""
    parts = (rows.take(part) for part in split_rows(rows.X, column, _CHUNK_ROWS))
    return reduce(add, (_moments_within(column, part) for part in parts))


def _moments_within(column: int, rows: Rows) -> Moments:
    return Moments.of(within_units(rows.X, column), rows.y - Units.of(rows.X, column).of_one_row(rows.y))
