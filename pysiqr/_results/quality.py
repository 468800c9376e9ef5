"""How well a fit does: its losses, its information criteria and its cross-validation."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy

from pysiqr._engine.fitting.driver import linear_regression
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.work import reporting
from pysiqr._results.coefficients import degrees_of_freedom
from pysiqr._results.record import Fit, Totals
from pysiqr.exceptions import NotAvailableError

_LEAST_MEAN = 1e-300  # keeps the logarithm of a fitted probability or count finite


def losses(fit: Fit) -> tuple[float, float]:
    """Return the mean loss of the fit, and of the linear regression."""
    if fit.losses is None and fit.function == "rq":
        fit.losses = (totals(fit).mean_error / 2,) * 2
    if fit.losses is None:
        blocks, estimate = fit.all_rows or fit.sample.rows(), fit.estimate
        moments = fit.moments if fit.moments and not isinstance(blocks, Rows) else blocks.total(Rows.moments)
        with reporting(fit.spec.progress):
            models = estimate.model.at_rows, linear_regression(blocks, moments, fit.structure, estimate.loss)
            of_fit, of_line, weight = blocks.total(partial(_sum_losses, estimate.loss, models)).tolist()
        fit.losses = of_fit / weight, of_line / weight
    return fit.losses


def _sum_losses(loss: Loss, models: tuple[Model, ...], rows: Rows) -> Floats:
    """Return each model's total loss, and then the total weight."""
    sums = [loss.total(rows, model.eta(rows.X), model.response) if len(rows) else 0.0 for model in models]
    return np.array([*sums, rows.total_weight])


def totals(fit: Fit) -> Totals:
    """Return the totals over all rows, which on Dask take a pass."""
    if fit.totals is None:
        loss, predictor = fit.estimate.loss, fit.estimate.model
        if fit.on_dask is None:
            fit.totals = _totals_from(fit, _sums(loss, predictor, fit.rows, fit.fitted))
        else:
            fit.totals = _totals_from(fit, fit.on_dask.total(partial(_sums, loss, predictor)))
    return fit.totals


def totals_without_a_pass(fit: Fit) -> Totals:
    """Return `totals` if they are known, and otherwise estimate them from the sample."""
    sums = _sums(fit.estimate.loss, fit.estimate.model, fit.sample.rows())
    return fit.totals or _totals_from(fit, sums * fit.n_obs / len(fit.sample.y))


def _sums(loss: Loss, predictor: Model, rows: Rows, fitted: Floats | None = None) -> Floats:
    """Return the rows' summed errors, their log-likelihood under a family that has no scale, and their weight."""
    fitted = predictor.at(rows.X) if fitted is None else fitted
    y, residuals = rows.y, rows.y - fitted
    errors = np.abs(residuals) ** loss.power + (0.0 if loss.level is None else (2 * loss.level - 1) * residuals)
    likelihoods = np.zeros(len(y))
    if predictor.response == "logit":
        likelihoods = y * np.log(fitted + _LEAST_MEAN) + (1 - y) * np.log(1 - fitted + _LEAST_MEAN)
    elif predictor.response == "log":
        likelihoods = y * np.log(fitted + _LEAST_MEAN) - fitted - scipy.special.gammaln(y + 1)
    return np.array([weighted.total(values, rows.weights) for values in (errors, likelihoods, np.ones(len(y)))])


def _totals_from(fit: Fit, sums: Floats) -> Totals:
    loss, predictor = fit.estimate.loss, fit.estimate.model
    error, likelihood = sums[:2] / sums[2]
    if predictor.follow_up is not None:  # censored residuals are not errors
        error = 2 * losses(fit)[0]
    if predictor.response == "identity":  # the normal or the asymmetric Laplace distribution, at its best scale
        log_error, tau = np.log(error + _LEAST_MEAN), loss.level or 0.5
        likelihood = (
            -(np.log(2 * np.pi) + log_error + 1) / 2 if loss.power == 2 else np.log(2 * tau * (1 - tau)) - log_error - 1
        )
    count = float(sums[2] if fit.weight_type == "frequency" else fit.n_obs)
    return Totals(float(error), float(likelihood * count), count)


def criterion(fit: Fit, is_bayesian: bool) -> float:
    """Return Akaike's or Schwarz's criterion. As in R, a normal distribution's variance counts as a parameter."""
    found = totals(fit)
    if np.isnan(found.log_likelihood):
        raise NotAvailableError("This fit was saved by a version that kept no likelihood. Fit again.")
    is_normal = fit.estimate.model.response == "identity" and fit.estimate.loss.power == 2
    cost = float(np.log(found.count)) if is_bayesian else 2.0
    return -2 * found.log_likelihood + cost * (degrees_of_freedom(fit) + is_normal)
