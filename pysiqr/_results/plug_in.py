"""A fit as the maketables package reads it. Its table shows the effects, as `compare` does."""

from __future__ import annotations

from typing import Any

from pysiqr._inputs.lazy_pandas import pd
from pysiqr._results.report import Report
from pysiqr.exceptions import NotAvailableError

_LEVEL = 0.95
_COLUMNS = {"estimate": "b", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}
_MEMBERS = {"N": "n_obs", **{key: key for key in ("tau", "loss", "df", "aic", "bic", "n_clusters")}}


def coefficient_table(report: Report) -> pd.DataFrame:
    """Return the effects, but for fixed ones."""
    table = report.without_fixed_effects(report.effects(_LEVEL))[0].rename(index=report.label, columns=_COLUMNS)
    return table.assign(t=table["b"] / table["se"])


def fixed_effects(report: Report) -> str | None:
    """Name the factors that have too many levels to list."""
    return "+".join(report.without_fixed_effects(report.effects(_LEVEL))[1]) or None


def statistic(report: Report, key: str) -> Any:
    """Return a statistic by maketables' name for it, or None if the fit has none."""
    if key == report.loss_name:  # different losses do not share a row
        return report.fit.loss
    try:
        return getattr(report.fit, _MEMBERS.get(key, ""), None)
    except NotAvailableError:
        return None
