"""What the data leave open in a fitted model: terms that cannot be told apart, and an index in pieces."""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.fitting.basins import SAME_BASIN, correlation
from pysiqr._engine.fitting.comparison import advantage
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.smoothness import bend_statistic
from pysiqr._engine.passes import Passes
from pysiqr._engine.predictor import Component
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import CurveTerm
from pysiqr._inference.diagnostics import named
from pysiqr._numerics.arrays import Floats, midranks
from pysiqr._numerics.links import SplineLink
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.sawtooth import may_wind, sawtooth_columns
from pysiqr.exceptions import IdentificationWarning, Warnings

# A link is a line unless its bends pass the 1% point of χ² on 4 degrees of freedom, and what turning can add.
_CHANCE_BENDS, _CHANCE_PER_COEFFICIENT = 13.3, 2.0
_PIECE_SHARE = 0.05  # a piece of the index holds at least this share of the rows
_STRAY_SHARE = 0.02  # at each end of a piece, this share of its rows does not count
_APART = 0.7  # a column cuts if it moves the index by this many times the length of a piece
_WINDING, _LINK_POINTS = 1.3, 200  # and if the link's total variation is this many times its range


def identified(
    data: Data, solve: Callable[[Data], Passes[Solution]], describe: Callable[[int], str]
) -> Passes[tuple[Data, Solution, Warnings]]:
    """Fit, and simplify the model for as long as it has terms that cannot be told apart.

    A simpler model is taken unless it fits clearly worse, which shows that the data do tell the terms apart.
    """
    solution, warnings = (yield from solve(data)), Warnings()
    while True:
        for structure, reason in _simplifications(data, solution, describe):
            simpler = data.with_structure(structure)
            rival = yield from solve(simpler)
            if not advantage(solution.fit, rival.fit, least_gain=0.0, searched=True) > 0:
                data, solution, warnings = simpler, rival, (*warnings, IdentificationWarning(reason))
                break
        else:
            return data, solution, warnings + _twin_smooths(data, describe)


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


def _simplifications(data: Data, solution: Solution, describe: Callable[[int], str]) -> Iterator[tuple[Structure, str]]:
    """Yield simpler structures, each with its reason. In each, an index gives up columns that other terms have.

    That is the lesser of two terms that merge, or an index whose link is a line beside linear columns,
    smooth terms or a more important straight link.
    """
    structure, model = data.structure, solution.fit.model
    # Indices that were added by choice are known to help.
    terms = tuple(term for term in model.curves if term.origin < len(structure.terms))

    def columns(term: CurveTerm) -> set[int]:
        return set(data.columns_of(term.origin))

    def label(term: CurveTerm) -> str:
        return f"the {'index' if term.is_index else 'smooth term'} of {named(columns(term), describe)}"

    def without(term: CurveTerm, shared: set[int], reason: str) -> tuple[Structure, str]:
        rule = "was left out" if shared == columns(term) else f"was fitted without {named(shared, describe)}"
        return structure.without(term.origin, shared), f"{reason} {rule}."

    def is_straight(term: CurveTerm) -> bool:
        k = [curve.origin for curve in model.curves].index(term.origin)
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


def _merged(batch: Batch, terms: tuple[CurveTerm, ...]) -> tuple[CurveTerm, CurveTerm] | None:
    """Return two terms that share columns and have come to the same index, the earlier first."""
    for earlier, later in combinations(terms, 2):
        share = len(np.intersect1d(earlier.columns, later.columns)) > 1  # all have the constant
        if (
            share
            and earlier.is_index
            and later.is_plain
            and abs(correlation(batch, earlier.beta, later.beta)) > SAME_BASIN
        ):
            return earlier, later
    return None


def cut_into_pieces(
    X: Floats,
    components: Iterable[Component],
    moments: Moments,
    describe: Callable[[int], str],
    outside: Callable[[list[int]], str],
) -> Warnings:
    """Warn of two-valued columns that move their groups so far apart that each gets a link of its own."""
    cuts = sorted({column for component in components for column in _cutting_columns(X, component, moments)})
    if not cuts:
        return ()
    message = (
        f"The index is cut into pieces, each with a link of its own, by {', '.join(map(describe, cuts))}. The fitted "
        f"values and effects hold, but such a coefficient only places the pieces. {outside(cuts)}"
    )
    return (IdentificationWarning(message),)


def sawtooth(
    X: Floats, components: Iterable[Component], describe: Callable[[int], str], outside: Callable[[list[int]], str]
) -> Warnings:
    """Warn of discrete columns between whose neighbouring values a link rises and falls."""
    found = sorted(
        {
            k
            for c in components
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


def _cutting_columns(X: Floats, component: Component, moments: Moments) -> list[int]:
    beta = component.beta
    dummies, continuous = moments.two_valued & (beta != 0), beta * ~moments.two_valued
    if not (dummies.any() and continuous.any()):
        return []
    shares = [_STRAY_SHARE, 1 - _STRAY_SHARE]
    # At rows only: what the link does in the gap between two groups matters to nobody.
    values = component.link.value(
        np.quantile(X @ beta, np.linspace(shares[0], shares[1], _LINK_POINTS), method="nearest")
    )
    if np.abs(np.diff(values)).sum() <= _WINDING * np.ptp(values):
        return []
    piece, upper = np.ptp(np.quantile(X @ continuous, shares)), np.mean(X.min(axis=0) < X, axis=0)
    apart = np.abs(beta) * np.ptp(X, axis=0) > _APART * piece
    return np.flatnonzero(dummies & apart & (np.minimum(upper, 1 - upper) >= _PIECE_SHARE)).tolist()
