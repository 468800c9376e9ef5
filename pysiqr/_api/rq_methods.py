"""The one method of ``rq``, and its standard errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._api.job import Job
from pysiqr._api.methods import Published
from pysiqr._api.outcome import Fitted
from pysiqr._api.spec import Spec
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._inference.bootstrap import covariance_of
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.estimate import Estimate
from pysiqr._inference.joint import Joint
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.extras import WEIGHT
from pysiqr._inputs.formula.syntax import Node, parse
from pysiqr._inputs.limits import COLUMN_LIMITS
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr._numerics.work import thread_map
from pysiqr._published import rq
from pysiqr._published.copies import as_sampled
from pysiqr._published.rq import LineErrors
from pysiqr._published.two_step import line_sandwich
from pysiqr.exceptions import Warnings


def _fit(source: Source, spec: Spec) -> list[Fitted]:
    if spec.has_formula and _removes_intercept(parse(spec.y)[1]):
        raise ValueError("rq always fits an intercept. Take the - 1 or + 0 out of the formula.")
    sampling = spec.sampling
    dependent = sampling.clustered or spec.lags is not None
    if spec.se_method in rq.DENSITIES and (dependent or sampling.weight_type == "frequency"):
        raise ValueError(
            f'se_method="{spec.se_method}" is quantreg\'s, which takes each row as one independent observation. With '
            'cluster, strata, lags or frequency weights, use "sandwich" or "bootstrap".'
        )
    job = Job.of(source, spec)
    estimates = list(thread_map(partial(rq.fit_line, job.rows), spec.taus, spec.n_jobs, "quantiles"))

    def with_errors(estimate: Estimate, tau: float) -> Fitted:
        if spec.se_method is None:
            return Fitted(job, estimate, spec.method)
        if spec.se_method == "bootstrap":
            return Fitted(job, estimate.with_errors(*_resampled(job, estimate, tau)), spec.method)
        rows = WhitenedRows.of(job.own_copy.block(), job.moments)
        weights = job.design.extras.get(WEIGHT)
        errors = _Errors(rows, weights, estimate, tau, spec.se_method, job.dependence)
        if dependent:  # what is wrong with the clusters should be heard at once
            return Fitted(job, estimate.with_errors(*errors()), spec.method)
        return Fitted(job, estimate, spec.method, replace(errors, warnings=job.error_warnings))

    return list(map(with_errors, estimates, spec.taus))


def _removes_intercept(node: Node, sign: str = "+") -> bool:
    if node.kind == "number":
        return (sign, float(node.value)) in (("-", 1.0), ("+", 0.0))
    if node.kind == "unary":
        return _removes_intercept(node.args[0], node.value)
    is_sum = node.kind == "chain" and node.tags[0] in ("+", "-")
    return is_sum and any(map(_removes_intercept, node.args, ("+", *node.tags)))


def _joint(estimate: Estimate, rows: WhitenedRows, cov: Floats) -> Joint:
    """Describe the covariance of the intercept at the mean row, and the slopes."""
    return Joint(estimate.predictor, rows.mean, np.ones(len(rows.mean)), tuple(range(len(cov))), (), cov, (np.nan, 0))


@dataclass(frozen=True)
class _Errors:
    """Works out the sandwich or one of quantreg's, from the fit's own copy of the rows and their weights as given."""

    rows: WhitenedRows
    weights: Floats | None
    estimate: Estimate
    tau: float
    kind: str
    dependence: Dependence
    warnings: Warnings = ()

    def __call__(self) -> tuple[LineErrors, Joint]:
        assert self.estimate.coefficients is not None
        errors, joint = (self._sandwich if self.kind == "sandwich" else self._as_in_r)(self.estimate.coefficients)
        return replace(errors, warnings=self.warnings + errors.warnings), joint

    def _sandwich(self, coefficients: Floats) -> tuple[LineErrors, Joint]:
        rows = as_sampled(self.rows, self.dependence.in_time_order)
        found = line_sandwich(rows, coefficients, self.tau, self.dependence, np.eye(len(rows.mean)))
        joint = replace(
            _joint(self.estimate, rows, found.cov), dof=found.dof, n_clusters=found.n_clusters, note=found.note
        )
        return LineErrors(found.cov[1:, 1:], influence=found.influence, warnings=found.warnings), joint

    def _as_in_r(self, coefficients: Floats) -> tuple[LineErrors, Joint]:
        rows, n = self.rows, len(self.rows)
        weighted = rq.WeightedRows(rows.X, rows.y, np.ones(n) if self.weights is None else self.weights)
        root, warnings = rq.covariance_root(weighted, coefficients, self.tau, self.kind)
        cov = self.tau * (1 - self.tau) * root @ root.T
        joint = replace(_joint(self.estimate, rows, cov), dof=n - len(cov))
        return LineErrors(cov[1:, 1:], warnings=warnings, root=root[1:]), joint


def _resampled(job: Job, estimate: Estimate, tau: float) -> tuple[LineErrors, Joint]:
    rows, p = job.rows, job.coding.p

    def refit(block: Rows) -> tuple[Floats, bool]:
        return regress_quantile(block.X - rows.mean, block.y, tau, block.weights), True

    found, warnings = job.bootstrap().run(rows, refit, p + 1, range(p))
    cov, count = covariance_of(found), int(np.isfinite(found[:, 0]).sum())
    # The sampling design sets the degrees of freedom, whichever way the covariance was found.
    design = _Errors(rows, None, estimate, tau, "sandwich", job.dependence)()[1]
    errors = LineErrors(cov[1:, 1:], replicates=found[:, 1:], warnings=warnings)
    return errors, replace(design, cov=cov, n_replicates=count)


METHODS = {"simplex": Published(_fit, COLUMN_LIMITS["rq", None], takes=("sandwich", WEIGHT), function="rq")}
