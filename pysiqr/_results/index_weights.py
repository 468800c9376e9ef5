"""An index's weights: its coefficients per standard deviation, as shares of the sum of their sizes."""

from __future__ import annotations

import numpy as np

from pysiqr._engine.terms import Term
from pysiqr._inference.tests import critical_value
from pysiqr._inputs.arguments import check_count, check_fraction
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import labels_of
from pysiqr._numerics.arrays import Floats
from pysiqr._results.effects.answers import confined_columns
from pysiqr._results.record import Fit
from pysiqr.exceptions import NotAvailableError

_CLEAR = 2.0  # standard errors from zero


def index_weights(fit: Fit, level: float, term: int) -> pd.DataFrame:
    """See `SingleIndexFit.index_weights`."""
    level, (index, columns) = check_fraction(level, "level"), index_of(fit, term)
    given, sd = dict(fit.coding.structure.signs), (fit.joint.scale if fit.moments is None else fit.moments.sd)[columns]
    signs, sizes = np.array([given.get(column, 0) for column in columns]), index.beta[columns] * sd
    total = np.copysign(np.abs(sizes).sum(), signs @ sizes or _rise(index))
    weights, se, lower, upper = sizes / total + 0.0, *np.full((3, len(columns)), np.nan)
    if fit.has_errors:
        cov = _covariance(fit, term, columns) * np.outer(sd / total, sd / total)
        jacobian = np.eye(len(columns)) - np.outer(weights, np.where(signs, signs, np.sign(weights)))
        se = np.sqrt(np.abs(np.diag(jacobian @ cov @ jacobian.T)))
        se[confined_columns(fit)[columns]] = np.nan
        # The sizes of free weights that are only noise swell the sum. So an interval also holds that without them.
        is_clear = (signs != 0) | (weights**2 > _CLEAR**2 * cov.diagonal())
        clear_sum = np.abs(weights) @ is_clear + np.abs(weights) * ~is_clear
        margin, stretch = critical_value(level, fit.joint.dof) * se, 1 / clear_sum.clip(np.finfo(float).eps)
        lower = np.minimum(weights - margin, (weights - margin) * stretch).clip(np.where(signs > 0, 0, -1))
        upper = np.maximum(weights + margin, (weights + margin) * stretch).clip(None, np.where(signs < 0, 0, 1))
    labels = labels_of(fit.coding)
    return pd.DataFrame({"estimate": weights, "se": se, "lower": lower, "upper": upper}, [labels[k] for k in columns])


def index_of(fit: Fit, term: int) -> tuple[Term, list[int]]:
    """Return an index by its place among the fitted ones, and its columns."""
    indices = [each for each in fit.estimate.model.terms if each.is_index and each.beta.any()]
    if not indices or fit.function == "rq":
        raise NotAvailableError("This model has no index, so it has no weights. Use effects().")
    if check_count(term, "term", 0) >= len(indices):
        raise ValueError(f"term must be below {len(indices)}, the number of indices; got {term}.")
    used = set(np.flatnonzero(indices[term].beta).tolist())
    return indices[term], min((list(each) for each in fit.structure.indices if used.issubset(each)), key=len)


def _rise(index: Term) -> float:
    """Return how much a link rises over the middle half of the rows, or over all if those have one index."""
    domain = index.link.domain
    inner, outer = (np.diff(index.link.value(np.clip(ends, *domain.ends))) for ends in (domain.pivots, domain.ends))
    return float(inner[0] if domain.pivots[0] < domain.pivots[1] and inner[0] else outer[0])


def _covariance(fit: Fit, term: int, columns: list[int]) -> Floats:
    """Return that of an index's coefficients. The first one's allows for competing minima."""
    joint, errors = fit.joint, fit.estimate.direction_errors
    if term == 0 and errors is not None:
        return errors.cov[np.ix_(columns, columns)]
    turn = list(joint.places())[term][-1]
    to_columns = np.equal.outer(np.add(columns, 1), joint.turning[term]) / joint.scale[columns, None]
    return np.asarray(to_columns @ joint.cov[turn, turn] @ to_columns.T)
