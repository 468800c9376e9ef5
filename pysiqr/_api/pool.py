"""Combining the answers from several imputations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from pysiqr._inputs.arguments import check_fraction
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.tables import is_frame
from pysiqr._results.effects.tables import exponentiated

_RATIOS = ("ratio", "odds")


def pool(tables: Iterable[Any], level: float = 0.95) -> pd.DataFrame:
    """Combine the results of several imputations of the same data, by Rubin's (1987) rules.

    Ratios are pooled on the log scale. Where the errors have few degrees of freedom, as with few clusters, the pooled
    ones have Barnard and Rubin's (1999).

    Parameters
    ----------
    tables : list of pandas.DataFrame, or of fits
        Tables of ``effects`` or of ``contrast``, with the same rows. A fit stands for its effects.
    level : float, default 0.95
        Confidence level.

    Returns
    -------
    pandas.DataFrame
        With the rows and columns of each table.

    Examples
    --------
    >>> import pysiqr
    >>> boston = pysiqr.datasets.load_boston()
    >>> imputed = [boston.assign(rm=boston.rm.mask(boston.index < 20, value)) for value in (5.5, 6.0, 7.0)]
    >>> list(pysiqr.pool([pysiqr.idc_ls("medv ~ rm + lstat", data) for data in imputed]).index)
    ['rm', 'lstat']
    """
    level, tables = check_fraction(level, "level"), _check_tables(tables)
    first, m = tables[0], len(tables)
    estimates, errors = (np.array([table[name] for table in tables], dtype=np.float64) for name in ("estimate", "se"))
    names = first.index.get_level_values(-1)
    is_contrast = names.isin(["before", "after", *_RATIOS]).all()
    is_ratio = names.isin(_RATIOS) if is_contrast else np.full(len(first), first.attrs.get("scale") in _RATIOS)
    errors[:, is_ratio] /= estimates[:, is_ratio]
    estimates[:, is_ratio] = np.log(estimates[:, is_ratio])

    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    complete = min(table.attrs.get("dof", np.inf) for table in tables)
    with np.errstate(divide="ignore", invalid="ignore"):
        missing = np.where(total > 0, between / total, 0.0)  # the share of the variance that is due to imputing
        observed = (1 - 2 / (complete + 3)) * complete * (1 - missing)
        dof = 1 / (missing**2 / (m - 1) + 1 / observed)
        estimate, se = estimates.mean(axis=0), np.sqrt(total)
        margin, p_value = scipy.stats.t.ppf((1 + level) / 2, dof) * se, 2 * scipy.stats.t.sf(np.abs(estimate / se), dof)
    columns = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - margin,
        "upper": estimate + margin,
        "p_value": p_value,
    }
    pooled = pd.DataFrame(columns, first.index)
    pooled.loc[is_ratio] = exponentiated(pooled[is_ratio]).to_numpy()
    pooled["share_of_rows"] = np.mean([table.get("share_of_rows", np.ones(len(first))) for table in tables], axis=0)
    pooled.attrs = first.attrs | {"level": level}
    return pooled


def _check_tables(given: Any) -> list[pd.DataFrame]:
    is_list = isinstance(given, Iterable) and not is_frame(given) and not hasattr(given, "effects")
    tables = [each.effects() if callable(getattr(each, "effects", None)) else each for each in given] if is_list else []
    if len(tables) < 2 or not all(is_frame(table) and {"estimate", "se"} <= set(table) for table in tables):
        raise TypeError(
            "pool takes a list of at least two fits, or tables of effects or contrasts: one for each imputation."
        )
    first = tables[0]
    for table in tables:
        if len(table) != len(first) or set(table.index) != set(first.index):
            raise ValueError(
                "The tables must have the same rows. Fit the same model, with the same levels, to each imputation."
            )
        if table.attrs.get("scale") != first.attrs.get("scale"):
            raise ValueError("The tables must be on the same scale. Pass the same scale= for each imputation.")
    return [table.loc[first.index] for table in tables]
