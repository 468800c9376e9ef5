"""A fit's directions, linear coefficients and terms, with their errors."""

from __future__ import annotations

import numpy as np

from pysiqr._engine.fitting.tuning import df_of_bandwidth
from pysiqr._inference.tests import critical_value
from pysiqr._inputs.arguments import check_fraction
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import labels_of
from pysiqr._numerics.arrays import Floats
from pysiqr._published.idc import HALF_WIDTH_IN_SDS
from pysiqr._results.effects.answers import confined_columns
from pysiqr._results.effects.tables import with_intervals
from pysiqr._results.record import Fit

_LEVEL = 0.95


def betas(fit: Fit) -> pd.DataFrame:
    """Return a row for the direction of each index."""
    components = fit.estimate.model.terms
    directions = [
        fit.as_shown(c.beta) for c in components if fit.structure.terms and (c.is_index or c is components[0])
    ]
    return pd.DataFrame(directions, pd.RangeIndex(len(directions), name="index"), fit.beta_names)


def direction_cov(fit: Fit) -> Floats:
    """Return the covariance of `Fit.beta`. A bootstrap that repeated the selection has its own."""
    errors, columns = fit.joint and fit.estimate.direction_errors, fit.columns
    assert errors is not None
    if columns.resampled_cov is None:
        return fit.as_shown(errors.cov)
    return columns.all_values("index", columns.for_candidates(columns.resampled_cov, columns.resampled_columns))


def direction_errors(fit: Fit) -> Floats:
    """Return the standard errors of `Fit.beta`."""
    return np.sqrt(np.abs(np.diag(direction_cov(fit))))


def conf_int(fit: Fit, level: float) -> pd.DataFrame:
    """Return the confidence intervals of `Fit.beta`."""
    margin = critical_value(check_fraction(level, "level"), fit.joint.dof) * direction_errors(fit)
    margin[fit.as_shown(confined_columns(fit)) > 0] = np.nan
    return pd.DataFrame({"lower": fit.beta - margin, "upper": fit.beta + margin}, fit.beta_names)


def linear(fit: Fit) -> pd.Series:
    """Return the coefficients of the linear terms."""
    linear, offsets = fit.estimate.model.linear, fit.structure.offsets
    if linear is None:
        return _by_linear_column(fit, np.empty(0), "linear")
    is_offset = np.isin(list(fit.structure.linear), offsets)  # an offset adds 1 to its column's coefficient
    return _by_linear_column(fit, linear[list(fit.structure.linear)] - is_offset, "linear")


def linear_se(fit: Fit) -> pd.Series:
    """Return the standard errors of the linear terms."""
    errors = np.where(confined_columns(fit)[list(fit.structure.linear)], np.nan, fit.joint.linear_errors())
    return _by_linear_column(fit, errors, "linear_se")


def _by_linear_column(fit: Fit, values: Floats, name: str) -> pd.Series:
    names = fit.coding.Z.names if fit.coding.Z else fit.names_of(list(fit.structure.linear))
    values, names = fit.columns.all_values("linear", values), fit.columns.all_names("linear", names)
    return pd.Series(values, names, np.float64, name, copy=True).drop(fit.fixed_names, errors="ignore")


def fixed_effects(fit: Fit) -> dict[str, pd.Series]:
    """Return the estimates for the levels of each fixed effect, as differences from its first."""
    formula, predictor, found = fit.coding.formula, fit.estimate.model, {}
    if formula is None:
        return {}
    for name, term in formula.fixed_effects.items():
        levels, columns = pd.Index(formula.fixed_levels(name), name=name), list(formula.groups[term])
        if predictor.unit_effects and predictor.unit_effects.column in columns:
            values = pd.Series(predictor.unit_effects.values, levels[: len(predictor.unit_effects.values)]).dropna()
        else:
            assert predictor.linear is not None
            fitted = pd.Series(predictor.linear[columns], fit.names_of(columns))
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
    index, beside = direction_table(fit), linear_table(fit, "beta")
    if beside.empty:
        return index
    beside = with_intervals(beside, _LEVEL, fit.joint.dof) if "se" in beside else beside
    return pd.concat([index, beside.rename(lambda name: f"{name} (linear)" if name in index.index else name)])


def terms(fit: Fit) -> pd.DataFrame:
    """Return each term's degrees of freedom, and its share of the variance."""
    components, formula = fit.estimate.model.terms, fit.coding.formula
    components = components if fit.structure.terms else ()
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
    """Count the degrees of freedom of the links, the directions, the linear terms and the intercept."""
    estimate, total = fit.estimate, 1.0 + len(fit.structure.linear)
    if (units := estimate.model.unit_effects) is not None:
        total += np.count_nonzero(~np.isnan(units.values)) - 1
    for component in estimate.model.terms:
        df = component.df
        if np.isnan(df):  # a kernel link
            sd = estimate.h / (HALF_WIDTH_IN_SDS if fit.function == "idc_ls" else 1.0)
            df = df_of_bandwidth(sd, float(np.ptp(component.link.domain.ends)))
        total += df - 1 + max(int(np.count_nonzero(component.beta)) - 1 - component.df_saved, 0)
    return float(total)
