"""The distribution of a new response."""

from itertools import pairwise

from pysiqr._inference.distribution.base import ResponseModel
from pysiqr._inference.distribution.counts import BetaBinomial, NegativeBinomial
from pysiqr._inference.distribution.fitting import PointMass
from pysiqr._inference.distribution.location_scale import LocationScale, Steps
from pysiqr._inference.distribution.residuals import SCORES, ResidualQuantiles, Scale
from pysiqr._results.storage.curves import read_predictor, write_predictor
from pysiqr._results.storage.fields import Field, Json, numbers


def write_distribution(model: ResponseModel) -> Json:
    """Return a model of the response as JSON."""
    if isinstance(model, PointMass):
        chance, rest = write_predictor(model.chance), write_distribution(model.rest)
        return {"kind": "mass", "value": model.value, "chance": chance, "rest": rest}
    if isinstance(model, BetaBinomial):
        return {"kind": "successes", "mean": write_predictor(model.mean), "precision": model.precision}
    if isinstance(model, NegativeBinomial):
        return {
            "kind": "positive_counts" if model.is_truncated else "counts",
            "mean": write_predictor(model.mean),
            "dispersion": model.dispersion,
            "power": model.power,
            "nominal": numbers(model.nominal),
            "actual": numbers(model.actual),
        }
    assert isinstance(model, LocationScale)
    size, steps = model.scale, model.steps
    return {
        "kind": "scaled",
        "centres": [write_predictor(location) for location in model.locations],
        "log_size": {"predictor": write_predictor(size.predictor), "power": size.power, "limits": numbers(size.limits)},
        "residuals": numbers(model.residuals.values),
        "steps": steps and {"values": numbers(steps.values), "cuts": numbers(steps.cuts)},
        "range": numbers(model.bounds),
    }


def read_distribution(field: Field, p: int) -> ResponseModel:
    """Invert `write_distribution`, for p columns."""
    kind = field["kind"].choice(("mass", "successes", "counts", "positive_counts", "scaled"))
    if kind == "mass":
        chance, rest = read_predictor(field["chance"], p), read_distribution(field["rest"], p)
        return PointMass(field["value"].number(True), chance, rest)
    if kind == "successes":
        return BetaBinomial(read_predictor(field["mean"], p), field["precision"].positive())
    if kind != "scaled":
        nominal, dispersion = field["nominal"].knots(distinct=True), field["dispersion"].number(True)
        field["dispersion"].require(dispersion >= 0, "at least 0")
        mean, actual = read_predictor(field["mean"], p), field["actual"].array(len(nominal))
        return NegativeBinomial(mean, dispersion, field["power"].whole(1, 2), nominal, actual, kind != "counts")
    size, residuals = field["log_size"], field["residuals"].array(len(SCORES))
    field["residuals"].require(all(a <= b for a, b in pairwise(residuals)), "sorted")
    return LocationScale(
        tuple(read_predictor(location, p) for location in field["centres"].each(1)),
        Scale(read_predictor(size["predictor"], p), size["power"].number(True), size["limits"].limits(True)),
        ResidualQuantiles(residuals),
        field["steps"].optional(_read_steps),
        field["range"].limits(),
    )


def _read_steps(field: Field) -> Steps:
    values = field["values"].knots(distinct=True)
    return Steps(values, field["cuts"].array(len(values) + 1, finite=False))
