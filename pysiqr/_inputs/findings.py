"""What reading the rows found that deserves a warning: many rows lost, and one label in several spellings."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from pysiqr._inputs import misreading, tables
from pysiqr._inputs.design import Design
from pysiqr._inputs.extras import group_kind
from pysiqr._inputs.formula.coding import FormulaCoding
from pysiqr._inputs.gaps import gap_listing
from pysiqr._inputs.lazy_pandas import pd
from pysiqr.exceptions import LevelSpellingWarning, MissingDataWarning, Warnings

_MOST_LOST = 0.1  # of the rows, without a warning


@dataclass(frozen=True)
class Findings:
    """Counts and labels, which add up over partitions.

    `labels` holds the distinct texts of the clusters and strata, by keyword, and `texts` those of each column that is
    tested for a text.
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
        formula, columns = design.coding.formula, {}
        if formula is not None and design.table is not None:
            columns = {name: design.table[formula.sources[name].name] for name in _matched_texts(formula)}
        groups = {key: values for key, values in design.extras.items() if group_kind(key)}
        labels = {key: _texts(pd.Series(own)) if own.dtype.kind in "OU" else set() for key, own in groups.items()}
        texts = {name: _texts(column) for name, column in columns.items()}
        return cls(len(design.y), design.n_omitted, design.gaps, labels, texts, formula)

    def __add__(self, other: Findings) -> Findings:
        labels = {key: own | other.labels[key] for key, own in self.labels.items()}
        texts = {name: own | other.texts[name] for name, own in self.texts.items()}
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
            found += misreading.spelling_warnings(subject, misreading.respelt_levels(labels), consequence)
            if "NA" in labels:
                message = (
                    f"The text 'NA' is a label in {key}, so its rows count as one of the {group_kind(key)}. R writes "
                    "it for a missing value. If it is one, read the file with null_values='NA' in Polars, or with "
                    "pandas.read_csv."
                )
                found += (LevelSpellingWarning(message),)
        for name, written in _matched_texts(self.formula).items() if self.formula else ():
            groups = misreading.respelt_levels(self.texts[name] | written)
            missed = [group for group in groups if not written.isdisjoint(group) and not written.issuperset(group)]
            found += misreading.spelling_warnings(
                f"Column {name!r} and the formula have values", missed, "do not match"
            )
        return found


def _texts(column: pd.Series) -> set[str]:
    return {value for value in tables.plain_column(column).unique() if isinstance(value, str)}


def _matched_texts(formula: FormulaCoding) -> dict[str, set[str]]:
    """Return, by column, the texts that the formula tests it for, as in ``a == "yes"`` or ``np.isin(a, [...])``."""
    found: dict[str, set[str]] = {}
    for node in (part for variable in (formula.response, *formula.variables) for part in variable.node.walk()):
        if {*node.tags, node.value} & {"==", "!=", "%in%", "np.isin", "np.equal", "np.not_equal"}:
            texts = {part.value for part in node.walk() if part.kind == "string"}
            for name in (part.value for part in node.walk() if part.kind == "name" and texts):
                if name in formula.sources and formula.sources[name].kind in ("text", "factor", "ordered"):
                    found.setdefault(name, set()).update(texts)
    return found
