"""What a fit hands to summaries, tables and plots. None of it needs the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pysiqr._inference.effects.dictionary import MOST_LEVELS
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._results.effects.answers import effect_table
from pysiqr._results.record import Fit, label_of


@dataclass(frozen=True)
class Report:
    """A fit, with the words that describe it.

    Attributes
    ----------
    fit
        The public result, of which only public members are read. Its class is above this module.
    heading, loss_name : str
        The summary's first line, and what `loss` measures.
    loss_line
        Returns the summary's line for R's MSAE, or for its counterpart.
    """

    fit: Any
    record: Fit
    heading: str
    loss_name: str
    loss_line: Callable[[], str]

    @property
    def coding(self) -> Coding:
        """How the columns were made."""
        return self.record.coding

    def effects(self, level: float) -> pd.DataFrame:
        """Return the fit's ``effects()``. Without standard errors, all but the estimates are NaN."""
        return effect_table(self.record, level)

    def directions(self) -> pd.DataFrame:
        """Return the fit's ``to_frame()`` without the linear terms."""
        table = self.fit.to_frame()
        return table.iloc[: len(table) - len(self.fit.linear)]

    @property
    def has_index(self) -> bool:
        """False for a model of smooth and linear terms alone."""
        return bool(self.coding.structure.indices)

    def label(self, name: Any) -> str:
        """Name a variable. Columns without names are x1, x2 and so on, and those of Z are z1, z2 and so on."""
        return label_of(self.coding, name)

    def candidate_label(self, name: Any) -> str:
        """Name a term or column that a selection could choose, whether or not it did."""
        return str(name) if self.record.beta_names is not None else f"x{name + 1}"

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
