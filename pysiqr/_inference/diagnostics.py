"""Tests of a finished fit. Each returns the warnings that it found."""

from collections.abc import Callable, Collection
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.fitting.comparison import NULL_CHI2_PER_COEFFICIENT
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.descent import damped_hessian
from pysiqr._engine.fitting.linear_fit import fit_linear
from pysiqr._engine.fitting.smoothness import LINE_DF
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.positive_definite import solve
from pysiqr.exceptions import ConvergenceWarning, StandardErrorWarning, Warnings, WeakIndexWarning

# On pure noise, a searched fit with d degrees of freedom seldom has a χ² statistic over 2d + 8.
_NOISE_FACTOR, _NOISE_MARGIN = 2.0, 8.0
_TAIL_ROWS, _TAIL_ROWS_PER_COLUMN = 10, 2
_DUMMY_LEVEL = 0.05
_FEW_CLUSTERS = 30
_NAMED = 8


def convergence(converged: bool, iterations: int, advice: str = "Raise maxiter.") -> Warnings:
    """Warn of an iteration that ran out."""
    return () if converged else (ConvergenceWarning(f"The fit did not converge in {iterations} iterations. {advice}"),)


def weak_index(explained: float, statistic: float, df: float, turns: int = 0, bends: float = 0.0) -> Warnings:
    """Warn when a fit gains no more on a constant than a search finds in noise.

    `explained` is the share of the loss, and `statistic` the same gain on the scale of χ² with `df` degrees of freedom.
    Of those, `turns` belong to the direction, and `bends` to the link beyond a line.
    """
    if statistic > _NOISE_FACTOR * df + _NOISE_MARGIN + NULL_CHI2_PER_COEFFICIENT * turns * np.sqrt(max(bends, 0.0)):
        return ()
    message = (
        f"The index explains {max(explained, 0):.1%} of the loss, little or no more than it would on pure noise. "
        "The direction β may mean nothing, so read effects() instead, whose errors and tests hold."
    )
    return (WeakIndexWarning(message),)


def weak_solution(data: Data, solution: Solution) -> Warnings:
    """Apply `weak_index` to a solution of the engine, if it searched for a direction."""
    fit, curves = solution.fit, solution.fit.model.curves
    if data.is_saturated or not any(term.n_turns for term in curves):
        return ()
    gain = fit.flat_loss - fit.plain_loss
    statistic = 2 * gain / fit.plain_dispersion * data.multiple
    turns, bends = sum(term.n_turns for term in curves), sum(term.link_df - LINE_DF for term in curves)
    warnings = weak_index(gain / (fit.flat_loss or 1.0), statistic, fit.model.df - 1, turns, bends)
    return () if warnings and _a_dummy_matters(data, solution) else warnings


def _a_dummy_matters(data: Data, solution: Solution) -> bool:
    """Tell whether a dummy is significant in the linear regression, as a treatment is among weak controls.

    A test of the whole index spreads its power over the controls. This one has Bonferroni's level over the dummies.
    """
    if not len(dummies := np.flatnonzero(data.moments.two_valued) + 1):
        return False
    fit = solution.fit
    linear = fit_linear(replace(fit.batch, spread=None), data.structure.line_columns, fit.loss)
    variances = linear.dispersion * solve(linear.sums().hessian, np.eye(linear.model.size)[:, dummies])[dummies]
    squares = linear.model.linear.coefficients[dummies] ** 2 / variances.diagonal()
    return bool(squares.max() > NormalDist().inv_cdf(_DUMMY_LEVEL / (2 * len(dummies))) ** 2)


def idle_indices(data: Data, solution: Solution, describe: Callable[[int], str]) -> Warnings:
    """Warn of indices that add no more than on noise to the linear terms, the smooth ones and the earlier indices."""
    fit, hessian, found = solution.fit, damped_hessian(solution.fit.model, solution.sums), Warnings()
    links = [np.r_[place.link] for place in fit.model.places]
    count = sum(term.is_index for term in fit.model.curves)
    # Indices that were added by choice are known to help.
    for k, term in enumerate(fit.model.curves[: len(data.structure.indices)]):
        link, others = links[k], np.concatenate([np.arange(fit.model.linear.df), *links[:k], *links[count:]])
        shared = hessian[np.ix_(others, link)] @ term.link
        alone = term.link @ hessian[np.ix_(link, link)] @ term.link
        statistic = (alone - shared @ solve(hessian[np.ix_(others, others)], shared)) / fit.dispersion
        turns, df = term.tangent.shape[1], term.link_df
        if turns and weak_index(0.0, statistic, turns + df - 1, turns, df - LINE_DF):
            label = f"Index {k + 1}" if count > 1 else "The index"
            advice = 'Use fewer indices, or n_indices="auto"' if k else "Check its columns, or collect more rows"
            message = (
                f"{label}, of {named(data.columns_of(term.origin), describe)}, adds little or no more than it "
                f"would on pure noise, so its direction may mean nothing. The effects and other terms hold. {advice}."
            )
            found += (WeakIndexWarning(message),)
    return found


def named(columns: Collection[int], describe: Callable[[int], str]) -> str:
    """List the first few of some columns, for a message."""
    return ", ".join(map(describe, sorted(columns)[:_NAMED])) + (", ..." if len(columns) > _NAMED else "")


def sandwich_warnings(cov: Floats, p: int, n: float, tau: float | None) -> Warnings:
    """Warn where the sandwich is undefined, or was measured to cover too little."""
    if not np.isfinite(cov).all():
        problem = "are undefined (NaN) here: ties or discrete columns leave the loss without curvature"
    elif tau is not None and (beyond := n * min(tau, 1 - tau)) < max(_TAIL_ROWS, _TAIL_ROWS_PER_COLUMN * p) - 1e-9:
        problem = f"can be too small with so few rows ({beyond:.3g}) beyond the quantile"
    else:
        return ()
    return (StandardErrorWarning(f'Sandwich standard errors {problem}. Use se_method="bootstrap".'),)


def few_clusters(count: int | None) -> Warnings:
    """Refuse a single cluster, and warn of few."""
    if count == 1:
        raise ValueError(
            "All rows are in a single cluster, which leaves nothing to estimate errors from. Leave out cluster."
        )
    if count is None or count >= _FEW_CLUSTERS:
        return ()
    message = (
        f"There are only {count} clusters. Intervals and tests allow for that, "
        "but the standard errors are themselves uncertain and can be too small."
    )
    return (StandardErrorWarning(message),)
