"""The one input path: whatever the user passes becomes X, y and a way to code new rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysiqr._inputs import misreading, tables
from pysiqr._inputs.arguments import check_choice
from pysiqr._inputs.gaps import NEW_ROWS_ADVICE, complete_rows, refuse_non_finite, rows_without_nan
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats, frozen

if TYPE_CHECKING:
    from pysiqr._inputs.formula import FormulaCoding


@dataclass(frozen=True)
class Coding:
    """How the training columns were made, so that new rows can be made alike."""

    p: int
    names: list[Any] | None
    response: str
    omit: bool
    formula: FormulaCoding | None = None

    def describe(self, column: int) -> str:
        """Name a column of X, or y as column p, for a message."""
        if column == self.p:
            return "y" if self.response == "y" else f"the response {self.response!r}"
        return f"column {column} of X" if self.names is None else f"column {self.names[column]!r}"

    def new_rows(self, value: Any) -> tuple[Floats, pd.Index | None]:
        """Return X for new data, and its row labels. With `omit`, incomplete rows are NaN."""
        table, labels = tables.as_pandas(value), tables.row_labels(value)
        wanted = self.formula.columns if self.formula else self.names
        if isinstance(table, pd.Series):
            if len(wanted or range(self.p)) > 1:  # one row, as from frame.iloc[k]
                table = table.to_frame().T.infer_objects()
                labels = None if labels is None else table.index
            elif wanted:
                table = table.to_frame(wanted[0] if table.name is None else table.name)
        if table is not None and wanted is not None:
            misreading.require_columns(table, wanted, "X_new")
            table = table[wanted]
        if self.formula is None:
            X = tables.as_matrix(value if table is None else table, "X_new")[0]
            X = X.T if table is None and np.ndim(value) == 1 and len(X) == self.p else X
            if X.shape[1] != self.p:
                raise ValueError(f"X_new must have {self.p} columns, as X had; got shape {np.shape(value)}.")
        elif table is None:
            raise TypeError(
                f"This fit came from a formula, so X_new must be a data frame with {listing(wanted or [])}."
            )
        else:
            complete = complete_rows(table, self.omit, NEW_ROWS_ADVICE)
            X = np.full((len(table), self.p), np.nan)
            X[complete] = self.formula.matrix(table[complete])
        refuse_non_finite(X, None, self.describe, labels, self.omit, NEW_ROWS_ADVICE)
        return X, labels


@dataclass(frozen=True)
class Design:
    """The rows to fit. X may still be the caller's array, of any real type; it is only read."""

    X: np.ndarray
    y: Floats
    labels: pd.Index | None
    coding: Coding
    n_omitted: int = 0

    def require_finite(self) -> None:
        """Raise on the first NaN or Inf."""
        refuse_non_finite(self.X, self.y, self.coding.describe, self.labels)

    def label_of(self, column: int, value: float) -> Any:
        """Return the label of the first row that holds this value."""
        position = np.argmax(self.X[:, column] == value)
        return position if self.labels is None else self.labels[position]

    def detached(self) -> Design:
        """Copy X, so that later changes to the caller's array cannot reach a fit."""
        return replace(self, X=frozen(np.array(self.X, dtype=np.float64, order="C")))


def split_arguments(y: Any, X: Any, data: Any) -> Any:
    """Return the covariates, or for a formula its data, from whichever argument holds them."""
    if isinstance(y, str):
        if (X is None) == (data is None):
            raise TypeError("A formula needs one data frame: pass it as the second argument, or as data=.")
        return data if X is None else X
    if data is not None:
        raise TypeError('data= goes with a formula, such as "y ~ x1 + x2". Otherwise pass y and X.')
    if X is None:
        raise TypeError("X is missing. Pass y and X, or a formula and a data frame.")
    return X


def omits(na_action: Any) -> bool:
    """Check `na_action`, and tell whether incomplete rows are dropped."""
    return check_choice(na_action, "na_action", ("fail", "omit")) == "omit"


def read_design(y: Any, X: Any, data: Any, na_action: Any) -> Design:
    """Read y and X, or a formula and its data. Non-finite values are left to `Design.require_finite`."""
    source, omit = split_arguments(y, X, data), omits(na_action)
    if not isinstance(y, str):
        return design_from_columns(y, source, omit)
    from pysiqr._inputs.formula import FormulaCoding  # formulaic is slow to import

    table = tables.as_pandas(source)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"A formula needs a data frame (pandas or Polars); got {type(source).__name__}.")
    formula = FormulaCoding(y, table)
    used = table[formula.all_columns]
    coding = learn_coding(formula, used[complete_rows(used, omit)], omit)
    design = design_from_formula(table, coding)
    return design if isinstance(source, pd.DataFrame) else replace(design, labels=None)


def learn_coding(formula: FormulaCoding, complete: pd.DataFrame, omit: bool) -> Coding:
    """Fix a formula's coding on complete rows."""
    if len(complete) < 3:
        raise ValueError(
            f"Too few rows: only {len(complete)} are complete. Supply more, or leave out columns with gaps."
        )
    formula.learn(complete)
    return Coding(len(formula.names), list(formula.names), formula.response.variable.label, omit, formula)


def design_from_formula(table: pd.DataFrame, coding: Coding) -> Design:
    """Code a table by a formula that has learnt its levels."""
    assert coding.formula is not None
    used = table[coding.formula.all_columns]
    used = used[complete_rows(used, coding.omit)]
    X, y = coding.formula.matrix(used), np.array(coding.formula.responses(used))
    return _without_gaps(Design(X, y, used.index.copy(deep=True), coding, len(table) - len(used)))


def design_from_columns(y: Any, X: Any, omit: bool) -> Design:
    """Read a response and a matrix of covariates."""
    y_labels, labels = tables.row_labels(y), tables.row_labels(X)
    if isinstance(X, pd.DataFrame):
        misreading.refuse_unnamed(X.columns)
    responses, y_names = tables.as_matrix(y, "y")
    matrix, names = tables.as_matrix(X, "X")
    if responses.shape[1] != 1:
        raise ValueError(f"y must be one column; got shape {responses.shape}. The order of the arguments is y, X.")
    if matrix.shape[1] == 0:
        hint = misreading.misreading_hint(X) if isinstance(X, pd.DataFrame) else ""
        raise ValueError(f"X has no columns. Supply at least one covariate.{hint}")
    if len(responses) != len(matrix):
        raise ValueError(f"y has {len(responses)} rows but X has {len(matrix)}. Their lengths must be the same.")
    if y_labels is not None and labels is not None and not y_labels.equals(labels):
        raise ValueError(
            "The indexes of y and X differ, so their rows may not match. Align them, or pass y.to_numpy()."
        )
    coding = Coding(matrix.shape[1], names, str(y_names[0]) if y_names else "y", omit)
    response = np.array(responses[:, 0], dtype=np.float64)
    return _without_gaps(Design(matrix, response, y_labels if labels is None else labels, coding))


def _without_gaps(design: Design) -> Design:
    if not design.coding.omit:
        return design
    keep = rows_without_nan(design.X, design.y)
    if keep.all():
        return design
    labels = None if design.labels is None else design.labels[keep]
    return Design(design.X[keep], design.y[keep], labels, design.coding, design.n_omitted + int(np.sum(~keep)))
