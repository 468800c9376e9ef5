"""Making a call again: with changes, or on some of its rows."""

from __future__ import annotations

import inspect
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pysiqr._api.spec import Spec
from pysiqr._engine.rows import Rows
from pysiqr._inputs import tables
from pysiqr._inputs.arguments import check_taus
from pysiqr._inputs.blocks import ArrayBlocks, Source
from pysiqr._inputs.extras import EVENT, WEIGHT
from pysiqr._inputs.formula.update import updated_formula
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.limits import SAME_LEVEL
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._numerics.matrices import is_compact
from pysiqr._numerics.work import reporting, track
from pysiqr.exceptions import NotAvailableError

if TYPE_CHECKING:
    from pysiqr._api.outcome import Fitted

_CHECKED_CELLS = 100_000  # of X


def checksum(source: Source) -> int:
    """Sum up y, X, the weights and all labels. A Dask collection is not changed in place, and would have to be read."""
    if (design := source.design) is None:
        return 0
    X: Any = design.X
    sample = design.block(spread_positions(len(design.y), _CHECKED_CELLS // design.coding.p + 1)).X
    # A sum of X's bits costs far less than its CRC. The sample notices a new order, and is all that a file gives.
    whole = [] if design.is_memory_map else [X.dense, X.values, X.codes] if is_compact(X) else [X]
    sums = [part.view(f"u{part.itemsize}").sum(dtype=np.uint64) for part in whole if part.itemsize <= 8]
    beside = [design.extras.get(WEIGHT), design.extras.get(EVENT), design.clusters, design.cluster_ids]
    total = 0
    for values in (design.y, sample, sums, design.sampled_ids, *beside):
        total = total if values is None else zlib.crc32(np.ascontiguousarray(values).tobytes(), total)
    return total


@dataclass(frozen=True)
class SpecCall:
    """The `Call` of a Spec, with its method's ways to `read` the rows and to `fit` them.

    Levels that share a direction are one model, so the Spec keeps them all, and `level` says which is this fit's.
    """

    spec: Spec
    read: Callable[[Spec], tuple[Source, Spec]]
    fit: Callable[[Source, Spec], list[Fitted]]
    checksum: int
    level: float | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def at(self, tau: float) -> SpecCall:
        """Return the call of one level's fit."""
        spec = self.spec
        if spec.several_taus and spec.shares_direction:
            return replace(self, spec=replace(spec, share_direction=True), level=tau)
        return replace(self, spec=replace(spec, tau=tau, share_direction=spec.shares_direction))

    def _source(self) -> Source:
        source = self.read(self.spec)[0]
        if checksum(source) != self.checksum:
            raise ValueError(
                "The data have been changed since this fit. To fit them as they are now, pass them to update as "
                "data=, or as y= and X=."
            )
        return source

    def again(self, formula: str | None, options: dict[str, Any]) -> Any:
        """See `Call.again`."""
        spec = self.spec
        if spec.function is None:
            raise NotAvailableError("This fit's function is not known, so it cannot be updated. Call it again.")
        arguments = {name: getattr(spec, name) for name in inspect.signature(spec.function).parameters}
        if options.keys() & {"X", "data"}:
            arguments |= {"X": None, "data": None}
        elif "y" not in options:
            self._source()
        if formula is not None:
            if not (spec.has_formula and isinstance(formula, str)):
                raise TypeError(
                    'update takes a formula, such as ". ~ . - x", only for a fit that had one. For arrays, pass X=.'
                )
            arguments["y"] = updated_formula(spec.y, formula)
        arguments |= ({} if self.level is None else {"tau": self.level}) | options
        if self.level is None or arguments["share_direction"] is False or np.ndim(level := arguments["tau"]):
            return spec.function(**arguments)
        level = check_taus(level)[0][0]
        others = [tau for tau in spec.taus if abs(tau - level) >= SAME_LEVEL]
        return spec.function(**arguments | {"tau": sorted([level, *others])})[level]

    def column(self, name: Any) -> pd.Series:
        """See `Call.column`."""
        data, design = self.spec.X if self.spec.data is None else self.spec.data, self._source().design
        if design is None or name not in (tables.column_names(data) or ()):
            raise ValueError(f"The data have no column {name!r}. Name one, or pass a label for each row.")
        column = tables.select(data, [name])[name]
        column = column if design.kept is None else column[design.kept]
        return column if design.labels is None else column.set_axis(design.labels)

    def held_out(self, count: int) -> tuple[Rows, Floats]:
        """See `Call.held_out`. Each fold chooses its own method, columns and smoothness, as the call did."""
        design, sampling = self._source().design, self.spec.sampling
        if design is None:
            raise NotAvailableError("Cross-validation needs the rows in memory. Fit a sample, after .compute().")
        design, lags = sampling.with_lags(design, searchable=not self.spec.select)
        spec, rows = replace(self.spec, se_method=None, n_blocks=None, lags=lags), design.block()
        folds, eta = sampling.dependence(lags, design.sampled_ids).folds(rows, count), np.empty(len(rows))
        with reporting(spec.progress):
            for fold in track(np.unique(folds), count, "folds"):
                rest = np.flatnonzero(folds != fold)
                training = replace(design.take(rest), extras={key: own[rest] for key, own in design.extras.items()})
                fits = self.fit(ArrayBlocks(training, 1, spec.n_jobs), spec)
                fitted = fits[0 if self.level is None else spec.taus.index(self.level)]
                eta[folds == fold] = fitted.estimate.predictor.eta(rows.X[np.ix_(folds == fold, fitted.job.columns)])
        return rows, eta
