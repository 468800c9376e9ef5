"""The corrected models of one fit: the full one, and plainer ones for the effects that it cannot identify."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
import scipy

from pysiqr._engine.batch import root
from pysiqr._engine.fitting.tuning import df_of_bandwidth
from pysiqr._engine.losses import Loss, SmoothedCheck
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.model import Model
from pysiqr._engine.panel import Units
from pysiqr._engine.rows import Rows
from pysiqr._inference.effects.averages import Means, Question
from pysiqr._inference.effects.correction import Correction
from pysiqr._inference.effects.dictionary import Dictionary, Group, Kind
from pysiqr._inference.effects.feature_choice import Layout, dictionary_of, shares_of, smoothed, without_spanned
from pysiqr._inference.effects.population import Population
from pysiqr._inference.effects.scenarios import CorrectedRows, Quantities
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import gram, level_codes
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.positive_definite import Solver, solve, solver

AnyRows = TypeVar("AnyRows", bound=Rows)

_SHORT = 30  # rows a unit, on average
# With fewer of a unit's rows beyond the quantile, a narrow kernel holds too few pairs of rows, and is widened.
_ROWS_BEYOND, _MOST_WIDENING = 1.5, 3.0
_SIMULATED_ROWS, _BISECTIONS = 40_000, 25
_MOST_EXTRAPOLATION = 3.0  # two rows a unit show nothing but the median
_ROWS_A_KNOT = 10  # at least, for the spline that stands in for a kernel link
POOR_OVERLAP = 3.0  # an average over all rows that has so many times the error of one over the comparable rows
_PRIOR_ROWS = 0.001  # keeps a variance finite where the rows leave it open
_OVERLAP_ROWS = 20_000  # are enough to show where a comparison leads
_FOLLOW_UP_MARGIN = 0.5  # of the residuals' scale: a fitted quantile nearer to the end of follow-up may lie beyond it


@dataclass(frozen=True)
class CorrectedModels:
    """Fits each correction when it is first needed.

    Attributes
    ----------
    fitted, h, loss
        The fit's model, the bandwidth of any kernel link, and its loss.
    units
        See `short_units`.
    """

    fitted: Model
    h: float
    loss: Loss
    population: Population
    layout: Layout
    units: Group | None = None

    @cached_property
    def _uncorrected(self) -> tuple[Correction, float]:
        """The fit as it is, and `Correction.effective_rows`."""
        model = self.fitted.unbounded() if self.loss.level is None else self.fitted  # only a quantile sits on a bound
        correction = Correction.of(model, self.population.sample)
        n = correction.effective_rows(self.loss, self.population, self._df)
        if n and any(np.isnan(term.df) for term in model.terms):
            correction = replace(correction, model=self._with_spline_links(model, n))
        return correction, n

    @property
    def _df(self) -> int:
        return len(self.fitted.terms) + sum(map(len, self.layout.groups))

    @property
    def n(self) -> float:
        """See `Correction.effective_rows`."""
        return self._uncorrected[1]

    def _with_spline_links(self, model: Model, n: float) -> Model:
        """Replace kernel links, whose local slopes are not the derivatives of their values."""
        terms, sample = list(model.terms), self.population.sample
        for k, term in enumerate(terms):
            if np.isnan(term.df) and (span := np.ptp(sample.X @ term.beta)):
                sized = replace(term.as_curve(), df=min(df_of_bandwidth(self.h, span), n / _ROWS_A_KNOT))
                terms[k] = replace(sized, link=smoothed(sized, sample, n))  # type: ignore[arg-type]
        return replace(model, terms=tuple(terms), local_fit=None)

    def _dictionary(self, additive: Collection[int] = ()) -> tuple[Dictionary, Floats]:
        """Return the features before any that the model spans are left out, and their mean cross-products."""
        (correction, n), sample = self._uncorrected, self.population.sample

        def scores() -> Floats:
            batch = correction.batch(sample)
            return self.loss.tuned(batch.y, batch, self._df).evaluate(batch.y, batch)[1] * (batch.row_weights > 0)

        dictionary = dictionary_of(correction.model, sample, self.layout, n, scores, additive)
        return dictionary, self._squares(dictionary)

    def _features(self, dictionary: Dictionary, rows: Rows) -> Floats:
        """Return the features, less the means of any units."""
        design, units = dictionary.design(rows.X), self.layout.units
        return design if units is None else Units.of(rows.X, units).within(design, rows.row_weights)

    def _squares(self, dictionary: Dictionary) -> Floats:
        squares = self.population.of_sample.passes(lambda rows: rows, dictionary.width)(
            lambda rows: gram(self._features(dictionary, rows), root(rows.weights))
        )
        return squares / self.population.sample.total_weight

    @cached_property
    def candidates(self) -> tuple[Dictionary, Floats]:
        """See `_dictionary`. If the model holds nearly every row at a bound, there is only a constant."""
        return self._dictionary() if self.n else (self._uncorrected[0].dictionary, np.ones((1, 1)))

    def _fit(self, dictionary: Dictionary, **changes: Any) -> Correction:
        correction = replace(self._uncorrected[0].with_features(dictionary), members=self.population.members, **changes)
        if not self.n:
            return correction
        if self.units is None:
            correction = correction.fitted(self.loss, self.population, self.n)
        else:
            correction = _fit_short_panel(correction, self.loss, self.population, self.n, self.units)
        if self.fitted.follow_up is None:
            return correction
        loss = correction.regressions[0][1].loss
        assert isinstance(loss, SmoothedCheck)
        return replace(correction, follow_up=(self.fitted, _FOLLOW_UP_MARGIN * loss.scale * correction.scaling.y_scale))

    @cached_property
    def full(self) -> Correction:
        """The correction with all features."""
        return self._fit(without_spanned(*self.candidates))

    @cached_property
    def linear(self) -> Correction:
        """The regression on the linear terms alone, which leaves a linear model as it is and gives its errors."""
        dictionary = self.candidates[0]
        features = tuple(feature for feature in dictionary.features if feature.kind == Kind.LINEAR)
        return self._fit(Dictionary(dictionary.centre, features, dictionary.fixed, dictionary.fixed_scales))

    @cached_property
    def without_concurvity(self) -> Correction:
        """The correction with `Dictionary.without_concurvity`."""
        return self._fit(self.full.dictionary.without_concurvity())

    def _bare(self, offsets: Sequence[int] = ()) -> Model:
        """Return a model of some offsets, and of any units' intercepts."""
        is_offset = np.isin(np.arange(self.population.sample.X.shape[1]), offsets)
        return Model.of((), 1.0 * is_offset, response=self.fitted.response, unit_effects=self.fitted.unit_effects)

    def tied_to(self, columns: Collection[int]) -> frozenset[int]:
        """Add the columns that cannot move without these, as a user's product cannot without its factors."""
        spanned = self.candidates[0].places_by_terms.keys() - self.full.dictionary.places_by_terms.keys()
        pairs, tied = [sum(terms, ()) for kind, terms in spanned if kind == Kind.PRODUCT], frozenset(columns)
        while (wider := tied.union(*(pair for pair in pairs if not tied.isdisjoint(pair)))) != tied:
            tied = wider
        return tied

    def partially_linear(self, columns: Collection[int], offsets: Sequence[int]) -> Correction:
        """Return the regression in which these columns are linear terms, and the others as flexible as in `full`.

        It regresses y itself, since the fit's link would carry the columns' products with the others. It starts from
        the line that is nearest to the fit.
        """
        sample, bare = self.population.sample, self._bare(offsets)
        dictionary = without_spanned(*self._dictionary(columns), in_part=True)
        squares, initial, size = self._squares(dictionary), np.zeros(len(dictionary)), dictionary.model_size
        eta = self._uncorrected[0].model.unbounded().eta(sample.X) - bare.eta(sample.X)
        sums = self._features(dictionary.without(range(size, len(dictionary))), sample) @ (shares_of(sample) * eta)
        initial[:size] = solve(squares[:size, :size], sums)
        overlap = np.zeros((sample.X.shape[1], len(dictionary)))
        overlap[sorted(columns)] = self._solver(squares)(dictionary.line_slopes(sorted(columns)).T).T
        overlap[list(self.candidates[0].spacings)] = 0.0  # a line through a few values has its slope in every row
        return self._fit(dictionary, model=bare, initial=initial, overlap=overlap)

    def below(self, threshold: float, like: Correction) -> Correction:
        """Return the logistic regression of whether y is at or below a threshold, on another correction's features."""
        sample, bare = self.population.sample, replace(self._bare(), response="logit")
        share = np.clip(shares_of(sample) @ (sample.y <= threshold), 1 / self.population.n, 1 - 1 / self.population.n)
        constant = bare.with_linear(bare.linear, float(np.log(share / (1 - share))))
        dictionary = like.dictionary if like.regressions else self._unheld.full.dictionary
        correction = Correction.of(constant, replace(sample, y=0 * sample.y)).with_features(dictionary)
        correction = replace(correction, threshold=threshold, overlap=like.overlap)
        return correction.fitted(Deviance("logit"), self.population, self._unheld.n)

    @cached_property
    def _unheld(self) -> CorrectedModels:
        """The same, with no row held at a bound."""
        return replace(self, fitted=self.fitted.unbounded())

    def _solver(self, squares: Floats) -> Solver:
        return solver(squares, penalty=_PRIOR_ROWS / self.n)

    @cached_property
    def _designs(self) -> tuple[Correction, Solver, np.ndarray, Solver]:
        """A model of all candidate features, and ways to divide by their cross-products and by the additive ones'."""
        (dictionary, squares), bare = self.candidates, replace(self._bare(), response="identity")
        model = replace(self._uncorrected[0].with_features(dictionary), model=bare)
        additive = ~np.isin(dictionary.kinds, (Kind.INDEX, Kind.PRODUCT))
        return model, self._solver(squares), additive, self._solver(squares[additive][:, additive])

    def overlap_is_poor(self, quantities: Callable[[CorrectedRows], Sequence[Quantities]]) -> bool:
        """Tell whether the products and the links would multiply the error of some effects by over POOR_OVERLAP.

        The errors are those of the design alone. Of several effects the worst combination counts, so that a factor's
        baseline does not matter.
        """
        model, divide, additive, divide_additive = self._designs
        rows = CorrectedRows.of(model, self.population.sample.thinned(_OVERLAP_ROWS))
        gradients = Means.of(Question(model, quantities), Means.sums(quantities(rows), rows.rows.row_weights)).gradients
        gradients /= np.abs(gradients).max(axis=1, keepdims=True, initial=1e-300)
        if not len(gradients := gradients[gradients[:, additive].any(axis=1)]):
            return False
        plain = gradients[:, additive] @ divide_additive(gradients[:, additive].T)
        return bool(np.linalg.eigvals(solve(plain, gradients @ divide(gradients.T))).real.max() > POOR_OVERLAP**2)


