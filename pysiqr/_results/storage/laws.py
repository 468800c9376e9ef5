"""The law of a new response."""

from itertools import pairwise

from pysiqr._inference.law.base import Law
from pysiqr._inference.law.counts import CountLaw
from pysiqr._inference.law.masses import MassLaw
from pysiqr._inference.law.scaled import ScaledLaw
from pysiqr._inference.law.shape import SCORES, Shape
from pysiqr._inference.law.spread import LogSize
from pysiqr._inference.law.steps import Steps
from pysiqr._results.storage.curves import read_predictor, write_predictor
from pysiqr._results.storage.fields import Field, Json, numbers


def write_law(law: Law) -> Json:
    """Spell a law."""
    if isinstance(law, MassLaw):
        return {"kind": "mass", "value": law.value, "chance": write_predictor(law.chance), "rest": write_law(law.rest)}
    if isinstance(law, CountLaw):
        return {
            "kind": "counts",
            "mean": write_predictor(law.mean),
            "dispersion": law.dispersion,
            "power": law.power,
            "nominal": numbers(law.nominal),
            "actual": numbers(law.actual),
        }
    assert isinstance(law, ScaledLaw)
    size, steps = law.log_size, law.steps
    return {
        "kind": "scaled",
        "centres": [write_predictor(centre) for centre in law.centres],
        "log_size": {"predictor": write_predictor(size.predictor), "power": size.power, "limits": numbers(size.limits)},
        "residuals": numbers(law.shape.values),
        "steps": steps and {"values": numbers(steps.values), "cuts": numbers(steps.cuts)},
        "range": numbers(law.bounds),
    }


def read_law(field: Field, p: int) -> Law:
    """Invert `write_law`, for p columns."""
    kind = field["kind"].choice(("mass", "counts", "scaled"))
    if kind == "mass":
        return MassLaw(field["value"].number(True), read_predictor(field["chance"], p), read_law(field["rest"], p))
    if kind == "counts":
        nominal, dispersion = field["nominal"].knots(distinct=True), field["dispersion"].number(True)
        field["dispersion"].require(dispersion >= 0, "at least 0")
        mean, actual = read_predictor(field["mean"], p), field["actual"].array(len(nominal))
        return CountLaw(mean, dispersion, field["power"].whole(1, 2), nominal, actual)
    size, residuals = field["log_size"], field["residuals"].array(len(SCORES))
    field["residuals"].require(all(a <= b for a, b in pairwise(residuals)), "sorted")
    return ScaledLaw(
        tuple(read_predictor(centre, p) for centre in field["centres"].each(1)),
        LogSize(read_predictor(size["predictor"], p), size["power"].number(True), size["limits"].limits(True)),
        Shape(residuals),
        field["steps"].optional(_read_steps),
        field["range"].limits(),
    )


def _read_steps(field: Field) -> Steps:
    values = field["values"].knots(distinct=True)
    return Steps(values, field["cuts"].array(len(values) + 1, finite=False))
