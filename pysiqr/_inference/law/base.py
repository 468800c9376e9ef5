"""All that the package may ask of a law."""

from __future__ import annotations

from typing import Protocol

from pysiqr._inference.law.spread import LogSize
from pysiqr._numerics.arrays import Floats


class LawAtRows(Protocol):
    """The law of the response at each of some rows. Arguments broadcast against the rows, on their last axis."""

    def quantile(self, q: Floats) -> Floats:
        """Return the least y whose `cdf` is at least q."""

    def cdf(self, y: Floats) -> Floats:
        """Return P(Y ≤ y)."""


class Law(Protocol):
    """A fitted law. It is plain data."""

    @property
    def log_size(self) -> LogSize | None:
        """The model of the spread, unless that follows from the mean."""

    def at(self, X: Floats) -> LawAtRows:
        """Work out each row's parameters."""
