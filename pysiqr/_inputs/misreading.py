"""Text that stands for numbers, for dates, for a missing value, or for one level in several spellings."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.times import ISO_DATE, PARSE_ADVICE, Clock
from pysiqr.exceptions import LevelSpellingWarning, MissingLabelWarning, Warnings

SAMPLE_SIZE = 2000  # values of a text column that are looked at
_QUOTED, _NAMED_SPELLINGS = 3, 5  # the most that a message lists

# How R, Python, spreadsheets, databases, SAS and Stata write a missing value.
MISSING_CODES = frozenset(["NA", "<NA>", "NaN", "nan", "N/A", "#N/A", "NULL", "null", ".", ".a"])

# Three numbers, or two and a month's name, and then perhaps a time.
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_LOOKS_LIKE_DATE = re.compile(
    rf"\s*(?:\d\d?([./-])\d\d?\1(?:\d\d){{1,2}}|\d{{4}}([./-])\d\d?\2\d\d?"
    rf"|(?:\w+, )?(?:\d\d?\W*{_MONTH}\W*|{_MONTH}\W*\d\d?\W+)\d{{2,4}})(?:[T ,].*)?\s*",
    re.IGNORECASE,
)
_LOOKS_NUMERIC = re.compile(r"[\s$€£(+\-−]*[.,]?\d[\d\s.,'’]*(?:[eE][+-]?\d+)?\s*[%$€£)-]?\s*")
# Single letters, and genotypes such as Aa, A/a and AaBb, are told apart by case on purpose.
_CASE_MATTERS = re.compile(r"[a-z]|(?:([a-z])/?\1 ?)+", re.IGNORECASE)


def is_blank(value: Any) -> bool:
    """Tell whether a value is text that is empty, or only white space."""
    return isinstance(value, str) and not value.strip()


def _mostly_match(sample: pd.Series, pattern: re.Pattern[str]) -> bool:
    """Tell whether at least half the values match, not counting those that may be missing."""
    texts = [text for value in sample if (text := str(value).strip()) and text not in MISSING_CODES]
    return 2 * sum(bool(pattern.fullmatch(text)) for text in texts) >= len(texts) > 0


def _not_matching(sample: pd.Series, pattern: re.Pattern[str]) -> list[Any]:
    return [value for value in sample.unique() if not pattern.fullmatch(str(value)) and not is_blank(value)]


def sample_of(column: pd.Series, size: int = SAMPLE_SIZE) -> pd.Series:
    """Return a column's first values. If they are numbers, add the first few that are not: those made it text."""
    values = column.dropna()
    sample = values.iloc[:size].astype(object)
    if len(values) > size and isinstance(sample.iloc[0], str) and _mostly_match(sample, _LOOKS_NUMERIC):
        values = values.astype(object)
        sample = pd.concat([sample, values[pd.to_numeric(values, errors="coerce").isna()].iloc[:_QUOTED]])
    return sample


def holds_iso_dates(sample: pd.Series) -> bool:
    """Tell whether most of a text column's values are dates with the year first."""
    return _mostly_match(sample, ISO_DATE)


def clock_of(column: pd.Series) -> Clock | None:
    """Return the clock of a column of times or of ISO dates, and None for any other."""
    clock = Clock.of(column)
    if clock is None and column.dtype.kind == "O" and holds_iso_dates(sample := sample_of(column)):
        return Clock.of_text(sample)
    return clock


def refuse_misread_dates(sample: pd.Series, name: str, allow_iso: bool = True) -> None:
    """Raise if most values of a text column look like dates, unless they are all ISO dates and those are allowed."""
    if not _mostly_match(sample, _LOOKS_LIKE_DATE) or (allow_iso and not _not_matching(sample, ISO_DATE)):
        return
    words = _not_matching(sample, _LOOKS_LIKE_DATE)
    raise ValueError(
        f"{name} holds dates as text ({listing(sample.unique(), _QUOTED)})"
        + (f", and {listing(words, _QUOTED)} among them" if words else "")
        + f". {PARSE_ADVICE}. If the values are categories, use factor() in a formula."
    )


def refuse_misread_numbers(sample: pd.Series, name: str) -> None:
    """Raise if most values of a text column look like numbers, and quote those that made it text."""
    if not _mostly_match(sample, _LOOKS_NUMERIC) or _mostly_match(sample, _LOOKS_LIKE_DATE):
        return
    unread = sample[pd.to_numeric(sample.astype(str), errors="coerce").isna()]
    if len(words := unread[[not _LOOKS_NUMERIC.fullmatch(str(value)) for value in unread]].drop_duplicates()):
        problem = (
            f"most of its values look like numbers. These do not: {listing(words, _QUOTED)}, first at row "
            f"{listing(words.index[:1])}. Correct them or, if they stand for missing values, list them as na_values in "
            "pandas.read_csv, or null_values in Polars"
        )
    else:
        problem = (
            f"its values look like numbers ({listing((unread if len(unread) else sample).unique(), _QUOTED)}). Remove "
            "any units and convert it with pandas.to_numeric; for a wrong separator or decimal mark, see decimal and "
            "thousands in pandas.read_csv"
        )
    raise ValueError(f"{name} is text, but {problem}. If the values are categories, use factor() in a formula.")


def near_duplicate_labels(levels: Iterable[str]) -> list[list[str]]:
    """Group the levels that differ only in case, spaces, Unicode form or a final stop or comma."""
    spellings = {level: _standard_spelling(level) for level in levels}
    counts, groups = Counter(spellings.values()), dict[str, list[str]]()
    for level, spelling in spellings.items():
        if counts[spelling] > 1:
            groups.setdefault(spelling, []).append(level)
    return sorted(map(sorted, groups.values()))


def _standard_spelling(level: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", level).split())
    text = text.rstrip(".,;: ") or text
    folded = text.casefold()
    return text if folded != text and _CASE_MATTERS.fullmatch(text) else folded


def missing_code_warnings(subject: str, labels: Iterable[str]) -> Warnings:
    """Warn of labels such as NA, which may stand for missing values."""
    codes = sorted(label for label in labels if label.strip() in MISSING_CODES)
    message = (
        f"{subject} the text {listing(codes)} as a label. Some programs write that for a missing value, and Polars "
        "reads it as text. If it is missing, say so when reading the file: null_values in Polars, na_values in "
        "pandas. If it is not, rename the label."
    )
    return (MissingLabelWarning(message),) if codes else ()


def spelling_warnings(subject: str, groups: list[list[str]], consequence: str) -> Warnings:
    """Warn of any groups from `near_duplicate_labels`."""
    quoted = "; ".join(" and ".join(map(ascii, group)) for group in groups[:_NAMED_SPELLINGS])
    message = (
        f"{subject} that differ only in case, spaces, final punctuation or Unicode form: {quoted}. They "
        f"{consequence}. If they are one, spell them alike."
    )
    return (LevelSpellingWarning(message),) if groups else ()
