"""From the fit of a sample to that of all rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from pysiqr._engine.batch import Batch, Scaling
from pysiqr._engine.fitting.candidate import Candidate, Spread, with_spread
from pysiqr._engine.fitting.data import Data, total_of_block
from pysiqr._engine.fitting.descent import Sums, descend_in_passes, sum_batch, tolerances_for_many_rows, with_last_step
from pysiqr._engine.fitting.model_choice import SAME_BASIN, correlation, straight_links
from pysiqr._engine.fitting.tuning import MANY_COLUMNS, choose_smoothing, margin_for, scaled_up, tuned
from pysiqr._engine.losses import Loss
from pysiqr._engine.losses.quantile import SmoothedCheck
from pysiqr._engine.model import Model
from pysiqr._engine.panel import UnitEffects, split_rows
from pysiqr._engine.rows import Passes, Rows, run_passes
from pysiqr._engine.terms import FittedCurve, Linear, Spline
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints, thin
from pysiqr._numerics.links import Domain, Lattice, widened_range
from pysiqr._numerics.matrices import is_compact, project, row_groups, rows_of
from pysiqr._numerics.response import Support, bounds_of, mass_points, with_masses
from pysiqr._numerics.weighted import Distribution
from pysiqr._numerics.work import checkpoint

# A pass over very many rows, which sums the loss and its gradient straight from the unstandardised X.

_TAIL = 0.02  # the share of rows at each end of an index whose Hessian the draw cannot supply
_CELLS = 250_000  # so much of X stays in the cache between its two readings, and long calls let other threads run


def inner_cells(model: Model, batch: Batch) -> list[Ints]:
    """Return for each term the first and the last cell between its knots that is not in a tail of the index.

    The outermost cells are tails however many rows they hold, since their last B-splines rest on very few of those.
    """
    cells = (t.basis.at(np.quantile(thin(t.alpha @ batch.columns), [_TAIL, 1 - _TAIL])).cells for t in model.splines)
    return [ends.clip(2, len(term.basis.knots) - 2) for ends, term in zip(cells, model.splines, strict=True)]


def sum_scores(
    model: Model, loss: Loss, scaling: Scaling, spread: Spread | None, inner: list[Ints] | None, block: Rows
) -> Sums:
    """Return `sum_batch` without the Hessian, for a block in its own units, which may be empty.

    Given the `inner_cells`, the Hessian is summed over the few rows outside them, with their units. A compact block,
    or a term that is not a plain spline, needs `sum_batch` itself, and then all rows count as outside.
    """
    if is_compact(block.X) or not all(term.is_plain for term in model.splines):
        return total_of_block(partial(sum_batch, model, loss, with_hessian=inner is not None), scaling, spread, block)
    has_linear, linear = model.line.size > 1, model.line.on_all(len(scaling.scale) + 1)
    outer = np.zeros(len(block), dtype=bool)

    def sum_part(part: slice | Ints) -> Sums:
        checkpoint()
        rows = block.take(part)
        batch = scaling.batch(rows, with_columns=False)
        if spread is not None:
            batch = replace(batch, spread=spread.along(_combination(spread.alpha, scaling, rows.X)))
        residuals = batch.y - (_combination(linear, scaling, rows.X) if has_linear else linear[0])
        points = [term.subtract_from(residuals, rows.X) for term in model.splines]
        values, score, curvature = loss.evaluate(batch.standardise(loss.net_of_units(residuals, batch)), batch)
        factors = batch.standardise(batch.weigh(score))
        parts = [_column_sums(factors, scaling, rows.X)[model.line.columns] if has_linear else [factors.sum()]]
        for term, (at, slopes, _) in zip(model.splines, points, strict=True):
            parts.append(at.sums(factors))
            if term.tangent.shape[1]:
                parts.append(_column_sums(slopes * factors, scaling, rows.X)[term.columns])
        for (at, _, _), (first, last) in zip(points, inner, strict=True) if inner else ():
            in_tail = (at.cells < first) | (at.cells > last)
            outer[part] |= in_tail if batch.units is None else batch.units.any(in_tail)
        ends = [extent for _, _, extent in points]
        return Sums.of_rows(loss, batch, values, score, curvature, np.concatenate(parts), None, ends)

    sums = reduce(add, map(sum_part, split_rows(block.X, scaling.units, _CELLS // block.X.shape[1] + 1)))
    if inner is not None:
        tails = with_spread(scaling.batch(block.take(np.flatnonzero(outer))), spread)
        sums = replace(sums, hessian=sum_batch(model, loss, tails).hessian)
    return replace(sums, score=model.sum_in_parameters(sums.score))


def _combination(coefficients: Floats, scaling: Scaling, X: Floats) -> Floats:
    """Return ``coefficients @ scaling.columns(X)``."""
    return coefficients[0] + project(X, coefficients[1:] / scaling.scale, scaling.centre)


def _column_sums(factors: Floats, scaling: Scaling, X: Floats) -> Floats:
    """Return ``scaling.columns(X) @ factors``."""
    total = factors.sum()
    return np.append(total, (factors @ X - total * scaling.centre) / scaling.scale)


# The descent on all rows.


@dataclass(frozen=True)
class Solution:
    """The minimiser of the objective over all rows of the `data`.

    Attributes
    ----------
    fit : Candidate
        On the rows of the draw.
    sums : Sums
        Over all rows.
    drawn_error : float
        The constant by which the draw would move the fit of all rows, since it is only a sample of them.
    """

    data: Data
    fit: Candidate
    sums: Sums
    drawn_error: float = 0.0

    def model(self) -> Model:
        """Return the fitted model, held within the bounds of y, and a quantile on any mass point that it sits on."""
        model, data, fit, rows = self.unbounded_model(), self.data, self.fit, self.data.draw
        if model.response != "identity":  # its scale has the bounds
            return model
        extremes = float(data.moments.low[-1]), float(data.moments.high[-1])
        support = Support(bounds_of(rows.X, rows.y, rows.weights, extremes))
        if model.is_link_alone:
            model = replace(
                model, terms=tuple(_near_responses(term, data, support) for term in model.splines) or model.terms
            )

        def loss(fitted: Floats) -> float:  # in the solver's units, where absurd responses were moved in
            standardised = data.scaling.batch(replace(rows, y=fitted), with_columns=False).y
            return fit.loss.plain_loss(fit.batch.y - standardised, fit.batch)

        if fit.loss.level is not None and len(points := mass_points(rows.X, rows.y, rows.weights, support.bounds)):
            df = 0.0 if data.is_saturated else fit.model.df / fit.batch.effective_rows
            support = with_masses(support, points, model.eta(rows.X), rows.weights, loss, df)
        return replace(model, support=support)

    def unbounded_model(self) -> Model:
        """Return the minimiser, shifted by the loss's offset, with its intercept in the first link."""
        data, drawn, scaling = self.data, self.fit.batch, self.data.scaling
        model = self.fit.with_quantile_shift(self.fit.offset - self.drawn_error)
        model = replace(model, response=scaling.response, unit_effects=scaling.unit_effects)
        splines, line = model.splines, replace(model.line, level=-model.constant)
        if not splines:
            flat = replace(FittedCurve.flat(model.constant, len(scaling.scale)), df=1.0, share=0.0)
            return replace(model, terms=(flat,), line=line)

        levels, variances = np.zeros(len(splines)), [1.0]
        if len(splines) > 1 or model.linear is not None:
            values = [term.linearise(drawn.columns).values for term in splines]
            variances = [weighted.variance(part, drawn.weights) for part in (*values, line.values(drawn.columns))]
            for k in range(1, len(splines)):  # the later links get mean zero
                levels[k] = 0.0 if splines[k].by else -scaling.y_scale * weighted.mean(values[k], drawn.weights)
        if splines[0].by:
            line = replace(line, level=-float(levels.sum()))
        else:
            levels[0] = model.constant - levels.sum()

        terms = []
        for k, term in enumerate(splines):
            reach = term.reach(self.sums.low[k], self.sums.high[k])
            domain = Domain.of(term.alpha @ data.sample.columns, data.sample.weights, *reach)
            terms.append(replace(term, level=levels[k], domain=domain, share=variances[k] / (sum(variances) or 1.0)))
        return replace(model, terms=tuple(terms), line=line)


