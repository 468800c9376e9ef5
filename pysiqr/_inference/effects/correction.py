"""The regression of a fit's residuals on a dictionary, under the fit's own loss."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy

from pysiqr._engine.batch import CHUNK_ROWS, Batch, Scaling
from pysiqr._engine.fitting.dependent_rows import NOTABLE, repeats_of
from pysiqr._engine.fitting.smoothness import df_of_bandwidth
from pysiqr._engine.losses.base import Loss
from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._inference.effects.dictionary import Cycles, Dictionary, Group, Kind, dictionary_of, smoothed
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import gram
from pysiqr._numerics.positive_definite import solve
from pysiqr._numerics.response import on_eta_scale

# Each kind of feature beyond the model's is taken to explain _UNDERSMOOTHING times the share of the residuals'
# variance that its scores show. It is at least _LEAST_SHARE, since a prior that bites would leave a bias.
_UNDERSMOOTHING, _LEAST_SHARE = 4.0, 0.5
_ROWS_A_FEATURE = 30  # with fewer rows the least share falls, as the cube of their number
_LEAST_NOVELTY = 0.05  # of a feature's variance, the least that is counted as not the model's own
_MODEL_PRIOR_ROWS, _LEAST_PENALTY = 0.01, 1e-8  # they only settle what the rows leave open
_ROUNDS, _MOST_STEPS, _HALVINGS = 2, 20, 20
_ROUGH, _SETTLED = 0.1, 1e-4  # a step's squared length in standard errors, while tuning and at the end
_LOG_FLOOR = 0.02  # of the typical residual: keeps the logarithm of a residual near zero finite
_WIDEST_SPREAD = 30.0  # times the typical one, in either direction
_MOST_LEVERAGE = 0.9
_ROWS_A_KNOT = 10  # at least, for the spline that stands in for a kernel link


@dataclass(frozen=True)
class Residuals:
    """A model's residuals on the rows that it does not hold at a bound, with the loss tuned to them.

    Attributes
    ----------
    free : ndarray of bool
        Marks those rows among all.
    batch : Batch
        Their weights, and as ``y`` the residuals over `unit`. Its spread sets the width of any smoothing of the
        loss, and does not weight the rows: weights that followed a wrong model would change what is estimated.
    """

    free: np.ndarray
    batch: Batch
    unit: float
    loss: Loss

    @classmethod
    def of(cls, predictor: Predictor, loss: Loss, rows: Rows, df: float) -> Residuals:
        """Take them, for a model with about `df` degrees of freedom."""
        free = is_free(predictor, rows.X)
        scaling = Scaling.of_ranges(rows, Structure((), response=predictor.response))
        own = rows if free.all() else rows.take(np.flatnonzero(free))
        y = (on_eta_scale(predictor.response, own.y) - predictor.unbounded().eta(own.X)) / scaling.y_scale
        residuals = cls(free, replace(scaling.batch(own), y=y), scaling.y_scale, loss)
        if len(own) <= df:
            return residuals
        residuals = residuals.tuned(0.0, df)
        repeats = repeats_of(residuals.batch, residuals.derivatives(0.0)[1], df)
        batch = replace(residuals.batch, columns=np.empty((0, len(own))), repeats=repeats if repeats > NOTABLE else 1.0)
        return replace(residuals, batch=batch)

    @property
    def n(self) -> float:
        """How many independent rows of equal weight would say as much about a curve's shape."""
        return self.batch.effective_rows if len(self.batch) else 0.0

    @cached_property
    def shares(self) -> Floats:
        """The weights, with sum one."""
        return self.batch.row_weights / self.batch.total_weight

    def tuned(self, fitted: Floats | float, df: float, design: Floats | None = None) -> Residuals:
        """Tune the loss to what some fitted values leave, with a spread that is log-linear in any `design`."""
        left, batch = self.batch.y - fitted, replace(self.batch, spread=None)
        if design is not None and np.isfinite(self.loss.least_spread_ratio):
            batch = replace(batch, spread=_spread(left, design, self.shares, self.n))
        return replace(self, batch=batch, loss=self.loss.tuned(batch.standardise(left), batch, df))

    def derivatives(self, fitted: Floats | float) -> tuple[float, Floats, Floats]:
        """Return the mean loss of what some fitted values leave, and each row's score and curvature."""
        batch = self.batch
        values, scores, curvatures = self.loss.evaluate(batch.standardise(batch.y - fitted), batch)
        spread = np.ones(len(batch)) if batch.spread is None else batch.spread
        factors = spread**self.loss.power
        return float(self.shares @ (values * factors)), scores * factors / spread, curvatures * factors / spread**2

    def offset(self, fitted: Floats) -> float:
        """Return what must be added to the minimiser to undo the shift of any smoothing."""
        offset = self.loss.offset(self.batch.standardise(self.batch.y - fitted), self.batch)
        return offset * (1.0 if self.batch.spread is None else float(self.shares @ self.batch.spread))


