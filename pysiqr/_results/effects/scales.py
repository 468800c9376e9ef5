"""The scales on which two averages are compared."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inputs.arguments import check_choice
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.formula.functions import function_name
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._results.effects.tables import estimate_table, exponentiated

ScaleName = Literal["difference", "ratio", "odds", "elasticity"]
_LOGARITHMS = {"log": 1.0, "log1p": 1.0, "log2": np.log(2), "log10": np.log(10)}  # in natural logarithms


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
