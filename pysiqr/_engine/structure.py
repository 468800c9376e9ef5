"""Which columns of X enter the model in which way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import project
from pysiqr._numerics.response import Response

MOST_INDICES = 8


@dataclass(frozen=True)
class Multiplier:
    """What a smooth term is multiplied by: a linear column, which may be the dummy of a factor's level.

    The baseline level has no dummy of its own. It is one less the sum of the factor's `columns`.
    """

    columns: tuple[int, ...]
    is_level: bool = False
    is_baseline: bool = False

    def slopes(self, p: int) -> Floats:
        """Return its derivative in each of p columns."""
        return np.isin(np.arange(p), self.columns) * (-1.0 if self.is_baseline else 1.0)

    def of(self, X: Floats) -> Floats:
        """Return it for each row."""
        return self.is_baseline + project(X, self.slopes(X.shape[1]))

    def moved(self, place: Callable[[int], int]) -> Multiplier:
        """Give its columns other positions."""
        return replace(self, columns=tuple(map(place, self.columns)))


@dataclass(frozen=True)
class SmoothOptions:
    """How one smooth term is fitted.

    Attributes
    ----------
    kind
        Its name in `SMOOTHS`.
    size
        The number of B-splines; by default it follows the rows.
    ends
        The range that the basis spans, in the column's units; by default that of the rows.
    has_line
        Whether the term, with its factor's other levels, holds the column's straight line.
    """

    kind: str = "ps"
    size: int | None = None
    ends: tuple[float, float] | None = None
    by: Multiplier | None = None
    has_line: bool = True


PLAIN_SMOOTH = SmoothOptions()


@dataclass(frozen=True)
class Structure:
    """η = Σₖ gₖ(Xₖβₖ) + Σⱼ sⱼ(xⱼ) + Zγ + offsets, by the positions of the columns.

    Attributes
    ----------
    indices
        The columns of each index. Indices may share columns, with each other and with the rest.
    smooths, smooth_options
        The column of each smooth term, and how it is fitted. Without options, all are plain.
    choose_count
        Add further indices like the last, for as long as they clearly improve the fit.
    monotone
        The indices' links may not turn; without an index, the smooth terms may not.
    response
        The scale of η.
    units
        The column that numbers the units of a panel, whose intercepts are absorbed.
    signs
        Pairs of a column and the sign of its weight in an index, relative to the other such weights there.
    lags
        For each variable whose weights in an index are smooth in the lag, pairs of a column and its lag.
    """

    indices: tuple[tuple[int, ...], ...]
    smooths: tuple[int, ...] = ()
    linear: tuple[int, ...] = ()
    offsets: tuple[int, ...] = ()
    choose_count: bool = False
    monotone: bool = False
    response: Response = "identity"
    smooth_options: tuple[SmoothOptions, ...] = ()
    units: int | None = None
    signs: tuple[tuple[int, int], ...] = ()
    lags: tuple[tuple[tuple[int, int], ...], ...] = ()

    @classmethod
    def one_index(cls, p: int, linear: int = 0) -> Structure:
        """Return one index of the first p columns, and some `linear` ones after them."""
        return cls((tuple(range(p)),), linear=tuple(range(p, p + linear)))

    @property
    def is_single_index(self) -> bool:
        """Whether there is one index and nothing beside it."""
        beside = self.smooths or self.linear or self.offsets or self.choose_count or self.units is not None
        return len(self.indices) == 1 and not beside

    @property
    def contains_line(self) -> bool:
        """Whether the model can be any linear regression on its columns, which signs and smooth weights rule out."""
        return not (self.signs or self.lags)

    @property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        """The columns of each index, then of each smooth term, which is an index of one column."""
        return (*self.indices, *((column,) for column in self.smooths))

    @property
    def index_columns(self) -> list[int]:
        """The columns of all indices; without an index, that of the first smooth term."""
        return sorted({column for index in self.indices or self.terms[:1] for column in index})

    @property
    def fitted_columns(self) -> list[int]:
        """All columns that have a coefficient."""
        return sorted({*self.linear, *(column for term in self.terms for column in term)})

    def options_of(self, j: int) -> SmoothOptions:
        """Return the options of smooth term j."""
        return self.smooth_options[j] if self.smooth_options else PLAIN_SMOOTH

    @property
    def lined_smooths(self) -> set[int]:
        """The columns whose straight line is held by smooth terms."""
        return {column for j, column in enumerate(self.smooths) if self.options_of(j).has_line}

    @property
    def line_columns(self) -> list[int]:
        """The columns of the linear regression that the model contains."""
        return sorted({*self.linear, *self.lined_smooths, *(column for index in self.indices for column in index)})

    def without(self, k: int, columns: set[int]) -> Structure:
        """Take columns out of index k, and the index out of the model if none is left."""
        indices = list(self.indices)
        indices[k] = tuple(column for column in indices[k] if column not in columns)
        return replace(self, indices=tuple(filter(None, indices)), choose_count=self.choose_count and any(indices))
