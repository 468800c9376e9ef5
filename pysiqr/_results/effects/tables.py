"""Estimates with their errors and intervals, as frames."""

from __future__ import annotations

from typing import Any, TypeGuard

import numpy as np

from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.tests import critical_value, two_sided
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.tables import is_frame
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.response import Response, Support, mean_of, mean_slope


def estimate_table(estimates: Estimates, index: Any, level: float, dof: float | None) -> pd.DataFrame:
    """Return ``estimate``, ``se``, ``lower``, ``upper``, ``p_value`` and ``share_of_rows``. Errors need `dof`."""
    values, errors = estimates.values, np.nan * estimates.values if dof is None else estimates.errors(dof)
    with np.errstate(invalid="ignore", divide="ignore"):  # a quantile on a mass point has effects of exactly 0
        ratios = np.where((values == 0) & (errors == 0), 0.0, values / errors)
    table = with_intervals(pd.DataFrame({"estimate": values, "se": errors}, index), level, dof or np.inf)
    return table.assign(p_value=two_sided(ratios, dof or np.inf), share_of_rows=estimates.shares)


def is_estimate_table(given: Any) -> TypeGuard[pd.DataFrame]:
    """Tell whether something has the columns of an `estimate_table`."""
    return is_frame(given) and {"estimate", "se", "lower", "upper", "p_value"} <= set(given)


def row_labels(index: pd.Index) -> list[str]:
    """Write out each row's group or setting, and any term, as in "treated = 1, difference"."""
    prefixes = ["" if name in (None, "term") else f"{'τ' if name == 'tau' else name} = " for name in index.names]
    rows = index if index.nlevels > 1 else zip(index, strict=True)
    return [", ".join(f"{prefix}{part}" for prefix, part in zip(prefixes, row, strict=True)) for row in rows]


def share_note(table: pd.DataFrame) -> str:
    """Say so, if any estimate speaks for only some of the rows."""
    shares = table.get("share_of_rows", pd.Series([1.0]))
    return f"Over the rows that can be compared: as few as {share_text(shares.min())}." if shares.min() < 1 else ""


def share_text(share: float) -> str:
    """Write a share that is under one."""
    return f"{100 * min(share, 0.99):.2g}%"


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table of logarithms into one of ratios."""
    ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(se=table["se"] * ratios["estimate"], **ratios)


def with_intervals(table: pd.DataFrame, level: float, dof: float, unbounded: Floats | None = None) -> pd.DataFrame:
    """Add ``lower`` and ``upper`` to a frame whose first two columns are estimates and their errors."""
    return with_margins(table, critical_value(level, dof) * table.iloc[:, 1].to_numpy(), unbounded)


def with_margins(table: pd.DataFrame, margins: Floats, unbounded: Floats | None) -> pd.DataFrame:
    """Add ``lower`` and ``upper``, widened to cover the `unbounded` values, which no bound or mass holds."""
    centre = table.iloc[:, 0].to_numpy()
    other = centre if unbounded is None else unbounded
    return table.assign(lower=np.minimum(centre, other) - margins, upper=np.maximum(centre, other) + margins)


def confined(table: pd.DataFrame, support: Support) -> pd.DataFrame:
    """Keep ``lower`` and ``upper`` within the bounds of y."""
    return table.assign(**{end: support.confine(table[end].to_numpy()) for end in ("lower", "upper")})


def on_scale_of_y(table: pd.DataFrame, response: Response) -> pd.DataFrame:
    """Carry ``fit``, ``se``, ``lower`` and ``upper`` over from the scale of η, so that the interval stays in range."""
    values = {name: mean_of(response, table[name].to_numpy()) for name in ("fit", "lower", "upper")}
    return table.assign(se=table["se"] * mean_slope(response, table["fit"].to_numpy()), **values)


def kept_in_range(table: pd.DataFrame, response: Response) -> pd.DataFrame:
    """Make intervals of a probability or a count symmetric on the scale of η instead, where they cannot leave range."""
    if response == "identity":
        return table
    fit = table.iloc[:, 0].to_numpy()
    eta = np.log(fit / (1 - fit) if response == "logit" else fit)
    margin = (table["upper"].to_numpy() - fit) / mean_slope(response, eta)
    lower, upper = mean_of(response, eta - margin), mean_of(response, eta + margin)
    return table.assign(lower=np.minimum(lower, fit), upper=np.maximum(upper, fit))  # an average can round past an end
