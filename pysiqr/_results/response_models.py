"""The models of the spread of y that prediction intervals and centiles need. Each is fitted at first use, and saved."""

from __future__ import annotations

from typing import Any

import numpy as np

from pysiqr._inference.centiles import SurvivalCurves
from pysiqr._inference.distribution.base import ResponseModel
from pysiqr._inference.distribution.cross_fitting import Refitter
from pysiqr._inference.distribution.fitting import fit_distribution
from pysiqr._inputs import tables
from pysiqr._inputs.arguments import plain_level
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.formula.functions import is_counts
from pysiqr._inputs.formula.values import vector
from pysiqr._numerics.arrays import Floats
from pysiqr._published.two_step import Band, LinkRule, prediction_band
from pysiqr._results.record import Fit
from pysiqr.exceptions import NotAvailableError

_BINARY = 'A binary response has no prediction intervals. For the probability use predict(interval="confidence").'
_CENSORED = (
    "A censored response has no prediction intervals, since censored rows cannot show whether one covers. Fit "
    "several levels of tau, and use their predict or cdf."
)


def response_model(fit: Fit) -> ResponseModel | str:
    """Return the distribution of a new response, or the reason why there is none. Cached; costs several fits."""
    fit = fit.interval_source or fit
    if fit.response_model is None:
        fit.response_model = _fit_response_model(fit)
    return fit.response_model


def _fit_response_model(fit: Fit) -> ResponseModel | str:
    design = fit.design_copy or fit.sample
    if design.censored is not None:
        return _CENSORED
    rows = design.rows()
    if np.isin(rows.y, (rows.y.min(), rows.y.max())).all():
        return _BINARY
    refitter = Refitter(
        fit.model,
        fit.structure,
        fit.dependence,
        h=None if fit.spec.h is None else fit.gaussian_bandwidth(fit.spec.h),
        is_line=fit.function == "rq",
        shares_direction=bool(fit.spec.share_direction and fit.structure.indices),
        is_central=fit.tau in (None, 0.5),
    )
    return fit_distribution(rows, refitter, trials_of(fit.coding, design.table))


def trials_of(coding: Coding, table: Any) -> Floats | None:
    """Return the trials of a response ``cbind(successes, failures)``, and None for any other."""
    formula = coding.formula
    if formula is None or not is_counts(formula.lhs.node):
        return None
    successes, failures = parts = formula.lhs.node.args
    if failures.kind == "chain" and failures.tags == ("-",) and failures.args[1] == successes:
        parts = failures.args[:1]  # cbind(k, n - k) needs only n
    names = {node.value for part in parts for node in part.walk() if node.kind == "name"}
    wanted = [name for name in formula.lhs.columns if str(name) in names]
    tables.require_columns(table, wanted, "X_new", " The spread of a share depends on its trials, so give them.")
    trials = np.zeros(len(table)) + sum(vector(formula.value(part, table)) for part in parts)
    if (bad := (trials < 0) | np.isinf(trials)).any():
        raise ValueError(f"The trials must be finite and not negative; got {trials[bad][0]:g}. Check those rows.")
    return trials


def paper_band(fit: Fit, level: float, calibrate: bool = True) -> Band:
    """Return ``lqr_index``'s prediction intervals, which are two links. Cached; costs a fit for each fold."""
    fit = fit.interval_source or fit
    key = plain_level(level) if fit.is_loaded else level, calibrate
    if key not in fit.paper_bands:
        if fit.is_loaded:
            raise NotAvailableError(
                "A loaded lqr_index fit has only the calibrated intervals of the levels "
                f"{[saved for saved, _ in fit.paper_bands]}; others need the training rows. Fit again, and name the "
                "levels in save(interval_levels=...)."
            )
        rule = LinkRule(fit.spec.h, fit.spec.bandwidth)
        near = fit.estimate.beta if fit.estimate.method == "profile" else None
        fit.paper_bands[key] = prediction_band(fit.rows_for_influences(), level, rule, calibrate, fit.dependence, near)
    return fit.paper_bands[key]


def survival_curves(fit: Fit) -> SurvivalCurves | None:
    """Return a censored response's Kaplan–Meier curves, which are cached. Absorbed fixed effects allow none."""
    fit = fit.interval_source or fit
    if fit.survival is None and fit.model.follow_up is not None and fit.structure.units is None and not fit.is_loaded:
        design = fit.design_copy or fit.sample
        assert design.censored is not None
        fit.survival = SurvivalCurves.of(design.rows(), ~design.censored, fit.model)
    return fit.survival
