"""The layout of a summary, as text and as HTML."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pysiqr._results.grid import Grid
from pysiqr._results.markup import html, html_lines, without_math


@dataclass(frozen=True)
class Table:
    """A titled table, with lines about the rows that it leaves out."""

    title: str
    grid: Grid
    omitted: Sequence[str] = ()

    def text(self) -> str:
        """Lay the table out as R does."""
        return "\n".join([f"{self.title}:", *(self.grid.lines() if self.grid.rows else ()), *self.omitted])

    def html(self) -> str:
        """Lay the table out in HTML."""
        return html(self.grid, self.title) + html_lines(self.omitted)


@dataclass(frozen=True)
class Section:
    """One fit's lines: a heading, tables, and closing notes."""

    heading: str
    tables: Sequence[Table]
    notes: Sequence[str]

    def text(self) -> str:
        """Lay the section out as R does."""
        return "\n\n".join([self.heading, *(table.text() for table in self.tables), "\n".join(self.notes)])

    def html(self) -> str:
        """Lay the section out in HTML."""
        return html_lines([self.heading]) + "".join(table.html() for table in self.tables) + html_lines(self.notes)


class Summary:
    """What ``fit.summary()`` returns. It prints as text, and renders as HTML in a notebook."""

    def __init__(self, sections: Iterable[Section]) -> None:
        self._sections = list(sections)

    def __repr__(self) -> str:
        return "\n\n".join(section.text() for section in self._sections)

    def _repr_html_(self) -> str:
        return without_math("".join(section.html() for section in self._sections))