def is_short(levels: int, n: int) -> bool:
    """Tell whether n rows are few for so many levels of a factor."""
    return n <= _SHORT * levels


def short_units(loss: Loss, layout: Layout, moments: Moments, sample: Rows) -> Group | None:
    """Return the columns that tell the units, if the loss has kinks and the rows are a short panel."""
    if not isinstance(loss, SmoothedCheck):
        return None
    if layout.units is not None:
        return (layout.units,) if is_short(len(Units.of(sample.X, layout.units).present), len(sample)) else None
    factors = [g for g in layout.fixed_effects if is_short(len(g) + 1, moments.rows) and moments.are_levels(g)]
    return max(factors, key=len, default=None)


def clustered_by(units: Group, rows: AnyRows) -> AnyRows:
    """Give the rows their units as clusters."""
    found = Units(level_codes(rows.X, units))
    return replace(rows, clusters=found.places, cluster_ids=found.present)


def _fit_short_panel(unfitted: Correction, loss: Loss, population: Population, n: float, units: Group) -> Correction:
    """Fit the correction of a quantile beside fixed effects, where each unit has few rows.

    A unit's level then sits on one of its rows. Its residual of zero passes for a high density, and the unit's other
    scores are no longer independent. So the Hessian is the smoothed loss's own, and the scores are summed by unit.

    Nor can a few rows show a far quantile: the slopes are those of a level nearer the median. That matters where the
    spread depends on the columns. The slopes move in proportion to the noise's quantile, so they are carried on along
    the line from those of the median.
    """
    assert isinstance(loss, SmoothedCheck)
    sizes = np.bincount(clustered_by(units, population.sample).clusters)  # type: ignore[arg-type]
    if loss.level is not None:
        beyond = sizes[sizes > 0].mean() * min(loss.level, 1 - loss.level)
        loss = replace(loss, sharpness=float(np.clip(beyond / _ROWS_BEYOND, 1 / _MOST_WIDENING, 1.0)))
    correction = unfitted.fitted(loss, population, n, is_panel=True)
    if loss.level in (None, 0.5):
        return correction
    median = unfitted.fitted(replace(loss, levels=np.array([0.5])), population, n, is_panel=True)
    fitted, central = correction.regressions[0][1], median.regressions[0][1]
    assert isinstance(fitted.loss, SmoothedCheck)
    factor = _extrapolation(fitted.loss, sizes[sizes > 1])
    step = factor * (correction.coefficients - median.coefficients)
    step[0] -= step @ fitted.hessian[0] / fitted.hessian[0, 0]  # the slopes move, and not the level
    regressions = (1 + factor, fitted), (-factor, central)
    return replace(correction, coefficients=correction.coefficients + step, regressions=regressions)


