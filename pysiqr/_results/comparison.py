"""A regression table: several fits, or tables of contrasts, side by side."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysiqr._inference.tests import two_sided
from pysiqr._inputs.formula.terms import Variable
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._results import formatting, statistics
from pysiqr._results.effects.answers import effect_table
from pysiqr._results.effects.tables import row_labels, share_note
from pysiqr._results.formatting import Row, Table, number_format
from pysiqr._results.record import Fit
from pysiqr._results.refitting import cv_loss
from pysiqr._results.statistics import degrees_of_freedom, information_criterion, losses
from pysiqr.exceptions import NotAvailableError

_STARS = {"***": 0.01, "**": 0.05, "*": 0.1}
_STATISTICS = ["estimate", "se", "p_value"]
_TABLE_FOOTER = {"response": "Response", "subject": "Of", "scale": "Scale"}
_LEVEL = 0.95  # any will do, as intervals are not shown


@dataclass(frozen=True)
class _ComparedRow:
    """An effect, or an interaction's coefficient. `keep` and `drop` find it by any of its `names`."""

    label: str
    names: set[str]
    values: Sequence[float]  # the `_STATISTICS`
    is_interaction: bool = False
    is_fixed_effect: bool = False


@dataclass(frozen=True)
class Column:
    """One fit or table: its estimates, the (label, text) of each line of its `footer`, and their `numbers`."""

    rows: list[_ComparedRow]
    footer: list[tuple[str, str]]
    numbers: dict[str, Any]


class Comparison:
    """What `compare` returns. It prints as text, and renders as HTML in a notebook."""

    def __init__(
        self,
        columns: dict[str, Column],
        notes: list[str],
        stars: bool,
        digits: int,
        keep: list[str] | None,
        drop: list[str],
    ) -> None:
        self._stars, self._digits, self._header = stars, digits, ["", *columns]
        rows = [row for column in columns.values() for row in column.rows]
        labels = _chosen_labels(rows, keep, drop)
        self._frame = _frame(columns, labels)
        # Fixed effects are listed only if they were asked for.
        self._effects = [
            {row.label: row.values for row in column.rows if keep or not row.is_fixed_effect}
            for column in columns.values()
        ]
        self._labels = [label for label in labels if any(label in effects for effects in self._effects)]
        lines = zip(*(column.footer for column in columns.values()), strict=True)  # of (label, cell), for each column
        self._footer = [[line[0][0], *cells] for line in lines if any(cells := [cell for _, cell in line])]
        self._notes = list(notes)
        if any(row.is_interaction and row.label in self._labels for row in rows):
            self._notes += ["An interaction's row is its linear coefficient."]
        self._notes += ["Standard errors in parentheses."] if any(not math.isnan(row.values[1]) for row in rows) else []
        self._notes += [", ".join(f"{mark} p < {p:g}" for mark, p in reversed(_STARS.items()))] if stars else []

    def _effect_rows(self) -> Iterator[Row]:
        """Yield a row of estimates for each variable of any fit, and under it their errors."""
        for name in self._labels:
            found = [effects.get(name) for effects in self._effects]
            styles = [number_format(cell[0], cell[1], self._digits) for cell in found if cell]
            fixed = [style for style in styles if style.endswith("f")]
            style = max(fixed) if fixed else styles[0]  # the most decimals that any column needs
            yield [name, *(f"{cell[0]:{style}}{self._stars_for(cell[2])}" if cell else "" for cell in found)]
            errors = [f"({cell[1]:{style}})" if cell and not math.isnan(cell[1]) else "" for cell in found]
            if any(errors):
                yield ["", *errors]

    def _stars_for(self, p_value: float) -> str:
        return next((mark for mark, bound in _STARS.items() if self._stars and p_value < bound), "")

    @property
    def _table(self) -> Table:
        return Table(self._header, [list(self._effect_rows()), self._footer])

    def __repr__(self) -> str:
        # Stars and closing parentheses hang to the right, so that the digits line up.
        room = max(map(len, _STARS)) if self._stars else len(")")
        effects = [[row[0], *(_pad_right(cell, room) for cell in row[1:])] for row in self._effect_rows()]
        header, *footer = ([row[0], *(cell + " " * room for cell in row[1:])] for row in [self._header, *self._footer])
        first, *lines = Table(header, [effects, footer]).lines(gap=2)
        rule = "-" * max(map(len, [first, *lines]))
        return "\n".join([first, rule, *lines[: len(effects)], rule, *lines[len(effects) :], rule, *self._notes])

    def to_html(self) -> str:
        """Return the table as HTML, and then a paragraph of its notes."""
        return formatting.without_math(formatting.html(self._table) + formatting.html_lines(self._notes))

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_markdown(self) -> str:
        """Return the table as a pipe table in Markdown, and then a paragraph of its notes."""
        return formatting.markdown(self._table, self._notes)

    def to_latex(self) -> str:
        """Return the table as a LaTeX ``tabular``, with the notes in its last rows. It needs the package booktabs."""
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


