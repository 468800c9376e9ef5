"""Which rows a fit brings to a regression table, and what they are called there."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from pysiqr._inference.tests import two_sided
from pysiqr._inputs.formula.model import Variable
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.wording import listing
from pysiqr._results import coefficients
from pysiqr._results.effects.answers import effect_table
from pysiqr._results.record import Fit

STATISTICS = ["estimate", "se", "p_value"]
_LEVEL = 0.95  # any will do, as intervals are not shown


@dataclass(frozen=True)
class ComparedRow:
    """An effect, or an interaction's coefficient. `keep` and `drop` find it by any of its `names`."""

    label: str
    names: frozenset[str]
    statistics: tuple[float, ...]
    is_interaction: bool
    is_fixed_effect: bool


def compared_rows(fits: Sequence[Fit]) -> list[list[ComparedRow]]:
    """List each fit's rows. Where fits measure a factor from different baselines, the labels name those."""
    baselines: dict[tuple[Any, ...], set[str]] = {}
    for variable in (own for fit in fits for own in _factors(fit)):
        baselines.setdefault(variable.columns, set()).update((variable.levels or ())[:1])
    return [_rows(fit, {columns for columns, own in baselines.items() if len(own) > 1}) for fit in fits]


def _factors(fit: Fit) -> list[Variable]:
    formula = fit.coding.formula
    return [variable for variable in formula.variables if variable.levels] if formula else []


def interactions(fit: Fit) -> list[str]:
    """Name the terms that are products of variables."""
    formula = fit.coding.formula
    return [term.label for term in formula.terms if len(term.variables) > 1] if formula else []


def _rows(fit: Fit, disputed: Collection[tuple[Any, ...]]) -> list[ComparedRow]:
    makers = {name: [variable] for variable in _factors(fit) for name in variable.names}
    products, formula = dict[str, str](), fit.coding.formula
    if formula is not None:
        names = formula.names
        for term, group in zip(formula.terms, formula.groups, strict=True):
            if len(term.variables) > 1:
                products |= {names[k]: term.label for k in group}
                makers |= {names[k]: [formula.variables[j] for j in term.variables] for k in group}
    table = effect_table(fit, _LEVEL)[STATISTICS]
    if linear := [name for name in coefficients.linear(fit).index if name in products and name not in table.index]:
        table = pd.concat([table, _coefficients(fit).loc[linear]])
    listed, rows = fit.without_fixed_effects(table)[0].index, []
    for name, statistics in zip(table.index, table.to_numpy().tolist(), strict=True):
        label, own = fit.label(name), makers.get(name, [])
        known = {label, products.get(name, label), *(str(key) for made in own for key in (made.label, *made.columns))}
        against = [made.levels[0] for made in own if made.levels and made.columns in disputed]
        label += f" (vs {', '.join(against)})" if against else ""
        rows.append(
            ComparedRow(label, frozenset({label, *known}), tuple(statistics), name in linear, name not in listed)
        )
    return rows


def _coefficients(fit: Fit) -> pd.DataFrame:
    table = coefficients.linear(fit).to_frame("estimate")
    if not fit.has_errors:
        return table.reindex(columns=STATISTICS)
    se = coefficients.linear_se(fit)
    return table.assign(se=se, p_value=two_sided((table["estimate"] / se).to_numpy(), fit.joint.dof))


def chosen_labels(rows: Sequence[ComparedRow], keep: list[str] | None, drop: list[str]) -> list[str]:
    """Return the labels to show: in the order of `keep`, or else effects before interactions."""
    known = {name for row in rows for name in row.names}
    if unknown := [name for name in [*(keep or ()), *drop] if name not in known]:
        labels = dict.fromkeys(row.label for row in rows)
        raise ValueError(
            f"keep and drop name variables or rows; no fit has {listing(unknown)}. The rows are {listing(labels, 12)}."
        )
    rows = sorted(rows, key=lambda row: row.is_interaction)
    rows = rows if keep is None else [row for name in keep for row in rows if name in row.names]
    return list(dict.fromkeys(row.label for row in rows if row.names.isdisjoint(drop)))