def _extrapolation(loss: SmoothedCheck, sizes: np.ndarray) -> float:
    """Return how much further from the median the τ-quantile lies than the one whose slopes are fitted, as a share.

    The latter is the mean noise of the rows, weighted by their part in the Hessian. It is worked out for normal noise.
    """
    if not len(sizes):
        return 0.0
    sizes = np.resize(np.sort(sizes), len(sizes) * (_SIMULATED_ROWS // sizes.sum() + 1))
    unit = np.repeat(np.arange(len(sizes)), sizes)
    noise: Floats = scipy.special.ndtri((np.random.default_rng(0).permutation(len(unit)) + 0.5) / len(unit))
    loss = replace(loss, width=loss.width / loss.scale * float(np.sqrt(1 - 1 / sizes.mean())))
    low, high = np.full((2, len(sizes)), 2 * noise.max() + 6 * loss.width) * [[-1], [1]]
    for _ in range(_BISECTIONS):
        levels = (low + high) / 2
        _, scores, curvatures = loss.derivatives(noise - levels[unit])
        rises = np.bincount(unit, scores) > 0
        low, high = np.where(rises, levels, low), np.where(rises, high, levels)
    weights = curvatures * (1 - curvatures / np.maximum(np.bincount(unit, curvatures), 1e-300)[unit])
    fitted = weights @ noise / weights.sum()
    return float(np.clip(NormalDist().inv_cdf(float(loss.levels[0])) / fitted - 1, 0.0, _MOST_EXTRAPOLATION))
