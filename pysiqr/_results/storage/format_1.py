"""Files of format 1, converted so that one table reads every format. They give the numbers that they gave."""

from dataclasses import replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Scaling
from pysiqr._engine.model import Model
from pysiqr._engine.terms import Linear, Spline
from pysiqr._inference.estimate import ParameterCovariance
from pysiqr._numerics.links import Domain
from pysiqr._results.storage import fields
from pysiqr._results.storage.fields import Earlier, Json, Stored, array, list_of, positions, record
from pysiqr._results.storage.table import BASIS, JOINT, LINEARITY, PRECISION
from pysiqr.exceptions import ModelFileError

_UNBOUNDED = ["-Infinity", "Infinity"]
_NO_DISTRIBUTION = "A file of format 1 has prediction intervals, but no distribution. Fit the model again."


def upgraded(model: Json) -> Json:
    """Return a model of format 1 in the layout of format 2."""
    try:
        return model | {"fits": [_fit(fit) for fit in model["fits"]]}
    except (LookupError, TypeError) as error:
        raise ModelFileError(f"a member that format 1 requires is missing or of the wrong type ({error})") from None


def _fit(fit: Json) -> Json:
    return fit | {
        "averages": fit["averages"]
        | {"log_likelihood": "NaN", "observations": fit["data"]["rows"]}
        | _effects(Stored(fit["averages"]["effects"], "averages.effects")),
        "left_out": None,
        "inputs": _inputs(fit["inputs"]),
        "errors": fit["errors"] and fit["errors"] | {"joint": _joint(Stored(fit["errors"]["joint"], "errors.joint"))},
        "predictor": _predictor(fit["predictor"]),
        "prediction_intervals": _intervals(fit["prediction_intervals"]),
    }


def _effects(stored: Stored) -> Json:
    """Effects were the model's own, and only their errors were kept."""
    rows = list_of(fields.row(estimate=fields.NUMBER, se=fields.NUMBER)).read(stored)
    return {
        "estimates": [estimate for estimate, _ in rows],
        "covariance": np.diag([se**2 for _, se in rows]).tolist(),
        "evidence": [np.inf] * len(rows),
        "effects": [{"name": row["name"], "place": place} for place, row in enumerate(stored.value)],
        "tests": None,
    }


def _inputs(inputs: Json) -> Json:
    """Dates could only name levels."""
    inputs = inputs | {key: inputs[key] and inputs[key] | {"times": []} for key in ("X", "Z")}
    if not (formula := inputs["formula"]):
        return inputs
    sources = [x | {"kind": "text" if x["kind"] == "date" else x["kind"], "clock": None} for x in formula["sources"]]
    return inputs | {
        "formula": formula | {"sources": sources, "parts": [part | {"call": None} for part in formula["parts"]]}
    }


def _flat_beyond(link: Json) -> Json:
    return link | {"pivots": _UNBOUNDED}


def _predictor(predictor: Json) -> Json:
    """Predictions were kept within the range of y, which a spline held itself if it was the whole model."""
    first = predictor["terms"][0]["link"]
    held = first["range"] if first["kind"] == "spline" else _UNBOUNDED
    return predictor | {
        "terms": [term | {"link": _flat_beyond(term["link"]), "by": None} for term in predictor["terms"]],
        "range": predictor["range"] or held,
        "range_is_firm": False,
        "masses": [],
        "constant": 0.0,
        "follow_up": predictor["follow_up"] and {"censored_rows": None} | predictor["follow_up"],
    }


def _with_ones(earlier: Earlier) -> int:
    return len(earlier["centre"]) + 1


def _n_shapes(earlier: Earlier) -> int:
    return earlier["basis"].size - 1


def _n_parameters(earlier: Earlier) -> int:
    return len(earlier["linear"]) + sum(len(curve.theta) + curve.tangent.shape[1] for curve, _ in earlier["terms"])


_CURVE = record(
    partial(Spline, whitening=np.empty((0, 0))),  # only fitting needs that
    columns=positions(_with_ones, 1).via(list, np.array),
    direction=array(_with_ones).where(lambda x, _: x[1:].any(), "other than zero").of("alpha"),
    turns=array(_with_ones, None).of("tangent"),
    knots=BASIS,
    shapes=array(lambda earlier: earlier["basis"].size, _n_shapes),
    shape_coefficients=array(_n_shapes).of("theta"),
    df=fields.FINITE,
)
_JOINT = record(
    dict,
    column_centres=array(None).of("centre"),
    column_scales=array("centre").where(lambda x, _: (x > 0).all(), "positive").of("scale"),
    response_scale=fields.POSITIVE,
    linear_columns=positions(_with_ones, 1),
    linear=array("linear_columns"),
    terms=list_of(fields.row(curve=_CURVE.inline(), domain=fields.FINITE_LIMITS), 1),
    covariance=array(_n_parameters, _n_parameters, finite=False),
    band_bias=array(_n_parameters, None, finite=False).or_null(),
    linearity=LINEARITY,
    precision=record(dict, **PRECISION).inline(),
)


def _joint(stored: Stored) -> Json:
    """Carry a covariance over from the standardised model that was stored with it, which becomes its stand-in."""
    old = _JOINT.read(stored)
    scaling = Scaling(old["centre"], old["centre"], old["scale"], 0.0, old["response_scale"])
    terms = tuple(replace(curve, scaling=scaling, domain=Domain(ends)) for curve, ends in old["terms"])
    model = Model(terms, Linear(np.array(old["linear_columns"]), old["linear"], scaling=scaling))
    joint = ParameterCovariance.of(
        model.with_linear(model.linear, 0.0), model, old["covariance"], old["linearity"], old["band_bias"]
    )
    return JOINT.write(replace(joint, **old["precision"]))


def _intervals(intervals: Json) -> Json:
    kind, parts = intervals["kind"], ("centre", "log_size_below", "log_size_above")
    return {
        "law": {"reason": intervals["reason"] if kind == "none" else _NO_DISTRIBUTION},
        "bands": [_band(band) for band in intervals["bands"]] if kind == "bands" else [],
        "scaled": intervals | {key: _predictor(intervals[key]) for key in parts} if kind == "scaled" else None,
    }


def _band(band: Json) -> Json:
    return band | {"lower": _flat_beyond(band["lower"]), "upper": _flat_beyond(band["upper"]), "range": _UNBOUNDED}
