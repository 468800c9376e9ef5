"""The bases of R's ``splines`` package: B-splines, and natural cubic splines."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pysiqr._inputs.formula.summaries import present, sample_quantiles, training_values
from pysiqr._inputs.formula.values import Learner, Numbers, Value, fixed, local_days, option, vector, whole_option
from pysiqr._inputs.limits import MAX_DEGREE, MAX_LEVELS
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats

# A quantile that ties with a boundary moves inside by this share of the way to the next knot, as R's does.
_INWARD_SHARE = 1 / 8


def bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Value | None = None,
) -> Value | Learner:
    """B-splines. Beyond the boundary knots, the outer polynomials go on."""
    power, first = whole_option(degree, "degree", 0, MAX_DEGREE), int(not option(intercept, "intercept"))

    def basis(points: list[float]) -> Floats:
        return _b_splines(points, power)(vector(x))[:, first:]

    return _with_knots(x, df, knots, boundary_knots, power + 1 - first, basis)


def ns(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Any = False,
    boundary_knots: Value | None = None,
) -> Value | Learner:
    """Cubic splines without curvature at the boundary knots, and straight beyond them."""
    first = int(not option(intercept, "intercept"))

    def basis(points: list[float]) -> Floats:
        splines, data, ends = _b_splines(points, 3), vector(x), [points[0], points[-1]]
        inside = np.clip(data, points[0], points[-1])
        values = splines(inside) + (data - inside)[:, None] * splines(inside, 1)
        uncurved = np.linalg.qr(splines(ends, 2)[:, first:].T, mode="complete")[0][:, 2:]
        return np.einsum("ij,jk->ik", values[:, first:], uncurved)  # BLAS would round a row differently in a batch

    return _with_knots(x, df, knots, boundary_knots, 2 - first, basis)


def wrap(x: Value, period: Value | None = None) -> Value | Learner:
    """Bring values into one cycle: from 0 to the `period`, or else over the range of the training rows."""
    if period is not None:
        if not 0 < (length := option(period, "period")) < np.inf:
            raise ValueError("period must be a positive number; for dates, of days")
        if isinstance(x, Numbers) and x.clock and x.clock.zone:  # a day's cycle follows summer time
            x = local_days(x)
        return Numbers(vector(x) % length, x.per_row)

    def ends(complete: np.ndarray) -> Floats:
        seen = present(vector(x)[complete])
        return np.array([seen.min(initial=np.inf), seen.max(initial=-np.inf)])

    def apply(learnt: list[float]) -> Numbers:
        low, high = learnt
        return Numbers(low + (vector(x) - low) % (high - low), x.per_row, clock=getattr(x, "clock", None))

    return Learner(ends, apply, lambda parts: [float(np.min(parts, axis=0)[0]), float(np.max(parts, axis=0)[1])])


def _b_splines(points: list[float], degree: int) -> Any:
    from scipy.interpolate import BSpline  # slow to import

    padded = [points[0]] * degree + points + [points[-1]] * degree
    return BSpline(padded, np.eye(len(padded) - degree - 1), degree)


def _with_knots(
    x: Value,
    df: Value | None,
    knots: Value | None,
    boundary: Value | None,
    least_df: int,
    basis: Callable[[list[float]], Floats],
) -> Value | Learner:
    """Take the knots that are not given from the training values: their range, and their quantiles."""
    inner = np.empty(0) if knots is None else np.sort(vector(fixed(knots, "knots")))
    ends = None if boundary is None else np.sort(vector(fixed(boundary, "Boundary.knots")))
    count = 0 if df is None or knots is not None else whole_option(df, "df", least_df, MAX_LEVELS) - least_df
    if len(inner) > MAX_LEVELS:
        raise ValueError(f"{len(inner):,} knots are beyond the limit of {MAX_LEVELS:,}")
    if ends is not None and len(ends) != 2:
        raise ValueError("Boundary.knots must be two numbers")

    def place(complete: np.ndarray) -> list[float]:
        seen = training_values(x, complete)
        low, high = (seen.min(), seen.max()) if ends is None else ends
        return [float(low), *(_quantile_knots(seen, low, high, count) if count else inner).tolist(), float(high)]

    def apply(points: list[float]) -> Numbers:
        low, *between, high = points
        if not (np.isfinite(points).all() and low < high and all(low <= knot <= high for knot in between)):
            raise ValueError(
                f"its knots ({listing(between)}) must lie between two boundary knots, here {low:g} and {high:g}. "
                "Move them, or set Boundary.knots"
            )
        values = basis(points)
        if values.shape[1] == 0:
            raise ValueError("it has no columns. Raise the degree")
        return Numbers(np.where(x.missing[:, None], np.nan, values), True)

    if not x.per_row:
        raise ValueError("its first argument must be a column")
    if ends is not None and not count:
        return apply([float(ends[0]), *inner.tolist(), float(ends[1])])
    return Learner(place, apply)


def _quantile_knots(seen: Floats, low: float, high: float, count: int) -> Floats:
    seen = seen[(low <= seen) & (seen <= high)]
    knots = sample_quantiles(seen, np.linspace(0, 1, count + 2)[1:-1]) if len(seen) else np.empty(0)
    inside = knots[(low < knots) & (knots < high)]
    if len(inside) == 0:
        raise ValueError("its column has too few distinct values to place the knots. Lower df, or give knots")
    return np.clip(knots, low + _INWARD_SHARE * (inside[0] - low), high - _INWARD_SHARE * (high - inside[-1]))
