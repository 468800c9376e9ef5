"""``poly`` and ``scale``. Both need only moments, so partitions can learn them exactly."""

from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np

from pysiqr._inputs.formula.summaries import present
from pysiqr._inputs.formula.values import Learner, Numbers, Value, fixed, numbers, option, vector, whole_option
from pysiqr._inputs.limits import ANY_METHOD, MAX_DEGREE
from pysiqr._numerics.arrays import Floats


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
        return np.broadcast_to(vector(fixed(value, name)), len(columns))

    def summarise(complete: np.ndarray) -> Floats:
        seen = [present(column[complete]) for column in columns]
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
    order = whole_option(1 if degree is None else degree, "degree", 1, MAX_DEGREE)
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
        lambda complete: [_quadrature(present(column[complete]), order + 1) for column in columns],
        lambda state: products(
            [_orthonormal(column, **recurrence) for column, recurrence in zip(columns, state, strict=True)]
        ),
        combine,
    )
