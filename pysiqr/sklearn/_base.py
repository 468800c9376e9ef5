"""From scikit-learn's conventions to a fitting function's, and back."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

from pysiqr._api.signatures import WeightType
from pysiqr._engine.rows import Rows
from pysiqr._inputs import tables
from pysiqr._inputs.arguments import SEED_LIMIT, as_list, check_choice, check_fraction, least_rows
from pysiqr._inputs.coding import Header
from pysiqr._inputs.messages import announce, listing
from pysiqr._inputs.sampling import WEIGHT, read_extras
from pysiqr._numerics.arrays import Floats, unit
from pysiqr._numerics.matrices import row_groups
from pysiqr.exceptions import FewRowsWarning, Warnings

_FUNCTION_KEYWORDS = {"quantile": "tau", "max_iter": "maxiter", "random_state": "seed"}
_FEW_ROWS = (
    "There are too few distinct rows for the columns, so the index uses the first {1} principal component(s) of its "
    "{0} columns. Supply more rows, or use select=True."
)


@dataclass(kw_only=True, repr=False, eq=False)
class Estimator(BaseEstimator):  # type: ignore[misc]
    """Passes its parameters, which are its fields, to one fitting function under that function's names."""

    _function: ClassVar[Any]
    _always_takes_weights = False

    h: float | None = None
    weight_type: Literal["auto", WeightType] = "auto"
    n_jobs: int | None = None

    @contextmanager
    def _restore_on_failure(self) -> Iterator[None]:
        """Leave the earlier model whole if a fit fails: checking the data already replaces the columns' names."""
        earlier = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = earlier
            raise

    def _validated(self, X: Any, *y: Any, reset: bool = True, **checks: Any) -> Any:
        """Count times as days, as the fitting functions do, and then apply scikit-learn's checks."""
        is_array = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "mMO"
        table = pd.DataFrame(X) if is_array else None if tables.is_dask(X) or issparse(X) else tables.as_pandas(X)
        if reset:
            self._clocks = Header.of(table).clocks
        if isinstance(table, pd.DataFrame):
            for name, clock in (Header.of(table).clocks | self._clocks).items():
                if name in table:
                    days = clock.days(tables.plain_column(table[name]), f"Column {name!r} of X")
                    X = table = tables.with_column(table, name, days)
        return validate_data(self, X, *y, reset=reset, **checks)

    def _fit(self, X: np.ndarray, y: np.ndarray, sample_weight: Any) -> Self:
        """Call the fitting function on checked rows, and set the fitted attributes."""
        options = self._options()
        rows = weighted_rows(X, y, sample_weight, options.pop("weight_type"))
        self._linear = _linear_positions(options.pop("linear", None), self._names(), X.shape[1])
        self._index = [k for k in range(X.shape[1]) if k not in self._linear]
        method = options.get("method", "profile")
        if self._linear and method not in ("profile", "auto"):
            raise ValueError(f'method="{method}" cannot honour linear. Use method="profile".')

        self._components: _PrincipalComponents | None = None
        warnings: Warnings = ()
        if not options.get("select") and _too_few_rows(rows):
            if rows.frequency:  # so that neither the rows' order nor whether they are counted can matter
                rows = rows.take(np.lexsort((rows.y, *rows.X.T[::-1]))).with_copies_counted()
            self._components = _PrincipalComponents.leading(rows.X[:, self._index], rows.weights)
            warnings = (FewRowsWarning(_FEW_ROWS.format(*self._components.loadings.shape)),)
            announce(warnings)
        # Given weights, "auto" would choose another method than it does for the same rows written out.
        takes_weights = method == "profile" or (method == "auto" and not _repeats_are_few(rows))
        if not (takes_weights or self._always_takes_weights):
            rows = _repeat_rows(rows, method)
        if rows.weights is not None:
            options |= {"sample_weight": rows.weights, "weight_type": "frequency" if rows.frequency else "sampling"}
        columns, linear = self._split(rows.X)
        self.result_ = type(self)._function(rows.y, columns, **linear, **options)
        self.result_.warnings += warnings

        beta, self.coef_ = np.asarray(self.result_.beta), np.zeros(X.shape[1])
        self.coef_[self._index] = self._components.direction(beta) if self._components else beta
        self.linear_coef_ = np.array(self.result_.linear)
        self.n_iter_ = self.result_.iterations
        return self

    def _options(self) -> dict[str, Any]:
        """Return the parameters as the fitting function's keywords."""
        # A subclass may have more parameters than the function, or fewer.
        declared = next(kind for kind in type(self).__mro__ if "_function" in vars(kind))
        options = {_FUNCTION_KEYWORDS.get(each.name, each.name): getattr(self, each.name) for each in fields(declared)}
        if "tau" in options:
            check_fraction(options["tau"], "quantile")
        if options.get("n_indices") == 0:
            raise ValueError("n_indices must be at least 1 here. For a linear model, use scikit-learn's own.")
        if "seed" in options:
            options["seed"] = _seed(options["seed"])
        if options["n_jobs"] is None or (isinstance(options["n_jobs"], Integral) and options["n_jobs"] < 0):
            options["n_jobs"] = effective_n_jobs(options["n_jobs"])
        return options

    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _split(self, X: np.ndarray) -> tuple[Any, dict[str, Any]]:
        """Return the index's columns, and the keyword for any linear ones."""
        names = self._names()

        def part(positions: list[int]) -> Any:
            values = X[:, positions] if self._linear else X
            if names is None:
                return values
            table = pd.DataFrame(values, columns=[names[k] for k in positions])
            for name in () if self._components else self._clocks.keys() & set(table):  # so that `result_` shows dates
                table[name] = self._clocks[name].at(table[name].to_numpy())
            return table

        columns = part(self._index)
        if self._components:
            columns = pd.DataFrame(self._components.scores(np.asarray(columns))).rename(columns=lambda k: f"PC{k + 1}")
        return columns, {"Z": part(self._linear)} if self._linear else {}

    def _predict(self, X: Any) -> Floats:
        check_is_fitted(self)
        columns, linear = self._split(self._validated(X, reset=False))
        return np.array(self.result_.predict(columns, **linear))


