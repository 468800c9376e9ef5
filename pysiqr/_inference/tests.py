"""Wald tests from the joint covariance."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import scipy

from pysiqr._engine.rows import WhitenedRows
from pysiqr._inference.bootstrap import covariance_of
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.estimate import Estimate, ParameterCovariance
from pysiqr._numerics.arrays import Floats, tangent_basis, unit_jacobian

_SINGULAR = 1e-10  # an eigenvalue of the restrictions' correlations


@dataclass(frozen=True)
class WaldTest:
    """The result of a test.

    Attributes
    ----------
    hypothesis : str
        What was tested.
    statistic : float
        Wald's statistic, on the scale of χ².
    df : int
        The number of restrictions.
    p_value : float
        From χ²; or from Hotelling's T², if the covariance rests on few clusters, lags or replicates.
    estimate, se, lower, upper : float or None
        For a test of one equation, its left side with the standard error and the 95% interval.
    """

    hypothesis: str
    statistic: float
    df: int
    p_value: float
    estimate: float | None = None
    se: float | None = None
    lower: float | None = None
    upper: float | None = None

    def __repr__(self) -> str:
        return f"Test that {self.hypothesis}: statistic {self.statistic:.4g} on {self.df} df, p = {self.p_value:.3g}"


def with_p_value(hypothesis: str, statistic: float, df: int, dof: float = np.inf) -> WaldTest:
    """Find the p-value, for a covariance with `dof` degrees of freedom."""
    if df == 0:
        raise ValueError(f"Cannot test that {hypothesis}: these data leave nothing to test.")
    if not np.isfinite(dof):
        return WaldTest(hypothesis, statistic, df, float(scipy.special.chdtrc(df, statistic)))
    left = dof - df + 1
    return WaldTest(hypothesis, statistic, df, float(scipy.special.fdtrc(df, left, statistic * left / (df * dof))))


def critical_value(level: float, dof: float) -> float:
    """Return how many standard errors an interval reaches to each side."""
    share = (1 + level) / 2
    return float(scipy.special.stdtrit(dof, share)) if np.isfinite(dof) else NormalDist().inv_cdf(share)


def two_sided(z: Floats, dof: float) -> Floats:
    """Return p-values for estimates over their standard errors."""
    return 2 * (scipy.special.stdtr(dof, -np.abs(z)) if np.isfinite(dof) else scipy.special.ndtr(-np.abs(z)))


def wald(hypothesis: str, values: Floats, cov: Floats, dof: float, searched: int = 0) -> WaldTest:
    """Test that the values are zero. `searched` parameters were fitted, but mean nothing if they are."""
    if len(values) + searched > dof:
        raise ValueError(
            f"Testing that {hypothesis} takes {len(values)} restrictions, but the covariance has only {dof:.0f} "
            "degrees of freedom. Test fewer terms or levels, or use more clusters or replicates, or fewer lags."
        )
    if not np.isfinite(cov).all():
        return WaldTest(hypothesis, np.nan, len(values), np.nan)
    if not (values.any() or cov.any()):  # as for a quantile that sits on a mass point
        return WaldTest(hypothesis, 0.0, len(values), 1.0)
    errors = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    variances, axes = np.linalg.eigh(cov / np.outer(errors, errors))
    kept = variances > _SINGULAR
    statistic = np.sum((values / errors @ axes[:, kept]) ** 2 / variances[kept])
    return with_p_value(hypothesis, float(statistic), int(kept.sum()) + searched, dof)


def joint_test(hypothesis: str, values: Floats, covariances: Sequence[Floats], dof: float) -> WaldTest:
    """Test that the values are zero under each of `Dependence.variances`, and return the greatest p-value.

    The covariance of two-way clusters is a difference, and so nearly singular in some directions by chance.
    """
    return max((wald(hypothesis, values, cov, dof) for cov in covariances), key=lambda test: test.p_value)


def no_effect(joint: ParameterCovariance, columns: Collection[int], hypothesis: str) -> WaldTest:
    """Test that these columns' coefficients are zero, and that a link is flat if they are all of its columns."""
    wanted, identity = np.array(sorted(columns)), np.eye(len(joint.cov))
    linear = np.flatnonzero(np.isin(joint.linear, wanted + 1))
    values, rows, searched = [], [identity[linear]], 0
    if joint.model.linear is not None:
        values.append((joint.model.linear * joint.scale)[np.array(joint.linear)[linear] - 1])
    for (term, spline, link, turn), turning in zip(joint.places(), joint.turning, strict=True):
        in_index = np.array(turning[1:]) - 1 if turning else np.flatnonzero(term.beta)
        if not (tested := np.isin(in_index, wanted)).all():
            values.append((term.beta * joint.scale)[in_index[tested]])
            rows.append(identity[turn][1:][np.flatnonzero(tested)])
            continue
        # A penalised link has only so many shapes that the data determine: test the largest.
        searched += len(in_index) - 1
        curve = spline.basis.at(spline.basis.knots).design().T
        curve -= curve.mean(axis=0)
        spread = curve @ joint.cov[link, link] @ curve.T
        shapes = np.linalg.eigh(np.nan_to_num(spread))[1][:, -max(round(term.df - 1), 1) :].T @ curve
        values.append(shapes @ spline.coefficients)
        rows.append(shapes @ identity[link])
    restrictions = np.vstack(rows)
    return wald(hypothesis, np.concatenate(values), restrictions @ joint.cov @ restrictions.T, joint.test_dof, searched)


def is_line(joint: ParameterCovariance) -> WaldTest:
    """Test that the first link is a line."""
    statistic, df = joint.linearity
    if df > joint.dof:
        raise ValueError(f"A test of the link's {df} bends needs more than {df} clusters.")
    return with_p_value("the link is a line", statistic, df, joint.dof)


def same_direction(
    estimates: Sequence[Estimate], rows: WhitenedRows, columns: list[int], dependence: Dependence
) -> WaldTest:
    """Test that several fits to these rows share their direction, in whitened coordinates of the index's columns."""
    to_whitened = np.linalg.inv(rows.moments().select(columns).whitening()) @ np.eye(rows.X.shape[1])[columns]
    points = np.array([to_whitened @ estimate.beta for estimate in estimates])
    signs = np.copysign(1.0, points @ points[len(points) // 2])
    directions = signs[:, None] * points / np.linalg.norm(points, axis=1, keepdims=True)
    basis = tangent_basis(directions.sum(axis=0) / np.linalg.norm(directions.sum(axis=0)))
    draws = []
    for estimate, point, sign in zip(estimates, points, signs, strict=True):
        errors = estimate.direction_errors
        assert errors is not None
        if errors.replicates is not None:
            found = errors.replicates @ to_whitened.T
            draws.append(sign * (found / np.linalg.norm(found, axis=1, keepdims=True) @ basis).T)
        elif errors.influence is not None and np.isfinite(errors.cov).all():
            draws.append(sign * basis.T @ unit_jacobian(point) @ to_whitened @ errors.influence(rows))
        else:
            draws.append(np.full((basis.shape[1], len(rows)), np.nan))
    differences = np.diff(draws, axis=0).reshape(-1, draws[0].shape[1])
    if any(each.direction_errors and each.direction_errors.replicates is not None for each in estimates):
        covariances = [covariance_of(differences.T)]
    else:
        covariances = dependence.variances(dependence.influence_sums(differences, rows))
    dof = min(estimate.joint.test_dof for estimate in estimates if estimate.joint is not None)
    return joint_test(
        "the quantiles share one direction", np.diff(directions @ basis, axis=0).ravel(), covariances, dof
    )
