"""Standard errors for a solution of the engine, and around a direction that another method found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Batch, Scaling, root
from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.fitting.candidate import Candidate, Spread, with_spread
from pysiqr._engine.fitting.data import SAMPLE_ROWS, batches_of
from pysiqr._engine.fitting.descent import sum_batch
from pysiqr._engine.fitting.refits import Replicates, refit
from pysiqr._engine.fitting.tuning import Stop, choose_smoothing, smoothest_bends
from pysiqr._engine.losses.base import SmoothScores, SquaredError
from pysiqr._engine.losses.quantile import PANEL_MIXING, SmoothedCheck
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Passes, Rows, WhitenedRows, run_passes
from pysiqr._engine.terms import Index
from pysiqr._inference import diagnostics
from pysiqr._inference.bootstrap import Bootstrap, covariance_of
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.dependence.clustered import sum_all_rows_by_cluster
from pysiqr._inference.estimate import DirectionErrors, Estimate, ParameterCovariance
from pysiqr._inference.sandwich import MAX_LEVERAGE, Sandwich, Scorer, leverages
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import gram
from pysiqr._numerics.positive_definite import solve, solver
from pysiqr.exceptions import Warnings

_TYPICAL_SCORES = 0.04  # the draw stands in for all rows if its scores' variance is within this share of theirs
# A simultaneous band allows for the bias on a true link with _ROUGHER times the fitted degrees of freedom, and
# at least _LEAST_MORE_DF more, since a fitted line can hide a slight bend.
_ROUGHER, _LEAST_MORE_DF = 1.4, 1.5
# Correlated lags say little of how rough their weights are, so errors allow for this multiple of the fitted variance.
_ROUGHER_LAGS = 2.0


def _influences(
    scorer: Scorer,
    scaling: Scaling,
    spread: Spread | None,
    dependence: Dependence,
    bread: Floats,
    rows: Rows,
) -> Floats:
    """Return each row's effect on the first β, with a column for each row."""
    term, _, _, turn = scorer.model.places[0]
    moves = solve(bread, scorer.model.to_parameters.T)
    of_design, inverse = term.turning_jacobian() @ moves[turn], scorer.model.in_design(moves)
    if scaling.units is None:
        batches = list(batches_of(rows, scaling, spread))
    else:  # parts of whole units could change the order of the rows
        batches = [with_spread(scaling.batch(rows), spread)]
    return dependence.influences(scorer, batches, of_design, inverse) / scaling.weight_unit


def sandwich_errors(estimate: Estimate, dependence: Dependence) -> tuple[DirectionErrors, ParameterCovariance]:
    """Return `sandwich_errors_in_passes`, with passes that serve this fit alone."""
    return run_passes(estimate.solution.data.blocks, sandwich_errors_in_passes(estimate, dependence))


def sandwich_errors_in_passes(
    estimate: Estimate, dependence: Dependence
) -> Passes[tuple[DirectionErrors, ParameterCovariance]]:
    """Return the sandwich covariance. The penalty counts as a prior, which allows for bias (Nychka 1988)."""
    solution, data = estimate.solution, estimate.solution.data
    fit, turn = solution.fit, solution.fit.model.places[0].turn
    scorer, sandwich, tied = yield from _sandwich(solution, dependence)
    cov = sandwich.covariance(_prior(solution))
    cov *= np.nan if tied else 1.0
    beta, to_beta = estimate.beta, fit.model.splines[0].turning_jacobian()
    beta_cov = to_beta @ cov[turn, turn] @ to_beta.T

    p, n = len(data.structure.fitted_columns), fit.batch.effective_rows * data.multiple
    influence = partial(_influences, scorer, data.scaling, fit.spread, dependence, sandwich.bread)
    warnings = diagnostics.sandwich_warnings(cov, p, n, fit.loss.level)
    direction = DirectionErrors(beta_cov, (beta, beta_cov), None, influence, warnings)
    return _spanning_rivals(direction, estimate), _joint(estimate.model, solution, sandwich, cov)


