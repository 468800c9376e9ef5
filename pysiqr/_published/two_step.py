"""Zhu, Huang and Li's (2012) estimator: a linear quantile direction, then a local linear link."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.losses import Quantile
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.estimate import DirectionErrors, Estimate
from pysiqr._inference.folds import ranked_scores
from pysiqr._inference.profile import NearbyRefit
from pysiqr._numerics.arrays import Floats, Ints, thin, unit, unit_jacobian
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr._numerics.links import UNBOUNDED, Curve
from pysiqr._numerics.matrices import project
from pysiqr._numerics.response import bounds_of
from pysiqr._numerics.work import track
from pysiqr._published import checks
from pysiqr._published.bandwidth import RATE, plug_in_bandwidth, robust_bandwidth
from pysiqr._published.curves import LocalCurve, composite_link, local_curve, quantile_curve
from pysiqr._published.rq import line_sandwich
from pysiqr.exceptions import DirectionWarning, Warnings

EXACT_ROWS = 5000  # up to here the link is fitted at every row; beyond, at knots
_FEWEST_DRAWN = 20  # rows, to choose a bandwidth from
_FIRST_DRAW = 0.5**0.5  # irrational, so that with round weights no draw falls on the edge between two rows


@dataclass(frozen=True)
class FirstStep:
    """The linear τ-quantile's intercept and slopes, and β: in the paper, those slopes."""

    tau: float
    coefficients: Floats
    beta: Floats
    warnings: Warnings


@dataclass(frozen=True)
class LinkRule:
    """The second step's bandwidth: a fixed `h`, or else the named form of the paper's rule (2.6)."""

    h: float | None
    name: str

    def bandwidth(self, u: Floats, rows: Rows, tau: float) -> tuple[float, Warnings]:
        """Return the bandwidth for this level. The rules take no weights, so they see rows drawn by weight."""
        if self.h is not None:
            return self.h, ()
        y, factor = rows.y, 1.0
        if rows.weights is not None:
            effective = replace(rows, frequency=False).effective_rows
            drawn = _systematic_sample(rows.weights, round(effective))
            drawn = drawn if len(drawn) >= _FEWEST_DRAWN else np.arange(len(y))
            u, y, factor = _orientation(u, y) * u[drawn], y[drawn], (len(drawn) / effective) ** RATE
        if self.name == "robust":
            return robust_bandwidth(u, y, tau) * factor, ()
        h, warnings = plug_in_bandwidth(u, y, tau, from_residuals=self.name == "residual")
        return h * factor, warnings


def _systematic_sample(weights: Floats, size: int) -> Ints:
    """Draw rows by weight. No row comes twice, since cross-validation would then favour tiny bandwidths."""
    ends = np.cumsum(weights)
    return np.unique(ends.searchsorted((np.arange(size) + _FIRST_DRAW) * ends[-1] / size))


def sort_rows(rows: WhitenedRows) -> WhitenedRows:
    """Sort all but huge data, so that where solutions tie the order of rows cannot choose."""
    return rows.by_response() if len(rows) <= 10 * EXACT_ROWS else rows


def linear_direction(rows: WhitenedRows, tau: float, check: bool = True) -> FirstStep:
    """Fit the direction. With `check`, warn if another one fits much better."""
    coefficients = regress_quantile(rows.X, rows.y, tau, rows.weights)
    if not coefficients[1:].any():
        message = (
            f"The linear {tau:g} quantile is flat, as happens when many y are tied, so it gives no direction. The "
            'direction of the ranks of y was used. Use another tau, or siqr(method="profile").'
        )
        beta = unit(checks.start_search(rows).best().beta)
        return FirstStep(tau, coefficients, beta, (DirectionWarning(message),))
    beta = unit(coefficients[1:])
    warnings = checks.direction_warnings(rows, beta, tau, "The linear direction does not fit") if check else ()
    return FirstStep(tau, coefficients, beta, warnings)


def knot_link(rows: Rows, tau: float, h: float) -> Curve:
    """Fit local linear τ-quantiles at knots, to rows whose one column is the index."""
    u = rows.X[:, 0].copy()
    if rows.weights is None:
        return quantile_curve(u, rows.y, tau, h)
    sign = _orientation(u, rows.y)
    curve = composite_link(sign * u, rows.y, np.array([tau]), np.ones(1), h, rows.weights)
    return Curve(*(values[::sign].copy() for values in (sign * curve.knots, curve.values, sign * curve.slopes)))


def _orientation(u: Floats, y: Floats) -> int:
    """Return the sign with which the index rises with y. Knots start from one end, which β's sign must not pick."""
    return 1 if (u - u.mean()) @ y >= 0 else -1


def paper_link(rows: Rows, tau: float, h: float) -> Curve:
    """Fit at every row where that is quick, with wider windows where one could not hold so extreme a quantile."""
    if rows.weights is None and len(rows) <= EXACT_ROWS:
        return local_curve(rows.X[:, 0].copy(), rows.y, tau, h, widen_for_tail=True)
    return knot_link(rows, tau, h)