def _near_responses(term: Spline, data: Data, support: Support) -> Spline:
    """Bend a link back where it leaves the range of y far behind, as a stiff one does on its way to an outlying row."""
    link, moments = term.link, data.moments
    low, high = widened_range(moments.low[-1], moments.high[-1])
    if low <= link.coefficients.min() and link.coefficients.max() <= high:  # a spline stays among its coefficients
        return term
    values = link.value(link.grid())
    falls, rises = np.isinf(support.bounds) & [values.min() < low, values.max() > high]
    if not (falls or rises):
        return term
    lattice = Lattice.of(data.draw.y, data.draw.weights)  # the limits must not give away the extremes
    return replace(term, limits=(lattice.below(low) if falls else -np.inf, lattice.above(high) if rises else np.inf))


# Few of the draw's residuals fall within the narrow kernel of a large fit. Its Hessian is less noisy with the kernel
# for this many rows.
_SMOOTH_HESSIAN_ROWS = 2000
_MOST_ROUNDS = 4  # of tuning and descent, on the draw and again on all rows
_SATURATED = 1e-4, np.inf  # in pooled standard errors, of which a quiet cell's may be a small part


def finish_on_all_rows(data: Data, fit: Candidate, maxiter: int) -> Passes[Solution]:
    """Take a fit of the sample on to the draw and then to all rows, with the loss and λ tuned to their number."""
    sample = fit.batch
    if len(sample) == data.moments.rows:
        return Solution(data, fit, fit.near_sums())
    repeats, effect = scaled_up(sample, len(data.draw) / len(sample))
    fit = fit.released().on(replace(data.drawn, repeats=repeats, design_effect=effect))
    # One Hessian serves all steps if the rows fitted so far are typical. If they miss a rare level, it will not.
    is_typical = data.draw_is_typical if data.multiple > 1 else data.sample_is_typical
    is_typical &= not (isinstance(fit.loss, SmoothedCheck) and sample.n_units)  # within units, a kernel holds few rows
    inner = _inner_hessian(data, fit) if is_typical else None
    for rows in sorted({len(data.draw), data.moments.rows} - {len(sample)}):
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            start, work = fit.model, _descend_on(rows, data, fit, sample, inner, maxiter)
            fit, sums = run_passes(data.draw, work) if rows == len(data.draw) else (yield from work)
            pairs = zip(start.splines, fit.model.splines, strict=True)
            if not rounds_left or all(correlation(sample, old.alpha, new.alpha) > SAME_BASIN for old, new in pairs):
                break
            # An index that fewer rows hardly showed has turned far, and left its knots and its λ behind.
            fit = fit.place_knots()
            inner = inner and _inner_hessian(data, fit)
    if data.multiple == 1:
        return Solution(data, fit, sums)
    _, score, curvature = fit.loss.evaluate(fit.scaled_residuals, fit.batch)
    weights = fit.batch.row_weights
    return Solution(data, fit, sums, float(weights @ score / np.sum(weights * curvature)))


