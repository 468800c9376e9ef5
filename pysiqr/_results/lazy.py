"""Fits of Dask data."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Block
from pysiqr._inference.estimate import Estimate
from pysiqr._inputs.dask.blocks import DaskBlocks
from pysiqr._inputs.design import Design
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._results.composite_fit import NiwcqrFit
from pysiqr._results.fit import SingleIndexFit
from pysiqr._results.idc_fit import IdcFit
from pysiqr._results.model_view import RowError
from pysiqr._results.plots.data import PlottedRows
from pysiqr._results.quantile_fit import QuantileFit
from pysiqr._results.study import Study
from pysiqr.exceptions import NotAvailableError

if TYPE_CHECKING:
    from pysiqr._results.row_values import LazyValues

_PLOTTED_ROWS = 2000


class LazyFit(SingleIndexFit):
    """A fit of Dask data: values for rows are Dask collections, and a pickle leaves them out."""

    def __init__(self, estimate: Estimate, study: Study, blocks: DaskBlocks, sample: Design, *own: Any) -> None:
        super().__init__(estimate, study, None, sample, *own)
        self._blocks: DaskBlocks | None = blocks
        self._plotted = PlottedRows.of(estimate.predictor, sample.take(spread_positions(len(sample.y), _PLOTTED_ROWS)))

    def __getstate__(self) -> dict[str, Any]:
        state = {"_effects": self._effects, "_losses": self._losses} | super().__getstate__()
        if "_totals" not in state:  # pickling must not start a pass over the data
            state["_totals"] = _totals(*self._to_total, self._sample.block())
        return state | {"_blocks": None, "_held_sample": None}

    @property
    def _to_total(self) -> tuple[Predictor, RowError]:
        return self._estimate.predictor, self._row_error()

    @cached_property
    def _totals(self) -> Floats:
        """`_totals` of all rows, from one pass."""
        assert self._blocks is not None
        return self._blocks.total(partial(_totals, *self._to_total))

    def _lazily(self, part: str, name: str) -> LazyValues:
        if self._blocks is None:
            raise NotAvailableError("A pickled fit does not refer to its Dask data. Use fit.predict(data).")
        return self._blocks.per_row(partial(_row_values, part, self._estimate.predictor), name)

    @property
    def index(self) -> LazyValues:
        """Xβ for each row, lazily."""
        return self._lazily("index", "index")

    @property
    def yhat(self) -> LazyValues:
        """The fitted value of each row, lazily."""
        return self._lazily("yhat", "yhat")

    @property
    def residuals(self) -> LazyValues:
        """The response less `yhat`, lazily."""
        return self._lazily("residuals", "residuals")

    @property
    def y(self) -> LazyValues:
        """The response, lazily."""
        return self._lazily("y", self._coding.response)

    def _error_on_rows(self) -> float:
        return float(self._totals[-2] / self._totals[-1])

    def _plotted_rows(self) -> PlottedRows:
        return self._plotted


class LazyIdcFit(LazyFit, IdcFit):
    """An `IdcFit` of Dask data."""


class LazyQuantileFit(LazyFit, QuantileFit):
    """A `QuantileFit` of Dask data."""


class LazyNiwcqrFit(LazyFit, NiwcqrFit):
    """A `NiwcqrFit` of Dask data."""


def _totals(predictor: Predictor, error: RowError, block: Block) -> Floats:
    """Return a block's summed errors, and its weight."""
    errors = error(block.y - predictor.at(block.X))
    return np.array([weighted.total(values, block.weights) for values in (errors, np.ones(len(block)))])


def _row_values(part: str, predictor: Predictor, block: Block) -> Floats:
    indexes = predictor.indexes(block.X)
    fitted = predictor.at(block.X, indexes)
    return {"index": indexes[0], "yhat": fitted, "residuals": block.y - fitted, "y": block.y}[part]
