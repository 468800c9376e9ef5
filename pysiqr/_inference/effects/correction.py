"""The regression of a fit's residuals on a dictionary, under the fit's own loss and on all rows.

It is the engine's descent on a linear model, whose columns are the dictionary's features and whose penalty is a ridge.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pysiqr._engine.batch import Batch, Scaling
from pysiqr._engine.fitting.descent import Sums, descend, sum_batch
from pysiqr._engine.fitting.tuning import NOTABLE, repeats_of, scaled_up
from pysiqr._engine.losses import Loss, SmoothedCheck, SquaredError
from pysiqr._engine.losses.quantile import PANEL_MIXING, WIDTH_RATE
from pysiqr._engine.model import Model
from pysiqr._engine.panel import split_rows
from pysiqr._engine.rows import Parts, Rows
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import Linear
from pysiqr._inference.dependence.clustered import MANY_CLUSTERS, ClusterSums
from pysiqr._inference.effects.dictionary import Dictionary, Kind
from pysiqr._inference.effects.population import Members, Population
from pysiqr._inference.sandwich import MAX_LEVERAGE, unit_correction
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import gram, is_compact, paired, quadratic_forms, rows_of
from pysiqr._numerics.positive_definite import solve, solver
from pysiqr._numerics.response import on_eta_scale

# Each kind of feature beyond the model's is taken to explain _UNDERSMOOTHING times the share of the residuals'
# variance that its scores show. It is at least _LEAST_SHARE, since a prior that bites would leave a bias.
_UNDERSMOOTHING, _LEAST_SHARE = 4.0, 0.5
_ROWS_A_FEATURE = 30  # with fewer rows the least share falls, as the cube of their number
_LEAST_NOVELTY = 0.05  # of a feature's variance, the least that is counted as not the model's own
_MODEL_PRIOR_ROWS, _LEAST_PENALTY = 0.01, 1e-8  # they only settle what the rows leave open
_ROUNDS, _MOST_STEPS = 2, 40
_ROUGH, _SETTLED = 0.3, 0.01  # a step's length in standard errors, while tuning and at the end
_EACH_FEATURE = 0.03  # on many rows, the same for the typical feature
_SLIGHT_GAIN = 0.002  # of the loss
_LOG_FLOOR = 0.02  # of the typical residual: keeps the logarithm of a residual near zero finite
_WIDEST_SPREAD = 30.0  # times the typical one, in either direction
_THINNING = 16  # see `RegressionAtRows.hessian`
_SOME_ROWS, _FEWEST_ROWS = 100, 10  # the width of a kernel is carried on from the first number, as far as the second


@dataclass(frozen=True)
class Ridge(Linear):
    """A linear term with the penalty ½Σ weightsⱼθⱼ²."""

    weights: Floats

    def penalty(self) -> tuple[Floats, Floats]:
        """See `Linear.penalty`."""
        return self.coefficients, self.weights

    def moved(self, step: Floats | float) -> Ridge:
        """See `Linear.moved`."""
        return replace(self, coefficients=self.coefficients + step)


@dataclass(frozen=True)
class Regression:
    """A penalised regression of residuals, with its loss tuned to them. Sums are over all rows.

    Attributes
    ----------
    spread : ndarray, optional
        Coefficients for the logarithm of the size of each row's noise. That sets the width of any smoothing of the
        loss, and does not weight the rows: weights that followed a wrong model would change what is estimated.
    hessian, score
        Those of the loss alone, where it was last tuned.
    curvature, dispersion
        The mean curvature, and the scores' variance over it: for least squares, the residuals' variance.
    n, mean_weight
        See `Correction.effective_rows`; and the weight for each of those rows.
    lines
        The places of the features that show how rare a row is.
    leverage_sizes
        How many features are linear terms, and how many count towards a row's leverage.
    cluster_moves : ClusterSums, optional
        How far each cluster's scores moved the coefficients.
    """

    loss: Loss
    spread: Floats | None
    term: Ridge
    hessian: Floats
    score: Floats
    curvature: float
    dispersion: float
    n: float
    mean_weight: float
    lines: Ints
    leverage_sizes: tuple[int, int] = (1, 1)
    cluster_moves: ClusterSums | None = None

    @property
    def coefficients(self) -> Floats:
        """In the units of the standardised residuals."""
        return self.term.coefficients

    def solve(self, sums: Floats) -> Floats:
        """Divide by the penalised Hessian; of the first features alone, if there are sums for only those."""
        size = len(sums)
        return solver(self.hessian[:size, :size], penalty=self.term.weights[:size])(sums)

    def beyond(self, size: int) -> tuple[Floats, Floats, Floats]:
        """Project the later features on the first. Return the coefficients, and the Hessian and score of the rest."""
        crossed = self.hessian[:size, size:]
        projection = self.solve(crossed)
        hessian = self.hessian[size:, size:] - crossed.T @ projection
        return projection, hessian, self.score[size:] - self.score[:size] @ projection

    @cached_property
    def inverses(self) -> list[Floats]:
        """Those of the penalised Hessian, for each of the `leverage_sizes`."""
        return [self.solve(np.eye(size)) for size in dict.fromkeys(self.leverage_sizes)]

    def with_prior(self, precisions: Floats) -> Regression:
        """Penalise the coefficients by one over their prior variances."""
        weights = precisions * self.dispersion / self.n * self.hessian[0, 0] / self.curvature
        return replace(self, term=replace(self.term, weights=np.maximum(self.term.weights, weights)))

    def at(self, coefficients: Floats) -> Regression:
        """Replace the coefficients."""
        return replace(self, term=replace(self.term, coefficients=coefficients))

    def refit(self, batch: Batch) -> Floats:
        """Return the coefficients for some rows with other weights, with the tuning as it is."""
        total = partial(sum_batch, loss=self.loss, batch=_with_spread(batch, self.spread, self.loss.power))
        model, cheap = Model(line=self.term), partial(total, with_hessian=False)
        return descend(cheap, model, total(model), _MOST_STEPS, _ROUGH).model.line.coefficients


class RegressionAtRows:
    """A regression at the rows of a `Correction.batch`.

    Attributes
    ----------
    residuals : ndarray
        What the regression leaves. Any units get new intercepts.
    spread : ndarray or float
        The relative size of each row's noise.
    """

    def __init__(self, regression: Regression, batch: Batch) -> None:
        self.regression, self.batch, self.loss = regression, batch, regression.loss
        self._weighted = _with_spread(batch, regression.spread, self.loss.power)
        left = batch.y - regression.coefficients @ batch.columns if regression.coefficients.any() else batch.y
        self.residuals = self.loss.net_of_units(left, self._weighted)
        self.spread = 1.0 if self._weighted.spread is None else self._weighted.spread
        self._values, self._scores, self._curvatures = self.loss.evaluate(self.residuals / self.spread, batch)

    def sums(self, hessian: Floats | None = None) -> Sums:
        """Return what `sum_batch` would."""
        batch = self._weighted
        gradient = batch.columns @ batch.standardise(batch.weigh(self._scores))
        return Sums.of_rows(self.loss, batch, self._values, self._scores, self._curvatures, gradient, hessian, [])

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Each row's score and curvature, and what the variance of its score is proportional to."""
        curvatures: Floats = self._curvatures * np.ones(len(self.batch))
        scale = self.spread ** (self.loss.power - 1)
        if isinstance(self.loss, SmoothedCheck) and len(self.regression.lines):
            curvatures = self._curvatures_of_wider_kernels(self.loss)
        return self._scores * scale, curvatures * (scale / self.spread), curvatures * scale**2

    def _curvatures_of_wider_kernels(self, loss: SmoothedCheck) -> Floats:
        """Give the rows of a rare level, or of a far tail, the curvature of the kernel that so few rows would have.

        The kernel that suits all rows holds hardly any of them, and so says nothing of their density.
        """
        lines, residuals = np.asarray(self.batch.columns[self.regression.lines]), self.residuals / self.spread
        rows_alike = self.regression.n / np.maximum(np.einsum("ij,ij->j", lines, lines) - len(lines), 1.0)
        widths = loss.for_rows(_SOME_ROWS, 1).width * (_SOME_ROWS / np.maximum(rows_alike, _FEWEST_ROWS)) ** WIDTH_RATE
        factors = np.maximum(widths / loss.width, 1.0)
        kernel = replace(loss, mixing=0.0).evaluate(residuals / factors, self.batch)[2] / factors
        return (1 - loss.mixing) * kernel + loss.mixing * replace(loss, mixing=1.0).evaluate(residuals, self.batch)[2]

    @cached_property
    def within(self) -> Floats:
        """What the intercepts of any units leave of the features."""
        return self.batch.within(self.batch.columns, 1.0 if self.batch.units is None else self.derivatives[1])

    def hessian(self, is_thinned: bool) -> Floats:
        """Sum the Hessian.

        On many rows the kernel of a check loss is narrow. Those outside it have little curvature, and can be thinned
        in proportion to their squared length: to one in _THINNING, but keeping all of a rare level or a far tail.
        """
        design, curvatures = self.within, self.derivatives[1]
        factors = self.batch.weigh(curvatures)
        if is_thinned and self.batch.units is None and not is_compact(design):
            chances = np.minimum(np.einsum("ij,ij->j", design, design) / (len(design) * _THINNING), 1.0)
            chances[curvatures > self.regression.curvature / 2] = 1.0
            kept = np.flatnonzero(np.diff(np.round(np.cumsum(chances)), prepend=0.0) + (chances == 1))
            design, factors = design.take(kept, axis=1), factors[kept] / chances[kept]
        return gram(design, 1.0 if (factors == 1).all() else np.sqrt(factors))

    def left_out_scores(self) -> tuple[Floats, Floats]:
        """Return the scores, with the part put back that the regression absorbed, and the size of each one's variance.

        A cluster gets the first term of the jackknife (Bell and McCaffrey 2002), which leaves its fixed effect out of
        account. A row gets MacKinnon and White's (1985) HC3; but HC2 for the linear terms, whose fixed effects would
        otherwise double the variance of a short panel.
        """
        (scores, curvatures, noise), batch, regression = self.derivatives, self.batch, self.regression
        scores = scores * unit_correction(batch)
        if batch.clusters is None:
            design, weights = self.within, curvatures if batch.frequency else batch.weigh(curvatures)
            leverages = [weights * quadratic_forms(design[: len(inverse)], inverse) for inverse in regression.inverses]
            linear, whole = leverages[0].clip(max=MAX_LEVERAGE), leverages[-1].clip(max=MAX_LEVERAGE)
            # A row that is fitted all but exactly says nothing of its noise, so the typical row's stands in.
            typical = np.sqrt(regression.dispersion * curvatures)
            scores = np.where(whole == MAX_LEVERAGE, typical, scores * np.sqrt(1 - linear) / (1 - whole))
        elif (moves := regression.cluster_moves) is not None:
            assert batch.cluster_ids is not None
            places = moves.ids.searchsorted(batch.cluster_ids[batch.clusters])
            scores = scores + curvatures * paired(self.within[: moves.sums.shape[1]], moves.sums, places)
        is_free = batch.row_weights > 0
        return scores * is_free, noise * is_free

    def unsmoothed(self) -> Floats:
        """Return the weighted sum of what undoes the shift of smoothing, the weight, and the gain in the plain loss."""
        loss, batch = self.loss, self.batch
        if not batch.total_weight:
            return np.zeros(3)
        shift = loss.offset(self.residuals / self.spread, batch) * np.sum(batch.row_weights * self.spread)
        before, after = (loss.plain_loss(each - loss.offset(each, batch), batch) for each in (batch.y, self.residuals))
        return np.array([shift, batch.total_weight, before - after])


