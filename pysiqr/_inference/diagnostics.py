"""Checks of a finished fit. Each returns the warnings that it found."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import scipy

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.fitting.data import SAMPLE_ROWS, Data
from pysiqr._engine.fitting.descent import damped_hessian
from pysiqr._engine.fitting.driver import fit_linear
from pysiqr._engine.fitting.model_choice import NULL_CHI2_PER_COEFFICIENT, SAME_BASIN, advantage, correlation
from pysiqr._engine.fitting.tuning import LINE_DF, bend_statistic
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Blocks, Passes
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import Spline, Term
from pysiqr._numerics.arrays import Floats, midranks, spread_positions
from pysiqr._numerics.links import SplineLink, may_wind, sawtooth_columns
from pysiqr._numerics.matrices import row_groups
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.positive_definite import solve
from pysiqr.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    SeparationWarning,
    StandardErrorWarning,
    Warnings,
    WeakIndexWarning,
)

# Tests of a finished fit. Each returns the warnings that it found.

# On pure noise, a searched fit with d degrees of freedom seldom has a χ² statistic over 2d + 8.
_NOISE_FACTOR, _NOISE_MARGIN = 2.0, 8.0
_TAIL_ROWS, _TAIL_ROWS_PER_COLUMN = 10, 2
_JOINT_LEVEL, _DUMMY_LEVEL = 0.01, 0.05
_FEW_CLUSTERS = 30
_NAMED = 8
_PATTERNS_PER_DUMMY = 4  # as four free dummies have; a factor's levels have about one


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


def weak_solution(solution: Solution) -> Warnings:
    """Apply `weak_index` to a solution of the engine, if it searched for a direction."""
    data, fit, splines = solution.data, solution.fit, solution.fit.model.splines
    if data.is_saturated or not any(term.n_turns for term in splines):
        return ()
    gain = fit.flat_loss - fit.plain_loss
    statistic = 2 * gain / fit.plain_dispersion * data.multiple
    turns, bends = sum(term.n_turns for term in splines), sum(term.df - LINE_DF for term in splines)
    warnings = weak_index(gain / (fit.flat_loss or 1.0), statistic, fit.model.df - 1, turns, bends)
    return () if warnings and _line_is_significant(solution, data.structure.line_columns) else warnings


def _line_is_significant(solution: Solution, columns: Collection[int]) -> bool:
    """Tell whether some columns matter in the linear regression, whose tests need no allowance for a search.

    They are tested together. That spreads the power, so a dummy, such as a treatment among weak controls, is also
    tested alone, at Bonferroni's level over the dummies.
    """
    if not columns:
        return False
    data, fit = solution.data, solution.fit
    linear = fit_linear(replace(fit.batch, spread=None), data.structure.line_columns, fit.loss)
    line, wanted = linear.model.line, np.array(sorted(columns))
    places = line.columns.searchsorted(wanted + 1)
    slopes = line.coefficients[places]
    cov = linear.dispersion * solve(linear.sums().hessian, np.eye(line.size)[:, places])[places]
    if scipy.special.chdtrc(len(slopes), slopes @ solve(cov, slopes)) < _JOINT_LEVEL:
        return True
    squares = (slopes**2 / cov.diagonal())[data.moments.two_valued[wanted]]
    return bool((len(squares) * scipy.special.chdtrc(1, squares) < _DUMMY_LEVEL).any())


def weak_indices(solution: Solution, describe: Callable[[int], str]) -> Warnings:
    """Warn of indices that add no more than on noise to the linear terms, the smooth ones and the earlier indices."""
    data, fit = solution.data, solution.fit
    hessian, found = damped_hessian(fit.model, solution.sums), Warnings()
    links = [np.r_[place.link] for place in fit.model.places]
    count = sum(term.is_index for term in fit.model.splines)
    # Indices that were added by choice are known to help.
    for k, term in enumerate(fit.model.splines[: len(data.structure.indices)]):
        link, others = links[k], np.concatenate([np.arange(fit.model.line.size), *links[:k], *links[count:]])
        shared = hessian[np.ix_(others, link)] @ term.theta
        alone = term.theta @ hessian[np.ix_(link, link)] @ term.theta
        statistic = (alone - shared @ solve(hessian[np.ix_(others, others)], shared)) / fit.dispersion
        turns, df = term.tangent.shape[1], term.df
        if not (turns and weak_index(0.0, statistic, turns + df - 1, turns, df - LINE_DF)):
            continue
        elsewhere = (data.columns_of(other.origin) for other in fit.model.splines if other is not term)
        if not _line_is_significant(
            solution, set(data.columns_of(term.origin)).difference(data.structure.linear, *elsewhere)
        ):
            label = f"Index {k + 1}" if count > 1 else "The index"
            advice = 'Use fewer indices, or n_indices="auto"' if k else "Check its columns, or collect more rows"
            message = (
                f"{label}, of {named(data.columns_of(term.origin), describe)}, adds little or no more than it "
                f"would on pure noise, so its direction may mean nothing. The effects and other terms hold. {advice}."
            )
            found += (WeakIndexWarning(message),)
    return found


def dummy_indices(blocks: Blocks, moments: Moments, structure: Structure) -> Warnings:
    """Warn of an index of dummies that fall into so few patterns that they leave its direction open."""
    indices = [list(index) for index in structure.indices if len(index) > 1 and moments.two_valued[list(index)].all()]
    if not indices:
        return ()
    X = blocks.take(spread_positions(moments.rows, SAMPLE_ROWS)).X
    if all(row_groups(X[:, index]).max() + 1 >= _PATTERNS_PER_DUMMY * len(index) for index in indices):
        return ()
    message = (
        "The index's columns are all discrete, with two values each, and those alone do not identify β: many "
        "directions order the rows alike. The fitted values and effects() hold, so read those."
    )
    return (IdentificationWarning(message),)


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


# Finding binary and count responses that a model can fit only with an infinite coefficient.


def separation(data: Data, model: Model, describe: Callable[[int], str]) -> Warnings:
    """Warn if the fit parts the zeros from the ones, or if a dummy marks rows that all lie at an edge of the range."""
    if model.response == "identity":
        return ()
    X, y = data.draw.X, data.draw.y
    edges = [y == 0, y == 1] if model.response == "logit" else [y == 0]
    eta = model.eta(X)
    if (
        len(edges) == 2
        and np.any(edges, axis=0).all()
        and eta[edges[0]].max(initial=-np.inf) < eta[edges[1]].min(initial=np.inf)
    ):
        cause = "The fit separates the zeros from the ones perfectly"
    else:
        # On a sample, a rare level can look constant by chance.
        dummies = np.flatnonzero(data.moments.two_valued & (np.ptp(X, axis=0) > 0) & (data.multiple == 1))
        marking = [
            describe(int(k))
            for k in dummies
            if any(
                edge[X[:, k] == value].all() for edge in edges for value in (data.moments.low[k], data.moments.high[k])
            )
        ]
        if not marking:
            return ()
        cause = (
            f"There is separation: y is at the edge of its range in all rows that share a value of {', '.join(marking)}"
        )
    message = (
        f"{cause}, so the best fit lies at infinity. The numbers given are finite, but overstate how sure the fit is, "
        "and their standard errors do not hold. Drop or merge the columns that give y away, or add rows."
    )
    return (SeparationWarning(message),)


# What the data leave open in a fitted model: terms that cannot be told apart, and an index in pieces.

# A link is a line unless its bends pass the 1% point of χ² on 4 degrees of freedom, and what turning can add.
_CHANCE_BENDS, _CHANCE_PER_COEFFICIENT = 13.3, 2.0
_PIECE_SHARE = 0.05  # a piece of the index holds at least this share of the rows
_STRAY_SHARE = 0.02  # at each end of a piece, this share of its rows does not count
_APART = 0.7  # a column cuts if it moves the index by this many times the length of a piece
_WINDING, _LINK_POINTS = 1.3, 200  # and if the link's total variation is this many times its range


def identified(
    data: Data, solve: Callable[[Data], Passes[Solution]], describe: Callable[[int], str]
) -> Passes[tuple[Solution, Warnings]]:
    """Fit, and simplify the model for as long as it has terms that cannot be told apart.

    A simpler model is taken unless it fits clearly worse, which shows that the data do tell the terms apart.
    """
    solution, warnings = (yield from solve(data)), Warnings()
    while True:
        for structure, reason in _simplifications(solution, describe):
            rival = yield from solve(solution.data.with_structure(structure))
            if not advantage(solution.fit, rival.fit, least_gain=0.0, searched=True) > 0:
                solution, warnings = rival, (*warnings, IdentificationWarning(reason))
                break
        else:
            return solution, warnings + _twin_smooths(solution.data, describe)


def _twin_smooths(data: Data, describe: Callable[[int], str]) -> Warnings:
    """Warn of smooth terms whose columns order the rows alike, as x and log x do: each can take the other's shape."""
    smooths = data.structure.smooths
    ranks = {k: midranks(data.sample.columns[k + 1]) for k in smooths} if len(smooths) > 1 else {}
    return tuple(
        IdentificationWarning(
            f"The smooth terms of {describe(one)} and {describe(other)} are functions of the same variable, so only "
            "their sum is identified. The fitted values hold. Drop one."
        )
        for one, other in combinations(ranks, 2)
        if np.ptp(ranks[one] - ranks[other]) == 0 or np.ptp(ranks[one] + ranks[other]) == 0
    )


