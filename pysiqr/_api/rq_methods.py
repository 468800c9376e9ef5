"""The one method of ``rq``, and its standard errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pysiqr._api.job import Job
from pysiqr._api.methods import Published
from pysiqr._api.outcome import Fitted
from pysiqr._api.spec import Spec
from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import Rows, WhitenedRows, response_order
from pysiqr._inference.bootstrap import Bootstrap, covariance_of
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.estimate import Estimate
from pysiqr._inference.joint import Joint
from pysiqr._inference.tests import critical_value
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.design import Design
from pysiqr._inputs.extras import WEIGHT
from pysiqr._inputs.formula.contrasts import blocks_without_intercept
from pysiqr._inputs.formula.syntax import parse
from pysiqr._inputs.formula.terms import has_intercept
from pysiqr._inputs.limits import COLUMN_LIMITS
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.work import thread_map
from pysiqr._published import rq
from pysiqr._published.copies import as_sampled
from pysiqr._published.rq import LineErrors, NoInterceptEstimate
from pysiqr._published.two_step import line_sandwich
from pysiqr.exceptions import CollinearityWarning, IdentificationWarning, Warnings

_ROUNDING = 1e-9  # between columns of length one
_LEVEL = 0.95
_UNDRAWN_WEIGHT = 1e-3  # of its own, for a row that a resample misses


def _fit(source: Source, spec: Spec) -> list[Fitted]:
    sampling = spec.sampling
    dependent = sampling.clustered or spec.lags is not None
    if spec.se_method in rq.DENSITIES and (dependent or sampling.weight_type == "frequency"):
        raise ValueError(
            f'se_method="{spec.se_method}" is quantreg\'s, which takes each row as one independent observation. With '
            'cluster, strata, lags or frequency weights, use "sandwich" or "bootstrap".'
        )
    job = Job.of(source, spec)
    rows = rq.net_of_offsets(job.design.block(), job.structure, job.moments)
    recoded, intercept = {}, True
    idle: tuple[type, ...] = (IdentificationWarning,)  # dummies do not identify an index, but they do a line
    if spec.has_formula and not has_intercept(parse(spec.y)[1]):
        assert source.design is not None
        recoded = _without_intercept(source.design, rows.X)
        intercept = bool(recoded["recoding"][:, 0].any())
        idle += (CollinearityWarning,) * bool(job.left_out)  # that column takes the intercept's place
    job = replace(job, warnings=tuple(warning for warning in job.warnings if not isinstance(warning, idle)))
    offsets = 1.0 * np.isin(np.arange(job.coding.p), job.structure.offsets)
    fit_line = partial(rq.fit_line, rows, intercept=intercept, offsets=offsets)
    estimates = list(thread_map(fit_line, spec.taus, spec.n_jobs, "quantiles"))
    if recoded:
        estimates = [NoInterceptEstimate(**vars(estimate), **recoded) for estimate in estimates]
    if spec.se_method is None:
        return [Fitted(job, estimate, spec.method) for estimate in estimates]

    copy, weights = rq.net_of_offsets(job.own_copy.block(), job.structure, job.moments), job.design.extras.get(WEIGHT)
    # A sandwich that turns to resamples draws nothing from the user's stream.
    fixed = Bootstrap(list(range(spec.n_boot)), spec.n_jobs, partial(_reweighted, job.dependence))
    bootstrap, fits = job.bootstrap() if spec.se_method == "bootstrap" else fixed, []
    for estimate, tau in zip(estimates, spec.taus, strict=True):
        errors = _Errors(copy, weights, estimate, tau, intercept, spec.se_method, job.dependence, bootstrap)
        if dependent or spec.se_method == "bootstrap":  # what is wrong with clusters or replicates is heard at once
            fits.append(Fitted(job, estimate.with_errors(*errors()), spec.method))
        else:
            fits.append(Fitted(job, estimate, spec.method, replace(errors, warnings=job.error_warnings)))
    return fits


def _without_intercept(design: Design, fitted: Floats) -> dict[str, Any]:
    """Return the `names` of R's columns for a formula with ``- 1``, and the `recoding` of our coefficients as theirs.

    Where R's columns add up to a constant, as all levels of a factor do, the model is still that of an intercept and
    the `fitted` columns. Otherwise the intercept's column of the recoding is zero.
    """
    formula = design.coding.formula
    assert formula is not None
    factors = {k for k, variable in enumerate(formula.variables) if variable.levels}
    blocks = blocks_without_intercept([term.variables for term in formula.terms], factors)
    terms = tuple(replace(term, blocks=planned) for term, planned in zip(formula.terms, blocks, strict=True))
    formula = replace(formula, terms=terms)
    columns = formula.structure.fitted_columns
    theirs, ours = formula.matrix(design.table)[:, columns], np.column_stack([np.ones(len(fitted)), fitted])
    their_sizes, our_sizes = (np.maximum(np.linalg.norm(X, axis=0), 1e-300) for X in (theirs, ours))
    recoding, misses, rank, _ = np.linalg.lstsq(theirs / their_sizes, ours / our_sizes, rcond=_ROUNDING)
    spans_constant = rank == len(columns) and misses[0] < _ROUNDING**2
    if len(columns) != fitted.shape[1] + spans_constant or rank < len(columns):
        raise ValueError(
            "Some columns are linearly dependent, and without an intercept rq cannot leave them out. Remove them; a "
            "fit with the intercept names them."
        )
    recoding[:, 0] *= spans_constant
    recoding = np.where(np.abs(recoding) > _ROUNDING, recoding, 0.0) / their_sizes[:, None] * our_sizes
    return {"names": tuple(formula.names[k] for k in columns), "recoding": recoding}


@dataclass(frozen=True)
class _Errors:
    """Works out errors of some `kind`, from the fit's own copy of the rows and their weights as given."""

    rows: WhitenedRows
    weights: Floats | None
    estimate: Estimate
    tau: float
    intercept: bool
    kind: str
    dependence: Dependence
    bootstrap: Bootstrap
    warnings: Warnings = ()

    def __call__(self) -> tuple[LineErrors, Joint]:
        assert self.estimate.coefficients is not None
        errors, joint = (self._as_in_r if self.kind in rq.DENSITIES else self._by_design)(self.estimate.coefficients)
        return replace(errors, warnings=self.warnings + errors.warnings), joint

    def _joint(self, cov: Floats, **facts: Any) -> Joint:
        """Describe the covariance of the intercept at the mean row, and the slopes. Offsets add zeros to it."""
        p = len(self.estimate.beta)
        centre, cov = np.pad(self.rows.mean, (0, p - len(self.rows.mean))), np.pad(cov, (0, p + 1 - len(cov)))
        return Joint(self.estimate.predictor, centre, np.ones(p), tuple(range(p + 1)), (), cov, (np.nan, 0), **facts)

    def _by_design(self, coefficients: Floats) -> tuple[LineErrors, Joint]:
        rows = as_sampled(self.rows, self.dependence.in_time_order)
        found = line_sandwich(rows, coefficients, self.tau, self.dependence, np.eye(len(rows.mean)), self.intercept)
        # The sampling design sets the degrees of freedom, whichever way the covariance is found.
        joint = partial(self._joint, dof=found.dof, n_clusters=found.n_clusters, note=found.note)
        if self.kind == "sandwich":
            if not rq.sits_on_ties(rows, coefficients, self.tau):
                errors = LineErrors(found.cov[1:, 1:], influence=found.influence, warnings=found.warnings)
                return replace(errors, resample=self._resampled_slopes), joint(
                    found.cov, one_way=self._one_way(errors, rows)
                )
            note = f"Many rows are tied on the line, so the errors come from {len(self.bootstrap.seeds)} resamples"
            joint = partial(joint, note="; ".join(filter(None, [found.note, note])))
        replicates, warnings = self._replicates()
        cov, count = covariance_of(replicates), int(np.isfinite(replicates[:, 0]).sum())
        if self.kind == "sandwich" and count > 1:
            cov = _widened(
                cov, replicates - np.append(coefficients[0] + rows.mean @ coefficients[1:], coefficients[1:])
            )
        return LineErrors(cov[1:, 1:], replicates=replicates[:, 1:], warnings=warnings), joint(cov, n_replicates=count)

    def _one_way(self, errors: LineErrors, rows: WhitenedRows) -> tuple[Floats, ...]:
        """Return `Joint.one_way`."""
        if errors.influence is None or len((batch := Batch.of_weights(rows)).ways) < 2:
            return ()
        one_way = self.dependence.variances(self.dependence.influence_sums(errors.influence(rows), batch))[1:]
        return tuple(np.pad(cov, (1, len(self.estimate.beta) - len(cov))) for cov in one_way)

    def _as_in_r(self, coefficients: Floats) -> tuple[LineErrors, Joint]:
        rows, n = self.rows, len(self.rows)
        weighted = rq.WeightedRows(rows.X, rows.y, np.ones(n) if self.weights is None else self.weights, self.intercept)
        root, warnings = rq.covariance_root(weighted, coefficients, self.tau, self.kind)
        cov = self.tau * (1 - self.tau) * root @ root.T
        return LineErrors(cov[1:, 1:], warnings=warnings, root=root[1:]), self._joint(cov, dof=n - root.shape[1])

    def _replicates(self) -> tuple[Floats, Warnings]:
        rows, p = self.rows, len(self.rows.mean)

        def refit(block: Rows) -> tuple[Floats, bool]:
            found = rq.solve_line(block.X, block.y, self.tau, block.weights, self.intercept)
            return np.append(found[0] + rows.mean @ found[1:], found[1:]), True

        if self.kind == "bootstrap":
            return self.bootstrap.run(rows, refit, p + 1, range(p))
        return self.bootstrap.run(rows if self.dependence.in_time_order else _tabulated(rows), refit, p + 1, ())

    def _resampled_slopes(self) -> Floats:
        return self._replicates()[0][:, 1:]