def _descend_on(
    rows: int, data: Data, fit: Candidate, sample: Batch, inner: tuple[list[Ints], Floats] | None, maxiter: int
) -> Passes[tuple[Candidate, Sums]]:
    """Tune the loss and λ to so many rows, and descend. Without an `_inner_hessian`, each step sums its own."""
    repeats, effect = scaled_up(sample, rows / len(sample))
    count = sample.effective_rows * sample.repeats * rows / len(sample)
    loss = fit.loss.for_rows(count / repeats, fit.model.df + sample.n_units * rows / len(sample))

    def sum_at(model: Model, with_hessian: bool, cells: list[Ints] | None = None) -> Passes[Sums]:
        if inner:
            sums = yield partial(sum_scores, model, loss, data.scaling, fit.spread, cells)
        elif rows == len(fit.batch):
            sums = sum_batch(model, loss, fit.batch, with_hessian)
        else:
            sums = yield from data.total(partial(sum_batch, model, loss, with_hessian=with_hessian), fit.spread)
        return replace(sums, design_effect=effect)

    cells, inner_hessian = inner or (None, None)
    sums = yield from sum_at(fit.model, True, cells)
    if inner_hessian is not None:
        sums = replace(sums, hessian=sums.hessian + inner_hessian * sums.curvature)
    model = choose_smoothing(fit.model, sums, margin_for(fit.model, loss, count / effect) * sums.dispersion)
    tolerances = _SATURATED if data.is_saturated else tolerances_for_many_rows(model)
    end = yield from descend_in_passes(sum_at, model, sums, maxiter, *tolerances, model.size > MANY_COLUMNS)
    # The draw gives a kinked loss's Hessian too roughly for a step that no pass checks.
    takes_last_step = end.converged and not isinstance(loss, SmoothedCheck)
    model, sums = with_last_step(end) if takes_last_step else (end.model, end.sums)
    steps, converged = end.steps + 1, end.converged
    return Candidate(model, loss, fit.batch, fit.spread, sums.dispersion, steps, converged, rivals=fit.rivals), sums


