"""``compare``: fits side by side."""

from collections.abc import Sequence
from typing import Any

from pysiqr._inputs.arguments import as_list, check_count, check_flag
from pysiqr._inputs.limits import MAX_DIGITS
from pysiqr._results.collection import QuantileFits
from pysiqr._results.comparison import Comparison
from pysiqr._results.fit import SingleIndexFit, report_of
from pysiqr._results.report import Report


def compare(
    *fits: SingleIndexFit | QuantileFits,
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
    *fits : SingleIndexFit or QuantileFits
        Each fit is a column, and a collection has one for each τ. They may differ in their variables and
        methods, and need no standard errors.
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
    groups = [_reports(fit) for fit in fits]
    reports = [report for group in groups for report in group]
    columns = _default_names(reports) if names is None else _given_names(names, groups)
    stars, digits = check_flag(stars, "stars"), min(check_count(digits, "digits"), MAX_DIGITS)
    kept, dropped = (None if own is None else list(map(str, as_list(own))) for own in (keep, drop))
    return Comparison(reports, columns, stars, digits, kept, dropped or [], cv_folds)


def _reports(fit: Any) -> list[Report]:
    if not isinstance(fit, SingleIndexFit | QuantileFits):
        raise TypeError(
            f"compare takes results of siqr, rq, lqr_index, idc_ls or niwcqr; got {type(fit).__name__}. "
            "For a list, write compare(*fits); for a scikit-learn regressor, pass its result_."
        )
    return [report_of(own) for own in (fit.values() if isinstance(fit, QuantileFits) else [fit])]


def _level_name(report: Report) -> str:
    return "Mean" if report.record.tau is None else f"τ = {report.record.tau:.9g}"


def _default_names(reports: Sequence[Report]) -> list[str]:
    names = [_level_name(report) for report in reports]
    return names if len(set(names)) == len(names) else [f"({k + 1})" for k in range(len(names))]


def _given_names(names: Any, groups: Sequence[Sequence[Report]]) -> list[str]:
    given = list(map(str, as_list(names)))
    count = sum(map(len, groups))
    if len(given) == len(groups):
        given = [
            name if len(group) == 1 else f"{name}, {_level_name(report)}"
            for name, group in zip(given, groups, strict=True)
            for report in group
        ]
    if len(set(given)) != count or len(given) != count:
        raise ValueError(
            f"names must hold a different name for each of the {count} columns, or for each argument; got {names!r}."
        )
    return given
