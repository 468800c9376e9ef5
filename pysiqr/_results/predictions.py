"""A fit's values and slopes at rows and along its links, with their intervals and bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._inference.bands import pairs_band_sd, simultaneous_multiple
from pysiqr._inference.bootstrap import replicate_seeds
from pysiqr._inference.centiles import interpolate_cdf
from pysiqr._inference.tests import critical_value
from pysiqr._inputs.arguments import check_choice, check_count, check_flag, check_fraction, check_replicates, check_seed
from pysiqr._inputs.coding import Coding, new_responses
from pysiqr._inputs.data_warnings import tail_warnings
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import announce
from pysiqr._inputs.tables import is_dask, is_series
from pysiqr._inputs.variables import labels_of
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import project
from pysiqr._numerics.response import Support
from pysiqr._numerics.rstream import RStream, stream_for
from pysiqr._numerics.work import reporting
from pysiqr._published.backfit import r_band_sd
from pysiqr._published.curves import LocalCurve
from pysiqr._results.distribution import distribution
from pysiqr._results.effects.tables import confined, on_scale_of_y, with_intervals, with_margins
from pysiqr._results.record import ABSORBED, Fit
from pysiqr._results.response_models import paper_band, survival_curves
from pysiqr._results.row_values import (
    Matrix,
    Values,
    checked_indexes,
    even_positions,
    extrapolation,
    labelled,
    map_partitions,
    require_x_with_z,
)
from pysiqr.exceptions import NotAvailableError

if TYPE_CHECKING:
    from pysiqr._results.row_values import LazyValues

_BAND_POINTS = 120


def per_row(fit: Fit, part: str) -> Values | LazyValues:
    """Return the training rows' ``index``, ``yhat``, ``residuals`` or ``y``: lazily, if they are on Dask."""
    name = fit.coding.response if part == "y" else part
    if fit.on_dask is not None:
        return fit.on_dask.per_row(partial(_part_of_block, part, fit.model), name)
    if fit.is_lazy:
        raise NotAvailableError("A pickled fit does not refer to its Dask data. Use fit.predict(data).")
    rows = fit.rows
    return labelled(fit.index if part == "index" else _part_of_fit(part, rows.y, fit.fitted), rows.labels, name)


def _part_of_block(part: str, model: Model, block: Rows) -> Floats:
    indexes = model.indexes(block.X)
    return indexes[0] if part == "index" else _part_of_fit(part, block.y, model.at(block.X, indexes))


def _part_of_fit(part: str, y: Floats, fitted: Floats) -> Floats:
    return y - fitted if part == "residuals" else y if part == "y" else fitted


def rows_to_predict(fit: Fit, X_new: Any, Z: Any) -> tuple[Floats, pd.Index | None]:
    """Return the design of new rows, or else of the training rows, and their labels."""
    require_x_with_z(X_new, Z)
    return (fit.design.X, fit.rows.labels) if X_new is None else fit.coding.new_rows(X_new, Z)


def predict(fit: Fit, X_new: Any, Z: Any, interval: str | None, level: float) -> Values | pd.DataFrame | LazyValues:
    """Return the model's value at new rows or at the training rows, with any confidence intervals."""
    model = fit.model
    if is_dask(X_new):
        if interval is not None:
            raise TypeError("interval needs the new rows in memory. Call .compute() first, or map over the partitions.")
        return map_partitions(partial(_predict_rows, fit.coding, model), fit.coding, X_new, Z)
    require_x_with_z(X_new, Z)
    if check_choice(interval, "interval", (None, "confidence")) is None:
        return per_row(fit, "yhat") if X_new is None else _predict_rows(fit.coding, model, X_new, Z)
    if fit.structure.units is not None:
        raise NotAvailableError(ABSORBED.format(what="intervals for a row's prediction"))
    joint, level = fit.joint, check_fraction(level, "level")
    X, labels = rows_to_predict(fit, X_new, Z)
    model = model.at_rows if X_new is None else model
    eta = model.eta(X, checked_indexes([model], X)[0])
    table = pd.DataFrame({"fit": eta, "se": joint.standard_errors(X)}, labels)
    table = with_intervals(table, level, joint.dof, model.unbounded().eta(X))
    return on_scale_of_y(confined(table, model.support), model.response)


def _predict_rows(coding: Coding, model: Model, X_new: Any, Z: Any = None) -> Values:
    """Predict from only as much of a fit as a Dask worker needs."""
    X, labels = coding.new_rows(X_new, Z)
    values = model.at(X, checked_indexes([model], X)[0])
    return values if labels is None else labelled(values, labels, "yhat")


