"""What a fit keeps of its data: their description, any selection of columns, and the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pysiqr._engine.fitting.selection import Selection
from pysiqr._engine.rows import Block
from pysiqr._engine.structure import Structure
from pysiqr._inference.dependence import Dependence, Independent
from pysiqr._inference.direction import DirectionErrors
from pysiqr._inference.effects import Contrast
from pysiqr._inference.effects.dictionary import most_features
from pysiqr._inference.joint import Joint
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.subset import LeftOut
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._results.digest import Digest
from pysiqr._results.refitting import Call
from pysiqr.exceptions import WeakIndexWarning

# Effects rest on at most _EFFECT_ROWS rows, and on as many as fill _EFFECT_CELLS of the correction's design; but on
# _ROWS_A_COLUMN, if that is more.
_EFFECT_ROWS, _EFFECT_CELLS, _ROWS_A_COLUMN = 200_000, 25_000_000, 20


@dataclass(frozen=True)
class Chosen:
    """What ``select=True`` chose among the index's `p` columns. The model itself has only those in `fitted`.

    Attributes
    ----------
    columns, fitted
        Those of the chosen terms; and of those, the ones that do not depend on others.
    path
        Each step's term, whether it was added, and the criterion after it.
    frequency, resampled_columns, resampled_cov
        From a bootstrap: how often each column was chosen, and the covariance of β on those that ever were.
    """

    p: int
    names: list[Any] | None
    columns: tuple[int, ...]
    fitted: tuple[int, ...]
    path: tuple[tuple[Any, bool, float], ...]
    frequency: Floats | None = None
    resampled_columns: tuple[int, ...] = ()
    resampled_cov: Floats | None = None

    @classmethod
    def of(cls, coding: Coding, selection: Selection) -> Chosen:
        """Name a selection's columns and steps."""
        p, groups = len(coding.structure.index_columns), coding.groups
        names = coding.arrays[0].names if coding.arrays else coding.names and coding.names[:p]
        labels = [term.label for term in coding.formula.terms] if coding.formula else names or range(p)
        path = tuple((labels[step.group], step.added, float(step.criterion)) for step in selection.path)
        return cls(p, names, tuple(k for group in selection.groups for k in groups[group]), selection.columns, path)

    def nothing(self) -> WeakIndexWarning:
        """Say that no column was chosen."""
        return WeakIndexWarning(
            f"Nothing was selected: none of the {self.p} columns explains more than the best of so many would on pure "
            "noise. Every coefficient of the index is 0."
        )

    def padded(self, values: Floats) -> Floats:
        """Return values for the model's leading columns as values for all candidates, with zeros for the others."""
        padded = np.zeros(self.p)
        padded[list(self.fitted)] = values[: len(self.fitted)]
        return padded

    def padded_cov(self, cov: Floats) -> Floats:
        """Return the bootstrap's covariance, or else this one for the model's leading columns, for all candidates."""
        own = self.fitted if self.resampled_cov is None else self.resampled_columns
        padded = np.zeros((self.p, self.p))
        padded[np.ix_(own, own)] = (cov if self.resampled_cov is None else self.resampled_cov)[: len(own), : len(own)]
        return padded


@dataclass(frozen=True)
class Study:
    """How a model was fitted, and to what. It is plain data.

    `covariances` holds, for each link, those of the columns with its index, up to a factor. Only a loaded
    fit has a `digest`. `pending_errors` works out standard errors that were put off until they are needed, and must
    not refer to the caller's data.
    """

    coding: Coding
    structure: Structure
    method: str
    se_method: str | None
    n_obs: int
    n_omitted: int
    weight_type: str | None
    n_clusters: int | None
    lags: int | None
    contrasts: tuple[Contrast, ...]
    covariances: Floats
    dependence: Dependence = field(default_factory=Independent)  # a loaded fit has no rows to apply it to
    chosen: Chosen | None = None
    left_out: LeftOut = field(default_factory=LeftOut)
    digest: Digest | None = None
    call: Call | None = None
    pending_errors: Callable[[], tuple[DirectionErrors, Joint]] | None = None

    @property
    def shown(self) -> slice:
        """The columns of X that `beta` has coefficients for, which come first."""
        return slice(len(self.structure.index_columns))


@dataclass(frozen=True)
class FittedRows:
    """A fit's own copy of its rows.

    Attributes
    ----------
    along : Block
        All rows, with the first index as their one column.
    fitted : ndarray, optional
        The fitted values, unless the first index alone gives them.
    design : Design, optional
        All rows in full.
    """

    along: Block
    labels: pd.Index | None
    fitted: Floats | None
    design: Design | None

    @property
    def index(self) -> Floats:
        """The first index."""
        return self.along.X[:, 0]

    @property
    def y(self) -> Floats:
        """The response."""
        return self.along.y


def effect_sample(design: Design) -> Design:
    """Return the rows over which effects are averaged: all, or of very many a copy of some from all over the data."""
    n, p = design.X.shape
    size = min(_EFFECT_ROWS, max(_EFFECT_CELLS // most_features(p), _ROWS_A_COLUMN * p))
    return design.take(spread_positions(n, size) if size < n else np.arange(n))


def label_of(coding: Coding, name: Any) -> str:
    """Name a variable. Columns without names are x1, x2 and so on, and those of Z are z1, z2 and so on."""
    if coding.names is not None or isinstance(name, str):
        return str(name)
    index = coding.arrays[0] if coding.arrays else coding
    in_index = (index.whole or index).p  # after a selection, columns keep their first numbers
    return f"x{name + 1}" if name < in_index else f"z{name - in_index + 1}"
