"""Standard errors for a solution of the engine, and around a direction that another method found."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Scaling, root
from pysiqr._engine.fitting.data import SAMPLE_ROWS, Data, batches_of, with_spread
from pysiqr._engine.fitting.estimator import Solution
from pysiqr._engine.fitting.smoothness import choose_smoothing, smoothest_bends
from pysiqr._engine.fitting.spread import Spread
from pysiqr._engine.fitting.sums import gram, sum_batch
from pysiqr._engine.fitting.tuning import Schedule
from pysiqr._engine.losses import Quantile
from pysiqr._engine.losses.censored import Censored
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Block, Rows
from pysiqr._engine.units import IndexUnits
from pysiqr._inference import diagnostics
from pysiqr._inference.bootstrap import Bootstrap, covariance_of
from pysiqr._inference.censoring_error import meat_change
from pysiqr._inference.direction import DirectionErrors, unit_jacobian
from pysiqr._inference.joint import Joint
from pysiqr._inference.row_scores import QuantileScores, SmoothScores
from pysiqr._inference.sandwich import RowSource, Sandwich, Scorer, leverages
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.positive_definite import solve
from pysiqr.exceptions import Warnings

_TYPICAL_SCORES = 0.04  # the draw stands in for all rows if its scores' variance is within this share of theirs
_BARTLETT_DOF = 1.5  # times the rows over the lags
# A simultaneous band allows for the bias on a true link with _ROUGHER times the fitted degrees of freedom, and
# at least _LEAST_MORE_DF more, since a fitted line can hide a slight bend.
_ROUGHER, _LEAST_MORE_DF = 1.4, 1.5


@dataclass(frozen=True)
class Influence:
    """Maps rows to each one's effect on some function of the parameters."""

    scorer: Scorer
    scaling: Scaling
    spread: Spread | None
    of_design: Floats
    inverse: Floats
    by_cluster: bool

    def __call__(self, rows: Block) -> Floats:
        """Return a column for each row."""
        batches, ids = list(batches_of(rows, self.scaling, self.spread)), rows.cluster_ids if self.by_cluster else None
        return self.scorer.influences(batches, self.of_design, self.inverse, ids) / self.scaling.weight_unit


def sandwich_errors(data: Data, solution: Solution, lags: int | None) -> tuple[DirectionErrors, Joint]:
    """Return the sandwich covariance. The penalty counts as a prior, which allows for bias (Nychka 1988)."""
    fit, term = solution.fit, solution.fit.model.terms[0]
    scorer, sandwich, tied = _sandwich(data, solution, lags)
    cov = sandwich.covariance(fit.dispersion * _penalty(solution)) * (np.nan if tied else 1.0)
    turn, beta = next(fit.model.places())[2], IndexUnits.of(term, data.scaling).beta
    raw = term.beta[1:] / data.scaling.scale
    to_beta = np.sign(raw @ beta) * unit_jacobian(raw) @ (term.tangent[1:] / data.scaling.scale[:, None])
    beta_cov = to_beta @ cov[turn, turn] @ to_beta.T
    to = fit.model.to_parameters
    moves = solve(sandwich.bread, to.T)
    tau = float(fit.family.levels[0]) if isinstance(fit.family, Quantile) else None
    warnings = diagnostics.sandwich_warnings(cov, len(data.problem.structure.fitted_columns), data.effective_rows, tau)
    influence = Influence(scorer, data.scaling, solution.spread, to_beta @ moves[turn], to @ moves, lags is None)
    direction = DirectionErrors(beta_cov, (beta, beta_cov), None, influence, warnings)
    return direction, _joint(data, solution, sandwich, cov, lags)


def bootstrap_errors(
    data: Data, solution: Solution, lags: int | None, rows: Rows, bootstrap: Bootstrap, maxiter: int
) -> tuple[DirectionErrors, Joint]:
    """Return the covariance over resamples, each fitted from the solution and with its tuning."""
    fit, term = solution.fit, solution.fit.model.terms[0]
    refit = partial(_resampled_step, solution, maxiter)
    steps, warnings = bootstrap.run(rows, refit, fit.model.size, data.problem.structure.index_columns)
    raw = (term.beta + steps[:, next(fit.model.places())[2]] @ term.tangent.T)[:, 1:] / data.scaling.scale
    direction = DirectionErrors.of_replicates(rows, IndexUnits.of(term, data.scaling).beta, raw, warnings)
    sandwich = _sandwich(data, solution, lags)[1]
    bias = solve(sandwich.bread, np.diag(np.sqrt(fit.dispersion * _penalty(solution))))
    joint = _joint(data, solution, sandwich, covariance_of(steps) + bias @ bias.T, lags)
    return direction, replace(joint, n_replicates=int(np.isfinite(steps[:, 0]).sum()))


