"""Files of format 1, respelt as format 2 so that one reader serves both. They give the numbers that they gave."""

from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Scaling
from pysiqr._engine.model import FittedTerm, Model
from pysiqr._engine.terms import CurveTerm, Linear
from pysiqr._engine.working_model import WorkingModel
from pysiqr._inference.covariance import ParameterCovariance
from pysiqr._numerics.links import Domain
from pysiqr._numerics.spline import SplineBasis
from pysiqr._results.storage.covariance import write_joint
from pysiqr._results.storage.fields import Field, Json, name, numbers

_UNBOUNDED = ["-Infinity", "Infinity"]
_NO_LAW = "A file of format 1 has prediction intervals, but no distribution. Fit the model again."


def upgraded(model: Json) -> Json:
    """Return a model of format 1 as format 2 spells it."""
    return model | {"fits": [_fit(fit) for fit in model["fits"]]}


def _fit(fit: Json) -> Json:
    return fit | {
        "notes": [],
        "averages": fit["averages"]
        | {"log_likelihood": "NaN", "observations": fit["data"]["rows"]}
        | _effects(Field(fit["averages"]["effects"], "averages.effects")),
        "left_out": None,
        "inputs": _inputs(fit["inputs"]),
        "errors": fit["errors"] and fit["errors"] | {"joint": _joint(Field(fit["errors"]["joint"], "errors.joint"))},
        "predictor": _predictor(fit["predictor"]),
        "prediction_intervals": _intervals(fit["prediction_intervals"]),
    }


def _effects(field: Field) -> Json:
    """Effects were the model's own, and only their errors were kept."""
    rows = field.each()
    return {
        "estimates": numbers([row["estimate"].number() for row in rows]),
        "covariance": numbers(np.diag([row["se"].number() ** 2 for row in rows])),
        "evidence": numbers(np.full(len(rows), np.inf)),
        "effects": [{"name": name(row["name"].name()), "place": place} for place, row in enumerate(rows)],
        "tests": None,
    }


def _inputs(inputs: Json) -> Json:
    """Dates could only name levels."""
    inputs = inputs | {key: inputs[key] and inputs[key] | {"times": []} for key in ("X", "Z")}
    if not (formula := inputs["formula"]):
        return inputs
    sources = [
        own | {"kind": "text" if own["kind"] == "date" else own["kind"], "clock": None} for own in formula["sources"]
    ]
    return inputs | {
        "formula": formula | {"sources": sources, "parts": [part | {"call": None} for part in formula["parts"]]}
    }


def _flat_beyond(link: Json) -> Json:
    return link | {"pivots": _UNBOUNDED}


def _predictor(predictor: Json) -> Json:
    """Predictions were kept within the range of y, which a spline held itself if it was the whole model."""
    first = predictor["terms"][0]["link"]
    own = first["range"] if first["kind"] == "spline" else _UNBOUNDED
    return predictor | {
        "terms": [term | {"link": _flat_beyond(term["link"]), "by": None} for term in predictor["terms"]],
        "range": predictor["range"] or own,
        "range_is_firm": False,
        "masses": [],
        "constant": 0.0,
        "follow_up": predictor["follow_up"] and {"censored_rows": None} | predictor["follow_up"],
    }


def _joint(field: Field) -> Json:
    """Carry a covariance over from the standardised model that was stored with it, which becomes its stand-in."""
    centre = field["column_centres"].array(None)
    p, terms = len(centre), field["terms"].each(1)
    scales, y_scale = field["column_scales"].array(p), field["response_scale"].positive()
    field["column_scales"].require((scales > 0).all(), "positive")
    scaling, columns = Scaling(centre, centre, scales, 0.0, y_scale), field["linear_columns"].positions(p + 1, 1)
    linear = Linear(np.array(columns), field["linear"].array(len(columns)))
    model, components = WorkingModel(linear, tuple(_curve(term, p) for term in terms)), []
    for curve, term in zip(model.curves, terms, strict=True):
        term["direction"].require(curve.beta[1:].any(), "other than zero")
        link = curve.link_in_units(scaling, y_scale * curve.coefficients, Domain(term["domain"].limits(True)))
        components.append(FittedTerm(scaling.direction(curve.beta), link, df=curve.link_df))
    stand_in = Model(tuple(components), y_scale * linear.on_all(p + 1)[1:] / scales)
    joint = ParameterCovariance.of(
        stand_in,
        model,
        scaling,
        field["covariance"].array(model.size, model.size, finite=False),
        (field["linearity"]["statistic"].number(), field["linearity"]["df"].whole()),
        field["band_bias"].optional(lambda bias: bias.array(model.size, None, finite=False)),
    )
    clusters, replicates = (field[key].optional(Field.whole) for key in ("clusters", "replicates"))
    return write_joint(replace(joint, dof=field["df"].number(), n_clusters=clusters, n_replicates=replicates), None)


def _curve(field: Field, p: int) -> CurveTerm:
    basis = SplineBasis(field["knots"].knots(distinct=True))
    return CurveTerm(
        columns=np.array(field["columns"].positions(p + 1, 1)),
        beta=field["direction"].array(p + 1),
        whitening=np.empty((p + 1, 0)),  # only fitting needs it
        tangent=field["turns"].array(p + 1, None),
        basis=basis,
        shapes=field["shapes"].array(basis.size, basis.size - 1),
        link=field["shape_coefficients"].array(basis.size - 1),
        link_df=field["df"].number(finite=True),
    )


def _intervals(intervals: Json) -> Json:
    kind, parts = intervals["kind"], ("centre", "log_size_below", "log_size_above")
    return {
        "law": {"reason": intervals["reason"] if kind == "none" else _NO_LAW},
        "bands": [_band(band) for band in intervals["bands"]] if kind == "bands" else [],
        "scaled": intervals | {key: _predictor(intervals[key]) for key in parts} if kind == "scaled" else None,
    }


def _band(band: Json) -> Json:
    return band | {"lower": _flat_beyond(band["lower"]), "upper": _flat_beyond(band["upper"]), "range": _UNBOUNDED}
