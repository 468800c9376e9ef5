"""A regression table: several fits, or tables of contrasts, side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysiqr._inference.tests import two_sided
from pysiqr._inputs.formula.model import Variable
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._results import coefficients, formatting
from pysiqr._results.effects.answers import effect_table
from pysiqr._results.effects.tables import row_labels, share_note
from pysiqr._results.formatting import Row, Table, style_of
from pysiqr._results.quality import criterion, losses
from pysiqr._results.record import Fit
from pysiqr._results.refitting import cv_loss
from pysiqr.exceptions import NotAvailableError

_STARS = {"***": 0.01, "**": 0.05, "*": 0.1}
_CRITERIA = {"df": "Degrees of freedom", "aic": "AIC", "bic": "BIC", "cv_loss": "Held-out loss"}
_STATISTICS = ["estimate", "se", "p_value"]
_TABLE_FACTS = {"response": "Response", "subject": "Of", "scale": "Scale"}
_LEVEL = 0.95  # any will do, as intervals are not shown


@dataclass(frozen=True)
class Contents:
    """Each column's estimates, and the `facts` below them: as rows of text, and for each column as `numbers`."""

    columns: list[list[_ComparedRow]]
    facts: list[Row]
    numbers: list[dict[str, Any]]
    notes: list[str]
    has_errors: bool = True

    @classmethod
    def of_fits(cls, fits: Sequence[Fit], digits: int, cv_folds: int | None) -> Contents:
        """Take their effects."""
        criteria = [_criteria(fit, cv_folds) for fit in fits]
        terms = [[*fit.without_fixed_effects(effect_table(fit, _LEVEL))[1], *_other_terms(fit)] for fit in fits]
        facts = [*_has_terms(terms), *_facts(fits, digits + 1), *_criterion_rows(criteria, digits + 1)]
        numbers = [
            {"tau": fit.tau, "n_obs": fit.n_obs, "n_clusters": fit.n_clusters, "lags": fit.lags}
            | {"loss": losses(fit)[0], "linear_loss": losses(fit)[1], **of_fit}
            for fit, of_fit in zip(fits, criteria, strict=True)
        ]
        notes = ["Average effects, in units of the response."]
        if len({(fit.coding.response, fit.loss_name, fit.tau, fit.n_obs) for fit in fits}) > 1:
            notes += ["AIC and BIC compare only fits of one response, loss and quantile, on the same rows."]
        return cls(_compared_rows(fits), facts, numbers, notes, any(fit.has_errors for fit in fits))

    @classmethod
    def of_tables(cls, tables: Sequence[pd.DataFrame]) -> Contents:
        """Take tables of contrasts or of effects. `keep` and `drop` find a row by its label, or by the last part."""
        columns = [
            [
                _ComparedRow(label, frozenset({label, str(term)}), tuple(statistics), False, False)
                for label, term, statistics in zip(
                    row_labels(table.index),
                    table.index.get_level_values(-1),
                    table[_STATISTICS].to_numpy(),
                    strict=True,
                )
            ]
            for table in tables
        ]
        facts = [[label, *(table.attrs.get(key, "") for table in tables)] for key, label in _TABLE_FACTS.items()]
        notes = [note for table in tables if (note := share_note(table))]
        return cls(columns, [row for row in facts if any(row[1:])], [{} for _ in tables], list(dict.fromkeys(notes)))