def _seed(random_state: Any) -> Any:
    """Keep a seed that R accepts, so that it gives the fitting function's draws. Draw one from anything else."""
    if isinstance(random_state, Real) and abs(float(random_state)) < SEED_LIMIT:
        return random_state
    try:
        return int(check_random_state(random_state).randint(SEED_LIMIT - 1))
    except ValueError:
        raise ValueError(
            f"random_state must be None, a whole number below 2**32 or a RandomState; got {random_state!r}."
        ) from None


# From X, y and weights to rows that a fitting function accepts, if need be as principal components.

_MOST_REPEATED_VALUES = 100_000_000  # 800 MB
_FEW_COPIES = 10
_ROWS_PER_COMPONENT = 5  # distinct rows; with fewer, a link could pass through them all
_NEGLIGIBLE = 1e-8  # a spread below this share of the largest one, or of the mean, is only rounding error


def weighted_rows(X: np.ndarray, y: np.ndarray, sample_weight: Any, weight_type: Any) -> Rows:
    """Check the weights, of which one number stands for all. Decide their type, and drop the rows of weight zero."""
    weight_type = check_choice(weight_type, "weight_type", ("auto", "sampling", "frequency"))
    if sample_weight is None:
        return Rows(X, y, frequency=True)
    given = np.full(len(y), sample_weight) if isinstance(sample_weight, Real) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    read_extras({WEIGHT: weights}, len(y), None, omit=True, whole=True)
    weights = weights.ravel()
    whole, kept = not (weights % 1).any(), weights > 0
    if weight_type == "frequency" and not whole:
        raise ValueError('With weight_type="frequency", sample_weight must hold whole numbers. Use "sampling".')
    return Rows(X[kept], y[kept], weights[kept], whole and weight_type != "sampling")