def _simplifications(solution: Solution, describe: Callable[[int], str]) -> Iterator[tuple[Structure, str]]:
    """Yield simpler structures, each with its reason. In each, an index gives up columns that other terms have.

    That is the lesser of two terms that merge, or an index whose link is a line beside linear columns,
    smooth terms or a more important straight link.
    """
    data, structure, model = solution.data, solution.data.structure, solution.fit.model
    # Indices that were added by choice are known to help.
    terms = tuple(term for term in model.splines if term.origin < len(structure.terms))

    def columns(term: Spline) -> set[int]:
        return set(data.columns_of(term.origin))

    def label(term: Spline) -> str:
        return f"the {'index' if term.is_index else 'smooth term'} of {named(columns(term), describe)}"

    def without(term: Spline, shared: set[int], reason: str) -> tuple[Structure, str]:
        rule = "was left out" if shared == columns(term) else f"was fitted without {named(shared, describe)}"
        return structure.without(term.origin, shared), f"{reason} {rule}."

    def is_straight(term: Spline) -> bool:
        k = [curve.origin for curve in model.splines].index(term.origin)
        chance = _CHANCE_BENDS + _CHANCE_PER_COEFFICIENT * term.tangent.shape[1]
        return bend_statistic(model, solution.sums, k) < chance * solution.fit.dispersion

    if pair := _merged(data.sample, terms):
        kept, lost = pair if pair[1].is_index else pair[::-1]
        reason = f"Two terms came to the same direction: {label(kept)}, and {label(lost)}. The second"
        yield without(lost, columns(kept) & columns(lost), reason)
    taken = {*structure.linear, *structure.lined_smooths}
    indices = [term for term in terms if term.is_index]
    for term in filter(is_straight, indices if not structure.is_single_index else ()):
        if shared := columns(term) & taken:
            reason = (
                f"The link along {label(term)} is a line, as far as the data tell. So the effects in it of "
                f"{named(shared, describe)} cannot be told from those in the other terms. That index"
            )
            yield without(term, shared, reason)
        taken |= columns(term)