def _widened(cov: Floats, moves: Floats) -> Floats:
    """Widen each error until its 95% interval holds that share of the replicates.

    A coefficient that jumps between a few values is far from normal, so its standard deviation covers too little.
    """
    errors, needed = np.sqrt(cov.diagonal()), np.nanquantile(np.abs(moves), _LEVEL, axis=0)
    factors = np.maximum(needed / critical_value(_LEVEL, np.inf) / np.where(errors > 0, errors, np.inf), 1.0)
    return cov * np.outer(factors, factors)


def _tabulated(rows: WhitenedRows) -> WhitenedRows:
    """Sort the rows, so that their order cannot matter. Count equal ones if they are independent and unweighted."""
    rows = rows.take(response_order(rows.X, rows.y))
    if rows.clusters is not None or not (rows.weights is None or rows.frequency):
        return rows
    is_new = np.append(True, (np.diff(rows.y) != 0) | np.diff(rows.X, axis=0).any(axis=1))
    counts = np.bincount(np.cumsum(is_new) - 1, rows.weights).astype(np.float64)
    return replace(rows.take(np.flatnonzero(is_new)), weights=counts, frequency=True)


def _reweighted(dependence: Dependence, rows: Rows, rng: np.random.Generator) -> Rows:
    """Draw a resample as weights. The rows that it misses keep a trace, so that no level of a factor is lost."""
    drawn = dependence.resample(rows.along(np.arange(float(len(rows)))), rng)
    weights = np.bincount(drawn.X[:, 0].astype(np.int64), drawn.weights, len(rows))
    return replace(rows, weights=weights + _UNDRAWN_WEIGHT * (1.0 if rows.weights is None else rows.weights))


METHODS = {"simplex": Published(_fit, COLUMN_LIMITS["rq", None], takes=("sandwich", "offset", WEIGHT), function="rq")}
