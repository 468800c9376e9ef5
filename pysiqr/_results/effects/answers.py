"""A fit's effects and their tests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._inference import tests
from pysiqr._inference.tests import WaldTest
from pysiqr._inputs.arguments import (
    as_list,
    check_fraction,
)
from pysiqr._inputs.lazy_pandas import is_series, pd
from pysiqr._inputs.variables import columns_of, labels_of
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import spread_positions
from pysiqr._results.effects import conditional, equations, questions
from pysiqr._results.effects import tables as effect_tables
from pysiqr._results.effects.corrected import Corrected
from pysiqr._results.effects.line import line_effects
from pysiqr._results.effects.overall import Effects, overall_effects
from pysiqr._results.record import Fit, label_of
from pysiqr._results.row_values import Values, labelled
from pysiqr.exceptions import NotAvailableError


def effects_of(fit: Fit) -> Effects:
    """Return the effects over all rows."""
    if fit.effects is None:
        effects = overall_effects(correction_of(fit), fit.dependence)
        fit.effects = line_effects(fit, effects) if fit.function == "rq" else effects
    return fit.effects


def correction_of(fit: Fit) -> Corrected:
    """Return the correction for one use. It is larger than the rows, so a fit does not keep it for that."""
    return fit.correction or Corrected(fit.estimate, fit.sample, fit.contrasts)


def kept_correction(fit: Fit) -> Corrected:
    """Return the correction, and keep it for further questions."""
    fit.correction = correction_of(fit)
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
    undefined = fit.left_out.effects
    table = table.drop(list(undefined.labels), errors="ignore")  # a factor's level without its dummy has a zero
    return table.reindex(undefined.named(list(table.index)))


def effects(fit: Fit, level: float, by: Any, at: Mapping[Any, Any] | None) -> pd.DataFrame:
    """See `SingleIndexFit.effects`."""
    dof, level = fit.joint.dof, check_fraction(level, "level")
    if by is None and at is None:
        return effect_table(fit, level)
    groups, dependence = _group_labels(fit, by), fit.dependence
    tables, names = questions.conditional_tables(kept_correction(fit), groups, at, level, dependence, dof)
    return pd.concat({key: _with_left_out(fit, table) for key, table in tables.items()}, names=[*names, "term"])


def _group_labels(fit: Fit, by: Any) -> pd.Series | None:
    """Return the labels that `by` gives the rows over which effects are averaged."""
    if by is None:
        return None
    sample, labels = fit.sample, labels_of(fit.coding)
    if np.ndim(by) == 0:
        if sample.table is not None and by in sample.table:
            return sample.table[by]
        if sample.table is None and by in labels:
            return pd.Series(sample.X[:, labels.index(by)], name=by)
        if fit.call is None or fit.is_lazy:
            raise ValueError(f"by names {by!r}, which is no variable of the model, and this fit has no other columns.")
        by = fit.call.column(by)
    rows = fit.rows
    if is_series(by) and rows.labels is not None and not by.index.equals(rows.labels):
        if not (by.index.is_unique and rows.labels.isin(by.index).all()):
            raise ValueError("The index of by does not match the rows that were fitted. Pass a column of the data.")
        by = by.loc[rows.labels]
    if np.ndim(by) != 1 or len(by) != len(rows.y):
        raise ValueError(f"by must name one variable, or have a label for each of the {len(rows.y)} fitted rows.")
    by = pd.Series(by, name=getattr(by, "name", None) or "group")
    return by.iloc[spread_positions(len(by), len(sample.y))]


def marginal_effects(fit: Fit) -> Values:
    """See `SingleIndexFit.marginal_effects`."""
    columns = fit.structure.fitted_columns
    effects, names = effects_of(fit).column_effects[columns], fit.names_of(columns)
    if chosen := fit.chosen:
        rest = slice(max(len(chosen.fitted), len(fit.structure.indices)), None)
        effects = np.append(chosen.padded(effects), effects[rest])
        names = names and [*(chosen.names or range(chosen.p)), *names[rest]]
    gaps = fit.left_out.columns
    return labelled(gaps.filled(effects, np.nan), gaps.named(names), "marginal_effect")


def effect_curve(fit: Fit, variable: Any, at: ArrayLike | None, level: float) -> pd.DataFrame:
    """See `SingleIndexFit.effect_curve`."""
    joint, (index, averages) = fit.any_joint, conditional.effect_curve(kept_correction(fit), variable, at)
    estimates = averages.estimates(fit.sample.block(), fit.dependence)
    curve = pd.DataFrame({"fit": estimates.values, "se": estimates.errors(joint.dof) if joint else np.nan}, index)
    curve = effect_tables.with_intervals(curve, check_fraction(level, "level"), joint.dof if joint else np.inf)
    return effect_tables.kept_in_range(curve, fit.estimate.predictor.response)


def wald_test(fit: Fit, terms: Any, by: Any, at: Mapping[Any, Any] | None) -> WaldTest:
    """See `SingleIndexFit.wald_test`."""
    joint, names = fit.joint, as_list(terms)
    if undefined := [name for name in names if name in fit.left_out.effects.labels]:
        raise ValueError(f"{listing(undefined)} was left out as constant or redundant, so it cannot be tested.")
    if by is not None or at is not None:
        groups, dependence = _group_labels(fit, by), fit.dependence
        return questions.same_within(kept_correction(fit), names, groups, at, dependence, joint.dof)
    is_equation = [len(equations.sides_of(name)) > 1 and name not in labels_of(fit.coding) for name in names]
    if any(is_equation):
        if not all(is_equation):
            raise ValueError(f'Test either names or equations, not both; got {terms!r}. For "a" write "a = 0".')
        if effects_of(fit).tests is None:
            raise NotAvailableError("This fit was saved by a version that kept no covariance of effects. Fit again.")
        places = {label_of(fit.coding, label): place for label, place in effects_of(fit).variables.items()}
        return equations.differences(effects_of(fit).estimates, places, names).test(" and ".join(names), joint.dof)
    columns = {k for name in names for k in columns_of(fit.coding, name)}
    columns &= {*fit.structure.fitted_columns}
    if not columns:
        raise ValueError(f"terms must name at least one variable or term with a coefficient; got {terms!r}.")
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
