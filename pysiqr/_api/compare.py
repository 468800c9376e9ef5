"""``compare``: fits side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pysiqr._inputs.arguments import MAX_DIGITS, as_list, check_count, check_flag
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._results.collection import QuantileFits
from pysiqr._results.comparison import Comparison, columns_of_fits, columns_of_tables
from pysiqr._results.effects.tables import is_estimate_table
from pysiqr._results.fit import SingleIndexFit, record_of
from pysiqr._results.record import Fit


def compare(
    *fits: SingleIndexFit | QuantileFits | pd.DataFrame,
    names: Sequence[str] | None = None,
    stars: bool = False,
    digits: int = 3,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    cv_folds: int | None = None,
) -> Comparison:
    """Set fits side by side in a regression table: their effects with errors, their rows and their losses.

    Parameters
    ----------
    *fits : SingleIndexFit, QuantileFits or pandas.DataFrame
        Each fit is a column, and a collection has one for each τ. They may differ in their variables and
        methods, and need no standard errors. Or each is a table from `contrast`, `effects` or `pool`.
    names : list of str, optional
        A name for each column, or for each argument. By default, the columns' τ if these all differ, and
        otherwise their numbers.
    stars : bool, default False
        Mark p-values below 0.1, 0.05 and 0.01.
    digits : int, default 3
        The least number of significant digits.
    keep, drop : str or list of str, optional
        The only rows to show, in this order; and rows to leave out. A variable's name stands for all of its levels
        and interactions.
    cv_folds : int, optional
        Also show each fit's `cv_loss` with this many folds, which fits each model so many times again.

    Returns
    -------
    Comparison
        Prints as text, and converts to HTML, Markdown, LaTeX and a frame.

    Examples
    --------
    >>> import pysiqr
    >>> fits = pysiqr.lqr_index("medv ~ rm + log(lstat)", pysiqr.datasets.load_boston(), tau=[0.25, 0.75])
    >>> list(pysiqr.compare(fits).to_frame())
    ['τ = 0.25', 'τ = 0.75']
    """
    if not fits:
        raise TypeError("compare needs at least one fit.")
    stars, digits = check_flag(stars, "stars"), min(check_count(digits, "digits"), MAX_DIGITS)
    kept, dropped = (None if rows is None else list(map(str, as_list(rows))) for rows in (keep, drop))
    if tables := [fit for fit in fits if is_estimate_table(fit)]:
        if len(tables) < len(fits) or cv_folds is not None:
            raise ValueError("Tables go beside other tables, without cv_folds. For a fit, pass its effects().")
        levels, (columns, notes) = [[""] for _ in tables], columns_of_tables(tables)
    else:
        groups = [_records(fit) for fit in fits]
        levels = [[_level_name(fit) for fit in group] for group in groups]
        columns, notes = columns_of_fits([fit for group in groups for fit in group], digits, cv_folds)
    headers = _default_names(levels) if names is None else _given_names(names, levels)
    return Comparison(dict(zip(headers, columns, strict=True)), notes, stars, digits, kept, dropped or [])


def _records(result: Any) -> list[Fit]:
    if not isinstance(result, SingleIndexFit | QuantileFits):
        raise TypeError(
            f"compare takes results of siqr, rq, lqr_index, idc_ls or niwcqr; got {type(result).__name__}. "
            "For a list, write compare(*fits); for a scikit-learn regressor, pass its result_."
        )
    return [record_of(each) for each in (result.values() if isinstance(result, QuantileFits) else [result])]


def _level_name(fit: Fit) -> str:
    return "Mean" if fit.tau is None else f"τ = {fit.tau:.9g}"


def _default_names(levels: Sequence[Sequence[str]]) -> list[str]:
    names = [name for group in levels for name in group]
    return names if len(set(names) - {""}) == len(names) else [f"({k + 1})" for k in range(len(names))]


def _given_names(names: Any, groups: Sequence[Sequence[str]]) -> list[str]:
    given = list(map(str, as_list(names)))
    count = sum(map(len, groups))
    if len(given) == len(groups):
        given = [
            name if len(group) == 1 else f"{name}, {level}"
            for name, group in zip(given, groups, strict=True)
            for level in group
        ]
    if len(set(given)) != count or len(given) != count:
        raise ValueError(
            f"names must hold a different name for each of the {count} columns, or for each argument; got {names!r}."
        )
    return given