def linear_errors(
    data: Data, solution: Solution, lags: int | None, rows: Block, bootstrap: Bootstrap | None
) -> tuple[Joint, Warnings]:
    """Return the covariance of a solution with only linear terms: by the sandwich, or by any `bootstrap`."""
    model, (_, sandwich, tied), warnings = solution.fit.model, _sandwich(data, solution, lags), Warnings()
    cov, replicates = sandwich.covariance() * (np.nan if tied else 1.0), None
    if bootstrap is not None:
        steps, warnings = bootstrap.run(rows, partial(_resampled_step, solution, Schedule.maxiter), model.size, ())
        cov, replicates = covariance_of(steps), int(np.isfinite(steps[:, 0]).sum())
    joint = Joint(model, data.scaling, solution.ends, (), cov, (np.nan, 0), _dof(data, sandwich, lags))
    return replace(joint, n_clusters=sandwich.n_clusters, n_replicates=replicates), warnings


def joint_around(data: Data, held: Solution, direction: DirectionErrors, lags: int | None) -> Joint:
    """Join another method's errors of the direction with the sandwich of a spline link `held` along it.

    The link's error at a known direction is taken as independent of the direction's.
    """
    fit, term = held.fit, held.fit.model.terms[0]
    term = replace(term, tangent=term.reknotted(data.problem.batch, term.basis.size)[0].tangent)
    model = replace(fit.model, terms=(term,))
    to_coordinates = np.linalg.solve(np.column_stack([term.beta, term.tangent])[1:], np.diag(data.scaling.scale))
    joint = _joint_with_turns(data, held, model, direction.in_coordinates(to_coordinates), lags)[0]
    replicates = None if direction.replicates is None else int(np.isfinite(direction.replicates[:, 0]).sum())
    return replace(joint, n_replicates=replicates)


def joint_following(data: Data, held: Solution, leader: Joint, lags: int | None) -> Joint:
    """Join the `leader`'s errors of the directions with the sandwich of links and linear terms `held` along them."""
    pairs = zip(held.fit.model.terms, leader.model.terms, strict=True)
    model = replace(held.fit.model, terms=tuple(replace(own, tangent=theirs.tangent) for own, theirs in pairs))
    turns = _turning(model)
    joint, tied = _joint_with_turns(data, held, model, leader.cov[np.ix_(turns, turns)], lags)
    return replace(joint, cov=joint.cov * (np.nan if tied else 1.0), n_replicates=leader.n_replicates)


def _turning(model: Model) -> np.ndarray:
    """Mark the parameters of the directions."""
    mask = np.zeros(model.size, dtype=bool)
    for _, _, turn in model.places():
        mask[turn] = True
    return mask


def _joint_with_turns(
    data: Data, held: Solution, model: Model, turn_cov: Floats, lags: int | None
) -> tuple[Joint, bool]:
    """Return the covariance of `model`, which is that of `held` with directions that turn with this covariance.

    Also tell whether the fit sits on tied values.
    """
    fit = replace(held.fit, model=model)
    solution = replace(held, fit=fit, sums=data.total(partial(sum_batch, model, fit.family), held.spread))
    _, sandwich, tied = _sandwich(data, solution, lags)
    turn = _turning(model)
    link = np.ix_(~turn, ~turn)
    cov, follow = np.zeros((model.size, model.size)), np.eye(model.size)[:, turn]
    at_direction = Sandwich(sandwich.bread[link], sandwich.meat[link])
    cov[link] = at_direction.covariance(fit.dispersion * model.penalty()[1][~turn])
    # As a direction turns, the links follow it.
    follow[~turn] = -solve(at_direction.bread, sandwich.bread[np.ix_(~turn, turn)])
    return _joint(data, solution, sandwich, cov + follow @ turn_cov @ follow.T, lags), tied


def _resampled_step(solution: Solution, maxiter: int, rows: Block) -> tuple[Floats, bool]:
    model, converged = solution.refit(maxiter, rows)
    return solution.fit.model.step_to(model), converged


def _penalty(solution: Solution) -> Floats:
    """Return the penalty's diagonal. Beside other terms a direction can be all but free, so it gets a wide prior."""
    model = solution.fit.model
    diagonal = model.penalty()[1]
    for _, _, turn in model.places() if len(model.terms) + len(model.linear) > 2 else ():
        diagonal[turn] = solution.sums.dispersion
    return diagonal