def is_free(predictor: Predictor, X: Floats) -> np.ndarray:
    """Mark the rows that the model does not hold at a bound or a mass point, such as a heap of zeros."""
    return np.broadcast_to(predictor.sensitivity(X) > 0, len(X))


def by_cluster(clusters: Ints, factors: Floats) -> scipy.sparse.csr_array:
    """Return the matrix that sums rows by cluster, each times its factor."""
    return scipy.sparse.csr_array((factors, (clusters, np.arange(len(clusters)))))


def _spread(residuals: Floats, design: Floats, shares: Floats, n: float) -> Floats | None:
    """Regress log|residual| on centred features, and shrink the fit by the part that chance would give."""
    sizes = np.abs(residuals)
    if not (typical := weighted.Distribution(sizes, shares).quantiles([0.75])[0]) > 0:
        return None
    logs = np.log(sizes / typical + _LOG_FLOOR)
    logs -= shares @ logs
    fitted = design @ solve(_gram(design, shares), (shares * logs) @ design, 1 / n)
    chance = design.shape[1] / n * (shares @ logs**2)
    fitted *= 1 - chance / max(shares @ fitted**2, chance, 1e-300)
    return np.exp(fitted).clip(1 / _WIDEST_SPREAD, _WIDEST_SPREAD)


def _gram(design: Floats, weights: Floats) -> Floats:
    total = np.zeros((design.shape[1], design.shape[1]))
    for part in _chunks(len(design)):
        total += gram(design[part].T, np.sqrt(weights[part]))
    return total


def _chunks(n: int) -> list[slice]:
    """Cut rows into stretches, so that no second copy of a design is ever made."""
    return [slice(start, start + CHUNK_ROWS) for start in range(0, n, CHUNK_ROWS)]


