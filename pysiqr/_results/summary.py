"""Summaries, laid out and rounded as R prints them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np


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


@dataclass(frozen=True)
class Section:
    """One fit's lines: a heading, a table of formatted columns, and closing notes."""

    heading: str
    rows: Sequence[str]
    columns: dict[str, list[str]]
    notes: list[str]

    def text(self) -> str:
        """Lay the section out as R prints a matrix."""
        stub = max(map(len, self.rows))
        lines = [label.ljust(stub) for label in ["", *self.rows]]
        for name, cells in self.columns.items():
            width = max(map(len, [name, *cells]))
            lines = [f"{line} {cell:>{width}}" for line, cell in zip(lines, [name, *cells], strict=True)]
        return "\n".join([self.heading, "", "single index coefficients:", *lines, "", *self.notes])

    def html(self) -> str:
        """Lay the section out as a table, with users' text kept as text."""

        def cells(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

        body = "".join(
            f"<tr>{cells('th', [label])}{cells('td', (column[k] for column in self.columns.values()))}</tr>"
            for k, label in enumerate(self.rows)
        )
        return (
            f"<table>{cells('caption', [self.heading])}<thead><tr>{cells('th', ['', *self.columns])}</tr></thead>"
            f"<tbody>{body}</tbody></table><p>{'<br>'.join(map(escape, self.notes))}</p>"
        )


class Summary:
    """What ``fit.summary()`` returns. It prints as text, and renders as HTML in a notebook."""

    def __init__(self, sections: Iterable[Section]) -> None:
        self._sections = list(sections)

    def __repr__(self) -> str:
        return "\n\n".join(section.text() for section in self._sections)

    def _repr_html_(self) -> str:
        # The classes stop a notebook's MathJax from reading a column name between dollars as TeX.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(s.html() for s in self._sections)}</div>'
