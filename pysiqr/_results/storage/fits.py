"""One fit: its model, its errors, and the facts that its summary prints."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from pysiqr._engine.losses import Composite, Quantile, SquaredError
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._inference.covariance import DirectionErrors
from pysiqr._inference.estimate import Estimate
from pysiqr._inputs.column_map import ColumnMap
from pysiqr._published.idc import PaperEstimate
from pysiqr._published.niwcqr import CompositeEstimate
from pysiqr._published.rq import NoInterceptEstimate
from pysiqr._results.record import NO_ROWS, Fit, Totals
from pysiqr._results.storage.covariance import read_joint, write_joint
from pysiqr._results.storage.curves import read_predictor, write_predictor
from pysiqr._results.storage.effects import read_effects, write_effects
from pysiqr._results.storage.fields import Field, Json, numbers, warnings, whole, wholes
from pysiqr._results.storage.inputs import read_inputs, write_inputs
from pysiqr._results.storage.intervals import read_intervals, write_intervals
from pysiqr._results.storage.selection import read_left_out, read_selection, write_left_out, write_selection
from pysiqr.exceptions import NotAvailableError

FUNCTIONS = ("siqr", "lqr_index", "idc_ls", "niwcqr", "rq")
METHODS = ("r", "paper", "profile", "average", "piecewise", "simplex")


def write_fit(fit: Fit) -> Json:
    """Spell a fit."""
    estimate = fit.estimate
    assert fit.intervals is not None
    return {
        "function": fit.function,
        "method": estimate.method,
        "tau": numbers(fit.tau),
        "inputs": write_inputs(fit.coding),
        "predictor": write_predictor(estimate.predictor),
        "prediction_intervals": write_intervals(fit.intervals),
        "selection": write_selection(fit.columns) if fit.columns.has_selection else None,
        "left_out": write_left_out(fit.columns) if fit.columns.left_out else None,
        "roles": _write_structure(fit.structure),
        "errors": _write_errors(fit),
        "averages": _write_averages(fit),
        "data": {
            "rows": int(fit.n_obs),
            "rows_omitted": int(fit.n_omitted),
            "weight_type": fit.weight_type,
            "clusters": whole(fit.n_clusters),
            "cluster_names": list(fit.cluster_names),
            "lags": whole(fit.lags),
            "index_covariances": numbers(fit.covariances),
        },
        "bandwidth": numbers(estimate.h),
        "iterations": int(estimate.iterations),
        "converged": bool(estimate.converged),
        "warnings": warnings(estimate.warnings),
        "notes": list(estimate.notes),
        "details": _write_details(fit),
    }


def read_fit(field: Field) -> Fit:
    """Invert `write_fit`."""
    function, coding = field["function"].choice(FUNCTIONS), read_inputs(field["inputs"])
    intervals = read_intervals(field["prediction_intervals"], coding.p)
    p, data, details = coding.p, field["data"], field["details"]
    predictor, method = read_predictor(field["predictor"], p), field["method"].choice(METHODS)
    n_terms, structure = len(predictor.components), _read_structure(field["roles"], p)
    se_method, errors = field["errors"].optional(_read_errors, p, predictor, len(structure.index_columns)) or (None, {})
    selection = field["selection"].optional(read_selection, p) or ColumnMap()
    record = partial(
        Fit,
        function=function,
        coding=coding,
        structure=replace(structure, response=predictor.response),
        se_method=se_method,
        n_obs=data["rows"].whole(1),
        n_omitted=data["rows_omitted"].whole(),
        weight_type=data["weight_type"].choice((None, "sampling", "frequency")),
        n_clusters=data["clusters"].optional(Field.whole) or (errors["joint"].n_clusters if errors else None),
        cluster_names=data["cluster_names"].texts() if "cluster_names" in data else (),
        lags=data["lags"].optional(Field.whole),
        covariances=data["index_covariances"].array(n_terms, p, finite=False),
        columns=replace(selection, left_out=field["left_out"].optional(read_left_out) or {}),
        intervals=intervals,
        is_loaded=True,
        **_read_averages(field["averages"], p),
    )
    shared: dict[str, Any] = errors | {
        "predictor": predictor,
        "method": method,
        "h": field["bandwidth"].number(),
        "iterations": field["iterations"].whole(),
        "converged": field["converged"].flag(),
        "warnings": field["warnings"].warnings(),
        "notes": field["notes"].texts() if "notes" in field else (),
        "smoother": _needs_rows,
    }
    if function == "niwcqr":
        return record(estimate=_read_composite(details, shared))
    if function == "idc_ls":
        if method == "paper":
            h1, h2 = details["h1"].number(), details["h2"].number()
            return record(estimate=PaperEstimate(**shared, loss=SquaredError(), h1=h1, h2=h2))
        loss = SquaredError() if predictor.response == "identity" else Deviance(predictor.response)
        return record(estimate=Estimate(**shared, loss=loss))
    tau, coefficients = field["tau"].positive(1), details["linear_solve"].optional(Field.array, None)
    shared |= {"loss": Quantile.at(tau), "coefficients": coefficients}
    if function == "rq":
        shared["coefficients"] = details["linear_solve"].array(len(structure.fitted_columns) + 1)
    if "recoding" in details:
        names = details["coefficient_names"].texts(1)
        recoding = details["recoding"].array(len(names), len(structure.fitted_columns) + 1)
        return record(estimate=NoInterceptEstimate(**shared, names=names, recoding=recoding), tau=tau)
    return record(estimate=Estimate(**shared), tau=tau)


def _needs_rows(_: Rows) -> NoReturn:
    raise NotAvailableError(NO_ROWS)


def _write_details(fit: Fit) -> Json:
    estimate = fit.estimate
    if isinstance(estimate, CompositeEstimate):
        assert isinstance(estimate.loss, Composite)
        return {
            "levels": numbers(estimate.levels),
            "loss_weights": numbers(estimate.weights),
            "link_weights": numbers(estimate.link_weights),
            "equal_weights": bool(estimate.loss.equal),
            "copula": estimate.copula,
            "objective": numbers(estimate.objective),
        }
    if isinstance(estimate, PaperEstimate):
        return {"h1": numbers(estimate.h1), "h2": numbers(estimate.h2)}
    details = {} if fit.tau is None else {"linear_solve": numbers(estimate.coefficients)}
    if isinstance(estimate, NoInterceptEstimate):
        return details | {"coefficient_names": list(estimate.names), "recoding": numbers(estimate.recoding)}
    return details


def _read_composite(field: Field, shared: dict[str, Any]) -> CompositeEstimate:
    levels = np.array([item.positive(1) for item in field["levels"].each(1)])
    return CompositeEstimate(
        **shared,
        loss=Composite.at(levels, field["equal_weights"].flag()),
        levels=levels,
        weights=field["loss_weights"].array(len(levels)),
        link_weights=field["link_weights"].array(len(levels)),
        objective=field["objective"].optional(Field.number),
        copula=field["copula"].optional(Field.text),
    )


def _write_structure(structure: Structure) -> Json:
    return {
        "indices": [wholes(index) for index in structure.indices],
        "smooth": wholes(structure.smooths),
        "linear": wholes(structure.linear),
        "offsets": wholes(structure.offsets),
        "monotone": bool(structure.monotone),
    }


def _read_structure(field: Field, p: int) -> Structure:
    def columns(own: Field, least: int = 0) -> tuple[int, ...]:
        return tuple(item.whole(0, p - 1) for item in own.each(least))

    indices = tuple(columns(index, 1) for index in field["indices"].each())
    smooths, linear = columns(field["smooth"], 0 if indices else 1), columns(field["linear"])
    return Structure(indices, smooths, linear, columns(field["offsets"]), monotone=field["monotone"].flag())


def _write_errors(fit: Fit) -> Json | None:
    """Keep covariances only: replicates and influence functions serve `anova`, whose result is kept instead."""
    if (estimate := fit.estimate).joint is None or estimate.direction_errors is None:
        return None
    return {
        "method": fit.se_method,
        "direction_covariance": numbers(estimate.direction_errors.cov[fit.shown, fit.shown]),
        "joint": write_joint(estimate.joint, estimate.predictor),
    }


def _read_errors(field: Field, p: int, predictor: Model, shown: int) -> tuple[str, dict[str, Any]]:
    direction = DirectionErrors(field["direction_covariance"].array(shown, shown, finite=False))
    return field["method"].text(), {"direction_errors": direction, "joint": read_joint(field["joint"], p, predictor)}


def _write_averages(fit: Fit) -> Json:
    assert fit.effects
    assert fit.losses
    assert fit.totals
    return write_effects(fit.effects) | {
        "loss": numbers(fit.losses[0]),
        "linear_model_loss": numbers(fit.losses[1]),
        "mean_error": numbers(fit.totals.mean_error),
        "log_likelihood": numbers(fit.totals.log_likelihood),
        "observations": numbers(fit.totals.count),
    }


def _read_averages(field: Field, p: int) -> dict[str, Any]:
    return {
        "effects": read_effects(field, p),
        "losses": (field["loss"].number(), field["linear_model_loss"].number()),
        "totals": Totals(
            field["mean_error"].number(), field["log_likelihood"].number(), field["observations"].positive()
        ),
    }