def _sandwich(data: Data, solution: Solution, lags: int | None) -> tuple[Scorer, Sandwich, bool]:
    """Also tell whether the fit sits on tied values, where a quantile has no density."""
    fit, sums, drawn = solution.fit, solution.sums, with_spread(data.drawn, solution.spread)
    model, penalty, to = fit.model, _penalty(solution), fit.model.to_parameters
    residuals = drawn.standardise(fit.residuals(drawn))
    from_draw = data.multiple > 1 and _draw_is_typical(data, solution, residuals)
    inverse, leverage = None, np.zeros(len(drawn))
    if not from_draw:
        mean_curvature = sums.curvature / (drawn.total_weight * data.multiple)
        if isinstance(fit.family, Deviance):  # its rows' leverages follow their own variances
            mean_curvature, information = 1.0, sums.hessian
        elif len(drawn) > SAMPLE_ROWS:  # so many rows make the Hessian as good, and it is at hand
            information = sums.hessian / mean_curvature
        else:
            factors = drawn.standardise(np.ones(len(drawn)) * root(drawn.weights))
            information = gram(model.linearise(drawn.columns).jacobian(), factors)
        inverse = to @ solve(information + np.diag(penalty) / mean_curvature, to.T)
        leverage = np.concatenate([leverages(model.linearise(c.columns).design(), inverse, c) for c in drawn.chunks()])
    density = (
        QuantileScores.of_fit(fit.family, residuals, leverage, drawn) if isinstance(fit.family, Quantile) else None
    )
    scorer = Scorer(model, density or SmoothScores.of(fit.family, residuals, leverage, drawn), inverse)
    scorer = replace(scorer, dispersion=sums.dispersion) if isinstance(fit.family, Deviance) else scorer
    blocks = (data.blocks, data.scaling, solution.spread) if data.multiple > 1 else None
    sandwich = Sandwich.of(
        scorer, RowSource(drawn, data.draw.cluster_ids, data.multiple, blocks), penalty, lags, from_draw
    )
    if isinstance(fit.family, Censored) and data.multiple == 1 and not lags and sandwich.n_clusters is None:
        sandwich = replace(sandwich, meat=sandwich.meat + meat_change(scorer, fit.family, drawn))
    return scorer, sandwich, density is None and isinstance(fit.family, Quantile)


def _draw_is_typical(data: Data, solution: Solution, residuals: Floats) -> bool:
    """Tell whether the draw has the variances of all rows, in X and in the scores, so that it saves a pass."""
    score = solution.fit.family.evaluate(residuals, data.drawn)[1]
    variance = weighted.squares(score, data.drawn.variance_weights) * data.multiple
    return data.draw_is_typical and abs(variance - solution.sums.score_variance) < _TYPICAL_SCORES * variance


def _dof(data: Data, sandwich: Sandwich, lags: int | None) -> float:
    return _BARTLETT_DOF * data.moments.rows / lags if lags else (sandwich.n_clusters or np.inf) - 1


def _joint(data: Data, solution: Solution, sandwich: Sandwich, cov: Floats, lags: int | None) -> Joint:
    # The penalty shrinks the bends, so test their scores instead, which it leaves alone.
    contrasts, scores = smoothest_bends(solution.fit.model, solution.sums, 0)
    statistic = scores @ np.linalg.lstsq(contrasts.T @ sandwich.meat @ contrasts, scores, rcond=None)[0]
    dof = _dof(data, sandwich, lags)
    linearity = float(statistic), len(scores)
    fit, bias = solution.fit, _more_bias(solution, sandwich)
    return Joint(
        fit.model, data.scaling, solution.ends, fit.link_df, cov, linearity, dof, sandwich.n_clusters, None, bias
    )


def _more_bias(solution: Solution, sandwich: Sandwich) -> Floats:
    """Return `Joint.more_bias`.

    The bias is bread⁻¹·λ·bends. The covariance has it for bends of variance φ/λ, which is right on average
    along the link. Here they get the variance φ/λ′ that belongs to a rougher link.
    """
    fit = solution.fit
    smooth = partial(choose_smoothing, fit.model, solution.sums, fit.dispersion)
    origins = [term.origin for term in fit.model.terms]
    most = smooth(dict.fromkeys(origins, np.inf))[1]
    df = np.array(fit.link_df)
    wanted = np.minimum(np.maximum(_ROUGHER * df, df + _LEAST_MORE_DF), (df + most) / 2)
    own, rougher = (model.penalty()[1] for model in (fit.model, smooth(dict(zip(origins, wanted, strict=True)))[0]))
    bends = np.flatnonzero(own)
    sizes = np.zeros((len(own), len(bends)))
    sizes[bends] = np.diag(np.sqrt(fit.dispersion * own[bends] * np.maximum(own[bends] / rougher[bends] - 1, 0.0)))
    return solve(sandwich.bread, sizes)
