"""The corrected models of one fit: the full one, and plainer ones for the effects that it cannot identify."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysiqr._engine.fitting.tuning import df_of_bandwidth
from pysiqr._engine.losses import Loss, SmoothedCheck
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.model import Model
from pysiqr._inference.effects.averages import Means
from pysiqr._inference.effects.correction import Correction, Residuals
from pysiqr._inference.effects.dictionary import Dictionary, Group, Kind, Layout, dictionary_of, shares_of, smoothed
from pysiqr._inference.effects.panels import panel_correction
from pysiqr._inference.effects.population import Population
from pysiqr._inference.effects.scenarios import CorrectedRows, Quantities
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.positive_definite import Solver, solve, solver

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
    def _residuals(self) -> tuple[Residuals, float]:
        """The fit's residuals, and `Residuals.count`."""
        predictor, sample = self.fitted.unbounded() if self.loss.level is None else self.fitted, self.population.sample
        residuals = Residuals.of(predictor, sample)  # only a quantile can sit on a bound
        n = residuals.count(self.loss, self.population, self._df)
        if n and any(np.isnan(component.df) for component in predictor.terms):
            residuals = replace(residuals, predictor=self._with_spline_links(predictor, n))
        return residuals, n

    @property
    def _df(self) -> int:
        return len(self.fitted.terms) + sum(map(len, self.layout.groups))

    @property
    def n(self) -> float:
        """See `Residuals.count`."""
        return self._residuals[1]

    def _with_spline_links(self, predictor: Model, n: float) -> Model:
        """Replace kernel links, whose local slopes are not the derivatives of their values."""
        components, sample = list(predictor.terms), self.population.sample
        for k, component in enumerate(components):
            if np.isnan(component.df) and (span := np.ptp(sample.X @ component.beta)):
                sized = replace(component.as_curve(), df=min(df_of_bandwidth(self.h, span), n / _ROWS_A_KNOT))
                components[k] = replace(sized, link=smoothed(sized, sample, n))  # type: ignore[arg-type]
        return replace(predictor, terms=tuple(components), local_fit=None)

    def _dictionary(self, additive: Collection[int] = ()) -> tuple[Dictionary, Floats]:
        """Return the features before any that the model spans are left out, and their mean cross-products."""
        (residuals, n), sample = self._residuals, self.population.sample
        batch = residuals.batch(sample)
        scores = self.loss.tuned(batch.y, batch, self._df).evaluate(batch.y, batch)[1] * (batch.row_weights > 0)
        dictionary = dictionary_of(residuals.predictor, sample, self.layout, n, scores, additive)
        return dictionary, dictionary.squares(sample)

    @cached_property
    def candidates(self) -> tuple[Dictionary, Floats]:
        """See `_dictionary`. If the model holds nearly every row at a bound, there is only a constant."""
        return self._dictionary() if self.n else (Dictionary(), np.ones((1, 1)))

    def _fit(self, residuals: Residuals) -> Correction:
        if not self.n:
            correction = Correction(residuals, np.zeros(1), members=self.population.members)
        elif self.units is None:
            correction = Correction.of(residuals, self.loss, self.population, self.n)
        else:
            correction = panel_correction(residuals, self.loss, self.population, self.n, self.units)
        if self.fitted.follow_up is None or not correction.regressions:
            return correction
        loss = correction.regressions[0][1].loss
        assert isinstance(loss, SmoothedCheck)
        return replace(correction, follow_up=(self.fitted, _FOLLOW_UP_MARGIN * loss.scale * residuals.scaling.y_scale))

    @cached_property
    def full(self) -> Correction:
        """The correction with all features."""
        dictionary, squares = self.candidates
        return self._fit(replace(self._residuals[0], dictionary=dictionary.without_spanned(squares)))

    @cached_property
    def linear(self) -> Correction:
        """The regression on the linear terms alone, which leaves a linear model as it is and gives its errors."""
        blocks = tuple(block for block in self.candidates[0].blocks if block.kind == Kind.LINEAR)
        return self._fit(replace(self._residuals[0], dictionary=Dictionary(blocks, units=self.layout.units)))

    @cached_property
    def without_concurvity(self) -> Correction:
        """The correction with `Dictionary.without_concurvity`."""
        return self._fit(replace(self.full.residuals, dictionary=self.full.dictionary.without_concurvity()))

    def _bare(self, offsets: Sequence[int] = ()) -> Model:
        """Return a model of some offsets, and of any units' intercepts."""
        is_offset = np.isin(np.arange(self.population.sample.X.shape[1]), offsets)
        return Model.of((), 1.0 * is_offset, response=self.fitted.response, unit_effects=self.fitted.unit_effects)

    def tied_to(self, columns: Collection[int]) -> frozenset[int]:
        """Add the columns that cannot move without these, as a user's product cannot without its factors."""
        spanned = self.candidates[0].features_by_terms.keys() - self.full.dictionary.features_by_terms.keys()
        pairs, tied = [sum(terms, ()) for kind, terms in spanned if kind == Kind.PRODUCT], frozenset(columns)
        while (wider := tied.union(*(pair for pair in pairs if not tied.isdisjoint(pair)))) != tied:
            tied = wider
        return tied

    def partially_linear(self, columns: Collection[int], offsets: Sequence[int]) -> Correction:
        """Return the regression in which these columns are linear terms, and the others as flexible as in `full`.

        It regresses y itself, since the fit's link would carry the columns' products with the others. It starts from
        the line that is nearest to the fit.
        """
        sample, bare, (dictionary, squares) = self.population.sample, self._bare(offsets), self._dictionary(columns)
        dictionary = dictionary.without_spanned(squares, in_part=True)
        squares, start = dictionary.squares(sample), np.zeros(len(dictionary))
        eta = self._residuals[0].predictor.unbounded().eta(sample.X) - bare.eta(sample.X)
        size = dictionary.model_size
        sums = dictionary.at(sample.X, sample.weights) @ (shares_of(sample) * eta)
        start[:size] = solve(squares[:size, :size], sums[:size])
        correction = self._fit(replace(self._residuals[0], predictor=bare, dictionary=dictionary, start=start))
        slopes, overlap = dictionary.line_slopes(np.array(sorted(columns))), np.zeros((sample.X.shape[1], len(start)))
        overlap[sorted(columns)] = self._solver(squares)(slopes.T).T
        overlap[list(self.candidates[0].spacings)] = 0.0  # a line through a few values has its slope in every row
        return replace(correction, overlap=overlap)

    def below(self, threshold: float, like: Correction) -> Correction:
        """Return the logistic regression of whether y is at or below a threshold, on another correction's features."""
        sample, bare = self.population.sample, replace(self._bare(), response="logit")
        share = np.clip(shares_of(sample) @ (sample.y <= threshold), 1 / self.population.n, 1 - 1 / self.population.n)
        residuals = Residuals.of(
            bare.with_linear(bare.linear, float(np.log(share / (1 - share)))), replace(sample, y=0 * sample.y)
        )
        dictionary = like.dictionary if like.regressions else self._unheld.full.dictionary
        residuals, n = replace(residuals, dictionary=dictionary, threshold=threshold), self._unheld.n
        return replace(Correction.of(residuals, Deviance("logit"), self.population, n), overlap=like.overlap)

    @cached_property
    def _unheld(self) -> CorrectedModels:
        """The same, with no row held at a bound."""
        return replace(self, fitted=self.fitted.unbounded())

    def _solver(self, squares: Floats) -> Solver:
        return solver(squares + np.eye(len(squares)) * _PRIOR_ROWS / self.n)

    @cached_property
    def _designs(self) -> tuple[Correction, Solver, np.ndarray, Solver]:
        """A model of all candidate features, and ways to divide by their cross-products and by the additive ones'."""
        (dictionary, squares), bare = self.candidates, replace(self._bare(), response="identity")
        model = Correction(replace(self._residuals[0], predictor=bare, dictionary=dictionary), np.zeros(len(squares)))
        additive = ~np.isin(dictionary.kinds, (Kind.INDEX, Kind.PRODUCT))
        return model, self._solver(squares), additive, self._solver(squares[additive][:, additive])

    def overlap_is_poor(self, quantities: Callable[[CorrectedRows], Sequence[Quantities]]) -> bool:
        """Tell whether the products and the links would multiply the error of some effects by over POOR_OVERLAP.

        The errors are those of the design alone. Of several effects the worst combination counts, so that a factor's
        baseline does not matter.
        """
        model, divide, additive, divide_additive = self._designs
        rows = CorrectedRows.of(model, self.population.sample.thinned(_OVERLAP_ROWS))
        gradients = Means.of(Means.sums(quantities(rows), rows.rows)).gradients
        gradients /= np.abs(gradients).max(axis=1, keepdims=True, initial=1e-300)
        if not len(gradients := gradients[gradients[:, additive].any(axis=1)]):
            return False
        plain = gradients[:, additive] @ divide_additive(gradients[:, additive].T)
        return bool(np.linalg.eigvals(solve(plain, gradients @ divide(gradients.T))).real.max() > POOR_OVERLAP**2)
