"""The one place where tests and the parity suite reach into the engine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting import all_rows, data, descent, driver, model_choice, tuning
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.descent import sum_batch
from pysiqr._engine.fitting.tuning import choose_smoothing
from pysiqr._engine.losses import Quantile, SquaredError
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows, crossed_ids, nested_ids
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import Index
from pysiqr._inference.dependence import Clustered, Independent, Serial, Stratified, TwoWay
from pysiqr._inference.dependence.clustered import sum_by_cluster
from pysiqr._inference.sandwich import Scorer
from pysiqr._numerics.positive_definite import solve


def record_descents(monkeypatch):
    """Return a list that gains, for each descent, the objective at every point that it accepts."""
    paths, descend, damping = [], descent.descend_in_passes, descent.damping
    under_way = []

    def at_each_point(model, sums):
        for path in under_way:
            path.append(descent.objective(model, sums))
        return damping(model, sums)

    def recorded(*arguments, **options):
        under_way.append([])
        end = yield from descend(*arguments, **options)
        paths.append([*under_way.pop(), descent.objective(end.model, end.sums)])
        return end

    monkeypatch.setattr(descent, "damping", at_each_point)
    for module in (descent, all_rows):
        monkeypatch.setattr(module, "descend_in_passes", recorded)
    return paths


def record_typical_draws(monkeypatch):
    """Return a list that gains each verdict on whether the draw stands in for all rows."""
    verdicts, judge = [], data.Data.draw_is_typical.func
    monkeypatch.setattr(
        data.Data, "draw_is_typical", property(lambda self: verdicts.append(judge(self)) or verdicts[-1])
    )
    return verdicts


def forbid_growth(monkeypatch):
    """Keep the basis at its first size."""
    monkeypatch.setattr(model_choice, "MOST_SPLINES", 0)


def forbid_weighting(monkeypatch):
    """Find the same spread everywhere."""
    monkeypatch.setattr(driver, "fit_spread", lambda *arguments: None)


def _line_along(X, y, beta, size):
    """Return rows, and a model with a straight link of `size` B-splines along Xβ."""
    batch, p = Batch(np.vstack([np.ones(len(y)), X.T]), y), len(beta)
    term = Index.line(np.arange(p + 1), np.append(0.0, beta), np.eye(p + 1)[:, 1:], 1.0)
    return batch, Model((replace(term, n_splines=size),)).place_knots(batch)


@dataclass(frozen=True)
class Derivatives:
    """η and the loss as functions of a step in the parameters, and the engine's derivatives at no step."""

    eta: Callable
    loss: Callable
    jacobian: np.ndarray
    scores: list


def curved_model(X, y, beta, size, tau):
    """Differentiate a model with a random link. A pass without the Hessian sums the score another way."""
    batch, model = _line_along(X, y, beta, size)
    model = model.moved(0.3 * np.random.default_rng(0).normal(size=model.size))
    family = SquaredError() if tau is None else Quantile.at(tau)
    return Derivatives(
        eta=lambda step: model.moved(step).linearise(batch.columns).eta,
        loss=lambda step: sum_batch(model.moved(step), family, batch).value,
        jacobian=model.linearise(batch.columns).jacobian().T,
        scores=[sum_batch(model, family, batch, with_hessian=wanted).score for wanted in (True, False)],
    )


@dataclass(frozen=True)
class FixedLink:
    """A link along the standardised index `u`. `width` is the standard deviation of the check loss's kernel."""

    u: np.ndarray
    knots: np.ndarray
    smoothing: float
    df: float
    width: float | None
    fitted: np.ndarray


def link_at_fixed_direction(X, y, beta, size, tau=None):
    """Let the engine choose knots, λ and the loss's width along Xβ; then minimise to full precision under them."""
    batch, model = _line_along(X, y, beta, size)
    start = Candidate(model, SquaredError() if tau is None else Quantile.at(tau), batch)
    fit = tuning.refine(start, hold_directions=True)
    total = partial(sum_batch, loss=fit.loss, batch=batch)
    sums = total(fit.model)
    model = choose_smoothing(fit.model, sums, sums.dispersion)
    model = descent.descend(total, model, sums, 1000, 0.0).model
    term, width = model.splines[0], None if tau is None else fit.loss.width
    u, fitted = term.alpha @ batch.columns, model.linearise(batch.columns).eta
    return FixedLink(u, term.basis.knots, term.smoothing, term.df, width, fitted)


@dataclass(frozen=True)
class FixedSandwich:
    """Covariances of a least squares link's values at the first rows, without and with small-sample corrections."""

    u: np.ndarray
    knots: np.ndarray
    plain: np.ndarray
    corrected: np.ndarray


