"""A formula with all that it learnt from the training data: levels, centres and bases."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix
from formulaic.utils.stateful_transforms import stateful_eval

from pysiqr._inputs import misreading, tables
from pysiqr._inputs.formula_functions import FUNCTIONS, factor
from pysiqr._inputs.formula_syntax import Variable, parse_formula
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats

MAX_LEVELS = 1000


@dataclass
class CodedVariable:
    """One variable of a formula. `adjustment` (a shift and a matrix) follows its own transform."""

    variable: Variable
    state: dict[str, Any] = field(default_factory=dict)
    levels: list[str] | None = None
    width: int = 1
    adjustment: tuple[Floats, Floats] | None = None

    def evaluate(self, table: pd.DataFrame) -> pd.Categorical | Floats:
        """Return a factor, or numbers of shape (n, width), for rows without missing values."""
        label = self.variable.label
        as_factor = "factor(" in self.variable.code or self.variable.code.startswith(("C(", "relevel("))
        as_factor = as_factor or self.levels is not None  # new rows may hold only the levels that look like numbers
        names = {f"_{k}": _column(table[name], name, as_factor) for k, name in enumerate(self.variable.columns)}
        try:
            with np.errstate(all="ignore"):
                values = stateful_eval(self.variable.code, FUNCTIONS | names, None, self.state, None)
        except NameError as error:
            known = ", ".join(sorted(name.replace("_", ".") for name in FUNCTIONS if name[0] != "_"))
            raise ValueError(
                f"The formula calls an unknown function, {error.name!r}, in {label}. Compute it as a column "
                f"first, or use one of: {known}."
            ) from None
        except (ArithmeticError, AttributeError, TypeError, ValueError, LookupError) as error:
            raise ValueError(f"Cannot compute {label} in the formula ({error}). Check its columns' types.") from error
        if isinstance(values, pd.Categorical):
            return factor(values)
        values = np.asarray(getattr(values, "__wrapped__", values))
        if values.ndim not in (1, 2) or len(values) != len(table):
            raise ValueError(f"{label} in the formula must give one value for each row. Remove it.")
        if values.dtype.kind in "bOUS":
            return factor(values)
        values = values.astype(np.float64).reshape(len(table), -1)
        return values if self.adjustment is None else (values - self.adjustment[0]) @ self.adjustment[1]

    def learn(self, table: pd.DataFrame) -> None:
        """Remember the levels or the width, and the state of any transform."""
        label = self.variable.label
        values = self.evaluate(table)
        if isinstance(values, pd.Categorical):
            self.levels = list(values.remove_unused_categories().categories)
            if len(self.levels) < 2:
                raise ValueError(
                    f"The factor {label} is constant: it has only the level {listing(self.levels)}. Remove it."
                )
            if len(self.levels) > min(MAX_LEVELS, max(len(table) - 5, 10)):
                raise ValueError(
                    f"The factor {label} has {len(self.levels)} levels, too many to fit. Merge them, or remove it."
                )
            return
        self.width = values.shape[1]
        if "np." in self.variable.code:
            half = len(table) // 2 + 1
            if not np.allclose(self.evaluate(table.iloc[half:]), values[half:], rtol=1e-9, atol=0, equal_nan=True):
                raise ValueError(
                    f"{label} depends on other rows, so new rows could not be coded alike. Make it a column first."
                )

    def code(self, table: pd.DataFrame) -> pd.Categorical | Floats:
        """Evaluate, and require the kind and the levels that the training data had."""
        values, label = self.evaluate(table), self.variable.label
        if self.levels is None:
            if isinstance(values, pd.Categorical):
                raise TypeError(f"{label} was numeric in the training data, but is not here. Convert it to numbers.")
            return values
        values = values if isinstance(values, pd.Categorical) else factor(values[:, 0])
        unseen = [level for level in values.remove_unused_categories().categories if level not in self.levels]
        if unseen:
            raise ValueError(
                f"The factor {label} has the level {listing(unseen)}, not seen in the training data. "
                f"Drop those rows, or use one of {listing(self.levels, 12)}."
            )
        return values.set_categories(self.levels)


def _column(column: pd.Series, name: Any, as_factor: bool) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if pd.api.types.infer_dtype(column) == "boolean":
        return column.to_numpy(dtype=bool)
    if tables.is_text(column):
        if not as_factor:
            misreading.refuse_misread_numbers(column, f"Column {name!r}")
        return column.astype(str).to_numpy(dtype=object)
    if as_factor and (column.dtype.kind in "mM" or (column.dtype.kind in "iu" and column.abs().max() > 1e15)):
        return column.astype(str).to_numpy(dtype=object)
    return tables.as_numbers(column, f"Column {name!r}")


class FormulaCoding:
    """Turns a frame into a design matrix with R's columns and names, less the intercept."""

    def __init__(self, formula: str, table: pd.DataFrame) -> None:
        parsed = parse_formula(formula, list(table.columns))
        self.text = formula
        self.terms = parsed.terms
        self.response = CodedVariable(parsed.response)
        self.variables = {
            k: CodedVariable(parsed.variables[k]) for k in sorted({k for term in self.terms for k in term})
        }
        self.columns = list(dict.fromkeys(name for v in self.variables.values() for name in v.variable.columns))
        self.all_columns = list(dict.fromkeys([*parsed.response.columns, *self.columns]))
        mentioned = [name for variable in parsed.variables for name in variable.columns]
        misreading.require_columns(table, list(dict.fromkeys([*self.all_columns, *mentioned])), "The data")
        misreading.refuse_unnamed(name for name in parsed.from_dot if name in self.columns)
        if any(
            (v.variable.code, v.variable.columns) == (parsed.response.code, parsed.response.columns)
            for v in self.variables.values()
        ):
            raise ValueError(
                f"The response {parsed.response.label} is also a term of {formula!r}. Remove it on the right."
            )
        self.names: list[str] = []

    def learn(self, table: pd.DataFrame) -> None:
        """Fix the coding on rows without missing values."""
        self.response.evaluate(table)
        for variable in self.variables.values():
            variable.learn(table)
        self.names = [self._r_name(column) for column in self._expand(table.iloc[:1]).columns[1:]]
        misreading.refuse_duplicates(self.names, "The design matrix")

    def matrix(self, table: pd.DataFrame) -> Floats:
        """Return X for rows without missing values; a transform can still make NaN."""
        if len(table) == 0:
            return np.empty((0, len(self.names)))
        return self._expand(table).iloc[:, 1:].to_numpy(dtype=np.float64)

    def responses(self, table: pd.DataFrame) -> Floats:
        """Return y for rows without missing values."""
        values = self.response.evaluate(table) if len(table) else np.empty((0, 1))
        if isinstance(values, pd.Categorical) and set(values.categories) <= {"FALSE", "TRUE"}:
            return np.asarray(values == "TRUE", dtype=np.float64)
        if isinstance(values, pd.Categorical) or values.shape[1] != 1:
            raise TypeError(
                f"The response {self.response.variable.label} must be one column of numbers. Convert it first."
            )
        return values[:, 0]

    def _expand(self, table: pd.DataFrame) -> pd.DataFrame:
        """Have formulaic code contrasts and interactions, on names that cannot confuse it."""
        columns, context = {"rows": np.zeros(len(table))}, {}
        undefined = np.zeros(len(table), dtype=bool)
        for k, variable in self.variables.items():
            values = variable.code(table)
            if isinstance(values, pd.Categorical):
                undefined |= values.isna()
                columns[f"v{k}"] = values.rename_categories(range(len(values.categories)))
            else:
                context[f"v{k}"] = dict(enumerate(values.T))
        formula = Formula(["1", *(":".join(f"v{k}" for k in term) for term in self.terms)])
        matrix = model_matrix(formula, pd.DataFrame(columns), context=context, na_action="ignore").__wrapped__
        return matrix.mask(pd.Series(undefined), axis=0) if undefined.any() else matrix

    def _r_name(self, column: str) -> str:
        parts = []
        for part in column.split(":"):
            key, place = part.removeprefix("v").removesuffix("]").replace("T.", "").split("[")
            coded = self.variables[int(key)]
            suffix = coded.levels[int(place)] if coded.levels else str(int(place) + 1) if coded.width > 1 else ""
            parts.append(coded.variable.label + suffix)
        return ":".join(parts)
