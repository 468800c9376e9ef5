"""The statistics that describe a fit: its coefficients and weights with their errors, its terms, and its losses."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy

from pysiqr._engine.fitting.driver import linear_regression
from pysiqr._engine.fitting.tuning import df_of_bandwidth
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._engine.terms import Term
from pysiqr._inference.tests import critical_value
from pysiqr._inputs.arguments import check_count, check_fraction
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import labels_of
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.work import reporting
from pysiqr._results.effects.answers import confined_columns
from pysiqr._results.effects.tables import with_intervals
from pysiqr._results.record import Fit, GoodnessOfFit
from pysiqr.exceptions import NotAvailableError

_LEVEL = 0.95
_SIGNIFICANT = 2.0  # standard errors from zero
_LEAST_MEAN = 1e-300  # keeps the logarithm of a fitted probability or count finite


# Coefficients


def betas(fit: Fit) -> pd.DataFrame:
    """Return a row for the direction of each index."""
    first, *others = fit.model.terms
    indices = [first, *(term for term in others if term.is_index)] if fit.structure.terms else []
    directions = [fit.pad_like_beta(index.beta) for index in indices]
    return pd.DataFrame(directions, pd.RangeIndex(len(directions), name="index"), fit.beta_names)


def direction_cov(fit: Fit) -> Floats:
    """Return the covariance of `Fit.beta`. After a bootstrap that repeated the selection, it is the replicates'."""
    _ = fit.joint  # computes any pending errors, or raises if there are none
    errors, columns = fit.estimate.direction_errors, fit.columns
    assert errors is not None
    if columns.resampled_cov is None:
        return fit.pad_like_beta(errors.cov)
    return columns.all_values("index", columns.for_candidates(columns.resampled_cov, columns.resampled_columns))


def direction_errors(fit: Fit) -> Floats:
    """Return the standard errors of `Fit.beta`."""
    return np.sqrt(np.abs(np.diag(direction_cov(fit))))


def conf_int(fit: Fit, level: float) -> pd.DataFrame:
    """Return the confidence intervals of `Fit.beta`."""
    margin = critical_value(check_fraction(level, "level"), fit.joint.dof) * direction_errors(fit)
    margin[fit.pad_like_beta(confined_columns(fit)) > 0] = np.nan
    return pd.DataFrame({"lower": fit.beta - margin, "upper": fit.beta + margin}, fit.beta_names)


def linear(fit: Fit) -> pd.Series:
    """Return the coefficients of the linear terms."""
    linear, offsets = fit.model.linear, fit.structure.offsets
    if linear is None:
        return _by_linear_column(fit, np.empty(0), "linear")
    is_offset = np.isin(list(fit.structure.linear), offsets)  # an offset adds 1 to its column's coefficient
    return _by_linear_column(fit, linear[list(fit.structure.linear)] - is_offset, "linear")


def linear_se(fit: Fit) -> pd.Series:
    """Return the standard errors of the linear terms."""
    columns = list(fit.structure.linear)  # `rq` has none, since its slopes are its `beta`
    errors = np.where(confined_columns(fit)[columns], np.nan, fit.joint.linear_errors()[: len(columns)])
    return _by_linear_column(fit, errors, "linear_se")


def _by_linear_column(fit: Fit, values: Floats, name: str) -> pd.Series:
    """Label values of the linear columns, with any left-out ones, and without the dummies of fixed effects."""
    names = fit.coding.linear_names
    values, names = fit.columns.all_values("linear", values), fit.columns.all_names("linear", names)
    return pd.Series(values, names, np.float64, name, copy=True).drop(fit.fixed_names, errors="ignore")