def _pad_right(cell: str, room: int) -> str:
    """Pad a cell, so that its last digit is `room` characters from its end."""
    return cell + " " * (room - len(cell) + len(cell.rstrip("*)")))


def _frame(columns: dict[str, Column], labels: list[str]) -> pd.DataFrame:
    """Build `Comparison.to_frame`."""
    cells = [
        {(row.label, key): value for row in column.rows for key, value in zip(_STATISTICS, row.values, strict=True)}
        | {("", key): value for key, value in column.numbers.items()}
        for column in columns.values()
    ]
    rows = [(label, key) for label in labels for key in _STATISTICS] + [row for row in cells[0] if not row[0]]
    values = np.array([[column.get(row) for column in cells] for row in rows], dtype=np.float64)
    return pd.DataFrame(values, pd.MultiIndex.from_tuples(rows, names=["term", "statistic"]), list(columns))


def columns_of_tables(tables: Sequence[pd.DataFrame]) -> tuple[list[Column], list[str]]:
    """Return a column for each table of contrasts or of effects, and the notes below them."""
    columns = []
    for table in tables:
        rows = zip(
            row_labels(table.index), table.index.get_level_values(-1), table[_STATISTICS].to_numpy(), strict=True
        )
        footer = [(label, table.attrs.get(key, "")) for key, label in _TABLE_FOOTER.items()]
        columns.append(
            Column([_ComparedRow(label, {label, str(term)}, list(x)) for label, term, x in rows], footer, {})
        )
    return columns, list(dict.fromkeys(filter(None, map(share_note, tables))))


def columns_of_fits(fits: Sequence[Fit], digits: int, cv_folds: int | None) -> tuple[list[Column], list[str]]:
    """Return a column for each fit, and the notes below them."""
    baselines: dict[tuple[Any, ...], set[str]] = {}
    for variable in (factor for fit in fits for factor in _factors(fit)):
        baselines.setdefault(variable.columns, set()).update((variable.levels or ())[:1])
    differing_baselines = {columns for columns, levels in baselines.items() if len(levels) > 1}
    yes_no, columns = [_yes_no_terms(fit) for fit in fits], []
    for fit, of_fit in zip(fits, yes_no, strict=True):
        numbers = _numbers(fit, cv_folds)
        terms = {term: "Yes" if term in of_fit else "No" for terms in yes_no for term in terms}
        footer = _footer(fit, numbers, [each.loss_name for each in fits], digits + 1)
        columns.append(Column(_rows(fit, differing_baselines), [*terms.items(), *footer.items()], numbers))
    notes = ["Average effects, in units of the response."]
    if len({(fit.coding.response, fit.loss_name, fit.tau, fit.n_obs) for fit in fits}) > 1:
        notes += ["AIC and BIC compare only fits of one response, loss and quantile, on the same rows."]
    return columns, notes


