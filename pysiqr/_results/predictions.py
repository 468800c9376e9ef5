"""A fit's values and slopes at rows and along its links, with their bands."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._inference.bands import pairs_band_sd, simultaneous_multiple
from pysiqr._inference.bootstrap import replicate_seeds
from pysiqr._inference.tests import critical_value
from pysiqr._inputs.arguments import check_choice, check_count, check_flag, check_fraction
from pysiqr._inputs.lazy_pandas import is_series, pd
from pysiqr._inputs.messages import announce
from pysiqr._inputs.tables import is_dask
from pysiqr._inputs.variables import labels_of
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.response import Support, working_residuals
from pysiqr._numerics.rstream import RStream
from pysiqr._results.effects.tables import confined, on_scale_of_y, with_intervals, with_margins
from pysiqr._results.record import ABSORBED, Fit
from pysiqr._results.row_values import Values, extrapolation, indexes_within, labelled, predict_lazily, predict_rows
from pysiqr.exceptions import NotAvailableError

if TYPE_CHECKING:
    from pysiqr._results.row_values import LazyValues

_BAND_POINTS = 120


def per_row(fit: Fit, part: str) -> Values | LazyValues:
    """Return the training rows' ``index``, ``yhat``, ``residuals`` or ``y``: lazily, if they are on Dask."""
    name = fit.coding.response if part == "y" else part
    if fit.on_dask is not None:
        return fit.on_dask.per_row(partial(_of_block, part, fit.estimate.model), name)
    if fit.is_lazy:
        raise NotAvailableError("A pickled fit does not refer to its Dask data. Use fit.predict(data).")
    rows = fit.rows
    return labelled(fit.index if part == "index" else _part(part, rows.y, fit.fitted), rows.labels, name)


def _of_block(part: str, predictor: Model, block: Rows) -> Floats:
    indexes = predictor.indexes(block.X)
    return indexes[0] if part == "index" else _part(part, block.y, predictor.at(block.X, indexes))


def _part(part: str, y: Floats, fitted: Floats) -> Floats:
    return y - fitted if part == "residuals" else y if part == "y" else fitted


def rows_to_predict(fit: Fit, X_new: Any, Z: Any) -> tuple[Floats, pd.Index | None]:
    """Return the design of new rows, or else of the training rows, and their labels."""
    refuse_lone_linear_columns(X_new, Z)
    return (fit.design.X, fit.rows.labels) if X_new is None else fit.coding.new_rows(X_new, Z)


def refuse_lone_linear_columns(X_new: Any, Z: Any) -> None:
    """Raise if Z comes without the rows that it belongs to."""
    if X_new is None and Z is not None:
        raise TypeError("Z is the linear columns of new rows. Pass X_new too.")


def predict(fit: Fit, X_new: Any, Z: Any, interval: str | None, level: float) -> Values | pd.DataFrame | LazyValues:
    """Return the model's value at new rows or at the training rows, with any confidence intervals."""
    predictor = fit.estimate.model
    if is_dask(X_new):
        return predict_lazily(partial(predict_rows, fit.coding, predictor), fit.coding, X_new, Z, interval)
    refuse_lone_linear_columns(X_new, Z)
    if check_choice(interval, "interval", (None, "confidence")) is None:
        return per_row(fit, "yhat") if X_new is None else predict_rows(fit.coding, predictor, X_new, Z)
    if fit.structure.units is not None:
        raise NotAvailableError(ABSORBED.format(what="intervals for a row's prediction"))
    joint, level = fit.joint, check_fraction(level, "level")
    X, labels = rows_to_predict(fit, X_new, Z)
    predictor = predictor.at_rows if X_new is None else predictor
    eta = predictor.eta(X, indexes_within([predictor], X)[0])
    table = pd.DataFrame({"fit": eta, "se": joint.standard_errors(X)}, labels)
    table = with_intervals(table, level, joint.dof, predictor.unbounded().eta(X))
    return on_scale_of_y(confined(table, predictor.support), predictor.response)


