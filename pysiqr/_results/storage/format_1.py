"""Files of format 1, respelt as format 2 so that one reader serves both. They give the numbers that they gave."""

from pysiqr._results.storage.fields import Json

_UNBOUNDED = ["-Infinity", "Infinity"]


def upgraded(model: Json) -> Json:
    """Return a model of format 1 as format 2 spells it."""
    return model | {"fits": [_fit(fit) for fit in model["fits"]]}


def _fit(fit: Json) -> Json:
    return fit | {
        "notes": [],
        "inputs": _inputs(fit["inputs"]),
        "errors": fit["errors"] and fit["errors"] | {"joint": _joint(fit["errors"]["joint"])},
        "predictor": _predictor(fit["predictor"]),
        "prediction_intervals": _intervals(fit["prediction_intervals"]),
    }


def _inputs(inputs: Json) -> Json:
    """Dates could only name levels."""
    inputs = inputs | {key: inputs[key] and inputs[key] | {"times": []} for key in ("X", "Z")}
    if not (formula := inputs["formula"]):
        return inputs
    sources = [
        own | {"kind": "text" if own["kind"] == "date" else own["kind"], "clock": None} for own in formula["sources"]
    ]
    return inputs | {"formula": formula | {"sources": sources}}


def _flat_beyond(link: Json) -> Json:
    return link | {"pivots": _UNBOUNDED}


def _predictor(predictor: Json) -> Json:
    """Predictions were kept within the range of y, which a spline held itself if it was the whole model."""
    first = predictor["terms"][0]["link"]
    own = first["range"] if first["kind"] == "spline" else _UNBOUNDED
    return predictor | {
        "terms": [term | {"link": _flat_beyond(term["link"])} for term in predictor["terms"]],
        "range": predictor["range"] or own,
        "range_is_firm": False,
        "masses": [],
        "follow_up": predictor["follow_up"] and {"censored_rows": None} | predictor["follow_up"],
    }


def _joint(joint: Json) -> Json:
    intercept, *slopes = joint["linear"]
    return joint | {
        "linear": [intercept + joint["response_centre"] / joint["response_scale"], *slopes],
        "terms": [_flat_beyond(term) for term in joint["terms"]],
    }


def _intervals(intervals: Json) -> Json:
    if intervals["kind"] == "scaled":
        return intervals | {key: _predictor(intervals[key]) for key in ("centre", "log_size_below", "log_size_above")}
    if intervals["kind"] == "bands":
        return intervals | {"bands": [_band(band) for band in intervals["bands"]]}
    return intervals


def _band(band: Json) -> Json:
    return band | {"lower": _flat_beyond(band["lower"]), "upper": _flat_beyond(band["upper"]), "range": _UNBOUNDED}
