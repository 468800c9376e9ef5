"""Taking out of a fit what its file would give away, and prediction does not need."""

from dataclasses import replace

from pysiqr._inputs.column_map import ColumnMap
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.formula.syntax import Node, parse
from pysiqr._inputs.formula.terms import INDEX, Variable
from pysiqr._results.record import Fit
from pysiqr.exceptions import LevelSpellingWarning, MissingDataWarning, OutlierWarning, PysiqrWarning

# These quote rows' labels or values.
_WITHOUT_DATA: dict[type[PysiqrWarning], str] = {
    OutlierWarning: "Some values lay far from the others of their column. A saved file does not say which.",
    LevelSpellingWarning: "Some labels looked misspelt. A saved file does not say which.",
}
# These name columns, which a selection may have left out.
_WITHOUT_COLUMNS: dict[type[PysiqrWarning], str] = {
    MissingDataWarning: "Over a tenth of the rows were dropped for missing values. A saved file does not say where."
}


def without_data(fit: Fit) -> Fit:
    """Return the fit as its file may show it."""
    messages = _WITHOUT_DATA | (_WITHOUT_COLUMNS if fit.columns.has_selection else {})
    warnings = tuple(type(warning)(messages.get(type(warning), str(warning))) for warning in fit.estimate.warnings)
    if (formula := fit.coding.formula) is not None:
        chosen = _only_chosen_names(fit.columns, formula) if fit.columns.has_selection else fit.columns
        if chosen.has_selection and not chosen.selected:
            named, formula = {*formula.names, *formula.columns}, _without_stand_in(formula)
            for name in named - {*formula.names, *formula.columns}:
                warnings = tuple(type(each)(str(each).replace(repr(name), "(not selected)")) for each in warnings)
        fit = replace(fit, coding=replace(_only_calls_in_use(formula), column_map=chosen))
    return replace(fit, estimate=replace(fit.estimate, warnings=warnings))


def _typed(formula: Formula) -> set[str]:
    """Return each name and expression that the formula's text spells out."""
    return {node.label for side in parse(formula.text) for node in side.walk()}


def _only_chosen_names(chosen: ColumnMap, formula: Formula) -> ColumnMap:
    """Give numbers to the columns and terms that were not chosen, unless the formula spells them out."""
    typed = _typed(formula)

    def is_typed(name: str) -> bool:
        return name in typed or typed.issuperset(name.split(":"))

    candidates, selected = chosen.candidate_names or [], set(chosen.selected)
    names = [name if k in selected or is_typed(name) else f"(column {k + 1})" for k, name in enumerate(candidates)]
    shown = dict(zip(candidates, names, strict=True))
    last_step = {term: added for term, added, _ in chosen.path}
    for k, (term, was_kept) in enumerate(last_step.items()):
        shown.setdefault(term, term if was_kept or is_typed(term) else f"(term {k + 1})")
    return replace(chosen, candidate_names=names, path=tuple((shown[term], added, x) for term, added, x in chosen.path))


def _without_stand_in(formula: Formula) -> Formula:
    """Put zeros for the column that fills an index when nothing was selected. Its coefficient is zero anyway."""
    terms = [formula.terms[k] for part in formula.parts if part.role != INDEX for k in part.terms]
    in_use, zero = {k for term in terms for k in term.variables}, Node("number", "0.0", text="0")
    variables = tuple(
        variable
        if k in in_use or variable.label in _typed(formula)
        else Variable(zero, (), variable.levels and tuple(map(str, range(len(variable.levels)))))
        for k, variable in enumerate(formula.variables)
    )
    return replace(formula, variables=variables).without_unused()


def _only_calls_in_use(formula: Formula) -> Formula:
    used = {node.text for variable in (formula.lhs, *formula.variables) for node in variable.node.walk()}
    return replace(formula, state={call: learnt for call, learnt in formula.state.items() if call in used})
