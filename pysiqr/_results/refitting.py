"""Going back to a fit's call and its data: to update it, to cross-validate it, or to read another column."""

from __future__ import annotations

import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._engine.rows import Rows
from pysiqr._inputs import tables
from pysiqr._inputs.arguments import SAME_LEVEL, check_count, check_taus
from pysiqr._inputs.blocks import ArrayBlocks
from pysiqr._inputs.formula.update import updated_formula
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.work import reporting, track
from pysiqr._results.record import ABSORBED, Fit
from pysiqr.exceptions import NotAvailableError


def _level_spec(fit: Fit) -> Spec:
    if fit.spec.function is None:
        raise NotAvailableError(
            "This needs the data that the model was fitted to, and a loaded or pickled fit does not refer to them. "
            "Call the fitting function again."
        )
    return fit.spec.for_level(fit.tau)


def update(fit: Fit, formula: str | None, options: dict[str, Any]) -> Any:
    """Return the result of the same call with these changes."""
    spec = _level_spec(fit)
    assert spec.function is not None
    arguments = {name: getattr(spec, name) for name in inspect.signature(spec.function).parameters}
    if options.keys() & {"X", "data"}:
        arguments |= {"X": None, "data": None}
    elif "y" not in options:
        fit.read_again()
    if formula is not None:
        if not (spec.has_formula and isinstance(formula, str)):
            raise TypeError(
                'update takes a formula, such as ". ~ . - x", only for a fit that had one. For arrays, pass X=.'
            )
        arguments["y"] = updated_formula(spec.y, formula)
    arguments |= ({"tau": fit.tau} if spec.several_taus else {}) | options
    if not spec.several_taus or arguments["share_direction"] is False or np.ndim(arguments["tau"]):
        return spec.function(**arguments)
    # One of the levels that share a direction is fitted with the others again.
    level = check_taus(arguments["tau"])[0][0]
    others = [tau for tau in spec.taus if abs(tau - level) >= SAME_LEVEL]
    return spec.function(**arguments | {"tau": sorted([level, *others])})[level]


def data_column(fit: Fit, name: Any) -> pd.Series:
    """Return a column of the call's data, on the rows that were fitted."""
    data, design = fit.spec.X if fit.spec.data is None else fit.spec.data, fit.read_again().design
    if design is None or name not in (tables.column_names(data) or ()):
        raise ValueError(f"The data have no column {name!r}. Name one, or pass a label for each row.")
    column = tables.select(data, [name])[name]
    return column if design.kept is None else column[design.kept]


def cv_loss(fit: Fit, folds: int) -> float:
    """Return the mean loss on held-out rows."""
    if (count := check_count(folds, "folds", 2)) > (most := fit.n_clusters or fit.n_obs):
        raise ValueError(
            f"folds must be from 2 to {most}, the number of {'clusters' if fit.n_clusters else 'rows'}; got {folds}."
        )
    if fit.model.follow_up is not None:
        raise NotAvailableError(
            "A censored response has no cv_loss, since held-out rows do not show their loss. Use aic."
        )
    if fit.structure.units is not None:
        raise NotAvailableError(ABSORBED.format(what="cross-validation"))
    rows, eta = _predict_held_out(fit, count)
    return fit.estimate.loss.total(rows, eta, fit.structure.response) / rows.total_weight


def _predict_held_out(fit: Fit, count: int) -> tuple[Rows, Floats]:
    """Return all rows, and each one's η from a fit to the other folds, which chooses its method and columns anew."""
    spec, design = _level_spec(fit), fit.read_again().design
    if design is None:
        raise NotAvailableError("Cross-validation needs the rows in memory. Fit a sample, after .compute().")
    assert fit.estimate_all is not None
    design, lags = design.with_lags(spec.lags, searchable=not spec.select)
    spec, rows = spec.changed(se_method=None, n_blocks=None, lags=lags), design.dense_rows()
    folds, eta = spec.dependence(lags, design.sampled_ids).folds(rows, count), np.empty(len(rows))
    with reporting(spec.progress):
        for fold in track(np.unique(folds), count, "folds"):
            rest = np.flatnonzero(folds != fold)
            training = replace(design.take(rest), extras={key: values[rest] for key, values in design.extras.items()})
            results = fit.estimate_all(ArrayBlocks(training, 1, spec.n_jobs), spec)
            source, estimate = results[0 if fit.tau is None else spec.taus.index(fit.tau)]
            eta[folds == fold] = estimate.model.eta(rows.X[np.ix_(folds == fold, source.columns.positions)])
    return rows, eta
