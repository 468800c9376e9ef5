"""Limits on the input. Each lies well beyond real use, and is checked before the work."""

from dataclasses import dataclass

MAX_COLUMNS = 10_000  # of any design, and so also the terms of a formula
MAX_FORMULA_LENGTH = 250_000  # characters: room to name every column
MAX_NESTING = 100  # keeps every walk of a parse tree inside Python's recursion limit
MAX_LEVELS = 1000  # of a factor; also the intervals of cut() and the knots of a spline
MAX_DEGREE = 100  # of a polynomial or a spline
MAX_VALUES = 100_000  # in a constant such as 1:10, and the distinct values that factor() will sort
MAX_REPLICATES = 100_000
MAX_TAUS = 10_000
MAX_DIGITS = 22  # of a printed number, as in R
LEVEL_DECIMALS = 9  # quantile levels that agree to this many decimals are one level
SAME_LEVEL = 10.0**-LEVEL_DECIMALS
LEAST_ROWS, SPARE_ROWS = 10, 5  # a fit needs this many rows, and this many more than columns


@dataclass(frozen=True)
class ColumnLimit:
    """The most columns that a method takes, and what to do instead; and whether it passes over constant ones."""

    most: int = MAX_COLUMNS
    method: str = "pysiqr"
    advice: str = "Select or combine columns first."
    allows_constants: bool = True

    def check(self, p: int, source: str = "X has") -> None:
        """Raise if `p` columns are too many."""
        if p > self.most:
            raise ValueError(f"{self.method} takes at most {self.most:,} columns; {source} {p:,}. {self.advice}")


ANY_METHOD = ColumnLimit(allows_constants=False)
SELECTING = ColumnLimit(method="select=True", advice="Screen the columns first.")

_TRY_PROFILE = 'Use method="profile", or select or combine columns first.'
# By function and method. The time of a fit grows with the cube of its columns, or faster.
COLUMN_LIMITS = {
    ("siqr", "r"): ColumnLimit(500, 'siqr(method="r")', _TRY_PROFILE, allows_constants=False),
    ("siqr", "paper"): ColumnLimit(500, 'siqr(method="paper")', _TRY_PROFILE),
    ("siqr", "profile"): ColumnLimit(MAX_COLUMNS, "siqr"),
    ("niwcqr", "paper"): ColumnLimit(3000, 'niwcqr(method="paper")', _TRY_PROFILE),
    ("niwcqr", "profile"): ColumnLimit(MAX_COLUMNS, "niwcqr"),
    ("lqr_index", None): ColumnLimit(3000, "lqr_index"),
    ("rq", None): ColumnLimit(3000, "rq"),
    ("idc_ls", None): ColumnLimit(500, "idc_ls"),
}


def least_rows(p: int) -> int:
    """Return the fewest rows that a fit of p columns needs."""
    return max(LEAST_ROWS, p + SPARE_ROWS)


def check_size(n: int, p: int) -> None:
    """Raise if there are too few rows."""
    least = least_rows(p)
    if n < least:
        raise ValueError(
            f"Too few rows: {n} for {p} columns, where at least {least} are needed. Supply more rows, or "
            'choose among the columns with method="profile" and select=True.'
        )
