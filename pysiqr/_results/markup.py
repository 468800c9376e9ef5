"""A table as HTML, Markdown or LaTeX. tabulate lays it out; what it does not escape of users' text is escaped here."""

import re
from collections.abc import Callable, Sequence
from html import escape

from pysiqr._results.grid import Grid, one_line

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


def _laid_out(grid: Grid, style: str, text: Callable[[str], str] = one_line, align: str = "right") -> str:
    from tabulate import SEPARATING_LINE, tabulate

    rule = [SEPARATING_LINE] if style == "latex_booktabs" else []
    rows = [row for group in grid.groups if group for row in [*rule, *([*map(text, row)] for row in group)]]
    aligned = ["left", *[align] * (len(grid.header) - 1)] if rows else None
    return tabulate(rows[len(rule) :], [*map(text, grid.header)], style, disable_numparse=True, colalign=aligned)


def html(grid: Grid, caption: str = "") -> str:
    """Lay out a table."""
    table = re.sub(r" +(?=</t[hd]>)|(?<=>) +", "", _laid_out(grid, "html"))  # without the padding
    return table.replace("<table>", f"<table><caption>{escape(caption)}</caption>", 1) if caption else table


def html_lines(lines: Sequence[str]) -> str:
    """Return some lines of text as a paragraph."""
    return f"<p>{'<br>'.join(map(escape, lines))}</p>" if lines else ""


def without_math(html: str) -> str:
    """Stop a notebook's MathJax from reading a column name between dollars as TeX."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def markdown(grid: Grid, notes: Sequence[str]) -> str:
    """Lay out a pipe table, and then the notes."""
    return f"{_laid_out(grid, 'pipe', _markdown_text)}\n\n{_markdown_text(' '.join(notes))}"


def _markdown_text(text: str) -> str:
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", escape(one_line(text), quote=False))


def latex(grid: Grid, notes: Sequence[str]) -> str:
    """Lay out a ``tabular`` with booktabs' rules, true minus signs and raised stars. The `notes` are our own text."""
    table = re.sub("-(?=-)", "-{}", _laid_out(grid, "latex_booktabs", align="center").translate(_LATEX))
    table = _STARS.sub(lambda stars: f"$^{{{'*' * stars[0].count('*')}}}$", _MINUS.sub(r"\1$-$", table))
    lines = (
        rf"\multicolumn{{{len(grid.header)}}}{{l}}{{\footnotesize {note.replace('<', '$<$')}}} \\" for note in notes
    )
    return "\n".join([table.removesuffix("\n\\end{tabular}"), *lines, r"\end{tabular}"])
