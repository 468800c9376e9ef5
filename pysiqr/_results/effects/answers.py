"""A fit's effects and their tests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._inference import tests
from pysiqr._inference.tests import WaldTest
from pysiqr._inputs.arguments import as_list, check_fraction
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import announce, listing
from pysiqr._inputs.tables import is_series
from pysiqr._inputs.variables import columns_of, labels_of
from pysiqr._numerics.work import reporting
from pysiqr._results.effects import conditional, contrasts, equations
from pysiqr._results.effects import tables as effect_tables
from pysiqr._results.effects.conditional import Groups
from pysiqr._results.effects.corrected import Corrected
from pysiqr._results.effects.overall import Effects, line_effects, overall_effects
from pysiqr._results.effects.tables import Scale, ScaleName
from pysiqr._results.record import Fit
from pysiqr._results.refitting import data_column
from pysiqr._results.row_values import Values, labelled
from pysiqr.exceptions import FollowUpWarning, NotAvailableError


def effects_of(fit: Fit) -> Effects:
    """Return the effects over all rows."""
    if fit.effects is None:
        fit.effects = _overall_effects(fit, with_levels=True)
    return fit.effects


def brief_effects_of(fit: Fit) -> Effects:
    """Return the effects that a summary lists. Those of a large factor's levels take longest, and may be NaN."""
    if fit.effects is None and fit.brief_effects is None:
        corrected = correction_of(fit)
        levels = [name for variable in corrected.variables if corrected.is_large(variable) for name in variable.names]
        columns = [labels_of(fit.coding)[k] for group in corrected.models.layout.fixed_effects for k in group]
        if columns and fit.without_large_factors(pd.DataFrame(index=[*levels, *columns]))[0].index.empty:
            fit.brief_effects = _overall_effects(fit, with_levels=False)
    return fit.effects or fit.brief_effects or effects_of(fit)


def _overall_effects(fit: Fit, with_levels: bool) -> Effects:
    with reporting(fit.spec.progress):
        corrected = correction_of(fit)
        effects = overall_effects(corrected, with_levels)
        if fit.function == "rq":
            effects = line_effects(corrected, fit.any_joint, effects, bool(fit.n_clusters))
    if fit.spec.several_taus:  # each level's correction holds several large matrices, and is seldom needed again
        fit.correction = None
    return effects


def correction_of(fit: Fit) -> Corrected:
    """Return the fit with its rows, which keeps each correction that it fits."""
    source, sample, structure = fit.all_rows, fit.sample, fit.coding.structure
    if fit.correction is None:
        assert fit.moments is not None
        is_empty = fit.columns.has_selection and not fit.estimate.beta.any()  # its index column is only a stand-in
        columns = list(structure.linear) if is_empty else structure.fitted_columns
        bootstrap = None if fit.function == "rq" else fit.bootstrap
        fit.correction = Corrected.of(
            fit.estimate, columns, sample, source, fit.moments, fit.aliases, fit.dependence, bootstrap
        )
    return fit.correction


def confined_columns(fit: Fit) -> np.ndarray:
    """Mark the columns that too few clusters bear on for them to have an interval."""
    return effects_of(fit).withheld if fit.n_clusters else np.zeros(fit.coding.p, dtype=bool)


def effect_table(fit: Fit, level: float) -> pd.DataFrame:
    """Return `effects`, which without standard errors are NaN but for the estimates."""
    joint, effects = fit.any_joint, effects_of(fit)
    estimates, labels = effects.estimates.take([*effects.variables.values()]), list(effects.variables)
    level, dof = check_fraction(level, "level"), joint.dof if joint else None
    return _with_left_out(fit, effect_tables.estimate_table(estimates, labels, level, dof))