@dataclass(frozen=True)
class Regression:
    """Where a penalised regression of residuals stands. Sums over the rows are means.

    Attributes
    ----------
    design : ndarray of shape (free rows, features)
    information : ndarray
        The Hessian, without the `penalty` on its diagonal.
    linear : int
        So many leading features are the constant and the linear terms.
    """

    residuals: Residuals
    design: Floats
    scores: Floats
    curvatures: Floats
    information: Floats
    penalty: Floats
    linear: int

    @classmethod
    def at(
        cls, residuals: Residuals, design: Floats, fitted: Floats, linear: int, like: Regression | None = None
    ) -> Regression:
        """Take the derivatives at some fitted values, with next to no penalty.

        The Hessian of a regression `like` this one is only rescaled, which is near enough to steer steps.
        """
        _, scores, curvatures = residuals.derivatives(fitted)
        curvature = residuals.shares @ curvatures
        if like is None:
            information = _gram(design, residuals.shares * curvatures)
        else:
            information = like.information * (curvature / like.curvature)
        least = max(_MODEL_PRIOR_ROWS / residuals.n, _LEAST_PENALTY) * curvature
        return cls(residuals, design, scores, curvatures, information, np.full(len(information), least), linear)

    @property
    def curvature(self) -> float:
        """The mean curvature."""
        return float(self.information[0, 0])

    @property
    def dispersion(self) -> float:
        """The scores' variance over the mean curvature: for least squares, the residuals' variance."""
        return max(float(self.residuals.shares @ self.scores**2) / self.curvature, 1e-300)

    @cached_property
    def _root(self) -> Floats:
        return np.asfortranarray(np.linalg.cholesky(self.information + np.diag(self.penalty)))  # as LAPACK takes it

    def solve(self, right: Floats) -> Floats:
        """Divide by the penalised Hessian."""
        return scipy.linalg.cho_solve((self._root, True), right, check_finite=False)

    def leading(self, size: int) -> Regression:
        """Keep the first features only."""
        own = slice(size)
        return replace(
            self, design=self.design[:, own], information=self.information[own, own], penalty=self.penalty[own]
        )

    def beyond(self, size: int) -> tuple[Floats, Floats, Floats]:
        """Project the later features on the first. Return the coefficients, and the Hessian and score of the rest."""
        known, crossed = self.leading(size), self.information[:size, size:]
        projection, score = known.solve(crossed), (self.residuals.shares * self.scores) @ self.design
        information = self.information[size:, size:] - crossed.T @ projection
        return projection, information, score[size:] - score[:size] @ projection

    @cached_property
    def left_out_scores(self) -> Floats:
        """The scores, with the part put back that the regression absorbed by moving towards each row or cluster.

        A cluster gets the first term of the jackknife (Bell and McCaffrey 2002), which leaves its fixed effect out of
        account. A row gets MacKinnon and White's (1985) HC3; but HC2 for the linear terms, whose fixed effects
        would otherwise double the variance of a short panel.
        """
        batch, shares, parts = self.residuals.batch, self.residuals.shares, _chunks(len(self.design))
        if batch.clusters is not None:
            moves = self.solve((by_cluster(batch.clusters, shares * self.scores) @ self.design).T).T
            taken = [np.einsum("ij,ij->i", self.design[part], moves[batch.clusters[part]]) for part in parts]
            return self.scores + self.curvatures * np.concatenate(taken)

        def distances(part: slice) -> Floats:
            whitened = scipy.linalg.blas.dtrsm(1.0, self._root, self.design[part], side=1, lower=1, trans_a=1)
            return np.array([np.einsum("ij,ij->i", own, own) for own in (whitened[:, : self.linear], whitened)])

        each = self.curvatures * (1 / batch.total_weight if batch.frequency else shares)
        linear, whole = np.hstack([distances(part) for part in parts]) * each
        factors = np.sqrt(1 - linear.clip(max=_MOST_LEVERAGE)) / (1 - whole.clip(max=_MOST_LEVERAGE))
        # A row that is fitted all but exactly says nothing of its noise, so the typical row's stands in.
        return np.where(whole > _MOST_LEVERAGE, np.sqrt(self.dispersion * self.curvatures), self.scores * factors)


@dataclass(frozen=True)
class Correction:
    """The corrected model η + D @ coefficients, on the rows that it was fitted to.

    Attributes
    ----------
    design : ndarray of shape (n, features)
        D at those rows.
    start, end : Regression, optional
        At the model, and at the corrected one. None if the model holds nearly every row at a bound.
    key
        Tells this correction from others, whose biases are independent of its own.
    """

    predictor: Predictor
    rows: Rows
    dictionary: Dictionary
    design: Floats
    coefficients: Floats
    start: Regression | None
    end: Regression | None
    key: Hashable = field(default_factory=object)

    @property
    def n(self) -> float:
        """See `Residuals.n`."""
        return self.start.residuals.n if self.start else 0.0

    @cached_property
    def without_concurvity(self) -> Correction:
        """The correction with `Dictionary.without_concurvity`."""
        if self.start is None or not self.dictionary.concurved:
            return self
        return _regress(self.predictor, self.rows, self.dictionary.without_concurvity(), self.start.residuals)


def correct(
    predictor: Predictor,
    h: float,
    loss: Loss,
    rows: Rows,
    groups: Sequence[Group],
    mains: Sequence[Group],
    cycles: Cycles,
) -> Correction:
    """Regress a model's residuals on the features of `dictionary_of`. `h` is the bandwidth of any kernel link."""
    predictor = predictor.unbounded() if loss.level is None else predictor  # only a quantile can sit on a bound
    df = len(predictor.components) + sum(map(len, groups))
    residuals = Residuals.of(predictor, loss, rows, df)
    if any(np.isnan(component.df) for component in predictor.components):
        predictor = _with_spline_links(predictor, h, rows, residuals.n)
        residuals = Residuals.of(predictor, loss, rows, df)
    if len(residuals.batch) <= df:  # too few rows are free to tell anything
        empty = Dictionary((), 0, frozenset(), {}, 0)
        return Correction(predictor, rows, empty, empty.values(rows.X), np.zeros(1), None, None)
    scores = np.zeros(len(rows))
    scores[residuals.free] = residuals.derivatives(0.0)[1]
    dictionary = dictionary_of(predictor, rows, groups, mains, cycles, residuals.n, scores)
    return _regress(predictor, rows, dictionary, residuals)


