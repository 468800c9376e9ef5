"""Estimates with their errors and intervals, as frames, and the scales on which two of them are compared."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeGuard

import numpy as np

from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.tests import critical_value, two_sided
from pysiqr._inputs.arguments import check_choice
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.formula.functions import function_name
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.tables import is_frame
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.response import Response, Support, mean_of, mean_slope

ScaleName = Literal["difference", "ratio", "odds", "elasticity"]
_LOGARITHMS = {"log": 1.0, "log1p": 1.0, "log2": np.log(2), "log10": np.log(10)}  # in natural logarithms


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


def log_unit(node: Node) -> float | None:
    """Return the natural logarithm of the base, if a piece of a formula is a logarithm."""
    if node.kind != "call" or (unit := _LOGARITHMS.get(function_name(node))) is None:
        return None
    if len(node.args) == 2 and node.args[1].kind == "number":
        return float(np.log(float(node.args[1].value)))
    return float(unit) if len(node.args) == 1 else None


@dataclass(frozen=True)
class Scale:
    """How averages before and after a change are compared. `log_unit` is that of a response that is a logarithm."""

    name: ScaleName = "difference"
    log_unit: float | None = None

    @classmethod
    def check(
        cls, name: Any, valid: tuple[ScaleName, ...], coding: Coding, low: float, high: float, is_mean: bool
    ) -> Scale:
        """Refuse a scale that does not suit a response with this range."""
        name = check_choice(name, "scale", valid)
        unit = log_unit(coding.formula.lhs.node) if coding.formula else None
        if name == "odds" and not (is_mean and low >= 0 and high <= 1 and not unit):
            raise ValueError(
                'scale="odds" compares probabilities, so it needs the mean of a response from 0 to 1, as from '
                'idc_ls(family="binomial"). Use "ratio" or "difference".'
            )
        if name == "ratio" and unit:
            raise ValueError(
                f'{coding.response} is a logarithm, so its differences are ratios already. Use scale="difference", '
                "and take the exponential."
            )
        if name in ("ratio", "elasticity") and low < 0 and not unit:
            raise ValueError(
                f'scale="{name}" needs a response that is never negative, but {coding.response} goes down to {low:g}. '
                'Use scale="difference".'
            )
        return cls(name, unit)

    def compared(self, triples: Estimates, are_slopes: np.ndarray | bool = False) -> Estimates:
        """Compare averages that come in threes: before, after, and their difference. A ratio is given by its logarithm.

        For the elasticities of those that `are_slopes`, the second is the derivative in the variable's logarithm.
        """
        before, after = triples.values[::3], triples.values[1::3]
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.name == "odds":
                values = np.log(after / (1 - after) * (1 - before) / before)
                gradients = [-1 / (before * (1 - before)), 1 / (after * (1 - after))]
            elif self.name == "difference" or self.log_unit:
                unit = np.full(len(after), self.log_unit if self.name == "elasticity" else 1.0)
                gradients = [np.where(are_slopes, 0.0, -unit), unit]
                values = gradients[0] * before + unit * after
            else:
                values = np.where(are_slopes, after / before, np.log(after / before))
                gradients = [-np.where(are_slopes, values, 1.0) / before, 1 / np.where(are_slopes, before, after)]
        is_defined, matrix = np.isfinite(values), np.zeros((len(after), len(triples.values)))
        for side, gradient in enumerate(gradients):
            matrix[:, side::3] = np.diag(np.where(is_defined, gradient, 1.0))
        compared = triples.combined(matrix, np.where(is_defined, values, np.nan))
        return replace(compared, effective_n=triples.effective_n[2::3])

    def table(self, compared: Estimates, index: Any, level: float, dof: float | None) -> pd.DataFrame:
        """Return the table of some comparisons."""
        table = estimate_table(compared, index, level, dof)
        return exponentiated(table) if self.name in ("ratio", "odds") else table


DIFFERENCE = Scale()