def fixed_effects(fit: Fit) -> dict[str, pd.Series]:
    """Return the estimates for the levels of each fixed effect, as differences from its first."""
    formula, model, found = fit.coding.formula, fit.model, {}
    if formula is None:
        return {}
    for name, term in formula.fixed_effects.items():
        levels, columns = pd.Index(formula.fixed_levels(name), name=name), list(formula.groups[term])
        if model.unit_effects and model.unit_effects.column in columns:
            values = pd.Series(model.unit_effects.values, levels[: len(model.unit_effects.values)]).dropna()
        else:
            assert model.linear is not None
            fitted = pd.Series(model.linear[columns], fit.names_of(columns))
            values = fitted.reindex(formula.fixed_variable(name).names, fill_value=0.0).set_axis(levels)
        found[name] = (values - values.iloc[0]).rename("fixed_effect")
    return found


def direction_table(fit: Fit) -> pd.DataFrame:
    """Return the first direction, with any errors and 95% intervals."""
    table = pd.DataFrame({"beta": fit.beta}, fit.beta_names)
    return table if fit.any_joint is None else table.assign(se=direction_errors(fit), **conf_int(fit, _LEVEL))


def linear_table(fit: Fit, name: str) -> pd.DataFrame:
    """Return the linear coefficients in a column of this `name`, with any errors. They are labelled as effects are."""
    table = linear(fit).to_frame(name)
    if not fit.coding.formula and len(table):  # effects count through X and then Z
        table.index = (fit.columns.all_names("columns", labels_of(fit.coding)) or [])[-len(table) :]
    return table if fit.any_joint is None else table.assign(se=linear_se(fit).to_numpy())


def coefficient_table(fit: Fit) -> pd.DataFrame:
    """Return the first direction and then the linear coefficients."""
    index, linear_rows = direction_table(fit), linear_table(fit, "beta")
    if linear_rows.empty:
        return index
    linear_rows = with_intervals(linear_rows, _LEVEL, fit.joint.dof) if "se" in linear_rows else linear_rows
    return pd.concat([index, linear_rows.rename(lambda name: f"{name} (linear)" if name in index.index else name)])


# The weights of an index


def index_weights(fit: Fit, level: float, term: int) -> pd.DataFrame:
    """Return an index's standardised coefficients over the sum of their absolute values, with errors and intervals."""
    level, (index, columns) = check_fraction(level, "level"), _index_and_columns(fit, term)
    signs, sd = _given_signs(fit, columns), (fit.joint.scale if fit.moments is None else fit.moments.sd)[columns]
    standardised = index.beta[columns] * sd
    total = np.copysign(np.abs(standardised).sum(), signs @ standardised or _link_change(index))
    weights = standardised / total + 0.0  # adding zero turns −0 into 0
    se, lower, upper = np.full((3, len(columns)), np.nan)
    if fit.has_errors:
        cov = _index_cov(fit, term, columns) * np.outer(sd / total, sd / total)
        jacobian = np.eye(len(columns)) - np.outer(weights, np.where(signs, signs, np.sign(weights)))
        se = np.sqrt(np.abs(np.diag(jacobian @ cov @ jacobian.T)))  # by the delta method
        se[confined_columns(fit)[columns]] = np.nan
        lower, upper = _weight_intervals(weights, critical_value(level, fit.joint.dof) * se, cov.diagonal(), signs)
    labels = labels_of(fit.coding)
    return pd.DataFrame({"estimate": weights, "se": se, "lower": lower, "upper": upper}, [labels[k] for k in columns])


def _weight_intervals(weights: Floats, margin: Floats, variances: Floats, signs: Floats) -> tuple[Floats, Floats]:
    """Return weights ± margin, widened to cover the same interval with the insignificant weights left out of the sum.

    Weights that are only noise inflate the sum of the absolute values, and so shrink the others towards zero.
    """
    is_significant = (signs != 0) | (weights**2 > _SIGNIFICANT**2 * variances)
    smaller_sum = np.abs(weights) @ is_significant + np.abs(weights) * ~is_significant
    stretch = 1 / smaller_sum.clip(np.finfo(float).eps)
    lower = np.minimum(weights - margin, (weights - margin) * stretch).clip(np.where(signs > 0, 0, -1))
    upper = np.maximum(weights + margin, (weights + margin) * stretch).clip(None, np.where(signs < 0, 0, 1))
    return lower, upper


