"""From the user's data in memory, or one partition of them, to a `Design`. Start at `read_design`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from mmap import mmap
from typing import TYPE_CHECKING, Any

import numpy as np

from pysiqr._engine.rows import Rows
from pysiqr._inference.lags import EXAMINED_ROWS, automatic_lags
from pysiqr._inputs import sampling, tables
from pysiqr._inputs.arguments import ANY_METHOD, LEAST_ROWS, ColumnLimit
from pysiqr._inputs.coding import ArrayCoding, Coding, require_same_rows
from pysiqr._inputs.fixed_effects import perfectly_fitted_rows, singleton_warnings
from pysiqr._inputs.formula.functions import is_counts
from pysiqr._inputs.formula.learning import learn, read_formula
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.sampling import EVENT, WEIGHT
from pysiqr._inputs.spec import Spec
from pysiqr._inputs.tables import is_frame, is_series
from pysiqr._numerics.arrays import Floats, Ints, frozen
from pysiqr._numerics.matrices import compacted, is_compact, is_worth_compacting, stored_a_row
from pysiqr.exceptions import Warnings

if TYPE_CHECKING:
    from pandas import DataFrame, Index

_FEWEST_STRETCHES = 10  # of time, where they stand in for clusters


@dataclass(frozen=True, kw_only=True)
class Design(Rows):
    """The design matrix and the response, with their `coding` and an account of the rows that were dropped.

    X may still be the caller's array, of any real type, or a `CompactMatrix`. The solver reads it through `rows`.

    Attributes
    ----------
    extras, table
        On these rows: the weights, clusters, strata and events, by keyword; and the data's columns in a formula.
    kept
        A mask of these rows among those given.
    n_omitted, n_without_history, n_missing
        The incomplete rows; those of them that lack only the earlier rows for a lag; and how many each column lacks.
    n_perfect_fit, warnings
        The rows that were dropped because their fixed effects would fit them exactly, and the warnings about them.
    sampled_ids
        In a survey, the ids of all clusters, with or without rows here.
    """

    coding: Coding
    labels: Index | None = None
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    table: DataFrame | None = None
    kept: np.ndarray | None = None
    n_omitted: int = 0
    n_without_history: int = 0
    n_perfect_fit: int = 0
    warnings: Warnings = ()
    n_missing: Counter[str] = field(default_factory=Counter)
    sampled_ids: Ints | None = None
    group: Ints | None = None  # each row's group, while effects are taken by groups

    @property
    def censored(self) -> np.ndarray | None:
        """A mask of the censored rows, or None. The first column of `outcome`, the weight of an event, is 0 in them."""
        return None if self.outcome is None else self.outcome[:, 0] == 0

    @property
    def count(self) -> int:
        """The number of rows, with the repeats that frequency weights stand for."""
        return round(self.weights.sum()) if self.frequency and self.weights is not None else len(self.y)

    @property
    def is_memory_map(self) -> bool:
        """Whether X is a view of a file."""
        owner: Any = self.X
        while hasattr(owner, "base"):
            owner = owner.base
        return isinstance(owner, mmap)

    def _as_stored(self, positions: Ints | slice) -> Rows:
        return Rows(**{field.name: getattr(self, field.name) for field in fields(Rows)}).take(positions)

    def rows(self, positions: Ints | slice = slice(None)) -> Rows:
        """Return some rows as the engine takes them: compact if they are mostly dummies, and else in float64."""
        rows = self._as_stored(positions)
        is_kept = is_compact(rows.X) and is_worth_compacting(rows.X.shape, stored_a_row(rows.X))
        return rows if is_kept else replace(rows, X=compacted(frozen(rows.X)))

    def dense_rows(self, positions: Ints | slice = slice(None)) -> Rows:
        """Return some rows with an array as their X."""
        rows = self._as_stored(positions)
        return replace(rows, X=frozen(rows.X))

    def take(self, positions: Ints | slice) -> Design:
        """Select some rows, without their labels and extras."""
        table = None if self.table is None else self.table.iloc[positions]
        if table is not None and len(table) == len(self):  # pandas has not copied, and the caller may own the array
            table = table.copy(deep=True)
        group = None if self.group is None else self.group[positions]
        rows = vars(self.rows(positions))
        return Design(**rows, coding=self.coding, table=table, sampled_ids=self.sampled_ids, group=group)

    def recoded(self, coding: Coding, kept: list[int] | None = None) -> Design:
        """Return the rows under another coding: of the same columns, or of those `kept`."""
        if kept is None:
            return replace(self, coding=coding)
        table = None if self.table is None or coding.formula is None else self.table[coding.formula.all_columns]
        X: Any = _MappedColumns(self.X, kept) if self.is_memory_map else self.X[:, kept]
        return replace(self, X=np.ascontiguousarray(X) if isinstance(X, np.ndarray) else X, coding=coding, table=table)

    def in_clusters(self, ids: Ints | None) -> Design:
        """Give each row the cluster with its id, if there are any."""
        if ids is None:
            return self
        distinct, places = np.unique(ids, return_inverse=True)
        return replace(self, clusters=places.astype(np.int64), cluster_ids=distinct)

    def with_lags(self, lags: int | str | None, searchable: bool = True) -> tuple[Design, int | None]:
        """Return the rows with stretches of time as their clusters, for tuning and folds; and the number of lags.

        "auto" takes that from the residuals of a quick fit; or from y, if the columns are too many to be `searchable`.
        """
        n = len(self)
        if isinstance(lags, str):
            first = self.dense_rows(slice(EXAMINED_ROWS))
            lags = automatic_lags(first if searchable else first.along(np.zeros(len(first))), n)
        if not lags:
            return self, lags
        count = max(n // (2 * (lags + 1)), _FEWEST_STRETCHES)
        return replace(self, clusters=np.arange(n) * count // n, cluster_ids=np.arange(count)), lags

    def require_finite(self) -> None:
        """Raise on the first NaN or Inf."""
        tables.refuse_non_finite(self.X, self.y, self.coding.describe, self.labels)

    def label_of(self, column: int, value: float) -> Any:
        """Return the label of the first row that holds this value."""
        position = np.argmax(self.X[:, column] == value)
        return position if self.labels is None else self.labels[position]


@dataclass(frozen=True)
class _MappedColumns:
    """Some columns of a memory map. They are picked from each block as it is read, so the file stays on disk."""

    base: np.ndarray
    kept: list[int]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.base), len(self.kept)

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        return np.ascontiguousarray(self.base[rows][:, np.array(self.kept)[columns]])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def read_design(spec: Spec, limit: ColumnLimit = ANY_METHOD) -> Design:
    """Read y and X, or a formula and its data, from memory. Non-finite values are left to `Design.require_finite`.

    A column that is named as an extra, such as the weights, is left out of X and of a formula's ``.``.
    """
    X = spec.covariates
    named, extras = sampling.split_extras(spec.extras, X)
    extras |= {key: tables.select(X, [name])[name].array for key, name in named.items()}
    if spec.has_formula:
        design = _read_formula_design(spec, named, extras, limit)
        return design if is_frame(X) else replace(design, labels=None)
    if named:
        kept = tables.select(X, [name for name in tables.column_names(X) or () if name not in named.values()])
        # Only a pandas frame has row labels; a dict of arrays says that these columns have none.
        X = kept if is_frame(X) else {name: kept[name].array for name in kept}
    y, outcomes = _code_binomial_response(spec.y) if spec.response == "logit" else (spec.y, ())
    design = design_from_columns(y, X, spec.omit, extras, limit, spec.Z, spec.has_frequency_weights)
    assert isinstance(design.coding, ArrayCoding)
    return design.recoded(replace(design.coding, outcomes=outcomes)) if outcomes else design


def _read_formula_design(spec: Spec, named: dict[str, Any], given: dict[str, Any], limit: ColumnLimit) -> Design:
    """Learn a formula from its data, and code the rows. `given` holds all extras, and `named` any names of theirs."""
    data, binomial, frequency = spec.covariates, spec.response == "logit", spec.has_frequency_weights
    formula, event = read_formula(spec.y, data, spec.omit, named.values(), binomial)
    table = tables.select(data, [column.name for column in formula.sources.values()])
    _require_values({**table, **{name: pd.Series(given[key]) for key, name in named.items()}})
    if event is not None:
        if EVENT in given:
            raise TypeError("The formula's Surv() already names the event. Leave out event=.")
        given[EVENT] = _evaluate_response(f"{event.text} ~ I(0 + ({formula.lhs.node.text}))", data)[0]
    extras, allowed = sampling.read_extras(given, len(table), tables.row_labels(data), spec.omit, whole=True)
    has_history = np.ones(len(table), dtype=bool)
    if formula.lags:
        table, has_history, calendars = formula.with_history(table, data)
        formula = replace(formula, state=calendars)
    if has_history.sum() < LEAST_ROWS <= len(table):
        raise ValueError(
            f"Too few rows: only {has_history.sum()} have all the earlier rows that lag() needs, in their group and "
            "without a gap in the dates. Use fewer lags."
        )

    def code_rows(allowed: np.ndarray) -> Design:
        rows = allowed & has_history
        learnt = learn(formula, table.iloc[:0], lambda function: [function(table, rows)], limit, binomial)
        return design_from_formula(table, learnt, extras, allowed, frequency, data, has_history)

    design = code_rows(allowed)
    learnt, counts = design.coding.formula, design.weights if frequency else None
    assert learnt is not None
    if not (learnt.fixed_effects and (dropped := perfectly_fitted_rows(learnt, design, counts, spec.response)).any()):
        return design
    # Without the rows that their fixed effects fit exactly, the formula has other levels to learn.
    allowed[design.kept] = ~dropped
    return replace(
        code_rows(allowed & design.kept),
        n_omitted=design.n_omitted,
        n_without_history=design.n_without_history,
        n_missing=design.n_missing,
        n_perfect_fit=int(dropped.sum()),
        warnings=singleton_warnings(learnt, design, counts),
    )


def _require_values(columns: dict[Any, pd.Series]) -> None:
    if not any(map(len, columns.values())):
        raise ValueError(f"Too few rows: the data have the columns {listing(columns)}, but no rows at all.")
    if empty := [name for name, column in columns.items() if not column.iloc[:1].count() and not column.count()]:
        raise ValueError(f"Too few rows: every value of column {listing(empty)} is missing. Fill it, or leave it out.")


def _with_extras(design: Design, extras: Mapping[str, pd.Series], frequency: bool, whole: bool) -> Design:
    """Give the kept rows their extras, weights and clusters. Unless the design is `whole`, it is one partition."""
    assert design.kept is not None
    if whole and design.n_missing and len(design) < LEAST_ROWS <= len(design) + design.n_omitted:
        raise ValueError(
            f"Too few rows: only {len(design)} are complete. Values are missing in "
            f"{tables.list_missing(design.n_missing)}. Fill the gaps, or leave out those columns."
        )
    copies = {key: np.array(column[design.kept].infer_objects().to_numpy()) for key, column in extras.items()}
    weights = sampling.row_weights(copies, frequency, whole)
    ids, sampled = sampling.cluster_ids(extras, design.kept, whole)
    return replace(design.in_clusters(ids), extras=copies, weights=weights, frequency=frequency, sampled_ids=sampled)


def design_from_formula(
    table: pd.DataFrame,
    formula: Formula,
    extras: dict[str, pd.Series],
    allowed: np.ndarray,
    frequency: bool,
    data: Any = None,
    has_history: np.ndarray | np.bool_ = np.True_,
) -> Design:
    """Code a table's `allowed` rows by a learnt formula. The table is some columns of the `data`, or a partition."""
    used = tables.plain_table(table[formula.all_columns])
    if is_counts(formula.lhs.node):
        if frequency:
            raise ValueError(
                'The trials of cbind() act as sampling weights, so they cannot go with weight_type="frequency". '
                "Repeat the rows, or multiply the counts."
            )
        # Trials act as weights. Where they are missing, so is the response, and that drops the row.
        trials = pd.Series(np.nan_to_num(formula.trials(used), nan=1.0))
        extras = extras | {WEIGHT: trials * extras[WEIGHT].to_numpy() if WEIGHT in extras else trials}

    zero_weight = sampling.has_zero_weight(extras, len(used))
    X, y, keep = formula.training_matrix(used, allowed & has_history & ~zero_weight)
    dropped, n_missing = ~keep & has_history & ~zero_weight, Counter[str]()
    n_without_history = int(np.sum(~has_history & ~zero_weight))
    if dropped.any():
        dropped &= ~tables.blank_rows(used, dropped, data)
        n_missing = formula.count_missing(used[dropped]) + sampling.count_missing(extras, dropped)
    used = used if keep.all() else used[keep]
    design = Design(X, y, coding=formula, labels=used.index.copy(deep=True), table=used, kept=keep, n_missing=n_missing)
    design = replace(design, n_omitted=int(dropped.sum()) + n_without_history, n_without_history=n_without_history)
    return _with_extras(design, extras, frequency, whole=data is not None)