def bootstrap_errors(
    estimate: Estimate, dependence: Dependence, rows: WhitenedRows, bootstrap: Bootstrap, maxiter: int
) -> tuple[DirectionErrors, ParameterCovariance]:
    """Return the covariance over resamples, each fitted from the solution and with its tuning."""
    solution, data = estimate.solution, estimate.solution.data
    term, _, _, turn = solution.fit.model.places[0]
    steps, warnings = _resampled_steps(solution, bootstrap, rows, maxiter, data.structure.index_columns)
    raw = (term.alpha + steps[:, turn] @ term.tangent.T)[:, 1:] / data.scaling.scale
    direction = DirectionErrors.of_replicates(rows, estimate.beta, raw, warnings)
    sandwich = run_passes(data.blocks, _sandwich(solution, dependence))[1]
    bias = solve(sandwich.bread, np.diag(np.sqrt(_prior(solution))))
    of_lags = term.turning_jacobian() @ bias[turn, turn] * (solution.fit.model.penalty()[1][turn] > 0)
    direction = replace(direction, cov=direction.cov + of_lags @ of_lags.T)
    joint = _joint(estimate.model, solution, sandwich, covariance_of(steps) + bias @ bias.T)
    return _spanning_rivals(direction, estimate), replace(joint, n_replicates=int(np.isfinite(steps[:, 0]).sum()))


def _spanning_rivals(direction: DirectionErrors, estimate: Estimate) -> DirectionErrors:
    """Add the mean squared error of taking one of two equally likely minima, which no local curvature shows.

    The fitted values barely differ between them, so the joint covariance stays as it is.
    """
    data, fit, beta, cov = estimate.solution.data, estimate.solution.fit, estimate.beta, direction.cov
    if sum(term.is_index for term in fit.model.splines) > 1:
        return direction
    for rival in fit.rivals:
        gap = beta - rival.beta * np.copysign(1.0, rival.beta @ data.draw.covariance_with(beta))
        cov = cov + np.outer(gap, gap) / 2
    return replace(direction, cov=cov)


def linear_errors(
    estimate: Estimate, dependence: Dependence, resampling: tuple[Bootstrap, Rows] | None
) -> tuple[ParameterCovariance, Warnings]:
    """Return the covariance of a solution with only linear terms: by the sandwich, or by `resampling` some rows."""
    solution = estimate.solution
    (_, sandwich, tied), warnings = run_passes(solution.data.blocks, _sandwich(solution, dependence)), Warnings()
    cov, replicates = sandwich.covariance() * (np.nan if tied else 1.0), None
    if resampling is not None:
        steps, warnings = _resampled_steps(solution, *resampling, Stop.maxiter, ())
        cov, replicates = covariance_of(steps), int(np.isfinite(steps[:, 0]).sum())
    return replace(_joint(estimate.model, solution, sandwich, cov), n_replicates=replicates), warnings


def joint_around(held: Solution, direction: DirectionErrors, dependence: Dependence) -> ParameterCovariance:
    """Join another method's errors of the direction with the sandwich of a spline link `held` along it.

    The link's error at a known direction is taken as independent of the direction's.
    """
    data, (term,) = held.data, held.fit.model.splines
    term = replace(term, tangent=term.place_knots(data.sample)[0].tangent)
    to_coordinates = np.linalg.solve(np.column_stack([term.alpha, term.tangent])[1:], np.diag(data.scaling.scale))
    turn_cov = direction.in_coordinates(to_coordinates)
    joint = _joint_with_turns(held, held.model(), held.fit.model.with_term(term), turn_cov, dependence)[0]
    replicates = None if direction.replicates is None else int(np.isfinite(direction.replicates[:, 0]).sum())
    return replace(joint, n_replicates=replicates)


def joint_following(estimate: Estimate, leader: Estimate, dependence: Dependence) -> ParameterCovariance:
    """Join the `leader`'s errors of the directions with the sandwich of links and linear terms held along them."""
    assert leader.joint is not None
    held, splines = estimate.solution, leader.solution.fit.model.splines
    pairs = zip(held.fit.model.splines, splines, strict=True)
    model = held.fit.model.with_terms(replace(ours, tangent=theirs.tangent) for ours, theirs in pairs)
    from_joint = np.zeros((0, len(leader.joint.cov)))
    for term, (_, _, _, turn) in zip(splines, leader.joint.places(), strict=True):
        if term.tangent.shape[1]:
            moves = term.index_unit * term.tangent[term.columns]
            from_joint = np.vstack([from_joint, np.linalg.pinv(moves) @ np.eye(from_joint.shape[1])[turn]])
    turn_cov = from_joint @ leader.joint.cov @ from_joint.T
    joint, tied = _joint_with_turns(held, estimate.model, model, turn_cov, dependence)
    return replace(joint, cov=joint.cov * (np.nan if tied else 1.0), n_replicates=leader.joint.n_replicates)