def _merged(batch: Batch, terms: tuple[Spline, ...]) -> tuple[Spline, Spline] | None:
    """Return two terms that share columns and have come to the same index, the earlier first."""
    for earlier, later in combinations(terms, 2):
        share = len(np.intersect1d(earlier.columns, later.columns)) > 1  # all have the constant
        if (
            share
            and earlier.is_index
            and later.is_plain
            and abs(correlation(batch, earlier.alpha, later.alpha)) > SAME_BASIN
        ):
            return earlier, later
    return None


def cut_into_pieces(
    X: Floats,
    terms: Iterable[Term],
    moments: Moments,
    describe: Callable[[int], str],
    outside: Callable[[list[int]], str],
) -> Warnings:
    """Warn of two-valued columns that move their groups so far apart that each gets a link of its own."""
    cuts = sorted({column for term in terms for column in _cutting_columns(X, term, moments)})
    if not cuts:
        return ()
    message = (
        f"The index is cut into pieces, each with a link of its own, by {', '.join(map(describe, cuts))}. The fitted "
        f"values and effects hold, but such a coefficient only places the pieces. {outside(cuts)}"
    )
    return (IdentificationWarning(message),)


def sawtooth(
    X: Floats, terms: Iterable[Term], describe: Callable[[int], str], outside: Callable[[list[int]], str]
) -> Warnings:
    """Warn of discrete columns between whose neighbouring values a link rises and falls."""
    found = sorted(
        {
            k
            for c in terms
            if np.count_nonzero(c.beta) > 1 and (not isinstance(c.link, SplineLink) or may_wind(c.link.coefficients))
            for k in sawtooth_columns(X.T, c.beta, X @ c.beta, c.link.value)
        }
    )
    if not found:
        return ()
    message = (
        f"The link rises and falls between neighbouring values of {', '.join(map(describe, found))}. The fitted values "
        f"hold, but a slope, and so an effect, is not the change over one step of such a column. {outside(found)}"
    )
    return (IdentificationWarning(message),)


def _cutting_columns(X: Floats, term: Term, moments: Moments) -> list[int]:
    beta = term.beta
    dummies, continuous = moments.two_valued & (beta != 0), beta * ~moments.two_valued
    if not (dummies.any() and continuous.any()):
        return []
    shares = [_STRAY_SHARE, 1 - _STRAY_SHARE]
    # At rows only: what the link does in the gap between two groups matters to nobody.
    values = term.link.value(np.quantile(X @ beta, np.linspace(shares[0], shares[1], _LINK_POINTS), method="nearest"))
    if np.abs(np.diff(values)).sum() <= _WINDING * np.ptp(values):
        return []
    piece, upper = np.ptp(np.quantile(X @ continuous, shares)), np.mean(X.min(axis=0) < X, axis=0)
    apart = np.abs(beta) * np.ptp(X, axis=0) > _APART * piece
    return np.flatnonzero(dummies & apart & (np.minimum(upper, 1 - upper) >= _PIECE_SHARE)).tolist()
