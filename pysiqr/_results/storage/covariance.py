"""The joint covariance of a fit's parameters."""

from pysiqr._engine.model import Model
from pysiqr._inference.covariance import ParameterCovariance
from pysiqr._numerics.links import SplineLink
from pysiqr._results.storage.curves import read_predictor, write_predictor
from pysiqr._results.storage.fields import Field, Json, numbers, whole, wholes


def write_joint(joint: ParameterCovariance, fitted: Model | None) -> Json:
    """Spell what confidence intervals and tests need. The model is left out if it is the `fitted` one."""
    is_fitted = fitted is not None and joint.model.components is fitted.components
    return {
        "stand_in": None if is_fitted else write_predictor(joint.model),
        "column_centres": numbers(joint.centre),
        "column_scales": numbers(joint.scale),
        "linear_columns": wholes(joint.linear),
        "turning_columns": [wholes(own) for own in joint.turning],
        "covariance": numbers(joint.cov),
        "band_bias": None if joint.more_bias is None else numbers(joint.more_bias),
        "df": numbers(joint.dof),
        "clusters": whole(joint.n_clusters),
        "replicates": whole(joint.n_replicates),
        "linearity": {"statistic": numbers(joint.linearity[0]), "df": int(joint.linearity[1])},
    }


def read_joint(field: Field, p: int, fitted: Model) -> ParameterCovariance:
    """Invert `write_joint`."""
    model, count = field["stand_in"].optional(read_predictor, p) or fitted, len(fitted.components)
    linear, scales = field["linear_columns"].positions(p + 1, 1), field["column_scales"].array(p)
    turning = tuple(own.positions(p + 1) for own in field["turning_columns"].each(0, count))
    splines = [c.link for c in model.components if isinstance(c.link, SplineLink)]
    field["stand_in"].require(len(splines) == len(model.components) == count, "a spline for each term")
    field["column_scales"].require((scales > 0).all(), "positive")
    size = len(linear) + sum(link.basis.size + len(own) for link, own in zip(splines, turning, strict=False))
    return ParameterCovariance(
        model,
        field["column_centres"].array(p),
        scales,
        linear,
        turning,
        field["covariance"].array(size, size, finite=False),
        (field["linearity"]["statistic"].number(), field["linearity"]["df"].whole()),
        field["df"].number(),
        field["clusters"].optional(Field.whole),
        field["replicates"].optional(Field.whole),
        field["band_bias"].optional(lambda bias: bias.array(size, None, finite=False)),
    )