class Comparison:
    """What `compare` returns. It prints as text, and renders as HTML in a notebook."""

    def __init__(
        self,
        contents: Contents,
        names: Sequence[str],
        stars: bool,
        digits: int,
        keep: list[str] | None,
        drop: list[str],
    ) -> None:
        self._stars, self._digits, self._facts = stars, digits, contents.facts
        self._header, columns = ["", *names], contents.columns
        rows = [row for column in columns for row in column]
        labels = _chosen_labels(rows, keep, drop)
        self._frame = _frame(contents, labels, names)
        # Fixed effects are listed only if they were asked for.
        self._effects = [
            {row.label: row.statistics for row in column if keep or not row.is_fixed_effect} for column in columns
        ]
        self._labels = [label for label in labels if any(label in effects for effects in self._effects)]
        self._notes = list(contents.notes)
        if any(row.is_interaction and row.label in self._labels for row in rows):
            self._notes += ["An interaction's row is its linear coefficient."]
        self._notes += ["Standard errors in parentheses."] if contents.has_errors else []
        self._notes += [", ".join(f"{mark} p < {p:g}" for mark, p in reversed(_STARS.items()))] if stars else []

    def _effect_rows(self) -> Iterator[Row]:
        """Yield a row of estimates for each variable of any fit, and under it their errors."""
        for name in self._labels:
            found = [effects.get(name) for effects in self._effects]
            styles = [style_of(cell[0], cell[1], self._digits) for cell in found if cell]
            fixed = [style for style in styles if style.endswith("f")]
            style = max(fixed) if fixed else styles[0]  # the most decimals that any column needs
            yield [name, *(f"{cell[0]:{style}}{self._mark(cell[2])}" if cell else "" for cell in found)]
            errors = [f"({cell[1]:{style}})" if cell and not math.isnan(cell[1]) else "" for cell in found]
            if any(errors):
                yield ["", *errors]

    def _mark(self, p_value: float) -> str:
        return next((mark for mark, bound in _STARS.items() if self._stars and p_value < bound), "")

    @property
    def _table(self) -> Table:
        return Table(self._header, [list(self._effect_rows()), self._facts])

    def __repr__(self) -> str:
        # Stars and closing parentheses hang to the right, so that the digits line up.
        room = max(map(len, _STARS)) if self._stars else len(")")
        effects = [[row[0], *(_hanging(cell, room) for cell in row[1:])] for row in self._effect_rows()]
        header, *facts = ([row[0], *(cell + " " * room for cell in row[1:])] for row in [self._header, *self._facts])
        first, *lines = Table(header, [effects, facts]).lines(gap=2)
        rule = "-" * max(map(len, [first, *lines]))
        return "\n".join([first, rule, *lines[: len(effects)], rule, *lines[len(effects) :], rule, *self._notes])

    def to_html(self) -> str:
        """Return the table as HTML.

        Returns
        -------
        str
            A table, and a paragraph of notes.
        """
        return formatting.without_math(formatting.html(self._table) + formatting.html_lines(self._notes))

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_markdown(self) -> str:
        """Return the table as Markdown.

        Returns
        -------
        str
            A pipe table, and a paragraph of notes.
        """
        return formatting.markdown(self._table, self._notes)

    def to_latex(self) -> str:
        """Return the table as LaTeX, for a document that loads the package booktabs.

        Returns
        -------
        str
            A ``tabular``, with the notes in its last rows.
        """
        return formatting.latex(self._table, self._notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers, unrounded and with all fixed effects.

        Returns
        -------
        pandas.DataFrame
            A column for each fit. The rows are each variable's ``estimate``, ``se`` and ``p_value``; then, under
            the empty name, ``tau``, ``n_obs``, ``n_clusters``, ``lags``, ``loss``, ``linear_loss``, ``df``,
            ``aic``, ``bic`` and any ``cv_loss``. A table of contrasts has only the former.
        """
        return self._frame.copy()


def _hanging(cell: str, room: int) -> str:
    return cell + " " * (room - len(cell) + len(cell.rstrip("*)")))


def _criteria(fit: Fit, cv_folds: int | None) -> dict[str, float]:
    """Return what chooses between models. A file of format 1 kept no likelihood."""
    found = {"df": coefficients.degrees_of_freedom(fit), "aic": math.nan, "bic": math.nan}
    with suppress(NotAvailableError):
        found |= {"aic": criterion(fit, is_bayesian=False), "bic": criterion(fit, is_bayesian=True)}
    return found if cv_folds is None else found | {"cv_loss": cv_loss(fit, cv_folds)}


def _criterion_rows(criteria: Sequence[dict[str, float]], digits: int) -> Iterator[Row]:
    for key in criteria[0]:
        values = [of_fit[key] for of_fit in criteria]
        styles = [style_of(value, math.nan, digits) if key == "cv_loss" else ",.1f" for value in values]
        if any(cells := ["" if math.isnan(x) else format(x, style) for x, style in zip(values, styles, strict=True)]):
            yield [_CRITERIA[key], *cells]


def _frame(contents: Contents, labels: list[str], names: Sequence[str]) -> pd.DataFrame:
    columns = [
        {(row.label, key): value for row in column for key, value in zip(_STATISTICS, row.statistics, strict=True)}
        | {("", key): value for key, value in numbers.items()}
        for column, numbers in zip(contents.columns, contents.numbers, strict=True)
    ]
    rows = [(label, key) for label in labels for key in _STATISTICS] + [("", key) for key in contents.numbers[0]]
    values = np.array([[column.get(row) for column in columns] for row in rows], dtype=np.float64)
    return pd.DataFrame(values, pd.MultiIndex.from_tuples(rows, names=["term", "statistic"]), list(names))


def _has_terms(terms: Sequence[list[str]]) -> Iterator[Row]:
    for label in dict.fromkeys(label for labels in terms for label in labels):
        yield [label, *("Yes" if label in labels else "No" for labels in terms)]


def _facts(fits: Sequence[Fit], digits: int) -> Iterator[Row]:
    """Yield a row for each fact that any of the fits has."""

    def loss(value: float) -> str:
        return format(value, style_of(value, math.nan, digits))

    def count(value: int | None) -> str:
        return "" if value is None else f"{value:,}"

    facts: dict[str, Callable[[Fit], str]] = {
        "Response": lambda fit: str(fit.coding.response),
        "Estimator": lambda fit: fit.function,
        "Method": lambda fit: fit.estimate.method,
        "Quantile": lambda fit: "" if fit.tau is None else f"{fit.tau:g}",
        "Standard errors": lambda fit: fit.se_method or "",
        "Weights": lambda fit: fit.weight_type or "",
        "Rows": lambda fit: count(fit.n_obs),
        "Clusters": lambda fit: count(fit.n_clusters),
        "Lags": lambda fit: count(fit.lags),
    }
    for label, fact in facts.items():
        if any(cells := [fact(fit) for fit in fits]):
            yield [label, *cells]
    for name in dict.fromkeys(fit.loss_name for fit in fits):  # different losses do not share a row
        yield [name, *(loss(losses(fit)[0]) if fit.loss_name == name else "" for fit in fits)]
    yield ["Linear model's loss", *(loss(losses(fit)[1]) for fit in fits)]


@dataclass(frozen=True)
class _ComparedRow:
    """An effect, or an interaction's coefficient. `keep` and `drop` find it by any of its `names`."""

    label: str
    names: frozenset[str]
    statistics: tuple[float, ...]
    is_interaction: bool
    is_fixed_effect: bool


def _compared_rows(fits: Sequence[Fit]) -> list[list[_ComparedRow]]:
    """List each fit's rows. Where fits measure a factor from different baselines, the labels name those."""
    baselines: dict[tuple[Any, ...], set[str]] = {}
    for variable in (factor for fit in fits for factor in _factors(fit)):
        baselines.setdefault(variable.columns, set()).update((variable.levels or ())[:1])
    return [_rows(fit, {columns for columns, levels in baselines.items() if len(levels) > 1}) for fit in fits]


def _factors(fit: Fit) -> list[Variable]:
    formula = fit.coding.formula
    return [variable for variable in formula.variables if variable.levels] if formula else []


def _other_terms(fit: Fit) -> list[str]:
    """Name the fixed effects, and the terms that are products of variables."""
    if (formula := fit.coding.formula) is None:
        return []
    products = [term.label for term in formula.terms if len(term.variables) > 1]
    return [*(f"{name} fixed effects" for name in formula.fixed_effects), *products]


def _rows(fit: Fit, disputed: Collection[tuple[Any, ...]]) -> list[_ComparedRow]:
    makers = {name: [variable] for variable in _factors(fit) for name in variable.names}
    products, formula = dict[str, str](), fit.coding.formula
    if formula is not None:
        names = formula.names
        for term, group in zip(formula.terms, formula.groups, strict=True):
            if len(term.variables) > 1:
                products |= {names[k]: term.label for k in group}
                makers |= {names[k]: [formula.variables[j] for j in term.variables] for k in group}
    table = effect_table(fit, _LEVEL)[_STATISTICS]
    if linear := [name for name in coefficients.linear(fit).index if name in products and name not in table.index]:
        table = pd.concat([table, _coefficients(fit).loc[linear]])
    listed, rows = fit.without_fixed_effects(table)[0].index, []
    for name, statistics in zip(table.index, table.to_numpy().tolist(), strict=True):
        label, variables = fit.label(name), makers.get(name, [])
        known = {
            label,
            products.get(name, label),
            *(str(key) for made in variables for key in (made.label, *made.columns)),
        }
        against = [made.levels[0] for made in variables if made.levels and made.columns in disputed]
        label += f" (vs {', '.join(against)})" if against else ""
        rows.append(
            _ComparedRow(label, frozenset({label, *known}), tuple(statistics), name in linear, name not in listed)
        )
    return rows


def _coefficients(fit: Fit) -> pd.DataFrame:
    table = coefficients.linear(fit).to_frame("estimate")
    if not fit.has_errors:
        return table.reindex(columns=_STATISTICS)
    se = coefficients.linear_se(fit)
    return table.assign(se=se, p_value=two_sided((table["estimate"] / se).to_numpy(), fit.joint.dof))


def _chosen_labels(rows: Sequence[_ComparedRow], keep: list[str] | None, drop: list[str]) -> list[str]:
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
