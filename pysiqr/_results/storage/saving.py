"""Saving fits: compute what the file holds in place of the rows, and take out what would give the data away."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._inference.tests import WaldTest
from pysiqr._inputs.arguments import check_fraction, plain_level
from pysiqr._inputs.column_map import ColumnMap
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.formula.syntax import Node, parse
from pysiqr._inputs.formula.terms import INDEX, Variable
from pysiqr._inputs.messages import announce
from pysiqr._published.two_step import Band
from pysiqr._results import response_models, statistics
from pysiqr._results.effects.answers import effects_of
from pysiqr._results.record import Fit
from pysiqr._results.storage.files import as_path, write_file
from pysiqr.exceptions import LevelSpellingWarning, MissingDataWarning, OutlierWarning, PysiqrWarning, SolverError

_USUAL_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
_NOT_SAVED = "This fit was saved without prediction intervals. Fit again, and save it without interval_levels."
# These quote rows' labels or values.
_WITHOUT_DATA: dict[type[PysiqrWarning], str] = {
    OutlierWarning: "Some values lay far from the others of their column. A saved file does not say which.",
    LevelSpellingWarning: "Some labels looked misspelt. A saved file does not say which.",
}
# These name columns, which a selection may have left out.
_WITHOUT_COLUMNS: dict[type[PysiqrWarning], str] = {
    MissingDataWarning: "Over a tenth of the rows were dropped for missing values. A saved file does not say where."
}


def save_fits(
    path: Any, fits: Sequence[Fit], interval_levels: Sequence[float] | None, anova: Callable[[], WaldTest] | None = None
) -> None:
    """Write one fit, or a collection with the result of its `anova` or the reason why that fails."""
    target, saved = as_path(path), []
    for fit in fits:
        intervals = _intervals_to_save(fit, interval_levels)
        announce(fit.compute_pending_errors())
        effects, losses, goodness = effects_of(fit), statistics.losses(fit), statistics.goodness_of_fit(fit)
        saved.append(_without_data(replace(fit, effects=effects, losses=losses, goodness_of_fit=goodness, **intervals)))
    try:
        test: WaldTest | str | None = anova() if anova else None
    except ValueError as error:
        test = str(error)
    write_file(target, saved, test)


def _intervals_to_save(fit: Fit, levels: Sequence[float] | None) -> dict[str, Any]:
    """Return the fields of a `Fit` from which its file will give intervals. One that has none saves the reason."""
    if levels is None and fit.is_loaded:
        return {}
    if levels is not None and np.ndim(levels) != 1:
        raise TypeError(f"interval_levels must be a list of levels, such as [0.8, 0.95]; got {levels!r}.")
    levels = [check_fraction(x, "each of interval_levels") for x in (_USUAL_LEVELS if levels is None else levels)]
    if not levels and fit.model.follow_up is None:  # survival curves need no folds
        return {"response_model": _NOT_SAVED, "paper_bands": {}, "saved_intervals": None}
    bands: dict[tuple[float, bool], Band] = {}
    try:
        if fit.function == "lqr_index":
            bands = {(plain_level(level), True): response_models.paper_band(fit, level) for level in levels}
        response_model, survival = response_models.response_model(fit), response_models.survival_curves(fit)
    except (ValueError, SolverError) as error:
        if fit.is_loaded:  # it was asked for a level that its file lacks
            raise
        return {"response_model": str(error), "paper_bands": bands}
    return {"response_model": response_model, "paper_bands": bands, "survival": survival}


# Privacy


def _without_data(fit: Fit) -> Fit:
    """Return a copy without quoted values, or the names of columns that a selection left out."""
    messages = _WITHOUT_DATA | (_WITHOUT_COLUMNS if fit.columns.has_selection else {})
    warnings = tuple(type(warning)(messages.get(type(warning), str(warning))) for warning in fit.estimate.warnings)
    if (formula := fit.coding.formula) is not None:
        chosen = _only_chosen_names(fit.columns, formula) if fit.columns.has_selection else fit.columns
        if chosen.has_selection and not chosen.selected:
            named, formula = {*formula.names, *formula.columns}, _without_placeholder(formula)
            for name in named - {*formula.names, *formula.columns}:
                warnings = tuple(type(each)(str(each).replace(repr(name), "(not selected)")) for each in warnings)
        fit = replace(fit, coding=replace(_only_calls_in_use(formula), column_map=chosen))
    return replace(fit, estimate=replace(fit.estimate, warnings=warnings))


def _written_names(formula: Formula) -> set[str]:
    """Return each name and expression that the formula's text spells out."""
    return {node.label for side in parse(formula.text) for node in side.walk()}


def _only_chosen_names(chosen: ColumnMap, formula: Formula) -> ColumnMap:
    """Give numbers to the columns and terms that were not chosen, unless the formula spells them out."""
    written = _written_names(formula)

    def is_written(name: str) -> bool:
        return name in written or written.issuperset(name.split(":"))

    candidates, selected = chosen.candidate_names or [], set(chosen.selected)
    names = [name if k in selected or is_written(name) else f"(column {k + 1})" for k, name in enumerate(candidates)]
    shown = dict(zip(candidates, names, strict=True))
    last_step = {term: added for term, added, _ in chosen.path}
    for k, (term, was_kept) in enumerate(last_step.items()):
        shown.setdefault(term, term if was_kept or is_written(term) else f"(term {k + 1})")
    return replace(chosen, candidate_names=names, path=tuple((shown[term], added, x) for term, added, x in chosen.path))


def _without_placeholder(formula: Formula) -> Formula:
    """Put zeros for the column that fills an index when nothing was selected. Its coefficient is zero anyway."""
    terms = [formula.terms[k] for part in formula.parts if part.role != INDEX for k in part.terms]
    in_use, zero = {k for term in terms for k in term.variables}, Node("number", "0.0", text="0")
    variables = tuple(
        variable
        if k in in_use or variable.label in _written_names(formula)
        else Variable(zero, (), variable.levels and tuple(map(str, range(len(variable.levels)))))
        for k, variable in enumerate(formula.variables)
    )
    return replace(formula, variables=variables).without_unused()


def _only_calls_in_use(formula: Formula) -> Formula:
    """Drop what calls such as ``poly`` learnt from the data, if no variable that is left uses them."""
    used = {node.text for variable in (formula.lhs, *formula.variables) for node in variable.node.walk()}
    return replace(formula, state={call: learnt for call, learnt in formula.state.items() if call in used})