def _numbers(fit: Fit, cv_folds: int | None) -> dict[str, Any]:
    """Return the statistics below a fit's estimates, with None for those that it lacks."""
    numbers = {"tau": fit.tau, "n_obs": fit.n_obs, "n_clusters": fit.n_clusters, "lags": fit.lags}
    numbers["loss"], numbers["linear_loss"] = losses(fit)
    numbers |= {"df": degrees_of_freedom(fit), "aic": None, "bic": None}
    with suppress(NotAvailableError):  # a file of format 1 kept no likelihood
        numbers["aic"] = information_criterion(fit, is_bayesian=False)
        numbers["bic"] = information_criterion(fit, is_bayesian=True)
    return numbers if cv_folds is None else numbers | {"cv_loss": cv_loss(fit, cv_folds)}


def _footer(fit: Fit, numbers: dict[str, Any], loss_names: list[str], digits: int) -> dict[str, str]:
    """Write what goes below a fit's estimates. Different losses do not share a row."""

    def text(key: str, style: str | None = None) -> str:
        value = numbers.get(key)
        return "" if value is None else format(value, style or number_format(value, math.nan, digits))

    return {
        "Response": str(fit.coding.response),
        "Estimator": fit.function,
        "Method": fit.estimate.method,
        "Quantile": text("tau", "g"),
        "Standard errors": fit.se_method or "",
        "Weights": fit.weight_type or "",
        "Rows": text("n_obs", ","),
        "Clusters": text("n_clusters", ","),
        "Lags": text("lags", ","),
        **{name: text("loss") if name == fit.loss_name else "" for name in loss_names},
        "Linear model's loss": text("linear_loss"),
        "Degrees of freedom": text("df", ",.1f"),
        "AIC": text("aic", ",.1f"),
        "BIC": text("bic", ",.1f"),
        "Held-out loss": text("cv_loss"),
    }


def _factors(fit: Fit) -> list[Variable]:
    formula = fit.coding.formula
    return [variable for variable in formula.variables if variable.levels] if formula else []


def _yes_no_terms(fit: Fit) -> list[str]:
    """Name the terms that get a Yes or a No: factors of very many levels, fixed effects, and products of variables."""
    if (formula := fit.coding.formula) is None:
        return []
    products = [term.label for term in formula.terms if len(term.variables) > 1]
    large = fit.without_large_factors(effect_table(fit, _LEVEL))[1]
    return [*large, *(f"{name} fixed effects" for name in formula.fixed_effects), *products]


def _rows(fit: Fit, differing_baselines: Collection[tuple[Any, ...]]) -> list[_ComparedRow]:
    """List a fit's rows. A label names its baseline if the fits differ in that of its factor."""
    variables_of = {name: [variable] for variable in _factors(fit) for name in variable.names}
    products, formula = dict[str, str](), fit.coding.formula
    if formula is not None:
        names = formula.names
        for term, group in zip(formula.terms, formula.groups, strict=True):
            if len(term.variables) > 1:
                products |= {names[k]: term.label for k in group}
                variables_of |= {names[k]: [formula.variables[j] for j in term.variables] for k in group}
    table = effect_table(fit, _LEVEL)[_STATISTICS]
    if linear := [name for name in statistics.linear(fit).index if name in products and name not in table.index]:
        added = statistics.linear_table(fit, "estimate").loc[linear].reindex(columns=_STATISTICS)
        if fit.has_errors:
            added["p_value"] = two_sided((added["estimate"] / added["se"]).to_numpy(), fit.joint.dof)
        table = pd.concat([table, added])
    listed, rows = fit.without_large_factors(table)[0].index, []
    for name, values in zip(table.index, table.to_numpy().tolist(), strict=True):
        label, variables = fit.label(name), variables_of.get(name, [])
        known = {
            label,
            products.get(name, label),
            *(str(key) for each in variables for key in (each.label, *each.columns)),
        }
        against = [each.levels[0] for each in variables if each.levels and each.columns in differing_baselines]
        label += f" (vs {', '.join(against)})" if against else ""
        rows.append(_ComparedRow(label, {label, *known}, values, name in linear, name not in listed))
    return rows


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