def gradients(fit: Fit, X_new: Any, Z: Any) -> pd.DataFrame:
    """Return the derivative of each row's prediction in each column."""
    X, labels = rows_to_predict(fit, X_new, Z)
    X, columns, predictor = np.asarray(X[:]), np.array(fit.structure.fitted_columns), fit.estimate.model
    slopes = np.zeros((len(X), len(columns))) + (0.0 if predictor.linear is None else predictor.linear[columns])
    for component, u in zip(predictor.terms, indexes_within([predictor], X)[0], strict=True):
        slopes += component.slopes(X, u, columns)
    slopes *= np.where(np.isnan(X).any(axis=1), np.nan, predictor.sensitivity(X))[:, None]
    names = labels_of(fit.coding)
    return pd.DataFrame(slopes, labels, [names[k] for k in columns]).drop(columns=fit.fixed_names, errors="ignore")


def link(fit: Fit, u: ArrayLike, derivative: bool) -> float | Values:
    """Return the first link, or its derivative, in the shape of `u`."""
    try:
        points = np.asarray(u, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"u must hold real numbers, values of the index; got {u!r}.") from None
    curve, flat = fit.estimate.model.link, points.ravel()
    announce(extrapolation(curve.domain.beyond(flat)))
    values = curve.slope(flat) if derivative else curve.value(flat)
    return labelled(values, u.index, "link") if is_series(u) else values.reshape(points.shape)[()]


def link_band(fit: Fit, level: float, simultaneous: bool, term: int) -> pd.DataFrame:
    """Return one term's curve on a grid, with its confidence band."""
    joint, components, level = fit.joint, fit.estimate.model.terms, check_fraction(level, "level")
    if check_count(term, "term", 0) >= len(components):
        raise ValueError(f"term must be below {len(components)}, the number of links; got {term}.")
    beta, link = components[int(term)].beta, components[int(term)].link
    grid = link.grid()
    grid = grid[np.unique(np.linspace(0, len(grid) - 1, _BAND_POINTS).round().astype(np.int64))]
    jacobian = joint.term_jacobian(int(term), grid, beta, fit.covariances[int(term)])
    if (by := components[int(term)].by) is not None and not by.is_level and by.columns[0] in fit.structure.linear:
        jacobian += joint.linear_gradient(by.columns[0])[:, None]
    if check_flag(simultaneous, "simultaneous"):
        joint = joint.with_more_bias()
    se = np.sqrt(joint.variance(jacobian))
    multiple = (
        simultaneous_multiple(jacobian, joint.cov, level, joint.dof)
        if simultaneous
        else critical_value(level, joint.dof)
    )
    predictor = fit.estimate.model
    support, unbounded = predictor.support if predictor.is_link_alone else Support(), link.value(grid)
    unbounded += predictor.constant_of(components[int(term)])
    band = pd.DataFrame({"fit": support.hold(unbounded), "se": se})
    band = confined(with_margins(band, multiple * se, unbounded), support)
    band.insert(0, "index", grid)
    return on_scale_of_y(band, predictor.response) if predictor.is_link_alone else band


def band_sd(fit: Fit, stream: RStream, n_boot: int) -> Floats:
    """Return the spread of the first link at each row, over resamples of pairs of index and response."""
    if fit.estimate.model.response != "identity" or fit.estimate.model.follow_up is not None:
        raise NotAvailableError("The bootstrap band is for a plain response. For this fit, use link_band().")
    if fit.estimate.model.terms[0].by is not None:
        raise NotAvailableError("The bootstrap band is for a link without by. For this fit, use link_band().")
    if not fit.estimate.beta.any():
        raise NotAvailableError("Nothing was selected, so there is no link to resample. Use link_band().")
    rows = replace(fit.rows.block(), y=_partial_response(fit))
    return pairs_band_sd(fit.estimate, rows, fit.dependence, replicate_seeds(stream, n_boot))


def _partial_response(fit: Fit) -> Floats:
    """Return y less all terms but the first link."""
    rows = fit.rows
    if fit.held_fitted is None:
        return rows.y
    residuals = working_residuals(fit.estimate.model.response, rows.y, fit.fitted)
    return residuals + fit.estimate.link.value(fit.index)
