"""A table of formatted cells, laid out as R prints a matrix."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

Row = Sequence[str]


@dataclass(frozen=True)
class Grid:
    """A header and groups of rows. Each row starts with its label."""

    header: Row
    groups: Sequence[Sequence[Row]]

    @property
    def rows(self) -> list[Row]:
        """The rows of all groups."""
        return [row for group in self.groups for row in group]

    def lines(self, gap: int = 1) -> list[str]:
        """Lay out the header and the rows as R prints a matrix: labels to the left, cells to the right."""
        rows = [[one_line(cell) for cell in row] for row in [self.header, *self.rows]]
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

        def padded(k: int, cell: str) -> str:
            padding = " " * (widths[k] - _width(cell))
            return padding + cell if k else cell + padding

        return [(" " * gap).join(padded(k, cell) for k, cell in enumerate(row)).rstrip() for row in rows]


def one_line(text: str) -> str:
    """Replace line breaks and other control characters, which would break a table's rows, with spaces."""
    return "".join(" " if unicodedata.category(letter) in ("Cc", "Zl", "Zp") else letter for letter in text)


def _width(text: str) -> int:
    """Return the columns that text takes in a terminal: none for an accent, two for a Chinese character."""
    letters = (letter for letter in text if not unicodedata.combining(letter))
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in letters)