def sandwich_at_fixed_direction(X, y, beta, size, smoothing, shown, weights=None, clusters=None, lags=None, **design):
    """Solve for the link along Xβ with λ = `smoothing`, and sum its sandwich as a fit does.

    The `design` may have the codes of a `second` way of clustering, or of `strata`.
    """
    dependence, ids = Serial(lags) if lags else Independent() if clusters is None else Clustered(), clusters
    if "second" in design:
        dependence, ids = TwoWay(), crossed_ids(clusters, design["second"])
    if "strata" in design:
        ids = nested_ids(design["strata"], clusters)
        dependence = Stratified.of(np.unique(ids))
    ids, clusters = (None, None) if ids is None else np.unique(ids, return_inverse=True)
    batch, model = _line_along(X, y, beta, size)
    batch, family = replace(batch, weights=weights, clusters=clusters, cluster_ids=ids), SquaredError()
    model = model.with_term(replace(model.splines[0].held(), smoothing=smoothing))
    for _ in range(2):  # the second Newton step removes the solver's ridge
        sums, (gradient, penalty) = sum_batch(model, family, batch), model.penalty()
        information = sums.hessian + np.diag(penalty)
        model = model.moved(np.linalg.solve(information, sums.score - gradient))
    scores = family.row_scores(y - model.linearise(batch.columns).eta, np.zeros(len(y)), batch)
    to = model.to_parameters
    scorer = Scorer(model, scores, None)
    plain = dependence.sandwich(scorer, batch, penalty)
    if clusters is not None:
        sums = sum_by_cluster(scorer, [batch], ids)
        plain = replace(plain, meat=dependence.between(sums.sums @ to, sums.ids, lambda sums, _: sums).meat)
    elif lags:
        plain = replace(plain, meat=plain.meat * (1 - lags / len(y)))
    corrected = dependence.sandwich(replace(scorer, inverse=to @ np.linalg.solve(information, to.T)), batch, penalty)
    jacobian, term = model.linearise(batch.columns[:, :shown]).jacobian(), model.splines[0]
    covariances = (jacobian.T @ each.covariance() @ jacobian for each in (plain, corrected))
    return FixedSandwich(term.alpha @ batch.columns, term.basis.knots, *covariances)


@dataclass(frozen=True)
class AdditiveFit:
    """Smooth terms along the standardised columns of `U`, beside linear terms. Results are in the units of y."""

    U: np.ndarray
    knots: list
    smoothing: list
    df: list
    linear: np.ndarray
    fitted: np.ndarray


def additive_fit(X, Z, y, weights):
    """Let the engine choose knots and λ for s() of each column of X beside Z; then minimise to full precision."""
    p, rows = X.shape[1], Rows(np.hstack([X, Z]), y, weights)
    structure = Structure((), tuple(range(p)), tuple(range(p, rows.X.shape[1])))
    prepared = data.Data.of(rows, rows.moments(), structure)
    solution, batch = driver.solve(prepared, SquaredError()), prepared.drawn
    total = partial(sum_batch, loss=SquaredError(), batch=batch)
    model = solution.fit.model
    model = descent.descend(total, model, total(model), 10, 0.0).model
    sums = total(model)
    influence = solve(descent.damped_hessian(model, sums), sums.hessian).diagonal()
    fitted = replace(solution, fit=Candidate(model, SquaredError(), batch)).model()
    return AdditiveFit(
        np.column_stack([term.alpha @ batch.columns for term in model.splines]),
        [term.basis.knots for term in model.splines],
        [term.smoothing for term in model.splines],
        [2 + influence[place.bends].sum() for place in model.places],
        fitted.linear[p:],
        fitted.at(rows.X),
    )


def forbid_shortcuts(monkeypatch):
    """Treat many columns, and a factor of many levels, like a few."""
    monkeypatch.setattr("pysiqr._numerics.matrices._LEAST_SAVING", np.inf)
    monkeypatch.setattr(Quantile, "linear_floor", lambda *arguments: 0.0)
    monkeypatch.setattr(driver, "MANY_COLUMNS", np.inf)


def sum_every_hessian(monkeypatch):
    """Sum the Hessian at every step, however many columns there are."""
    monkeypatch.setattr(tuning, "MANY_COLUMNS", np.inf)


def refit_replicates_alone(monkeypatch):
    """Let every bootstrap replicate descend by itself."""
    monkeypatch.setattr("pysiqr._engine.fitting.refits._MOST_STEPS", 0)
