"""``poly``, ``scale``, and the B-splines and natural splines of R's ``splines``. Partitions learn them exactly."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np

from pysiqr._inputs.arguments import ANY_METHOD, MAX_DEGREE, MAX_LEVELS
from pysiqr._inputs.formula.summaries import drop_missing, sample_quantiles, training_values
from pysiqr._inputs.formula.values import (
    Learner,
    Numbers,
    Value,
    check_constant,
    integer_option,
    local_days,
    numbers,
    option,
    vector,
)
from pysiqr._inputs.messages import listing
from pysiqr._numerics.arrays import Floats

# A quantile that ties with a boundary moves inside by this share of the way to the next knot, as R's does.
_INWARD_SHARE = 1 / 8


def _columns(x: Value) -> Floats:
    if not x.per_row:
        raise ValueError("it needs a column, not a constant")
    data = numbers(x)
    return data.T if data.ndim == 2 else data[None]


def scale(x: Value, center: Any = True, scale: Any = True, ddof: Any = 1) -> Learner:
    """R's ``scale``: `center` and `scale` are each logical, or the numbers to use."""
    columns, lost_df = _columns(x), option(ddof, "ddof")

    def chosen(value: Any, name: str, learnt: Floats, neutral: float) -> Floats:
        if isinstance(value, bool) or (isinstance(value, Numbers) and value.logical):
            return learnt if option(value, name) else np.full(len(columns), neutral)
        return np.broadcast_to(vector(check_constant(value, name)), len(columns))

    def summarise(complete: np.ndarray) -> Floats:
        seen = [drop_missing(column[complete]) for column in columns]
        return np.array([(len(v), v.mean(), v.var()) if len(v) else (0, 0, 0) for v in seen])

    def combine(parts: list[Floats]) -> dict[str, list[float]]:
        counts, means, variances = np.transpose(parts, (2, 0, 1))
        n = counts.sum(axis=0)
        centres = chosen(center, "center", (counts / n * means).sum(axis=0), 0.0)
        squares = (counts * (variances + (means - centres) ** 2)).sum(axis=0)
        scales = chosen(scale, "scale", np.sqrt(squares / (n - lost_df)), 1.0)
        if not (np.isfinite(centres) & (np.abs(scales) > 0)).all():
            raise ValueError("its column is constant or missing. Remove it")
        return {"center": centres.tolist(), "scale": scales.tolist()}

    def apply(state: dict[str, list[float]]) -> Numbers:
        scaled = (columns.T - state["center"]) / state["scale"]
        return Numbers(scaled.reshape(x.data.shape), True, suffixes=getattr(x, "suffixes", None))

    return Learner(summarise, apply, combine)


def center(x: Value) -> Learner:
    """Subtract the training mean."""
    return scale(x, scale=False)


def _recurrence(points: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """Return a and b of the polynomials that are orthonormal on weighted points, by Lanczos's method.

    They satisfy b[k+1]·P[k+1] = (x − a[k])·P[k] − b[k]·P[k−1], from P[0] = 1/b[0].
    """
    origin = np.average(points, weights=weights)
    x, a, b = points - origin, np.empty(size), np.empty(size)
    basis = np.empty((size, len(x)))
    following = np.sqrt(weights)
    for k in range(size):
        for _ in range(2):  # once leaves rounding error that grows with the degree
            following = following - (basis[:k] @ following) @ basis[:k]
        b[k] = np.linalg.norm(following)
        basis[k] = following / b[k]
        following = x * basis[k]
        a[k] = following @ basis[k]
    return a + origin, b


def _quadrature(x: Floats, size: int) -> tuple[Floats, Floats]:
    """Return at most `size` weighted points with the moments of x below order 2·size (Golub and Welsch 1969)."""
    points, counts = np.unique(x, return_counts=True)
    if len(points) <= size:
        return points, counts.astype(np.float64)
    a, b = _recurrence(points, counts.astype(np.float64), size)
    nodes, vectors = np.linalg.eigh(np.diag(a - a[0]) + np.diag(b[1:], -1))
    return nodes + a[0], len(x) * vectors[0] ** 2


def _orthonormal(x: Floats, a: list[float], b: list[float]) -> list[Floats]:
    values = [np.zeros(len(x)), np.full(len(x), 1 / b[0])]
    for k in range(len(a) - 1):
        values.append(((x - a[k]) * values[-1] - b[k] * values[-2]) / b[k + 1])
    return values[2:]


def poly(*values: Value, x: Value | None = None, degree: Any = None, raw: Any = False) -> Value | Learner:
    """R's ``poly``, of one column or several. The degree may also follow the columns, unnamed."""
    values = values if x is None else (x, *values)
    constants = [value for value in values if not value.per_row]
    if len(constants) == len(values) or len(constants) > (2 if degree is None else 0):
        raise ValueError("write it as poly(x, 2), or poly(x, z, degree = 2, raw = TRUE)")
    degree, raw = constants[0] if constants else degree, constants[1] if len(constants) == 2 else raw
    order = integer_option(1 if degree is None else degree, "degree", 1, MAX_DEGREE)
    columns = [column for value in values if value.per_row for column in _columns(value)]
    ANY_METHOD.check(comb(len(columns) + order, order) - 1, "it makes")

    def products(bases: list[list[Floats]]) -> Numbers:
        picks = list(combinations_with_replacement(range(len(columns) + 1), order))[:-1]  # the last is the constant
        powers = sorted(([pick.count(k) for k in range(len(columns))] for pick in picks), key=lambda power: power[::-1])
        data = [np.prod([basis[k - 1] for basis, k in zip(bases, power, strict=True) if k], axis=0) for power in powers]
        return Numbers(np.column_stack(data), True, suffixes=tuple(".".join(map(str, power)) for power in powers))

    if option(raw, "raw"):
        return products([[column ** (k + 1) for k in range(order)] for column in columns])

    def combine(parts: list[list[tuple[Floats, Floats]]]) -> list[dict[str, list[float]]]:
        state = []
        for rules in zip(*parts, strict=True):
            points, weights = map(np.concatenate, zip(*rules, strict=True))
            if len(np.unique(points)) <= order:
                raise ValueError(f"its degree must be less than the {len(np.unique(points))} distinct values")
            a, b = _recurrence(points, weights, order + 1)
            state.append({"a": a.tolist(), "b": b.tolist()})
        return state

    return Learner(
        lambda complete: [_quadrature(drop_missing(column[complete]), order + 1) for column in columns],
        lambda state: products(
            [_orthonormal(column, **recurrence) for column, recurrence in zip(columns, state, strict=True)]
        ),
        combine,
    )


def bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Value | None = None,
) -> Value | Learner:
    """B-splines. Beyond the boundary knots, the outer polynomials go on."""
    power, first = integer_option(degree, "degree", 0, MAX_DEGREE), int(not option(intercept, "intercept"))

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
        seen = drop_missing(vector(x)[complete])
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
    inner = np.empty(0) if knots is None else np.sort(vector(check_constant(knots, "knots")))
    ends = None if boundary is None else np.sort(vector(check_constant(boundary, "Boundary.knots")))
    count = 0 if df is None or knots is not None else integer_option(df, "df", least_df, MAX_LEVELS) - least_df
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
