"""Rows as the iteration reads them: standardised, transposed, and with their spread."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pysiqr._engine.panel import UnitEffects, Units
from pysiqr._engine.rows import Responses, Rows
from pysiqr._engine.structure import Structure
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import is_compact, ranges, rows_of, standardised_columns
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.response import Response, on_eta_scale

CHUNK_ROWS = 2000  # the Jacobian of this many rows stays in the cache
_COMPACT_CHUNK_ROWS = 50_000  # so many repay the p × p sums of a compact design


@dataclass(frozen=True, eq=False)
class Scaling:
    """The origin and unit of each column and of y. They only spare the sums large numbers.

    y is first put on the scale of η, less the `offsets` columns. Sampling weights are divided by `weight_unit`.
    A column's `centre` is its `mean`, but a linear term's dummies keep their zeros, which make a factor's
    block of the Hessian diagonal. A standardised y beyond ±`y_limit` is taken at that limit.
    Once the intercepts of any `units` are fitted, these `unit_effects` are taken from y too.
    """

    mean: Floats
    centre: Floats
    scale: Floats
    y_centre: float
    y_scale: float
    offsets: tuple[int, ...] = ()
    weight_unit: float = 1.0
    response: Response = "identity"
    y_limit: float = np.inf
    units: int | None = None
    unit_effects: UnitEffects | None = None

    @classmethod
    def none(cls, p: int) -> Scaling:
        """Leave p columns and y as they are."""
        return cls(np.zeros(p), np.zeros(p), np.ones(p), 0.0, 1.0)

    @classmethod
    def of(cls, moments: Moments, rows: Rows, structure: Structure) -> Scaling:
        """Scale X by its moments, and y and the weights robustly, by some rows."""
        scale = np.where(moments.high > moments.low, moments.sd, 1.0)  # an offset may be constant
        scaling = cls._around(moments.mean[:-1], scale[:-1], rows, structure)
        if not (linear := list(set(structure.linear).difference(*structure.terms))):
            return scaling
        is_dummy = np.isin(np.arange(len(scaling.mean)), linear) & moments.two_valued & (moments.low[:-1] == 0)
        return replace(scaling, centre=np.where(is_dummy, 0.0, scaling.mean))

    @classmethod
    def of_ranges(cls, rows: Rows, structure: Structure) -> Scaling:
        """As `of`, for so many columns that their O(np²) cross-products would take too long."""
        spans, weights = ranges(rows.X), np.ones(len(rows)) if rows.weights is None else rows.weights
        centre = np.where(spans > 0, weights @ rows.X / weights.sum(), rows.X[0])
        return cls._around(centre, np.where(spans > 0, spans, 1.0), rows, structure)

    @classmethod
    def _around(cls, centre: Floats, scale: Floats, rows: Rows, structure: Structure) -> Scaling:
        response = structure.response
        y = on_eta_scale(response, rows.y) - offsets_of(rows.X, structure.offsets)
        middle = float(weighted.Distribution(y, rows.weights).quantiles([0.5])[0])
        size = weighted.mean_size(np.abs(y - middle), rows.weights) if response == "identity" else 1.0
        weight_unit = 1.0 if rows.weights is None or rows.frequency else float(rows.weights.mean())
        return cls(
            centre, centre, scale, middle, size or 1.0, structure.offsets, weight_unit, response, units=structure.units
        )

    @property
    def column_means(self) -> Floats:
        """The mean of each row of `Batch.columns`."""
        return np.append(1.0, (self.mean - self.centre) / self.scale)

    def columns(self, X: Floats) -> Floats:
        """Return `Batch.columns` for these rows."""
        return standardised_columns(X, self.centre, self.scale)

    def batch(self, block: Rows, with_columns: bool = True) -> Batch:
        """Standardise a block; or all but its columns, which are then empty."""
        columns = self.columns(block.X) if with_columns else np.empty((0, len(block)))
        known = offsets_of(block.X, self.offsets) + (self.unit_effects.at(block.X) if self.unit_effects else 0.0)
        y = (on_eta_scale(self.response, block.y) - (known + self.y_centre)) / self.y_scale
        weights = None if block.weights is None else block.weights / self.weight_unit
        outcome = block.outcome if self.response == "identity" else block.y[:, None]
        return Batch(
            columns,
            y if self.y_limit == np.inf else y.clip(-self.y_limit, self.y_limit),
            weights,
            block.frequency,
            None,
            block.clusters,
            outcome,
            self,
            cluster_ids=block.cluster_ids,
            units=None if self.units is None else Units.of(block.X, self.units),
        )


UNSCALED = Scaling.none(0)  # of columns that are no user's, such as those of a search


@dataclass(frozen=True)
class Batch(Responses):
    """Standardised rows.

    Attributes
    ----------
    columns : ndarray or CompactMatrix, of shape (p + 1, n)
        Ones, then the columns of X.
    spread : ndarray of shape (n,), optional
        The relative size of each row's noise, by which its residual is divided.
    outcome
        `Rows.outcome`, which is not standardised.
    repeats : float
        How many copies of a row stand for one observation.
    design_effect : float
        How many times copies and clusters together multiply the variance of a score (Kish 1965).
    """

    columns: Floats
    y: Floats
    weights: Floats | None = None
    frequency: bool = False
    spread: Floats | None = None
    clusters: Ints | None = None
    outcome: Floats | None = None
    scaling: Scaling = UNSCALED
    repeats: float = 1.0
    design_effect: float = 1.0
    cluster_ids: Ints | None = None
    units: Units | None = None

    @cached_property
    def y_step(self) -> float:
        """The median distance between neighbouring values of y."""
        steps = np.diff(np.unique(self.y))
        return float(np.median(steps)) if len(steps) else 0.0

    def standardise(self, values: Floats) -> Floats:
        """Divide a value for each row by its spread."""
        return values if self.spread is None else values / self.spread

    @property
    def n_units(self) -> int:
        """The number of absorbed intercepts."""
        return 0 if self.units is None else len(self.units.present)

    @cached_property
    def straddles(self) -> np.ndarray:
        """Marks the rows whose unit lies within no one cluster; none, without units."""
        if (units := self.units) is None:
            return np.zeros(len(self), dtype=bool)
        divided = [units.any(way != units.of_one_row(way)) for way in self.ways]
        return np.all(divided, axis=0) if divided else np.ones(len(self), dtype=bool)

    def within(self, design: Floats, curvatures: Floats | float) -> Floats:
        """Return what the intercepts of any units leave of a design, given the rows' curvatures in η."""
        return design if self.units is None else self.units.within(design, curvatures * self.row_weights)

    def chunks(self) -> Iterator[Batch]:
        """Cut into batches of at most `chunk_rows`, unless that could divide units."""
        if len(self) <= (size := chunk_rows(self.columns)) or self.units is not None:
            yield self
            return
        by_row = {"y": self.y, "weights": self.weights, "spread": self.spread, "clusters": self.clusters}
        by_row["outcome"] = self.outcome
        for start in range(0, len(self), size):
            part = slice(start, start + size)
            cut: dict[str, Any] = {name: values[part] for name, values in by_row.items() if values is not None}
            yield replace(self, columns=rows_of(self.columns.T, part).T, **cut)


def chunk_rows(matrix: Floats) -> int:
    """Return how many rows of a matrix to make a design of at a time."""
    return _COMPACT_CHUNK_ROWS if is_compact(matrix) else CHUNK_ROWS


def offsets_of(X: Floats, offsets: tuple[int, ...]) -> Floats | float:
    """Return the sum of some columns."""
    return X[:, list(offsets)].sum(axis=1) if offsets else 0.0


def root(weights: Floats | None) -> Floats | float:
    """Return the square roots of weights, of which None are all one."""
    return 1.0 if weights is None else np.sqrt(weights)
