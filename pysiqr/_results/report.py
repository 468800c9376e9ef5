"""What a fit hands to summaries, tables and plots. None of it needs the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pysiqr._engine.losses.censoring import FollowUp
from pysiqr._inference.effects.dictionary import MOST_LEVELS
from pysiqr._inference.tests import WaldTest
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.lazy_pandas import is_series, pd
from pysiqr._inputs.subset import LeftOut
from pysiqr._results.effects.overall import Effects
from pysiqr._results.inference_view import InferenceView
from pysiqr._results.study import label_of


@dataclass(frozen=True, kw_only=True)
class Report:
    """A fit, with the words that describe it.

    Attributes
    ----------
    function, heading, loss_name : str
        The fitting function, the summary's first line, and what `loss` measures.
    loss_line
        Returns the summary's line for R's MSAE, or for its counterpart.
    effects
        Maps a confidence level to the fit's ``effects()``. Without standard errors, all but the estimates are NaN.
    averages
        Returns what the effects are read from.
    is_flat
        Tests that a smooth term, given by its position among them, is flat.
    notes
        What the fitting function has to say about the method that ran.
    has_errors, has_selection : bool
        Whether the fit has standard errors, and whether it chose its index's columns.
    tau
        The level, for a fit of a quantile.
    follow_up
        For a censored response, its strata.
    """

    fit: InferenceView
    coding: Coding
    function: str
    heading: str
    loss_name: str
    loss_line: Callable[[], str]
    effects: Callable[[float], pd.DataFrame]
    averages: Callable[[], Effects]
    notes: tuple[str, ...]
    is_flat: Callable[[int], WaldTest]
    has_errors: bool
    has_selection: bool
    left_out: LeftOut
    tau: float | None = None
    follow_up: FollowUp | None = None

    @property
    def has_index(self) -> bool:
        """False for a model of smooth and linear terms alone."""
        return bool(self.coding.structure.indices)

    def label(self, name: Any) -> str:
        """Name a variable. Columns without names are x1, x2 and so on, and those of Z are z1, z2 and so on."""
        return label_of(self.coding, name)

    def candidate_label(self, name: Any) -> str:
        """Name a term or column that a selection could choose, whether or not it did."""
        return str(name) if is_series(self.fit.beta) else f"x{name + 1}"

    def without_fixed_effects(self, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
        """Drop the rows of factors with very many levels, and return how many each had."""
        formula, counts = self.coding.formula, {}
        if formula is None:
            return table, {}
        names = formula.names
        large = {k: v for k, v in enumerate(formula.variables) if len(v.levels or ()) > MOST_LEVELS}
        members = {variable.label: variable.names for variable in large.values()}
        for term, group in zip(formula.terms, formula.groups, strict=True):
            if large.keys() & set(term.variables):
                members.setdefault(term.label, [names[k] for k in group])
        for label, own in members.items():
            if (hidden := table.index.isin(own)).any():
                table, counts[label] = table[~hidden], int(hidden.sum())
        return table, counts
