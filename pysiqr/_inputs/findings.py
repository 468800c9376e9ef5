"""What reading the rows found that deserves a warning: many rows lost, and one label in several spellings."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from pysiqr._inputs import misreading, tables
from pysiqr._inputs.design import Design
from pysiqr._inputs.extras import group_kind
from pysiqr._inputs.formula.coding import FormulaCoding
from pysiqr._inputs.formula.model import tested_texts
from pysiqr._inputs.gaps import gap_listing
from pysiqr._inputs.lazy_pandas import pd
from pysiqr.exceptions import MissingDataWarning, Warnings

_MOST_LOST = 0.1  # of the rows, without a warning


@dataclass(frozen=True)
class Findings:
    """Counts and labels, which add up over partitions.

    `labels` holds the distinct texts of the clusters and strata, by keyword, and `texts` those of the formula's
    columns: all of them if the formula tests the column for a text, and otherwise only codes such as NA.
    """

    rows: int
    omitted: int
    gaps: Counter[str]
    labels: dict[str, set[str]]
    texts: dict[str, set[str]]
    formula: FormulaCoding | None

    @classmethod
    def of(cls, design: Design) -> Findings:
        """Examine all rows, or one partition."""
        formula, texts = design.coding.formula, {}
        if formula is not None and design.table is not None:
            for name, tested in _text_columns(formula).items():
                found = _texts(design.table[formula.sources[name].name])
                texts[name] = found if tested else {text for text in found if text.strip() in misreading.MISSING_CODES}
        groups = {key: values for key, values in design.extras.items() if group_kind(key)}
        labels = {
            key: _texts(pd.Series(values)) if values.dtype.kind in "OU" else set() for key, values in groups.items()
        }
        return cls(len(design.y), design.n_omitted, design.gaps, labels, texts, formula)

    def __add__(self, other: Findings) -> Findings:
        labels = {key: found | other.labels[key] for key, found in self.labels.items()}
        texts = {name: found | other.texts[name] for name, found in self.texts.items()}
        counts = self.rows + other.rows, self.omitted + other.omitted, self.gaps + other.gaps
        return Findings(*counts, labels, texts, self.formula)

    @property
    def warnings(self) -> Warnings:
        """The warnings."""
        found: Warnings = ()
        if self.omitted > _MOST_LOST * (given := self.rows + self.omitted):
            message = (
                f"{self.omitted:,} of {given:,} rows ({self.omitted / given:.0%}) were dropped for missing values, in "
                f"{gap_listing(self.gaps)}. The rest may not be typical. Fill the gaps, leave out those columns, "
                'or accept the loss with na_action="omit".'
            )
            found += (MissingDataWarning(message),)
        for key, labels in self.labels.items():
            subject, consequence = f"The {group_kind(key)} have labels", f"count as separate {group_kind(key)}"
            found += misreading.spelling_warnings(subject, misreading.near_duplicate_labels(labels), consequence)
            found += misreading.missing_code_warnings(f"The {group_kind(key)} include", labels)
        for name, written in _text_columns(self.formula).items() if self.formula else ():
            found += misreading.missing_code_warnings(f"Column {name!r} holds", self.texts[name] - written)
            groups = misreading.near_duplicate_labels(self.texts[name] | written)
            missed = [group for group in groups if not written.isdisjoint(group) and not written.issuperset(group)]
            found += misreading.spelling_warnings(
                f"Column {name!r} and the formula have values", missed, "do not match"
            )
        return found


def _texts(column: pd.Series) -> set[str]:
    return set(map(str, tables.plain_column(column).dropna().unique()))


def _text_columns(formula: FormulaCoding) -> dict[str, set[str]]:
    """Return each column of text or categories, with any texts that the formula tests it for."""
    tested = tested_texts(variable.node for variable in (formula.response, *formula.variables))
    names = (name for name, column in formula.sources.items() if column.kind in ("text", "factor", "ordered"))
    return {name: tested.get(name, set()) for name in names}
