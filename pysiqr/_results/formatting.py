"""Numbers and tables as text, the way that R prints them, and as HTML, Markdown or LaTeX.

tabulate lays out the last three. What it does not escape of users' text is escaped here.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Self

import numpy as np

_ERROR_DIGITS = 2  # a standard error shows at least this many significant digits
_MOST_DECIMALS, _LARGEST_FIXED = 8, 1e12  # beyond these, scientific notation is easier to read
_LEAST_P_VALUE = 1e-4  # a normal approximation says nothing about smaller ones
Row = Sequence[str]
_MARKDOWN_SYNTAX = re.compile(r"[\\`*_\[\]|$~^@{}]")
_LATEX = str.maketrans(
    {
        # After the \\ that ends a row, a bare [ or * would be read as its option.
        **{letter: f"{{{letter}}}" for letter in "[]*"},
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "τ": r"$\tau$",
    }
)
_MINUS, _STARS = re.compile(r"(?<=& )( *)-(?=\d)"), re.compile(r"(?<=\d)(\{\*\})+(?= +(&|\\\\))")


def r_format(values: Iterable[float], digits: int = 7) -> list[str]:
    """Format numbers as R formats a vector.

    Each gets up to `digits` significant digits, all get the same decimals, and the notation is
    fixed unless scientific is narrower.
    """
    numbers = [float(value) + 0.0 for value in values]  # adding zero turns −0 into 0
    finite = [number for number in numbers if np.isfinite(number)] or [0.0]
    parts = [f"{abs(number):.{digits - 1}e}".split("e") for number in finite]
    needed = [(max(len(mantissa.replace(".", "").rstrip("0")), 1), int(power)) for mantissa, power in parts]
    fixed = f".{max(0, *(significant - power - 1 for significant, power in needed))}f"
    scientific = f".{max(significant for significant, _ in needed) - 1}e"
    style = min(fixed, scientific, key=lambda spec: max(len(format(number, spec)) for number in finite))
    return [format(number, style) if np.isfinite(number) else "NaN" for number in numbers]


def r_number(value: float, digits: int = 7) -> str:
    """Format one number as R's ``cat`` does."""
    return r_format([value], digits)[0]


def number_format(estimate: float, se: float, digits: int) -> str:
    """Return one format for an estimate, its error and its interval.

    Each variable has its own, since effects in one table can differ by many orders of magnitude.
    """
    largest = max((size for size in (abs(estimate), se) if 0 < size < math.inf), default=1.0)
    decimals = max(digits - 1 - _exponent(largest), 0)
    if 0 < se < math.inf:
        decimals = max(decimals, _ERROR_DIGITS - 1 - _exponent(se))
    return f".{decimals}f" if decimals <= _MOST_DECIMALS and largest < _LARGEST_FIXED else f".{digits - 1}e"


def _exponent(size: float) -> int:
    return math.floor(math.log10(size))


def p_value_text(p: float) -> str:
    """Format a p-value."""
    return f"<{_LEAST_P_VALUE:.4f}" if p < _LEAST_P_VALUE else "NaN" if math.isnan(p) else f"{p:.4f}"


@dataclass(frozen=True)
class Table:
    """A header and groups of rows. Each row starts with its label. Some lines may say which are `omitted`."""

    header: Row
    groups: Sequence[Sequence[Row]]
    title: str = ""
    omitted: Sequence[str] = ()

    @classmethod
    def of_columns(
        cls,
        title: str,
        labels: Iterable[object],
        columns: Mapping[str, Iterable[str]],
        hidden: Mapping[str, int] | None = None,
    ) -> Self:
        """Make a table of some columns. `hidden` counts the rows that are left out, by what they belong to."""
        omitted = [f"({label}: {n} {'row' if n == 1 else 'rows'} not shown)" for label, n in (hidden or {}).items()]
        return cls(["", *columns], [list(zip(map(str, labels), *columns.values(), strict=True))], title, omitted)

    @property
    def rows(self) -> list[Row]:
        """The rows of all groups."""
        return [row for group in self.groups for row in group]

    def lines(self, gap: int = 1) -> list[str]:
        """Lay out the header and the rows as R prints a matrix: labels to the left, cells to the right."""
        rows = [[one_line(cell) for cell in row] for row in [self.header, *self.rows]]
        widths = [max(map(_terminal_width, column)) for column in zip(*rows, strict=True)]

        def padded(k: int, cell: str) -> str:
            padding = " " * (widths[k] - _terminal_width(cell))
            return padding + cell if k else cell + padding

        return [(" " * gap).join(padded(k, cell) for k, cell in enumerate(row)).rstrip() for row in rows]


def one_line(text: str) -> str:
    """Replace line breaks and other control characters, which would break a table's rows, with spaces."""
    return "".join(" " if unicodedata.category(letter) in ("Cc", "Zl", "Zp") else letter for letter in text)


def _terminal_width(text: str) -> int:
    """Return the columns that text takes in a terminal: none for an accent, two for a Chinese character."""
    letters = (letter for letter in text if not unicodedata.combining(letter))
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in letters)


def _tabulated(table: Table, style: str, text: Callable[[str], str] = one_line, align: str = "right") -> str:
    from tabulate import SEPARATING_LINE, tabulate

    rule = [SEPARATING_LINE] if style == "latex_booktabs" else []
    rows = [row for group in table.groups if group for row in [*rule, *([*map(text, row)] for row in group)]]
    aligned = ["left", *[align] * (len(table.header) - 1)] if rows else None
    return tabulate(rows[len(rule) :], [*map(text, table.header)], style, disable_numparse=True, colalign=aligned)


def html(table: Table) -> str:
    """Lay out a table, with any title and any lines about omitted rows."""
    text = re.sub(r" +(?=</t[hd]>)|(?<=>) +", "", _tabulated(table, "html"))  # without the padding
    text = text.replace("<table>", f"<table><caption>{escape(table.title)}</caption>", 1) if table.title else text
    return text + html_lines(table.omitted)


def html_lines(lines: Sequence[str]) -> str:
    """Return some lines of text as a paragraph."""
    return f"<p>{'<br>'.join(map(escape, lines))}</p>" if lines else ""


def without_math(html: str) -> str:
    """Stop a notebook's MathJax from reading a column name between dollars as TeX."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def markdown(table: Table, notes: Sequence[str]) -> str:
    """Lay out a pipe table, and then the notes."""
    return f"{_tabulated(table, 'pipe', _markdown_text)}\n\n{_markdown_text(' '.join(notes))}"


def _markdown_text(text: str) -> str:
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", escape(one_line(text), quote=False))


def latex(table: Table, notes: Sequence[str]) -> str:
    """Lay out a ``tabular`` with booktabs' rules, true minus signs and raised stars. The `notes` are our own text."""
    text = re.sub("-(?=-)", "-{}", _tabulated(table, "latex_booktabs", align="center").translate(_LATEX))
    text = _STARS.sub(lambda stars: f"$^{{{'*' * stars[0].count('*')}}}$", _MINUS.sub(r"\1$-$", text))
    lines = (
        rf"\multicolumn{{{len(table.header)}}}{{l}}{{\footnotesize {note.replace('<', '$<$')}}} \\" for note in notes
    )
    return "\n".join([text.removesuffix("\n\\end{tabular}"), *lines, r"\end{tabular}"])