@dataclass(frozen=True, eq=False)
class Correction:
    """The corrected model: the η of a `model`, plus ``coefficients @ D`` for the features D of a `dictionary`.

    Attributes
    ----------
    initial : ndarray, optional
        The coefficients from which the regression started, and towards which it is shrunk; by default zeros.
    threshold : float, optional
        If given, the response is whether y is at or below it.
    regressions
        The coefficients are a weighted sum of theirs. There is one, with weight 1, except in short panels; and none
        before fitting, or if the model holds nearly every row at a bound.
    start : Regression, optional
        The first of them before any step, at the model itself.
    members
        Marks the rows of a block that it was fitted to; by default all.
    overlap : ndarray of shape (p, features), optional
        For a partially linear model, maps the features to the residual of each linear column on all the others.
    follow_up : tuple, optional
        For a censored response, the fit's own model, and how far inside follow-up its quantile must lie to count.
    """

    model: Model
    scaling: Scaling
    dictionary: Dictionary
    coefficients: Floats
    initial: Floats | None = None
    threshold: float | None = None
    regressions: tuple[tuple[float, Regression], ...] = ()
    start: Regression | None = None
    members: Members | None = None
    overlap: Floats | None = None
    follow_up: tuple[Model, float] | None = None

    @classmethod
    def of(cls, model: Model, rows: Rows) -> Correction:
        """Return the model as it is, with no features yet but a constant."""
        units = None if model.unit_effects is None else model.unit_effects.column
        scaling = Scaling.of_ranges(rows, Structure((), response=model.response, units=units))
        return cls(model, scaling, Dictionary(scaling.centre), np.zeros(1))

    def with_features(self, dictionary: Dictionary) -> Correction:
        """Give a correction that has not been fitted another dictionary."""
        return replace(self, dictionary=dictionary, coefficients=np.zeros(len(dictionary)))

    @property
    def origin(self) -> Floats:
        """The `initial` coefficients, or zeros."""
        return np.zeros(len(self.dictionary)) if self.initial is None else self.initial

    @cached_property
    def bent(self) -> frozenset[int]:
        """The columns in which the corrected model is not linear."""
        return self.dictionary.bent.union(*(np.flatnonzero(each.beta).tolist() for each in self.model.terms))

    @cached_property
    def collapsed(self) -> tuple[Dictionary, Floats]:
        """See `Dictionary.collapsed`."""
        return self.dictionary.collapsed(self.coefficients)

    def batch(self, rows: Rows) -> Batch:
        """Return the features and the model's residuals. A row held at a bound or a mass point has no weight."""
        rows = rows if self.threshold is None else replace(rows, y=1.0 * (rows.y <= self.threshold))
        model, batch, design = self.model, self.scaling.batch(rows, with_columns=False), self.dictionary.design(rows.X)
        eta = model.unbounded().eta(rows.X)
        is_free = model.support.slope(eta) > 0
        y = on_eta_scale(model.response, rows.y) - (eta if self.initial is None else eta + self.initial @ design)
        weights = batch.weights if is_free.all() else batch.row_weights * is_free
        return replace(batch, columns=design, y=y / self.scaling.y_scale, weights=weights)

    def effective_rows(self, loss: Loss, population: Population, df: float) -> float:
        """Return how many independent rows of equal weight would say as much about a curve's shape; 0 if too few."""
        batch = self.batch(population.sample)
        if np.count_nonzero(batch.row_weights) <= df:
            return 0.0
        df += batch.n_units
        scores = loss.tuned(batch.y, batch, df).evaluate(batch.y, batch)[1]
        repeats = repeats_of(replace(batch, columns=self.scaling.columns(population.sample.X)), scores, df)
        repeats = scaled_up(replace(batch, repeats=repeats), population.multiple)[0] if repeats > NOTABLE else 1.0
        return batch.effective_rows * population.multiple / repeats

    def fitted(self, loss: Loss, population: Population, n: float, is_panel: bool = False) -> Correction:
        """Fit it. In a short panel, a check loss has one width for all rows, and errors from its true curvature."""
        fitting = _Fitting(self, loss, population, n, is_panel)
        start, end = fitting.run()
        coefficients = end.coefficients.copy()
        if isinstance(loss, SmoothedCheck):
            shift, weight, gain = fitting.unsmoothed(end)
            coefficients[0] += shift / weight
            if gain <= 0 and not is_panel:  # the fit is exact already, as the quantiles of cells are
                coefficients[:] = 0.0
        coefficients = coefficients * self.scaling.y_scale + self.origin
        return replace(
            self, coefficients=coefficients, regressions=((1.0, end),), start=start, members=population.members
        )

    def step_for(self, batch: Batch, rows: Rows, weights: Floats) -> Floats:
        """Return how the coefficients would change if the rows, whose batch this is, had other weights."""
        weights, step = batch.row_weights * weights / rows.row_weights, 0 * self.coefficients
        batch = replace(batch, weights=weights, frequency=batch.frequency or rows.weights is None)
        for factor, regression in self.regressions if weights.any() else ():
            step += factor * self.scaling.y_scale * (regression.refit(batch) - regression.coefficients)
        return step