def _row_count(rows: Rows) -> int:
    """Return the number of rows, with their repeats."""
    return int(rows.weights.sum()) if rows.weights is not None and rows.frequency else len(rows)


def _repeats_are_few(rows: Rows) -> bool:
    """Tell whether the weights count a few copies of each row, and are not those of a survey or a table."""
    return rows.frequency and _row_count(rows) <= _FEW_COPIES * len(rows)


def _repeat_rows(rows: Rows, method: str) -> Rows:
    """Repeat the rows for a method that takes no weights."""
    if rows.weights is None:
        return rows
    if not rows.frequency:
        raise ValueError(
            f'method="{method}" takes sample_weight only as whole numbers that count repeated rows. '
            'For sampling weights use method="profile".'
        )
    if _row_count(rows) * rows.X.shape[1] > _MOST_REPEATED_VALUES:
        raise ValueError(
            f'method="{method}" repeats each row by its sample_weight, and {_row_count(rows):,} rows are too many. '
            'Use method="profile".'
        )
    counts = rows.weights.astype(np.int64)
    return Rows(rows.X.repeat(counts, axis=0), rows.y.repeat(counts))


def _linear_positions(linear: Any, names: Sequence[str] | None, p: int) -> list[int]:
    """Find the linear columns, given by name or position."""
    if linear is None:
        return []
    positions = []
    for column in as_list(linear):
        if isinstance(column, str) and column in (names or ()):
            positions.append(list(names or ()).index(column))
        elif isinstance(column, Integral) and not isinstance(column, bool) and -p <= int(column) < p:
            positions.append(int(column) % p)
        else:
            named = f"names among {listing(names, 12)}" if names else "with a data frame as X, names"
            raise ValueError(f"linear must hold positions below {p} or {named}; got {listing([column])}.")
    if len(set(positions)) < len(positions) or len(positions) == p:
        raise ValueError(f"linear must name no column twice, and leave one for the index; got {linear!r}.")
    return positions


def _too_few_rows(rows: Rows) -> bool:
    """Tell whether the rows could determine a fit of fewer columns, but not of them all."""
    p = rows.X.shape[1]
    if _row_count(rows) < least_rows(1) or p == 1:
        return False
    # The first rows nearly always settle it, which spares sorting them all.
    heads = (np.column_stack([rows.X[:n], rows.y[:n]]) for n in (2 * p, None))
    return _row_count(rows) < least_rows(p) or all(_count_distinct(head) <= p for head in heads)


def _count_distinct(X: np.ndarray) -> int:
    return int(row_groups(X).max()) + 1


@dataclass(frozen=True)
class _PrincipalComponents:
    """The scores (X − centre) @ loadings. Columns are standardised first, so their units do not matter."""

    centre: Floats
    loadings: Floats

    @classmethod
    def leading(cls, X: np.ndarray, weights: Floats | None) -> Self:
        """Find as many components as the distinct rows can support."""
        shares = np.full(len(X), 1 / len(X)) if weights is None else weights / weights.sum()
        centre = shares @ X
        spread = np.sqrt(shares @ (X - centre) ** 2)
        scale = np.where(spread > _NEGLIGIBLE * np.abs(centre), spread, np.inf)  # a constant column gets no loading
        _, sizes, axes = np.linalg.svd(np.sqrt(shares)[:, None] * (X - centre) / scale, full_matrices=False)
        count = min(_count_distinct(X) // _ROWS_PER_COMPONENT, np.count_nonzero(sizes > _NEGLIGIBLE * sizes[0]))
        return cls(centre, axes[: max(count, 1)].T / scale[:, None])

    def scores(self, X: np.ndarray) -> Floats:
        """Return the components of some rows."""
        return (X - self.centre) @ self.loadings

    def direction(self, beta: Floats) -> Floats:
        """Express a direction of the components in the columns: of length one, the first non-zero entry positive."""
        return unit(self.loadings @ beta)