def _with_left_out(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    table = table.drop(fit.columns.undefined_effects, errors="ignore")  # a factor's level without its dummy has a zero
    return table.reindex(fit.columns.all_names("effects", list(table.index))).drop(fit.fixed_names, errors="ignore")


def effects(fit: Fit, level: float, by: Any, at: Mapping[Any, Any] | None, scale: Any = "difference") -> pd.DataFrame:
    """See `SingleIndexFit.effects`."""
    dof, level = fit.joint.dof, check_fraction(level, "level")
    if by is None and at is None and scale == "difference":
        return _described(effect_table(fit, level), fit, level, scale)
    with reporting(fit.spec.progress):
        corrected, chosen = correction_of(fit), _scale(fit, scale, ("difference", "ratio", "odds", "elasticity"))
        groups, settings = _groups(fit, by), [] if at is None else conditional.settings_of(corrected, at)
        tables = conditional.conditional_tables(corrected, groups, settings, chosen, level, dof)
    names = [*(groups.levels.names if groups else ()), *(at or ())]
    return _described(
        _stacked({key: _with_left_out(fit, table) for key, table in tables.items()}, names), fit, level, scale
    )


def _scale(fit: Fit, name: Any, valid: tuple[ScaleName, ...], is_quantile: bool = False) -> Scale:
    assert fit.moments is not None
    is_mean = fit.estimate.loss.power == 2 and not is_quantile
    return Scale.check(name, valid, fit.coding, fit.moments.low[-1], fit.moments.high[-1], is_mean)


def _stacked(tables: dict[tuple[Any, ...], pd.DataFrame], names: list[Any]) -> pd.DataFrame:
    return pd.concat(tables, names=[*names, "term"]) if names else tables[()]


def _described(table: pd.DataFrame, fit: Fit, level: float, scale: str, **more: Any) -> pd.DataFrame:
    """Record in a table what `pool`, `compare` and `plot` need to know of it."""
    table.attrs = {"response": str(fit.coding.response), "scale": scale, "level": level, "dof": fit.joint.dof, **more}
    return table


def effects_cov(fit: Fit) -> pd.DataFrame:
    """See `SingleIndexFit.effects_cov`."""
    dof, found = fit.joint.dof, effects_of(fit)
    if found.tests is None:
        raise NotAvailableError("This fit was saved by a version that kept no covariance of effects. Fit again.")
    estimates, labels = found.estimates.take([*found.variables.values()]), list(found.variables)
    plain = np.sqrt(estimates.cov.diagonal())
    factors = estimates.errors(dof) / np.where(plain > 0, plain, 1.0)
    cov = pd.DataFrame(estimates.cov * np.outer(factors, factors), labels, labels)
    return _with_left_out(fit, _with_left_out(fit, cov).T)


def contrast(fit: Fit, before: Any, after: Any, by: Any, scale: Any, quantile: Any, level: float) -> pd.DataFrame:
    """See `SingleIndexFit.contrast`."""
    dof, level, corrected = fit.joint.dof, check_fraction(level, "level"), correction_of(fit)
    levels = None if quantile is None else [check_fraction(each, "quantile") for each in as_list(quantile)]
    if levels is not None:
        _require_quantiles(fit, corrected, levels)
    chosen, tables = _scale(fit, scale, ("difference", "ratio", "odds"), levels is not None), {}
    with reporting(fit.spec.progress):
        groups = _groups(fit, by)
        found = contrasts.contrast(corrected, {"before": before, "after": after}, fit.aliases, groups, levels)
    for key, triple in found.items():
        averages = effect_tables.estimate_table(triple.take([0, 1]), ["before", "after"], level, dof)
        averages = averages if levels else effect_tables.kept_in_range(averages, fit.estimate.model.response)
        key = key[:-1] if levels and np.ndim(quantile) == 0 else key
        tables[key] = pd.concat([averages, chosen.table(chosen.compared(triple), [chosen.name], level, dof)])
    table = _stacked(tables, [*(groups.levels.names if groups else ()), *["quantile"] * (np.ndim(quantile) > 0)])
    if levels:
        subject = (
            f"{levels[0]:g} quantile of the population" if np.ndim(quantile) == 0 else "quantiles of the population"
        )
    elif fit.tau is not None:
        subject = f"conditional {fit.tau:g} quantile, averaged over the rows"
    else:
        subject = "adjusted mean" if fit.estimate.loss.power == 2 else "adjusted location"
    return _described(table, fit, level, chosen.name, subject=subject)


def _require_quantiles(fit: Fit, corrected: Corrected, levels: list[float]) -> None:
    obstacles = {
        "at least one level": not levels,
        "a response with over two values. For a probability, leave quantile out": len(np.unique(fit.sample.y)) <= 2,
        "every row's y, so not a censored response": fit.estimate.model.follow_up is not None,
        "a model without offsets. Make the offset a term": bool(fit.structure.offsets),
        "many rows for each level of a factor, so not a short panel": corrected.is_short_panel,
    }
    if needs := [need for need, is_lacking in obstacles.items() if is_lacking]:
        raise ValueError(f"A population's quantile needs {needs[0]}.")


def _groups(fit: Fit, by: Any) -> Groups | None:
    """Return the groups that `by` makes: by a column, by several crossed, or by a label for each row."""
    if by is None:
        return None
    corrected = correction_of(fit)
    names = [by] if np.ndim(by) == 0 else list(by) if isinstance(by, list | tuple) and len(by) != fit.n_obs else None
    known = labels_of(fit.coding) if fit.sample.table is None else list(fit.sample.table)
    if names and all(name in known for name in names):
        return Groups.of_variables(corrected, names)
    if fit.is_lazy or corrected.population.n < fit.n_obs or (names and fit.spec.function is None):
        raise ValueError(
            f"by must name variables of the model, since this fit has no other columns; got {listing(names or [])}."
        )
    if names and (np.ndim(by) == 0 or all(isinstance(name, str) for name in names)):
        return Groups.of_labels(corrected, pd.DataFrame({name: data_column(fit, name).array for name in names}))
    rows = fit.rows
    if is_series(by) and rows.labels is not None and not by.index.equals(rows.labels):
        if not (by.index.is_unique and rows.labels.isin(by.index).all()):
            raise ValueError("The index of by does not match the rows that were fitted. Pass a column of the data.")
        by = by.loc[rows.labels]
    if np.ndim(by) != 1 or len(by) != len(rows.y):
        raise ValueError(f"by must name variables, or have a label for each of the {len(rows.y)} fitted rows.")
    return Groups.of_labels(corrected, pd.DataFrame({getattr(by, "name", None) or "group": pd.Series(by).array}))


def marginal_effects(fit: Fit) -> Values:
    """See `SingleIndexFit.marginal_effects`."""
    columns = fit.structure.fitted_columns
    effects, names = effects_of(fit).column_effects[columns], fit.names_of(columns)
    if (chosen := fit.columns).has_selection:
        rest = slice(max(len(chosen.fitted), len(fit.structure.indices)), None)
        effects = np.append(chosen.for_candidates(effects), effects[rest])
        names = names and [*(chosen.candidate_names or range(chosen.n_candidates)), *names[rest]]
    values = chosen.all_values("columns", effects, np.nan)
    names = chosen.all_names("columns", names)
    if names and fit.coding.fixed_columns:
        return pd.Series(values, names, name="marginal_effect").drop(fit.fixed_names, errors="ignore")
    return labelled(values, names, "marginal_effect")


def effect_curve(fit: Fit, variable: Any, at: ArrayLike | None, level: float) -> pd.DataFrame:
    """See `SingleIndexFit.effect_curve`."""
    with reporting(fit.spec.progress):
        joint, (index, estimates) = fit.any_joint, contrasts.effect_curve(correction_of(fit), variable, at, fit.aliases)
    is_beyond = np.isnan(estimates.values) & (fit.estimate.model.follow_up is not None)
    if is_beyond.any() and (at is not None or is_beyond.all()):
        message = f"The curve is NaN at {is_beyond.sum()} values, where many quantiles lie beyond the end of follow-up."
        announce((FollowUpWarning(f"{message} Use a lower tau."),))
    curve = pd.DataFrame({"fit": estimates.values, "se": estimates.errors(joint.dof) if joint else np.nan}, index)
    curve = effect_tables.with_intervals(curve, check_fraction(level, "level"), joint.dof if joint else np.inf)
    return effect_tables.kept_in_range(curve, fit.estimate.model.response)


def wald_test(fit: Fit, terms: Any, by: Any, at: Mapping[Any, Any] | None) -> WaldTest:
    """See `SingleIndexFit.wald_test`."""
    joint, names = fit.joint, as_list(terms)
    if undefined := [name for name in names if name in fit.columns.undefined_effects]:
        raise ValueError(f"{listing(undefined)} was left out as constant or redundant, so it cannot be tested.")
    if by is not None or at is not None:
        with reporting(fit.spec.progress):
            settings = [] if at is None else conditional.settings_of(correction_of(fit), at)
            return conditional.same_within(correction_of(fit), names, _groups(fit, by), settings, joint.dof)
    is_equation = [len(equations.sides_of(name)) > 1 and name not in labels_of(fit.coding) for name in names]
    if any(is_equation):
        if not all(is_equation):
            raise ValueError(f'Test either names or equations, not both; got {terms!r}. For "a" write "a = 0".')
        if effects_of(fit).tests is None:
            raise NotAvailableError("This fit was saved by a version that kept no covariance of effects. Fit again.")
        places = {fit.coding.label(label): place for label, place in effects_of(fit).variables.items()}
        return equations.equations_test(effects_of(fit).estimates, places, names, joint.dof)
    columns = {k for name in names for k in columns_of(fit.coding, name)}
    columns &= {*fit.structure.fitted_columns} - fit.coding.fixed_columns
    if not columns:
        raise ValueError(f"terms must name at least one variable or term with an effect; got {terms!r}.")
    hypothesis = f"{listing(names)} {'has' if len(names) == 1 else 'have'} no effect"
    if effects_of(fit).tests is None:
        return tests.no_effect(joint, columns, hypothesis)
    return effects_of(fit).of_columns(columns).test(hypothesis, joint.dof)


def specification_test(fit: Fit) -> WaldTest:
    """See `SingleIndexFit.specification_test`."""
    if (known := effects_of(fit).tests) is None:
        raise NotAvailableError("This fit was saved by a version that had no specification test. Fit again.")
    if (test := known.specification.test) is None:
        raise NotAvailableError("There is nothing to test: the model has a curve for its one variable, or is constant.")
    return test


def is_flat(fit: Fit, smooth: int) -> WaldTest:
    """Test that a smooth term, given by its position among them, is flat."""
    effects = effects_of(fit)
    assert effects.tests is not None
    return effects.estimates.take(effects.tests.smooths[smooth]).test("it is flat", fit.joint.dof)
