"""Links, and the sums of links that predict."""

from math import prod

import numpy as np

from pysiqr._engine.losses.censoring import FollowUp, Split
from pysiqr._engine.model import FittedTerm, Model
from pysiqr._engine.structure import Multiplier
from pysiqr._numerics.links import Curve, Domain, Link, LocalCurve, SplineLink
from pysiqr._numerics.spline import SplineBasis
from pysiqr._numerics.support import Mass, Support
from pysiqr._results.storage.fields import Field, Json, numbers, wholes


def write_link(link: Link) -> Json:
    """Spell a link. Only a fit that was read from a file of format 1 still has a local one."""
    if isinstance(link, SplineLink):
        return {
            "kind": "spline",
            "knots": numbers(link.basis.knots),
            "coefficients": numbers(link.coefficients),
            "domain": numbers(link.ends),
            "pivots": numbers(link.pivots),
        }
    assert isinstance(link, Curve)
    table = {
        "kind": "table",
        "knots": numbers(link.knots),
        "values": numbers(link.values),
        "slopes": numbers(link.slopes),
        "pivots": numbers(link.pivots),
    }
    if not isinstance(link, LocalCurve):
        return table
    return table | {
        "kind": "local",
        "responses": numbers(link.y),
        "tau": numbers(link.tau),
        "bandwidth": numbers(link.h),
        "least_bandwidths": numbers(link.floor),
    }


def read_link(field: Field) -> Link:
    """Invert `write_link`."""
    kind = field["kind"].choice(("spline", "table", "local"))
    if kind == "spline":
        basis = SplineBasis(field["knots"].knots(distinct=True))
        domain = read_domain(field)
        return SplineLink(basis, field["coefficients"].array(basis.size), domain.ends, domain.pivots)
    table = read_table(field)
    if kind == "table":
        return table
    n, unkept = len(table.knots), np.empty(0, dtype=np.int64)
    floor = field["least_bandwidths"].array(n)
    field["least_bandwidths"].require((floor > 0).all(), "positive")
    y, tau, h = field["responses"].array(n), field["tau"].positive(1), field["bandwidth"].positive()
    return LocalCurve(table.knots, table.values, table.slopes, y, unkept, tau, h, floor, floor, unkept)


def read_table(field: Field) -> Curve:
    """Read a link that is linear between its knots."""
    knots = field["knots"].knots(distinct=False)
    values, slopes = field["values"].array(len(knots)), field["slopes"].array(len(knots), finite=False)
    return Curve(knots, values, slopes, pivots=_read_pivots(field["pivots"], (knots[0], knots[-1])))


def read_domain(field: Field) -> Domain:
    """Read the members ``domain`` and ``pivots``."""
    ends = field["domain"].limits(True)
    return Domain(ends, _read_pivots(field["pivots"], ends))


def _read_pivots(field: Field, ends: tuple[float, float]) -> tuple[float, float]:
    """Read where the chords of a link with these ends begin."""
    lower, upper = field.array(2, finite=False).tolist()
    field.require(abs(lower - ends[0]) > 0 and abs(upper - ends[1]) > 0, "away from the ends")
    return lower, upper


def write_predictor(predictor: Model) -> Json:
    """Spell Σₖ gₖ(Xβₖ) + X @ linear."""
    return {
        "terms": [
            {
                "kind": "index" if component.is_index else "smooth",
                "direction": numbers(component.beta),
                "link": write_link(component.link),
                "df": numbers(component.df),
                "share": numbers(component.share),
                "by": None if component.by is None else _write_multiplier(component.by),
            }
            for component in predictor.components
        ],
        "linear": numbers(predictor.linear),
        "constant": numbers(predictor.constant),
        "range": numbers(predictor.support.bounds),
        "range_is_firm": predictor.support.firm,
        "masses": numbers(predictor.support.masses),
        "scale": predictor.response,
        "follow_up": None if predictor.follow_up is None else _write_follow_up(predictor.follow_up),
    }


def read_predictor(field: Field, p: int) -> Model:
    """Invert `write_predictor`, for p columns."""
    components = tuple(
        FittedTerm(
            term["direction"].array(p),
            read_link(term["link"]),
            term["kind"].choice(("index", "smooth")) == "index",
            term["df"].number(),
            term["share"].number(),
            term["by"].optional(_read_multiplier, p),
        )
        for term in field["terms"].each(1)
    )
    return Model(
        components,
        field["linear"].optional(Field.array, p),
        Support(field["range"].limits(), tuple(map(_read_mass, field["masses"].each())), field["range_is_firm"].flag()),
        field["scale"].choice(("identity", "logit", "log")),
        field["follow_up"].optional(_read_follow_up, p),
        constant=field["constant"].number(finite=True),
    )


def _write_multiplier(by: Multiplier) -> Json:
    return {"columns": wholes(by.columns), "is_level": by.is_level, "is_baseline": by.is_baseline}


def _read_multiplier(field: Field, p: int) -> Multiplier:
    return Multiplier(field["columns"].positions(p, 1), field["is_level"].flag(), field["is_baseline"].flag())


def _read_mass(field: Field) -> Mass:
    mass = Mass(*field.array(3, finite=False).tolist())
    field.require(np.isfinite(mass.value) and mass.below >= 0 and mass.above >= 0, "a value and two distances")
    return mass


def _write_follow_up(follow_up: FollowUp) -> Json:
    splits = [
        {"direction": numbers(split.beta), "cuts": numbers(split.cuts), "along_index": bool(split.is_index)}
        for split in follow_up.splits
    ]
    return {"splits": splits, "ends": numbers(follow_up.limits), "censored_rows": follow_up.n_censored}


def _read_follow_up(field: Field, p: int) -> FollowUp:
    splits = tuple(
        Split(item["direction"].array(p), item["cuts"].array(None), item["along_index"].flag())
        for item in field["splits"].each()
    )
    count = field["censored_rows"].optional(Field.whole)
    return FollowUp(splits, field["ends"].array(prod(len(split.cuts) + 1 for split in splits), finite=False), count)