def _joint_with_turns(
    held: Solution, fitted: Model, model: Model, turn_cov: Floats, dependence: Dependence
) -> tuple[ParameterCovariance, bool]:
    """Return the covariance of `model`, which is that of `held` with directions that turn with this covariance.

    Also tell whether the fit sits on tied values.
    """
    data, fit = held.data, replace(held.fit, model=model)
    sums = run_passes(data.blocks, data.total(partial(sum_batch, model, fit.loss), fit.spread))
    solution = replace(held, fit=fit, sums=replace(sums, design_effect=held.sums.design_effect))
    _, sandwich, tied = run_passes(data.blocks, _sandwich(solution, dependence))
    turn = model.turning
    link = np.ix_(~turn, ~turn)
    cov, follow = np.zeros((model.size, model.size)), np.eye(model.size)[:, turn]
    at_direction = Sandwich(sandwich.meat[link], bread=sandwich.bread[link])
    cov[link] = at_direction.covariance(_bias_scale(held) * model.penalty()[1][~turn])
    # As a direction turns, the links follow it.
    follow[~turn] = -solve(at_direction.bread, sandwich.bread[np.ix_(~turn, turn)])
    return _joint(fitted, solution, sandwich, cov + follow @ turn_cov @ follow.T), tied


def _resampled_steps(
    solution: Solution, bootstrap: Bootstrap, rows: Rows, maxiter: int, needed: Sequence[int]
) -> tuple[Floats, Warnings]:
    """Return how far each replicate moves the parameters. Signs are lifted: a weight at zero would seem to be known."""
    model = solution.fit.model
    model = model.with_terms(replace(t, signs=None) if isinstance(t, Index) else t for t in model.splines)
    solution = replace(solution, fit=replace(solution.fit, model=model))

    def finish(block: Rows, change: Floats) -> tuple[Floats, bool]:
        end, converged = refit(solution, model.moved(change), block, maxiter)
        return model.step_to(end), converged

    return bootstrap.run_together(rows, Replicates(solution, rows).step, finish, model.size, needed)


def _bias_scale(solution: Solution) -> float:
    """Return the φ of the allowance for bias. The errors take copies of a row at their word, and so does this."""
    return solution.fit.dispersion / solution.fit.batch.repeats


def _prior(solution: Solution) -> Floats:
    """Return what the penalty adds to the meat, as an allowance for its bias."""
    model = solution.fit.model
    return _bias_scale(solution) * (_penalty(solution) + (_ROUGHER_LAGS - 1) * model.penalty()[1] * model.turning)


def _penalty(solution: Solution) -> Floats:
    """Return the penalty's diagonal. Beside other terms a direction can be all but free, so it gets a wide prior."""
    model = solution.fit.model
    diagonal = model.penalty()[1]
    if len(model.splines) + model.line.size > 2:
        diagonal[model.turning] += solution.sums.dispersion
    return diagonal


def _sandwich(solution: Solution, dependence: Dependence) -> Passes[tuple[Scorer, Sandwich, bool]]:
    """Return the scorer, the sandwich, and whether ties at the fit leave no curvature to estimate."""
    data, fit, penalty = solution.data, solution.fit, _penalty(solution)
    # A linear regression should have the digits of any other program, so it reads all rows.
    from_draw = data.multiple > 1 and bool(fit.model.splines) and _draw_is_typical(solution)
    inverse, leverage = (None, np.zeros(len(fit.batch))) if from_draw else _leverages(solution, penalty)
    scores = fit.loss.row_scores(fit.scaled_residuals, leverage, fit.batch)
    if fit.batch.units is not None and isinstance(fit.loss, SmoothedCheck):
        # A unit's intercept sits on one of its rows, whose residual would pass for a high density.
        scores = SmoothScores.of(replace(fit.loss, mixing=PANEL_MIXING), fit.scaled_residuals, leverage, fit.batch)
    scorer = Scorer(fit.model, scores or SmoothScores.of(fit.loss, fit.scaled_residuals, leverage, fit.batch), inverse)
    totals = by_cluster = None
    if data.multiple > 1 and (dependence.in_time_order or not from_draw):  # a draw has no neighbours in time
        totals = yield from data.total(partial(dependence.sum_bread_and_meat, scorer), fit.spread)
    if data.multiple > 1 and dependence.is_clustered:
        by_cluster = yield from sum_all_rows_by_cluster(scorer, data, fit.spread)
    sandwich = dependence.sandwich(scorer, fit.batch, penalty, data.multiple, totals, by_cluster)
    sandwich = sandwich.with_residual_terms(scorer, fit.batch, data.multiple)
    if data.multiple == 1 and np.isinf(sandwich.dof):
        sandwich = replace(sandwich, meat=sandwich.meat + _through_nuisance(scorer, fit))
    return scorer, sandwich, scores is None