def design_from_columns(
    y: Any,
    X: Any,
    omit: bool,
    extras: Mapping[str, Any] | None = None,
    limit: ColumnLimit = ANY_METHOD,
    Z: Any = None,
    frequency: bool = False,
    whole: bool = True,
) -> Design:
    """Read a response, a matrix of covariates and any linear columns. Unless `whole`, they are one partition."""
    y_labels, labels, Z_labels = map(tables.row_labels, (y, X, Z))
    X, Z = (value if (table := tables.as_pandas(value)) is None else table for value in (X, Z))
    if is_frame(X):
        tables.refuse_unnamed(X.columns)
    responses, y_names = tables.as_matrix(y, "y")
    matrix = tables.as_matrix(X, "X")[0]
    if responses.shape[1] != 1:
        raise ValueError(f"y must be one column; got shape {responses.shape}. The order of the arguments is y, X.")
    if matrix.shape[1] == 0:
        raise ValueError("X has no columns. Supply at least one covariate.")
    if len(responses) != len(matrix):
        raise ValueError(f"y has {len(responses)} rows but X has {len(matrix)}. Their lengths must be the same.")
    tables.require_same_labels(y_labels, labels, "y and X", "y")
    limit.check(matrix.shape[1])
    response, labels = np.array(responses[:, 0], dtype=np.float64), y_labels if labels is None else labels
    if Z is not None:
        linear = tables.as_matrix(Z, "Z")[0]
        if linear.shape[1] == 0:
            raise ValueError("Z has no columns. Supply at least one, or leave Z out.")
        require_same_rows(matrix, labels, linear, Z_labels)
        limit.check(matrix.shape[1] + linear.shape[1], "X and Z have")
        matrix = np.hstack([matrix, linear])
    coding = ArrayCoding.of(X, Z, y_names, omit)

    columns, keep = sampling.read_extras(extras or {}, len(matrix), labels, omit, whole)
    if omit:
        keep &= tables.rows_without_nan(matrix, response)
    dropped, n_missing = ~keep & ~sampling.has_zero_weight(columns, len(keep)), Counter[str]()
    if dropped.any():
        absent = np.isnan(np.column_stack([matrix[dropped], response[dropped]]))
        dropped[dropped] = ~absent.all(axis=1)  # a blank row loses nothing
        counts = absent[~absent.all(axis=1)].sum(axis=0).tolist()
        n_missing = sampling.count_missing(columns, dropped)
        n_missing += Counter({coding.describe(k): n for k, n in enumerate(counts)})
    if not keep.all():
        matrix, response, labels = matrix[keep], response[keep], None if labels is None else labels[keep]
    n_omitted = int(dropped.sum())
    design = Design(matrix, response, coding=coding, labels=labels, kept=keep, n_omitted=n_omitted, n_missing=n_missing)
    return _with_extras(design, columns, frequency, whole)


def _evaluate_response(text: str, data: Any, binomial: bool = False) -> tuple[Floats, tuple[str, ...]]:
    """Return a formula's response in every row, and any levels of it. The right side is only a placeholder."""
    formula = read_formula(text, data, True, (), binomial)[0]
    table = tables.select(data, [column.name for column in formula.sources.values()])
    rows = np.ones(len(table), dtype=bool)
    formula = learn(formula, table.iloc[:0], lambda function: [function(table, rows)], ANY_METHOD, binomial)
    return formula.responses(table), formula.outcomes


def _code_binomial_response(y: Any) -> tuple[Any, tuple[str, ...]]:
    """Code a binomial y of text or categories as a formula would, and list those. Leave any other as it is."""
    column = tables.as_pandas(y)
    if column is None and np.ndim(y) == 1 and (array := tables.as_array(y, "y")).dtype.kind in "OU":
        column = pd.Series(array)
    if not is_series(column) or tables.is_numeric(column := tables.plain_column(column)):
        return y, ()
    values, levels = _evaluate_response("y ~ row", {"y": column.array, "row": np.arange(len(column))}, binomial=True)
    return pd.Series(values, column.index, name=column.name) if is_series(y) else values, levels
