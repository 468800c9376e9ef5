"""The joint covariance, with the standardised model whose parameters it belongs to."""

import numpy as np

from pysiqr._engine.batch import Scaling
from pysiqr._engine.model import Model
from pysiqr._engine.terms import CurveTerm, Linear
from pysiqr._inference.joint import Joint
from pysiqr._numerics.spline import SplineBasis
from pysiqr._results.storage.curves import read_domain
from pysiqr._results.storage.fields import Field, Json, numbers, whole, wholes


def write_joint(joint: Joint) -> Json:
    """Spell what confidence intervals and tests need."""
    scaling = joint.scaling
    model = joint.model.shifted(scaling.y_centre / scaling.y_scale)  # the centre is the median row's own response
    terms = [
        {
            "columns": wholes(term.columns),
            "direction": numbers(term.beta),
            "turns": numbers(term.tangent),
            "knots": numbers(term.basis.knots),
            "shapes": numbers(term.shapes),
            "shape_coefficients": numbers(term.link),
            "domain": numbers(domain.ends),
            "pivots": numbers(domain.pivots),
            "df": numbers(term.link_df),
        }
        for term, domain in zip(model.curves, joint.domains, strict=True)
    ]
    return {
        "column_centres": numbers(scaling.centre),
        "column_scales": numbers(scaling.scale),
        "response_scale": numbers(scaling.y_scale),
        "linear_columns": wholes(model.linear.columns),
        "linear": numbers(model.linear.coefficients),
        "terms": terms,
        "covariance": numbers(joint.cov),
        "band_bias": None if joint.more_bias is None else numbers(joint.more_bias),
        "df": numbers(joint.dof),
        "clusters": whole(joint.n_clusters),
        "replicates": whole(joint.n_replicates),
        "linearity": {"statistic": numbers(joint.linearity[0]), "df": int(joint.linearity[1])},
    }


def read_joint(field: Field, p: int, n_terms: int) -> Joint:
    """Invert `write_joint`."""
    terms, columns = field["terms"].each(n_terms, n_terms), field["linear_columns"].positions(p + 1, 1)
    linear = Linear(np.array(columns), field["linear"].array(len(columns)))
    model = Model(linear, tuple(_read_term(term, p) for term in terms))
    scales = field["column_scales"].array(p)
    field["column_scales"].require((scales > 0).all(), "positive")
    return Joint(
        model,
        Scaling(
            field["column_centres"].array(p),
            scales,
            0.0,
            field["response_scale"].positive(),
        ),
        tuple(map(read_domain, terms)),
        field["covariance"].array(model.size, model.size, finite=False),
        (field["linearity"]["statistic"].number(), field["linearity"]["df"].whole()),
        field["df"].number(),
        field["clusters"].optional(Field.whole),
        field["replicates"].optional(Field.whole),
        field["band_bias"].optional(lambda bias: bias.array(model.size, None, finite=False)),
    )


def _read_term(field: Field, p: int) -> CurveTerm:
    basis = SplineBasis(field["knots"].knots(distinct=True))
    link = field["shape_coefficients"].array(None)
    return CurveTerm(
        columns=np.array(field["columns"].positions(p + 1, 1)),
        beta=field["direction"].array(p + 1),
        whitening=np.empty((p + 1, 0)),  # only fitting needs it
        tangent=field["turns"].array(p + 1, None),
        basis=basis,
        shapes=field["shapes"].array(basis.size, len(link)),
        link=link,
        link_df=field["df"].number(finite=True),
    )
