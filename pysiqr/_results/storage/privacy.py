"""Taking out of a fit what its file would give away, and prediction does not need."""

from dataclasses import replace

from pysiqr._inputs.formula.coding import FormulaCoding
from pysiqr._results.record import Chosen, Fit
from pysiqr.exceptions import LevelSpellingWarning, OutlierWarning, PysiqrWarning

# These quote rows' labels or values.
_WITHOUT_DATA: dict[type[PysiqrWarning], str] = {
    OutlierWarning: "Some values lay far from the others of their column. A saved file does not say which.",
    LevelSpellingWarning: "Some labels were spelt almost alike, or as missing values. A saved file does not say which.",
}


def without_data(fit: Fit) -> Fit:
    """Return the fit as its file may show it."""
    warnings = tuple(type(own)(_WITHOUT_DATA.get(type(own), str(own))) for own in fit.estimate.warnings)
    if (formula := fit.coding.formula) is not None:
        chosen = fit.chosen and _only_chosen_names(fit.chosen, formula)
        fit = replace(fit, coding=replace(fit.coding, formula=_only_calls_in_use(formula)), chosen=chosen)
    return replace(fit, estimate=replace(fit.estimate, warnings=warnings))


def _only_chosen_names(chosen: Chosen, formula: FormulaCoding) -> Chosen:
    """Give numbers to the candidates that were not chosen, unless the user typed their names. Dummies hold levels."""
    shown = set(chosen.columns)
    names = enumerate(chosen.names or ())
    return replace(
        chosen, names=[own if k in shown or own in formula.text else f"(column {k + 1})" for k, own in names]
    )


def _only_calls_in_use(formula: FormulaCoding) -> FormulaCoding:
    used = {node.text for variable in (formula.response, *formula.variables) for node in variable.node.walk()}
    return replace(formula, state={call: learnt for call, learnt in formula.state.items() if call in used})