def rises_with_weights(fit: Fit, term: int) -> bool:
    """Tell whether a link rises along the index that `index_weights` gives. Only given signs can make it fall."""
    index, columns = _index_and_columns(fit, term)
    return bool(_given_signs(fit, columns) @ index.beta[columns] * _link_change(index) >= 0)


def _given_signs(fit: Fit, columns: list[int]) -> Floats:
    """Return the sign that ``index(..., sign=)`` fixed for each column, or 0 where it is free."""
    given = dict(fit.coding.structure.signs)
    return np.array([given.get(column, 0) for column in columns])


def _index_and_columns(fit: Fit, term: int) -> tuple[Term, list[int]]:
    """Return an index by its place among the fitted ones, and its columns."""
    indices = [each for each in fit.model.terms if each.is_index and each.beta.any()]
    if not indices or fit.function == "rq":
        raise NotAvailableError("This model has no index, so it has no weights. Use effects().")
    if check_count(term, "term", 0) >= len(indices):
        raise ValueError(f"term must be below {len(indices)}, the number of indices; got {term}.")
    used = set(np.flatnonzero(indices[term].beta).tolist())
    return indices[term], min((list(each) for each in fit.structure.indices if used.issubset(each)), key=len)


def _link_change(index: Term) -> float:
    """Return how much a link rises between its index's quartiles, or over the whole range if that is zero."""
    domain = index.link.domain
    inner, outer = (np.diff(index.link.value(np.clip(ends, *domain.ends))) for ends in (domain.pivots, domain.ends))
    return float(inner[0] if domain.pivots[0] < domain.pivots[1] and inner[0] else outer[0])


def _index_cov(fit: Fit, term: int, columns: list[int]) -> Floats:
    """Return the covariance of an index's coefficients. That of the first index allows for other local minima."""
    joint, errors = fit.joint, fit.estimate.direction_errors
    if term == 0 and errors is not None:
        return errors.cov[np.ix_(columns, columns)]
    block = list(joint.places())[term][-1]
    to_columns = np.equal.outer(np.add(columns, 1), joint.turning[term]) / joint.scale[columns, None]
    return np.asarray(to_columns @ joint.cov[block, block] @ to_columns.T)


# The size of the model, and how well it fits


def terms(fit: Fit) -> pd.DataFrame:
    """Return each term's degrees of freedom, and its share of the variance."""
    curves, formula = fit.model.terms if fit.structure.terms else (), fit.coding.formula
    count = sum(term.is_index for term in curves)
    labels = [f"index {k + 1}" if count > 1 else "index" for k in range(count)]
    labels += [smooth.label for smooth in formula.smooths] if formula else []
    rows = [(term.df, term.share) for term in curves]
    if fit.structure.linear:
        labels.append("linear terms")
        rows.append((len(fit.structure.linear), 1 - sum(term.share for term in curves)))
    return pd.DataFrame(rows, labels, ["df", "share"])


def degrees_of_freedom(fit: Fit) -> float:
    """Count the degrees of freedom of the links, the directions, the linear terms and the intercept."""
    estimate, total = fit.estimate, 1.0 + len(fit.structure.linear)
    if (units := estimate.model.unit_effects) is not None:
        total += np.count_nonzero(~np.isnan(units.values)) - 1
    for term in estimate.model.terms:
        df = term.df
        if np.isnan(df):  # a kernel link
            df = df_of_bandwidth(fit.gaussian_bandwidth(estimate.h), float(np.ptp(term.link.domain.ends)))
        total += df - 1 + max(int(np.count_nonzero(term.beta)) - 1 - term.df_saved, 0)
    return float(total)