def predict_interval(fit: Fit, X_new: Any, Z: Any, level: float, calibrate: bool) -> pd.DataFrame:
    """Return the ends of each row's prediction interval."""
    level, calibrate = check_fraction(level, "level"), check_flag(calibrate, "calibrate")
    tail = tail_warnings((1 - level) / 2, fit.n_obs)
    if fit.function == "lqr_index":
        (X, labels), band = rows_to_predict(fit, X_new, Z), paper_band(fit, level, calibrate)
        u = project(X, band.beta)
        announce(band.warnings + tail + extrapolation(band.lower.domain.beyond(u)))
        return pd.DataFrame(np.column_stack(band.at(u)), labels, ["lower", "upper"])
    if not calibrate:
        raise ValueError("Only lqr_index has a plain interval, its paper's. Leave out calibrate=False.")
    if fit.saved_intervals is None:
        table = distribution(fit, X_new, Z).interval(level)
    else:
        X, labels = rows_to_predict(fit, X_new, Z)
        table = pd.DataFrame(np.column_stack(fit.saved_intervals(X, level)), labels, ["lower", "upper"])
    announce(tail)
    return table


# Several quantiles


def predict_levels(fits: Sequence[Fit], levels: pd.Index, X_new: Any, Z: Any) -> pd.DataFrame:
    """Return a column for each of several quantiles, sorted within each row so that they never cross."""
    first = fits[0]
    if is_dask(X_new):
        if first.columns.has_selection:
            raise TypeError("After select=True each level has its own columns. Predict Dask rows by fits[tau].predict.")
        models = [fit.model for fit in fits]
        return map_partitions(partial(_predict_quantiles, first.coding, models, levels), first.coding, X_new, Z)
    if X_new is None and Z is None:
        require_in_memory(first, "Use fits.predict(data), which is lazy, or fits[tau].yhat.")
        labels = first.rows.labels
        return pd.DataFrame(np.sort(np.column_stack([fit.fitted for fit in fits]), axis=1), labels, levels)
    return pd.DataFrame(*_quantiles_at_rows(fits, [fit.model for fit in fits], X_new, Z), levels)


def _quantiles_at_rows(fits: Sequence[Fit], models: Sequence[Model], X_new: Any, Z: Any) -> tuple[Floats, Any]:
    """Return the sorted quantiles that a model for each fit gives some rows, and the rows' labels."""
    X, labels = rows_to_predict(fits[0], X_new, Z)
    if not fits[0].columns.has_selection:
        return _sorted_quantiles(models, X), labels
    designs = [X, *(rows_to_predict(fit, X_new, Z)[0] for fit in fits[1:])]  # each level has other columns
    columns = [_sorted_quantiles([model], X) for model, X in zip(models, designs, strict=True)]
    return np.sort(np.hstack(columns), axis=1), labels


def cdf_between_quantiles(fits: Sequence[Fit], central: Fit, X_new: Any, y: Any, Z: Any) -> Values:
    """Return `QuantileFits.cdf` from the fitted quantiles. It is NaN beyond the end of any follow-up."""
    (X, labels), model = rows_to_predict(central, X_new, Z), central.model
    y = central.rows.y if X_new is None and y is None else new_responses(central.coding, X_new, y, len(X), labels)
    # A quantile beyond follow-up is not used, so it calls for no warning.
    quantiles = _quantiles_at_rows(fits, [replace(fit.model, follow_up=None) for fit in fits], X_new, Z)[0]
    if len(X) == 1 != len(y):  # one row's whole distribution function
        X, quantiles, labels = np.asarray(X).repeat(len(y), axis=0), quantiles.repeat(len(y), axis=0), None
    levels, curves = np.array([fit.tau for fit in fits]), survival_curves(central)
    values = (
        curves.through_quantiles(model, X, quantiles, levels, y) if curves else interpolate_cdf(quantiles, levels, y)
    )
    if model.follow_up is not None:
        values = np.where(y > model.follow_up.at(X), np.nan, values)
    return labelled(values, labels, "cdf")


def require_in_memory(fit: Fit, advice: str) -> None:
    """Raise if a collection's rows are on Dask."""
    if fit.is_lazy:
        raise NotAvailableError(f"This needs the rows in memory, and fits of Dask data hold none. {advice}")


def _sorted_quantiles(models: Sequence[Model], X: Floats) -> Floats:
    columns = [model.at(X, indexes) for model, indexes in zip(models, checked_indexes(models, X), strict=True)]
    return np.sort(np.column_stack(columns), axis=1)


def _predict_quantiles(coding: Coding, models: Sequence[Model], levels: pd.Index, X_new: Any, Z: Any) -> Matrix:
    """Do as `_predict_rows` does, for several quantiles."""
    X, labels = coding.new_rows(X_new, Z)
    quantiles = _sorted_quantiles(models, X)
    return quantiles if labels is None else pd.DataFrame(quantiles, labels, levels)


# Slopes, links and their bands