def _with_spline_links(predictor: Predictor, h: float, rows: Rows, n: float) -> Predictor:
    """Replace kernel links, whose local slopes are not the derivatives of their values, and so cannot be corrected."""
    components = list(predictor.components)
    for k, component in enumerate(components):
        if np.isnan(component.df):
            sized = replace(component, df=min(df_of_bandwidth(h, np.ptp(rows.X @ component.beta)), n / _ROWS_A_KNOT))
            components[k] = replace(sized, link=smoothed(sized, rows, n))  # type: ignore[arg-type]
    return replace(predictor, components=tuple(components), local_fit=None)


def _regress(predictor: Predictor, rows: Rows, dictionary: Dictionary, residuals: Residuals) -> Correction:
    whole, kinds = dictionary.values(rows.X), dictionary.kinds
    design = whole if residuals.free.all() else whole[residuals.free]
    for_spread = design[:, dictionary.for_spread]
    linear = 1 + dictionary.linear
    coefficients: Floats = np.zeros(len(kinds))
    fitted: Floats = np.zeros(len(design))
    start = Regression.at(residuals.tuned(fitted, len(kinds), for_spread), design, fitted, linear)
    precisions = _precisions(start, dictionary)

    def penalised(regression: Regression) -> Regression:
        penalty = np.maximum(regression.penalty, precisions * regression.dispersion / residuals.n)
        return replace(regression, penalty=penalty)

    end, is_quadratic = penalised(start), np.allclose(start.curvatures, 1.0, rtol=1e-12)
    for round_ in range(1, _ROUNDS + 1):  # the noise shows better once the misfit is out of the residuals
        coefficients = _minimised(end, coefficients, _ROUGH)
        fitted = design @ coefficients
        like = start if round_ < _ROUNDS or is_quadratic else None
        end = penalised(Regression.at(residuals.tuned(fitted, len(kinds), for_spread), design, fitted, linear, like))
    coefficients = _minimised(end, coefficients, _SETTLED)
    _, scores, _ = end.residuals.derivatives(fitted := design @ coefficients)
    coefficients[0] += end.residuals.offset(fitted)
    return Correction(
        predictor, rows, dictionary, whole, residuals.unit * coefficients, start, replace(end, scores=scores)
    )


def _precisions(start: Regression, dictionary: Dictionary) -> Floats:
    """Return one over each coefficient's prior variance. Features that show nothing then cost little precision."""
    kinds, size, n = dictionary.kinds, dictionary.model_size, start.residuals.n
    _, information, score = start.beyond(size)
    information, precisions = information / start.curvature, np.zeros(len(kinds))
    least = _LEAST_SHARE * min(n / (_ROWS_A_FEATURE * (len(kinds) - size or 1)), 1.0) ** 3
    for kind in np.unique(kinds[size:]):
        own = kinds[size:] == kind
        variances, axes = np.linalg.eigh(information[np.ix_(own, own)])
        damped = variances + 1 / n
        explained = np.sum((score[own] @ axes) ** 2 / damped) / (start.curvature * start.dispersion)
        chance = (np.sum(variances / damped) + dictionary.passed_over * (kind == Kind.CURVE)) / n
        share = max(_UNDERSMOOTHING * (explained - chance), least)
        novelty = max(variances.sum(), _LEAST_NOVELTY * own.sum())
        precisions[kinds == kind] = novelty * start.curvature / (share * start.dispersion)
    return precisions


def _minimised(regression: Regression, coefficients: Floats, tolerance: float) -> Floats:
    """Take Newton steps with one Hessian, halving any that would raise the penalised loss."""
    residuals, design, penalty = regression.residuals, regression.design, regression.penalty

    def objective(at: Floats) -> tuple[float, Floats]:
        loss, scores, _ = residuals.derivatives(design @ at)
        return loss + float(penalty @ at**2) / 2, (residuals.shares * scores) @ design - penalty * at

    value, score = objective(coefficients)
    for _ in range(_MOST_STEPS):
        step = regression.solve(score)
        if step @ score * residuals.n < tolerance * regression.dispersion:
            break
        for _ in range(_HALVINGS):
            if (tried := objective(coefficients + step))[0] < value:
                break
            step = step / 2
        else:
            break
        coefficients, (value, score) = coefficients + step, tried
    return coefficients