def losses(fit: Fit) -> tuple[float, float]:
    """Return the mean loss of the fit, and that of the linear regression. Cached; costs a linear fit and a pass."""
    if fit.losses is None and fit.function == "rq":
        fit.losses = (goodness_of_fit(fit).mean_error / 2,) * 2
    if fit.losses is None:
        blocks, estimate = fit.all_rows or fit.sample.rows(), fit.estimate
        is_subsample = isinstance(blocks, Rows) and len(blocks) < fit.n_obs
        moments = blocks.total(Rows.moments) if is_subsample or fit.moments is None else fit.moments
        with reporting(fit.spec.progress):
            models = estimate.model.at_rows, linear_regression(blocks, moments, fit.structure, estimate.loss)
            fit_loss, linear_loss, weight = blocks.total(partial(_sum_losses, estimate.loss, models)).tolist()
        fit.losses = fit_loss / weight, linear_loss / weight
    return fit.losses


def _sum_losses(loss: Loss, models: tuple[Model, ...], rows: Rows) -> Floats:
    """Return each model's total loss, and then the total weight."""
    sums = [loss.total(rows, model.eta(rows.X), model.response) if len(rows) else 0.0 for model in models]
    return np.array([*sums, rows.total_weight])


def goodness_of_fit(fit: Fit) -> GoodnessOfFit:
    """Return the mean error and the log-likelihood over all rows. Cached; on Dask it costs a pass."""
    if fit.goodness_of_fit is not None:
        return fit.goodness_of_fit
    loss, model = fit.estimate.loss, fit.model
    if fit.on_dask is not None:
        sums = fit.on_dask.total(partial(_sum_errors, loss, model))
    elif fit.is_lazy:  # `Fit.on_sample` estimates the sums
        sums = _sum_errors(loss, model, fit.sample.rows()) * fit.n_obs / len(fit.sample.y)
    else:
        sums = _sum_errors(loss, model, fit.rows, fit.fitted)
    error, likelihood = sums[:2] / sums[2]
    if model.follow_up is not None:  # censored residuals are not errors
        error = 2 * losses(fit)[0]
    if model.response == "identity":  # the normal or the asymmetric Laplace distribution, at its best scale
        log_error, tau = np.log(error + _LEAST_MEAN), loss.level or 0.5
        normal, laplace = -(np.log(2 * np.pi) + log_error + 1) / 2, np.log(2 * tau * (1 - tau)) - log_error - 1
        likelihood = normal if loss.power == 2 else laplace
    count = float(sums[2] if fit.weight_type == "frequency" else fit.n_obs)
    fit.goodness_of_fit = GoodnessOfFit(float(error), float(likelihood * count), count)
    return fit.goodness_of_fit


def _sum_errors(loss: Loss, model: Model, rows: Rows, fitted: Floats | None = None) -> Floats:
    """Return the weighted sums of the errors, of any binomial or Poisson log-likelihood, and of the weights."""
    fitted = model.at(rows.X) if fitted is None else fitted
    y, residuals = rows.y, rows.y - fitted
    errors = np.abs(residuals) ** loss.power + (0.0 if loss.level is None else (2 * loss.level - 1) * residuals)
    likelihoods = np.zeros(len(y))
    if model.response == "logit":
        likelihoods = y * np.log(fitted + _LEAST_MEAN) + (1 - y) * np.log(1 - fitted + _LEAST_MEAN)
    elif model.response == "log":
        likelihoods = y * np.log(fitted + _LEAST_MEAN) - fitted - scipy.special.gammaln(y + 1)
    return np.array([weighted.total(values, rows.weights) for values in (errors, likelihoods, np.ones(len(y)))])


def information_criterion(fit: Fit, is_bayesian: bool) -> float:
    """Return AIC or BIC. As in R, a normal distribution's variance counts as a parameter."""
    goodness = goodness_of_fit(fit)
    if np.isnan(goodness.log_likelihood):
        raise NotAvailableError("This fit was saved by a version that kept no likelihood. Fit again.")
    is_normal = fit.model.response == "identity" and fit.estimate.loss.power == 2
    cost = float(np.log(goodness.count)) if is_bayesian else 2.0
    return -2 * goodness.log_likelihood + cost * (degrees_of_freedom(fit) + is_normal)
