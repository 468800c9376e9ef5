"""Rows of data, seen in whitened coordinates so that units cannot matter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, project, spread_positions
from pysiqr._numerics.moments import Moments


@dataclass(frozen=True)
class Rows:
    """X and y in their own units. A *direction* d stands for the index (X − mean) @ whitening @ d."""

    X: Floats
    y: Floats
    mean: Floats
    whitening: Floats

    @classmethod
    def of(cls, X: Floats, y: Floats, moments: Moments | None = None) -> Rows:
        """Whiten by the given moments, or by those of these rows."""
        moments = moments or Moments.of(X, y)
        return cls(X, y, moments.mean[:-1], moments.whitening())

    def __len__(self) -> int:
        return len(self.y)

    def take(self, positions: Ints) -> Rows:
        """Select rows, keeping the coordinates."""
        return replace(self, X=self.X.take(positions, axis=0), y=self.y.take(positions))

    def sample(self, size: int) -> Rows:
        """Return at most `size` rows spread over the data, sorted by value.

        Neither the choice nor the order depends on the order in which the rows came.
        """
        rows = self
        if len(self) > size:
            # Only equal rows tie on a generic mix of all their values.
            mix = np.sqrt(np.arange(2, self.whitening.shape[1] + 2)) % 1 + 0.1
            key = self.index(mix) + self.y / (np.abs(self.y - self.y.mean()).mean() or 1.0)
            rows = self.take(np.argsort(key)[spread_positions(len(self), size)])
        return rows.take(canonical_order(rows.X, rows.y))

    def whitened(self) -> Floats:
        """Return X in whitened coordinates."""
        return (self.X - self.mean) @ self.whitening

    def index(self, direction: Floats) -> Floats:
        """Return the centred index, which has unit variance for a unit direction."""
        return project(self.X, self.whitening @ direction, self.mean)

    def direction_of(self, beta: Floats) -> Floats:
        """Return the unit direction whose index is proportional to Xβ."""
        size = np.linalg.norm(self.whitening, axis=1)
        size[size == 0] = 1.0
        direction = np.linalg.lstsq(self.whitening / size[:, None], beta / size, rcond=None)[0]
        return direction / np.linalg.norm(direction)

    def stretch(self, direction: Floats) -> float:
        """Return the whitened index's length per unit of Xβ, with β of length one."""
        return float(np.linalg.norm(self.whitening @ direction))


def canonical_order(X: Floats, y: Floats) -> Ints:
    """Order rows by y, and tied ones by the columns of X."""
    order = np.argsort(y)
    return order if np.diff(y[order]).all() else np.lexsort((*X.T, y))


def tangent_basis(direction: Floats) -> Floats:
    """Return orthonormal columns perpendicular to a unit vector, by a Householder reflection."""
    v = direction.copy()
    v[0] += 1.0 if v[0] >= 0 else -1.0
    return (np.eye(len(v)) - np.outer(v, v) / abs(v[0]))[:, 1:]