class _Fitting:
    """Tunes a regression on the sample, and minimises it on all rows. `n` is `Correction.effective_rows`."""

    def __init__(self, correction: Correction, loss: Loss, population: Population, n: float, is_panel: bool) -> None:
        self.correction, self.dictionary = correction, correction.dictionary
        self.loss, self.population, self.n = loss, population, n
        self.is_panel, self.passes = is_panel, population.passes(correction.batch, self.dictionary.width)
        self._last_pass: tuple[Regression, Floats] | None = None

    def run(self) -> tuple[Regression, Regression]:
        """Return the regression before any step, and at its minimum."""
        start, sums = self.tuned(np.zeros(len(self.dictionary)))
        precisions, is_whole = _precisions(start, self.dictionary), self.population.is_whole
        end, rounds = start.with_prior(precisions), _ROUNDS if is_whole else 1
        for done in range(1, rounds + 1):  # the noise shows better once the misfit is out of the residuals
            before, (end, sums) = sums.value, self.minimised(end, sums, _ROUGH)
            if is_whole or before - sums.value > _SLIGHT_GAIN * before:
                end, sums = self.tuned(end.coefficients, None if done == rounds and self.loss.has_tuning else sums)
                end = end.with_prior(precisions)
        end = self.minimised(end, sums, _SETTLED)[0]
        if self.is_panel:
            end = replace(end, loss=replace(end.loss, mixing=PANEL_MIXING))  # type: ignore[type-var]
            end = replace(end, hessian=self.sums(end, Model(line=end.term), True).hessian)
        return self.with_leverage(start, self.dictionary.model_size), self.with_leverage(end, len(self.dictionary))

    def sums(self, regression: Regression, model: Model, with_hessian: bool = False) -> Sums:
        """Take one pass. On many rows it does the work of `unsmoothed` too, in case it is the last."""
        regression, on_many_rows = regression.at(model.line.coefficients), not self.population.is_whole
        on_many_rows &= isinstance(self.loss, SmoothedCheck)
        sums, unsmoothed = self.passes(partial(_sum, regression, with_hessian, on_many_rows))
        self._last_pass = None if unsmoothed is None else (regression, unsmoothed)
        return sums

    def unsmoothed(self, regression: Regression) -> Floats:
        """Return the total of `RegressionAtRows.unsmoothed`."""
        if self._last_pass is not None and self._last_pass[0].coefficients is regression.coefficients:
            return self._last_pass[1]
        return self.passes(lambda batch: RegressionAtRows(regression, batch).unsmoothed())

    def sample(self, coefficients: Floats) -> Batch:
        """Return the sample with what some coefficients leave as its y, and with the features that tuning needs."""
        if self.population.is_whole:
            batch: Batch = self.passes(lambda batch: batch)
            return replace(batch, y=batch.y - coefficients @ batch.columns)
        correction, dictionary, rows = self.correction, self.dictionary, self.population.sample
        first = dictionary.without(range(np.append(dictionary.for_spread, dictionary.lines).max() + 1, len(dictionary)))
        batch = replace(correction.with_features(first), initial=None).batch(rows)
        if (coefficients := coefficients + correction.origin / correction.scaling.y_scale).any():
            parts = split_rows(rows.X, None, len(batch) * first.width // dictionary.width + 1)
            fitted = [coefficients @ dictionary.design(rows_of(rows.X, part)) for part in parts]
            batch = replace(batch, y=batch.y - np.concatenate(fitted))
        return batch

    def tuned(self, coefficients: Floats, earlier: Sums | None = None) -> tuple[Regression, Sums]:
        """Tune to what some coefficients leave, with next to no penalty. An `earlier` Hessian can steer the steps."""
        sample, size, loss = self.sample(coefficients), len(coefficients), self.loss
        mean_weight = sample.total_weight / sample.effective_rows
        sample = replace(sample, repeats=sample.effective_rows * self.population.multiple / self.n)
        responses = self.population.sample.y / self.correction.scaling.y_scale  # a loss is smoothed over their steps
        left = loss.tuned(sample.y, sample, size).net_of_units(sample.y, sample) if sample.units else sample.y
        spread = None
        if np.isfinite(loss.least_spread_ratio) and not self.is_panel:
            spread = _fit_spread(left, sample, self.dictionary.for_spread)
        batch, term = _with_spread(sample, spread, 0), Ridge(np.arange(size), coefficients, np.zeros(size))
        loss = loss.tuned(batch.standardise(left), replace(batch, y=responses), size + sample.n_units)
        loss = loss.for_rows(self.n, size + sample.n_units * self.population.multiple)
        lines = self.dictionary.lines[: 0 if self.is_panel else None]
        regression = Regression(loss, spread, term, np.empty(0), np.empty(0), 0.0, 0.0, self.n, mean_weight, lines)
        scores, curvatures, _ = RegressionAtRows(regression.at(np.zeros(size)), sample).derivatives
        curvature = weighted.mean(curvatures, sample.weights)
        dispersion = max(weighted.mean(scores**2, sample.weights) / curvature, 1e-300)
        regression = replace(regression, curvature=curvature, dispersion=dispersion)
        if earlier is None:
            sums = self.sums(regression, Model(line=term), True)
        elif loss.has_tuning:
            sums = self.sums(regression, Model(line=term))
            sums = replace(sums, hessian=earlier.hessian * (sums.curvature / earlier.curvature))
        else:
            sums = earlier
        term = replace(
            term, weights=np.full(size, sums.hessian[0, 0] * max(_MODEL_PRIOR_ROWS / self.n, _LEAST_PENALTY))
        )
        return replace(regression, term=term, hessian=sums.hessian, score=sums.score), sums

    def minimised(self, regression: Regression, sums: Sums, step: float) -> tuple[Regression, Sums]:
        """Descend until a step is under so many standard errors long."""
        step = step if self.population.is_whole else max(step, _EACH_FEATURE * len(self.dictionary) ** 0.5)
        total = partial(self.sums, regression)
        if isinstance(self.loss, SquaredError):
            total = partial(_of_quadratic, sums, regression.coefficients)
        end = descend(total, Model(line=regression.term), sums, _MOST_STEPS, step)
        return regression.at(end.model.line.coefficients), end.sums

    def with_leverage(self, regression: Regression, size: int) -> Regression:
        """Prepare for `RegressionAtRows.left_out_scores`, as if the regression had only the first features.

        Among very many rows, only the linear terms give a row leverage.
        """
        clusters, is_whole = self.population.sample.clusters, self.population.is_whole
        linear = int(np.sum(self.dictionary.kinds == Kind.LINEAR))
        regression = replace(regression, leverage_sizes=(linear, size if is_whole else linear))
        if clusters is None or (not is_whole and len(np.unique(clusters)) >= MANY_CLUSTERS):
            return regression

        def scores_by_cluster(batch: Batch) -> ClusterSums:
            at = RegressionAtRows(regression, batch)
            return ClusterSums.of(at.within[:size] * at.derivatives[0], batch)

        sums = self.passes(scores_by_cluster)
        return replace(regression, cluster_moves=ClusterSums((sums.ids, regression.solve(sums.sums.T).T)))


def _sum(regression: Regression, with_hessian: bool, on_many_rows: bool, batch: Batch) -> Parts:
    """Return the `Sums` of some rows; and for a score `on_many_rows` under a check loss, what is `unsmoothed`."""
    at = RegressionAtRows(regression, batch)
    if with_hessian:
        return Parts([at.sums(at.hessian(on_many_rows)), None])
    return Parts([at.sums(), at.unsmoothed() if on_many_rows else None])


def _of_quadratic(sums: Sums, origin: Floats, model: Model) -> Sums:
    """Return the sums of least squares from those at an `origin`, which takes no pass."""
    step = model.line.coefficients - origin
    change = sums.hessian @ step
    return replace(sums, value=sums.value - float(step @ (sums.score - change / 2)), score=sums.score - change)


def _with_spread(batch: Batch, coefficients: Floats | None, power: int) -> Batch:
    """Give the rows their spread, and weights that undo its `power` in the loss."""
    if coefficients is None:
        return batch
    logs = coefficients @ batch.columns[: len(coefficients)]
    spread = np.exp(logs.clip(-np.log(_WIDEST_SPREAD), np.log(_WIDEST_SPREAD)))
    return replace(batch, spread=spread, weights=batch.row_weights * spread**power if power else batch.weights)


def _fit_spread(residuals: Floats, batch: Batch, places: Ints) -> Floats | None:
    """Regress log|residual| on the features at some places, and shrink the fit by the part that chance would give."""
    sizes, shares, n = np.abs(residuals), batch.row_weights / batch.total_weight, batch.effective_rows
    if not (typical := weighted.Distribution(sizes, batch.weights).quantiles([0.75])[0]) > 0:
        return None
    logs = np.log(np.minimum(sizes / typical, _WIDEST_SPREAD**2) + _LOG_FLOOR)
    logs -= shares @ logs
    design = np.asarray(batch.columns[places])
    slopes = solve(gram(design, np.sqrt(shares)), design @ (shares * logs), 1 / n)
    chance, coefficients = len(design) / n * (shares @ logs**2), np.zeros(places[-1] + 1)
    coefficients[places] = slopes * (1 - chance / max(shares @ (slopes @ design) ** 2, chance, 1e-300))
    return coefficients


def _precisions(start: Regression, dictionary: Dictionary) -> Floats:
    """Return one over each coefficient's prior variance. Features that show nothing then cost little precision."""
    kinds, size, n, curvature = dictionary.kinds, dictionary.model_size, start.n, start.curvature
    _, hessian, score = start.beyond(size)
    hessian, score = hessian / start.hessian[0, 0], score * curvature / start.hessian[0, 0]
    precisions = np.zeros(len(kinds))
    least = _LEAST_SHARE * min(n / (_ROWS_A_FEATURE * (len(kinds) - size or 1)), 1.0) ** 3
    for kind in np.unique(kinds[size:]):
        chosen = kinds[size:] == kind
        variances, axes = np.linalg.eigh(hessian[np.ix_(chosen, chosen)])
        damped = variances + 1 / n
        explained = np.sum((score[chosen] @ axes) ** 2 / damped) / (curvature * start.dispersion)
        chance = (np.sum(variances / damped) + dictionary.passed_over * (kind == Kind.CURVE)) / n
        share = max(_UNDERSMOOTHING * (explained - chance), least)
        novelty = max(variances.sum(), _LEAST_NOVELTY * chosen.sum())
        precisions[kinds == kind] = novelty * curvature / (share * start.dispersion)
    precisions[dictionary.bound_lines] = 0.0  # so that the effects do not depend on a sign that may be false
    return precisions
