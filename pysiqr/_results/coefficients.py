"""A fit's directions, linear coefficients and terms, with their errors."""

from __future__ import annotations

import numpy as np

from pysiqr._engine.fitting.smoothness import df_of_bandwidth
from pysiqr._inference.tests import critical_value
from pysiqr._inputs.arguments import (
    check_fraction,
)
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import labels_of
from pysiqr._numerics.arrays import Floats
from pysiqr._published.idc_block import HALF_WIDTH_IN_SDS
from pysiqr._results.effects.answers import confined_columns
from pysiqr._results.effects.tables import with_intervals
from pysiqr._results.record import Fit
from pysiqr._results.row_values import Matrix

_LEVEL = 0.95


def betas(fit: Fit) -> pd.DataFrame:
    """See `SingleIndexFit.betas`."""
    components = fit.estimate.predictor.components
    directions = [fit.as_shown(c.beta) for c in components if c.is_index or c is components[0]]
    return pd.DataFrame(directions, pd.RangeIndex(len(directions), name="index"), fit.beta_names)


def direction_cov(fit: Fit) -> Floats:
    """Return the covariance of `Fit.beta`."""
    errors, shown = fit.joint and fit.estimate.direction_errors, fit.shown
    assert errors is not None
    cov = fit.chosen.padded_cov(errors.cov) if fit.chosen else errors.cov[shown, shown]
    return fit.left_out.index.filled(cov, 0.0)


def direction_errors(fit: Fit) -> Floats:
    """Return the standard errors of `Fit.beta`."""
    return np.sqrt(np.abs(np.diag(direction_cov(fit))))


def conf_int(fit: Fit, level: float) -> pd.DataFrame:
    """See `SingleIndexFit.conf_int`."""
    margin = critical_value(check_fraction(level, "level"), fit.joint.dof) * direction_errors(fit)
    margin[fit.as_shown(confined_columns(fit)) > 0] = np.nan
    return pd.DataFrame({"lower": fit.beta - margin, "upper": fit.beta + margin}, fit.beta_names)


def linear(fit: Fit) -> pd.Series:
    """See `SingleIndexFit.linear`."""
    linear, offsets = fit.estimate.predictor.linear, fit.structure.offsets
    if linear is None:
        return _by_linear_column(fit, np.empty(0), "linear")
    is_offset = np.isin(list(fit.structure.linear), offsets)  # an offset adds 1 to its column's coefficient
    return _by_linear_column(fit, linear[list(fit.structure.linear)] - is_offset, "linear")


def linear_se(fit: Fit) -> pd.Series:
    """See `SingleIndexFit.linear_se`."""
    errors = np.where(confined_columns(fit)[list(fit.structure.linear)], np.nan, fit.joint.linear_errors())
    return _by_linear_column(fit, errors, "linear_se")


def _by_linear_column(fit: Fit, values: Floats, name: str) -> pd.Series:
    arrays = fit.coding.arrays
    names = arrays[1].names if arrays else fit.names_of(list(fit.structure.linear))
    gaps = fit.left_out.linear
    return pd.Series(gaps.filled(values, 0.0), gaps.named(names), np.float64, name, copy=True)


def table(fit: Fit) -> pd.DataFrame:
    """See `SingleIndexFit.to_frame`."""
    index, beside = pd.DataFrame({"beta": fit.beta}, fit.beta_names), linear(fit).to_frame("beta")
    if (joint := fit.any_joint) is not None:
        index = index.assign(se=direction_errors(fit), **conf_int(fit, _LEVEL))
        beside = with_intervals(beside.assign(se=linear_se(fit).to_numpy()), _LEVEL, joint.dof)
    if beside.empty:
        return index
    if fit.coding.arrays:  # name them as the effects do, which count through X and then Z
        beside.index = (fit.left_out.columns.named(labels_of(fit.coding)) or [])[-len(beside) :]
    return pd.concat([index, beside.rename(lambda name: f"{name} (linear)" if name in index.index else name)])


def terms(fit: Fit) -> pd.DataFrame:
    """See `SingleIndexFit.terms`."""
    components, formula = fit.estimate.predictor.components, fit.coding.formula
    count = sum(component.is_index for component in components)
    labels = [f"index {k + 1}" if count > 1 else "index" for k in range(count)]
    labels += [smooth.label for smooth in formula.smooths] if formula else []
    rows = [(component.df, component.share) for component in components]
    if list(fit.structure.linear):
        labels, rows = (
            [*labels, "linear terms"],
            [*rows, (len(list(fit.structure.linear)), 1 - sum(r[1] for r in rows))],
        )
    return pd.DataFrame(rows, labels, ["df", "share"])


def degrees_of_freedom(fit: Fit) -> float:
    """See `SingleIndexFit.df`."""
    estimate, total = fit.estimate, 1.0 + len(fit.structure.linear)
    for component in estimate.predictor.components:
        df = component.df
        if np.isnan(df):  # a kernel link
            sd = estimate.h / (HALF_WIDTH_IN_SDS if fit.function == "idc_ls" else 1.0)
            df = df_of_bandwidth(sd, float(np.ptp(component.link.domain.ends)))
        total += df - 1 + max(int(np.count_nonzero(component.beta)) - 1, 0)
    return float(total)


def index_matrix(fit: Fit) -> Matrix:
    """See `SingleIndexFit.X`."""
    shown = slice(len(fit.selection.fitted)) if fit.chosen else fit.shown
    X, names = fit.design.X[:, shown], fit.beta_names and fit.names_of(shown)
    return X.copy() if names is None else pd.DataFrame(X, fit.rows.labels, names, copy=True)
