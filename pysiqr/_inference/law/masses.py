"""A value that many rows share, such as the zeros of rainfall, with a chance of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._engine.predictor import Predictor
from pysiqr._inference.law.base import Law, LawAtRows
from pysiqr._inference.law.spread import LogSize
from pysiqr._numerics.arrays import Floats


@dataclass(frozen=True)
class MassLaw:
    """y is `value` with the probability that `chance` predicts, and otherwise follows the law of the `rest`."""

    value: float
    chance: Predictor
    rest: Law

    @property
    def log_size(self) -> LogSize | None:
        """See `Law.log_size`."""
        return self.rest.log_size

    def at(self, X: Floats) -> MassAtRows:
        """See `Law.at`."""
        chance, rest = self.chance.at(X), self.rest.at(X)
        return MassAtRows(self.value, chance, rest, (1 - chance) * rest.cdf(np.array(self.value)))


@dataclass(frozen=True)
class MassAtRows:
    """See `LawAtRows`. `below` is each row's chance of a response below the value."""

    value: float
    chance: Floats
    rest: LawAtRows
    below: Floats

    def quantile(self, q: Floats) -> Floats:
        """See `LawAtRows.quantile`."""
        is_above = q > self.below + self.chance
        inner = self.rest.quantile(((q - is_above * self.chance) / (1 - self.chance)).clip(0, 1))
        return np.where((q > self.below) & ~is_above, self.value, inner)

    def cdf(self, y: Floats) -> Floats:
        """See `LawAtRows.cdf`."""
        return self.chance * (y >= self.value) + (1 - self.chance) * self.rest.cdf(y)