def with_unit_effects(solution: Solution) -> Passes[Solution]:
    """Find the intercepts of any units, and take them from y from here on."""
    data, fit = solution.data, solution.fit
    column, scaling = data.structure.units, data.scaling
    if column is None:
        return solution
    values = np.full(int(data.moments.high[column]) + 1, np.nan)
    for codes, shifts in (yield from data.total(partial(_unit_shifts, fit.model, fit.loss), fit.spread)):
        values[codes] = shifts
    mean = float(np.nanmean(values))
    scaling = replace(scaling, unit_effects=UnitEffects(column, (values - mean) * scaling.y_scale))

    def without_them(batch: Batch) -> Batch:
        assert batch.units is not None
        return replace(batch, y=batch.y - values[batch.units.codes] + mean)

    fit = replace(fit, model=fit.model.shifted(mean), batch=without_them(fit.batch))
    return replace(solution, data=replace(data, scaling=scaling, sample=without_them(data.sample)), fit=fit)


def _unit_shifts(model: Model, loss: Loss, batch: Batch) -> list[tuple[Ints, Floats]]:
    assert batch.units is not None
    shifts = np.empty(batch.n_units)
    shifts[batch.units.places] = loss.unit_shifts(batch.y - model.linearise(batch.columns).eta, batch)
    return [(batch.units.present, shifts)]


def _inner_hessian(data: Data, fit: Candidate) -> tuple[list[Ints], Floats]:
    """Return the `inner_cells`, and the Hessian of the draw's rows in them, over `Sums.curvature`.

    The draw says too little about the tails of an index, so there the first pass sums the rows themselves.
    """
    loss, inner = fit.loss.for_rows(_SMOOTH_HESSIAN_ROWS, fit.model.df), inner_cells(fit.model, data.sample)
    whole = sum_batch(fit.model, loss, fit.batch)
    tails = sum_scores(fit.model, loss, data.scaling, fit.spread, inner, data.draw)
    return inner, (whole.hessian - tails.hessian) / whole.curvature


# A saturated model has a coefficient for each cell of rows that share X. Its quantile fit needs no smoothing.

_ROUNDING = 1e-9  # of a standardised value


def through_cell_quantiles(data: Data, fit: Candidate) -> Passes[Solution | None]:
    """Take a fit of the sample to each cell's quantile of all rows. Return None unless it is a saturated quantile."""
    if fit.loss.level is None or not data.is_saturated:
        return None
    drawn, key = data.drawn, data.cell_key
    found = key @ drawn.columns
    cells = row_groups(found[:, None])
    first = np.unique(cells, return_index=True)[1]
    values = [np.unique(drawn.y[cells == cell]) for cell in range(len(first))]
    weights = yield from data.total(partial(_tally, key, found[first], values), None)
    if weights[-1]:
        return None
    by_cell = zip(values, np.split(weights, np.cumsum([len(y) for y in values])), strict=False)
    quantiles = [Distribution(*cell).quantiles([fit.loss.level])[0] for cell in by_cell]

    line = Linear.flat(0.0, data.structure.line_columns)
    design = np.asarray(rows_of(drawn.columns.T, first))[:, line.columns]
    line = line.moved(np.linalg.lstsq(design, quantiles, rcond=None)[0])
    straight = straight_links(data, replace(fit, model=Model(line=line)))
    if len(straight.model.splines) < len(fit.model.splines):
        return None
    sample = fit.batch
    repeats, effect = scaled_up(sample, len(drawn) / len(sample))
    fit = tuned(straight.on(replace(drawn, repeats=repeats, design_effect=effect)).place_knots())[0]
    repeats, effect = scaled_up(sample, data.moments.rows / len(sample))
    loss = fit.loss.for_rows(fit.batch.effective_rows * fit.batch.repeats * data.multiple / repeats, fit.model.df)
    sums = yield from data.total(partial(sum_batch, fit.model, loss), fit.spread)
    sums = replace(sums, design_effect=effect)
    fit = replace(fit, loss=loss, dispersion=fit.dispersion_of(sums), converged=True)
    return Solution(data, fit, sums, drawn_error=fit.offset)


def _tally(key: Floats, keys: Floats, values: list[Floats], batch: Batch) -> Floats:
    """Return the weight of the rows nearest to each of the `values` of their cell; and last, of those in no cell.

    Its size does not depend on the number of rows, and for the rows that gave the values it loses nothing.
    """
    found = key @ batch.columns
    cells = _nearest(keys, found)
    tallies = [
        np.bincount(_nearest(y, batch.y[cells == cell]), batch.row_weights[cells == cell], len(y))
        for cell, y in enumerate(values)
    ]
    return np.append(np.concatenate(tallies), batch.row_weights @ (np.abs(found - keys[cells]) > _ROUNDING))


def _nearest(points: Floats, values: Floats) -> np.ndarray:
    return ((points[1:] + points[:-1]) / 2).searchsorted(values)