def _leverages(solution: Solution, penalty: Floats) -> tuple[Floats, Floats]:
    """Return `Scorer.inverse`, and the leverage of each row of the draw."""
    data, fit, sums = solution.data, solution.fit, solution.sums
    drawn, to = fit.batch, fit.model.to_parameters
    variance = np.broadcast_to(fit.loss.variance(fit.scaled_residuals, drawn), len(drawn))

    def design(batch: Batch) -> Floats:  # a batch with units is never cut into chunks
        return batch.within(fit.model.linearise(batch.columns).design(), variance)

    mean_curvature = sums.curvature / (weighted.total(variance, drawn.weights) * data.multiple)
    # The Hessian is at hand. It is the information of least squares, and on many rows as good for any loss.
    if len(drawn) > SAMPLE_ROWS or data.multiple > 1 or (isinstance(fit.loss, SquaredError) and not fit.near_hessian):
        information = sums.hessian / mean_curvature
    else:
        factors = drawn.standardise(np.sqrt(variance) * root(drawn.weights))
        information = fit.model.in_parameters(gram(design(drawn), factors))
    inverse = fit.model.in_design(solver(information, penalty=penalty / mean_curvature)(to.T))
    hats = (leverages(design(chunk), inverse, chunk) for chunk in drawn.chunks())
    return inverse, np.minimum(variance * np.concatenate(list(hats)), MAX_LEVERAGE)


def _through_nuisance(scorer: Scorer, fit: Candidate) -> Floats | float:
    """Return what to add to the meat of independent rows, which took all but the model's parameters as known."""
    added = fit.loss.through_nuisance(
        lambda: fit.model.linearise(fit.batch.columns).jacobian(), fit.residuals, fit.batch
    )
    if added is None:
        return 0.0
    rows, weights = scorer.rows(fit.batch), root(fit.batch.variance_weights)
    known = fit.model.to_parameters.T @ rows.design * rows.score
    return gram(known + added, weights) - gram(known, weights)


def _draw_is_typical(solution: Solution) -> bool:
    """Tell whether the draw has the variances of all rows, in X and in the scores, so that it saves a pass."""
    data, fit = solution.data, solution.fit
    score = fit.loss.evaluate(fit.scaled_residuals, fit.batch)[1]
    variance = weighted.squares(score, fit.batch.variance_weights) * data.multiple
    return data.draw_is_typical and abs(variance - solution.sums.score_variance) < _TYPICAL_SCORES * variance


def _joint(fitted: Model, solution: Solution, sandwich: Sandwich, cov: Floats) -> ParameterCovariance:
    model, linearity, bias = solution.fit.model, (np.nan, 0), None
    if model.splines:  # the penalty shrinks the bends, so test their scores instead, which it leaves alone
        contrasts, scores = smoothest_bends(model, solution.sums, 0)
        statistic = scores @ np.linalg.lstsq(contrasts.T @ sandwich.meat @ contrasts, scores, rcond=None)[0]
        linearity, bias = (float(statistic), len(scores)), _more_bias(solution, sandwich)
    joint = ParameterCovariance.of(fitted, model, cov, linearity, bias)
    return replace(joint, dof=sandwich.dof, n_clusters=sandwich.n_clusters, note=sandwich.note)


def _more_bias(solution: Solution, sandwich: Sandwich) -> Floats:
    """Return `ParameterCovariance.more_bias`.

    The bias is bread⁻¹·λ·bends. The covariance has it for bends of variance φ/λ, which is right on average
    along the link. Here they get the variance φ/λ′ that belongs to a rougher link.
    """
    fit = solution.fit

    def with_df(wanted: Floats) -> Model:
        splines = (replace(term, fixed_df=df) for term, df in zip(fit.model.splines, wanted, strict=True))
        return choose_smoothing(fit.model.with_terms(splines), solution.sums, fit.dispersion)

    df = np.array([term.df for term in fit.model.splines])
    most = [term.df for term in with_df(np.inf * df).splines]
    wanted = np.minimum(np.maximum(_ROUGHER * df, df + _LEAST_MORE_DF), (df + most) / 2)
    penalty, rougher = (model.penalty()[1] for model in (fit.model, with_df(wanted)))
    bends = np.flatnonzero(penalty)
    sizes = np.zeros((len(penalty), len(bends)))
    sizes[bends] = np.diag(
        np.sqrt(_bias_scale(solution) * penalty[bends] * np.maximum(penalty[bends] / rougher[bends] - 1, 0.0))
    )
    return solve(sandwich.bread, sizes)