def fit_two_step(
    rows: WhitenedRows, direction: FirstStep, tau: float, rule: LinkRule, harmless: float = 0.0
) -> Estimate:
    """Fit the τ-quantile link along a direction, perhaps another level's. A `harmless` share of rows may be sparse."""
    u = project(rows.X, direction.beta)
    h, warnings = rule.bandwidth(u, rows, tau)
    link = paper_link(rows.along(u), tau, h)
    warnings += checks.sparse_window_warnings(link, harmless) if isinstance(link, LocalCurve) else ()
    u, y = thin(u, 50_000), thin(rows.y, 50_000)
    warnings += direction.warnings + checks.weak_quantile_warnings(u, y, link.value(u), tau, h, len(direction.beta))
    return Estimate(
        model=Model.of_curve(direction.beta, link, rows),
        loss=Quantile.at(tau),
        h=h,
        iterations=1,
        converged=True,
        smoother=partial(knot_link, tau=tau, h=h),
        warnings=warnings,
        coefficients=direction.coefficients,
    )


def refit_linear(tau: float, block: Rows) -> tuple[Floats, bool]:
    """Return a resample's slopes, which always converge."""
    return regress_quantile(block.X, block.y, tau, block.weights)[1:], True


def linear_sandwich(rows: WhitenedRows, direction: FirstStep, dependence: Dependence) -> DirectionErrors:
    """Carry `line_sandwich` over to the unit direction."""
    slopes = direction.coefficients[1:]
    to_beta = np.sign(slopes @ direction.beta) * unit_jacobian(slopes) if slopes.any() else np.eye(len(slopes))
    found = line_sandwich(rows, direction.coefficients, direction.tau, dependence, to_beta)
    cov = found.cov[1:, 1:]
    return DirectionErrors(cov, (direction.beta, cov), None, found.influence, found.warnings)


def resample_residuals(fitted: Floats, rows: Rows, rng: np.random.Generator) -> Rows:
    """Keep X, and add residuals drawn with replacement to the fitted values, as the paper does."""
    return Rows(rows.X, fitted + rng.choice(rows.y - fitted, len(rows)))


# Prediction intervals from two quantile links along the median's direction (Zhu, Huang and Li 2012).


@dataclass(frozen=True)
class Band:
    """Two quantile links along one direction, each moved outwards by `margin`, within the `bounds` of y."""

    beta: Floats
    lower: Curve
    upper: Curve
    margin: float = 0.0
    warnings: Warnings = ()
    bounds: tuple[float, float] = UNBOUNDED

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the ends, which never cross."""
        within = u.clip(*self.lower.domain.ends)
        # Beyond the data both ends go on with their mean slope, since two lines could meet.
        extrapolated = sum(curve.value(u) - curve.value(within) for curve in (self.lower, self.upper)) / 2
        low, high = np.sort([self.lower.value(within), self.upper.value(within)], axis=0) + extrapolated
        margin = np.maximum(self.margin, (low - high) / 2)
        return (low - margin).clip(*self.bounds), np.maximum(high + margin, low - margin).clip(*self.bounds)


def prediction_band(
    rows: WhitenedRows, level: float, rule: LinkRule, calibrate: bool, dependence: Dependence, near: Floats | None
) -> Band:
    """Fit the (1 ∓ level)/2 quantiles along the median's direction: the linear one, or the engine's `near` this one.

    Calibration refits without each of five folds, scores the held-out rows by how far they fall
    outside, and widens by the ⌈(n + 1)·level⌉-th score (Romano, Patterson and Candès 2019).
    """
    rows = replace(sort_rows(rows), frequency=False)  # copies of a row are held out together
    refit = partial(refit_linear, 0.5) if near is None else NearbyRefit(rows, near, Quantile.at(0.5))
    beta = linear_direction(rows, 0.5, check=False).beta if near is None else unit(refit(rows)[0])
    u = project(rows.X, beta)
    taus = (1 - level) / 2, (1 + level) / 2
    (h_low, warnings), (h_high, _) = (rule.bandwidth(u, rows, tau) for tau in taus)
    smoother = knot_link if calibrate else paper_link

    def band(along: Rows) -> Band:
        return Band(beta, smoother(along, taus[0], h_low), smoother(along, taus[1], h_high), 0.0, warnings)

    if not calibrate:
        return band(rows.along(u))

    n, folds, scores = len(rows), dependence.folds(rows), np.empty(len(rows))
    for fold in track(np.unique(folds), int(folds.max()) + 1, "folds"):
        is_held_out = folds == fold
        rest = rows.take(np.flatnonzero(~is_held_out))
        slopes = refit(rest)[0]
        index = project(rows.X, unit(slopes)) if slopes.any() else u
        # The bandwidths are lengths along the full fit's index, so this one gets the same spread.
        index = index * (u.std() / index.std())
        training = rest.along(index[~is_held_out]) if np.ptp(index[~is_held_out]) > 0 else rows.along(index)
        low, high = band(training).at(index[is_held_out])
        scores[is_held_out] = np.maximum(low - rows.y[is_held_out], rows.y[is_held_out] - high)
    margin = float(ranked_scores(scores, rows.weights, [math.ceil((n + 1) * level)], n)[0])
    fitted = band(rows.along(u))
    lower, upper = (curve.tabulated(u, rows.weights) for curve in (fitted.lower, fitted.upper))
    return Band(beta, lower, upper, margin, warnings, bounds_of(rows.X, rows.y, rows.weights))