def gradients(fit: Fit, X_new: Any, Z: Any) -> pd.DataFrame:
    """Return the derivative of each row's prediction in each column."""
    X, labels = rows_to_predict(fit, X_new, Z)
    X, columns, model = np.asarray(X[:]), np.array(fit.structure.fitted_columns), fit.model
    slopes = np.zeros((len(X), len(columns))) + (0.0 if model.linear is None else model.linear[columns])
    for term, u in zip(model.terms, checked_indexes([model], X)[0], strict=True):
        slopes += term.slopes(X, u, columns)
    slopes *= np.where(np.isnan(X).any(axis=1), np.nan, model.sensitivity(X))[:, None]
    names = labels_of(fit.coding)
    return pd.DataFrame(slopes, labels, [names[k] for k in columns]).drop(columns=fit.fixed_names, errors="ignore")


def link(fit: Fit, u: ArrayLike, derivative: bool) -> float | Values:
    """Return the first link, or its derivative, in the shape of `u`."""
    try:
        points = np.asarray(u, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"u must hold real numbers, values of the index; got {u!r}.") from None
    curve, flat = fit.model.link, points.ravel()
    announce(extrapolation(curve.domain.beyond(flat)))
    values = curve.slope(flat) if derivative else curve.value(flat)
    return labelled(values, u.index, "link") if is_series(u) else values.reshape(points.shape)[()]


def link_band(fit: Fit, level: float, simultaneous: bool, term: int) -> pd.DataFrame:
    """Return one term's curve on a grid, with its confidence band."""
    joint, model, level = fit.joint, fit.model, check_fraction(level, "level")
    term, simultaneous = check_count(term, "term", 0), check_flag(simultaneous, "simultaneous")
    if term >= len(model.terms):
        raise ValueError(f"term must be below {len(model.terms)}, the number of links; got {term}.")
    curve, axis = model.terms[term], fit.index_covariances[term]
    if fit.function == "rq":  # at rows that are typical of each value of the index
        (low, high), beta = curve.link.domain.ends, curve.beta
        grid: Floats = np.linspace(low, high, _BAND_POINTS)
        jacobian = joint.jacobian(joint.centre + np.outer(grid - joint.centre @ beta, axis / (axis @ beta or 1.0)))
    else:
        grid = curve.link.grid()
        grid = grid[even_positions(len(grid), _BAND_POINTS)]
        jacobian = joint.term_jacobian(term, grid, curve.beta, axis)
        if (by := curve.by) is not None and not by.is_level and by.columns[0] in fit.structure.linear:
            jacobian += joint.linear_gradient(by.columns[0])[:, None]
        joint = joint.with_more_bias() if simultaneous else joint
    se, multiple = np.sqrt(joint.variance(jacobian)), critical_value(level, joint.dof)
    if simultaneous:
        multiple = simultaneous_multiple(jacobian, joint.cov, level, joint.dof)
    support = model.support if model.is_link_alone else Support()
    unbounded = curve.link.value(grid) + model.constant_of(curve)
    band = pd.DataFrame({"fit": support.hold(unbounded), "se": se})
    band = confined(with_margins(band, multiple * se, unbounded), support)
    band.insert(0, "index", grid)
    return on_scale_of_y(band, model.response) if model.is_link_alone else band


def bootstrap_band(fit: Fit, seed: int | None, n_boot: int, progress: bool | None) -> pd.DataFrame:
    """Return each row's fitted value ± 2 bootstrap standard deviations of the first link, along a fixed direction."""
    labels, index, fitted = fit.rows.labels, fit.index, fit.fitted
    with reporting(progress):
        margin = 2 * _bootstrap_sd(fit, stream_for(check_seed(seed)), check_replicates(n_boot))
    return pd.DataFrame({"index": index, "fit": fitted, "lower": fitted - margin, "upper": fitted + margin}, labels)


def _bootstrap_sd(fit: Fit, stream: RStream, n_boot: int) -> Floats:
    estimate, model = fit.estimate, fit.model
    if fit.function == "siqr" and isinstance(estimate.link, LocalCurve) and fit.rows.clusters is None:
        sd, warnings = r_band_sd(estimate.link, stream, n_boot)
        announce(warnings)
        return sd
    if model.response != "identity" or model.follow_up is not None:
        raise NotAvailableError("The bootstrap band is for a plain response. For this fit, use link_band().")
    if model.terms[0].by is not None:
        raise NotAvailableError("The bootstrap band is for a link without by. For this fit, use link_band().")
    if not estimate.beta.any():
        raise NotAvailableError("Nothing was selected, so there is no link to resample. Use link_band().")
    rows = fit.rows.dense_rows()
    if not model.is_link_alone:  # take the other terms off y
        rows = replace(rows, y=rows.y - fit.fitted + estimate.link.value(fit.index))
    return pairs_band_sd(estimate, rows, fit.dependence, replicate_seeds(stream, n_boot))
