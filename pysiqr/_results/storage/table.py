"""Every field of a file, as docs/file-format.md specifies it. Saving and loading both follow this one table.

A line ``key=KIND.of("attribute")`` stores that attribute under that key, and `of` is left out where the two agree.
A new field is one such line, which ends in `Field.if_absent` so that older files still load. Format 2 needs
only that and `legacy`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NoReturn, get_args

import numpy as np

from pysiqr import exceptions
from pysiqr._engine.losses import Composite, Quantile, SquaredError
from pysiqr._engine.losses.censoring import FollowUp, Split
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.model import Model
from pysiqr._engine.panel import UnitEffects
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Multiplier, Structure
from pysiqr._engine.terms import FittedCurve
from pysiqr._inference.centiles import SurvivalCurves
from pysiqr._inference.distribution.counts import BetaBinomial, NegativeBinomial
from pysiqr._inference.distribution.fitting import PointMass
from pysiqr._inference.distribution.location_scale import (
    NORMAL_SCORES,
    LocationScale,
    ResidualQuantiles,
    Scale,
    Thresholds,
)
from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.specification import HYPOTHESIS, Addition, Specification
from pysiqr._inference.estimate import DirectionErrors, Estimate, ParameterCovariance
from pysiqr._inference.tests import WaldTest, with_p_value
from pysiqr._inputs.arguments import MAX_COLUMNS, MAX_TAUS
from pysiqr._inputs.coding import ArrayCoding, Coding, Header
from pysiqr._inputs.column_map import LISTINGS, ColumnMap
from pysiqr._inputs.formula.evaluation import CONSTANTS, Column, Kind, Unlearnt
from pysiqr._inputs.formula.functions import is_counts, require_known_functions
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.formula.syntax import Node, parse, parse_side
from pysiqr._inputs.formula.terms import INDEX, ROLES, SMOOTH, FormulaTerm, Part, Variable
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.times import Clock
from pysiqr._numerics.links import Curve, SplineLink
from pysiqr._numerics.response import Mass, Response, Support
from pysiqr._numerics.spline import SplineBasis
from pysiqr._published.curves import LocalCurve
from pysiqr._published.idc import PaperEstimate
from pysiqr._published.niwcqr import CompositeEstimate
from pysiqr._published.rq import NoInterceptEstimate
from pysiqr._published.two_step import Band
from pysiqr._results.effects.overall import Effects, Reason, Tests
from pysiqr._results.record import NO_ROWS, Fit, GoodnessOfFit
from pysiqr._results.storage import legacy
from pysiqr._results.storage.fields import (
    FINITE,
    FINITE_LIMITS,
    FLAG,
    FRACTION,
    INCREASING,
    LIMITS,
    NAME,
    NUMBER,
    PAIR,
    POSITIVE,
    SORTED,
    TEXT,
    Earlier,
    Field,
    Json,
    array,
    by_kind,
    by_member,
    choice,
    group,
    integer,
    list_of,
    position,
    positions,
    record,
    row,
    under,
)  # fmt: skip


def _p(earlier: Earlier) -> int:
    """Return the number of columns of the design."""
    return earlier["coding"].p


def _warning(category: str, message: str) -> exceptions.PysiqrWarning:
    """Make a warning. A kind that this version lacks becomes the base class."""
    kind, base = vars(exceptions).get(category), exceptions.PysiqrWarning
    return (kind if isinstance(kind, type) and issubclass(kind, base) else base)(message)


_COUNT, _TEXTS, _REASON = integer(), list_of(TEXT), (str, under("reason", TEXT))
_WARNINGS = list_of(record(_warning, category=TEXT.of(get=lambda x: type(x).__name__), message=TEXT.of(get=str)))

# Inputs: how new rows become the columns of the design. Expressions are text, and go through our own parser again.


def _known_zone(zone: str | None, _: Earlier) -> str | None:
    try:
        pd.Timestamp(0, tz=zone)
    except (LookupError, OSError, TypeError, ValueError):
        raise ValueError(f"it names the time zone {zone!r}, which this machine lacks") from None
    return zone


_CLOCK = record(
    Clock, duration=FLAG.of("is_duration"), zone=TEXT.or_null().then(_known_zone), as_written=FLAG.if_absent(False)
)
_SOURCE = record(
    Column,
    name=NAME,
    kind=choice(get_args(Kind)),
    levels=_TEXTS,
    only_as_factor=FLAG.of("categorised"),
    clock=_CLOCK.or_null().where(lambda x, earlier: x or earlier["kind"] != "time", "there for a time"),
    keeps_blanks=FLAG.if_absent(True),
)


def _variable(found: Json, earlier: Earlier) -> Variable:
    text, source, sources = found.pop("expression"), found.pop("source"), earlier["sources"]
    # A column that came in by a dot can have a name that no formula could spell.
    node = parse_side(text) if source is None else Node("name", source, text=text)
    for part in node.args if is_counts(node) else [node]:
        require_known_functions(part)
    if not all(used in sources or used in CONSTANTS for used in node.names):
        raise ValueError("it is not made of the source columns")
    return Variable(node, tuple(sources[used].name for used in node.names if used in sources), **found)


_VARIABLE = record(
    dict,
    expression=TEXT.of(get=lambda variable: variable.node.text),
    source=TEXT.or_null().of(get=lambda variable: variable.node.value if variable.node.kind == "name" else None),
    levels=list_of(TEXT, 2).or_null(),
    suffixes=list_of(TEXT, 1),
).then(_variable)


_FACTOR = list_of(_COUNT, 2, 2).where(lambda x, earlier: x[0] in earlier["variables"] and x[1] < 2, "of its term")
_FORMULA_TERM = record(dict, variables=positions("variables", 1), blocks=list_of(list_of(_FACTOR, 1, "variables")))


def _call(text: str) -> Node:
    call = parse_side(text)
    if not (call.is_call(INDEX, SMOOTH) and call.args):
        raise ValueError("it is not an index or a smooth term")
    for argument in call.args:
        require_known_functions(argument)
    return call


_PART = record(Part, role=choice(ROLES), terms=positions("terms", 1), call=TEXT.via(lambda x: x.text, _call).or_null())

# What a call took from the training rows.
_FLOATS, _LEVELS = array(None, finite=False).then(lambda x, _: x.tolist()), list_of(TEXT, into=list)
_RECURRENCES = list_of(record(dict, a=_FLOATS, b=_FLOATS), into=list)
_LEARNT = by_member(
    centres=(dict, record(dict, centres=_FLOATS.of("center"), scales=_FLOATS.of("scale"))),
    levels=(lambda state: all(isinstance(item, str) for item in state), under("levels", _LEVELS)),
    recurrences=(lambda state: isinstance(state[0], dict), under("recurrences", _RECURRENCES)),
    level_sets=(lambda state: isinstance(state[0], list), under("level_sets", list_of(_LEVELS, into=list))),
    numbers=(object, under("numbers", _FLOATS)),
)


def _formula(found: Json, earlier: Earlier) -> Formula:
    """Require that the formula can make the design's columns."""
    parse(found["text"])
    sizes, dropped = [len(variable.names) for variable in found["variables"]], found["redundant"]
    widths = [prod(sizes[k] - first for k, first in block) for term in found["terms"] for block in term.blocks]
    if not (all(widths) and max(dropped, default=0) < sum(widths) == earlier["p"] + len(dropped) <= MAX_COLUMNS):
        raise ValueError(f"its terms do not have {earlier['p']} columns in all")
    in_utc, names = found.pop("in_utc"), [column.name for column in found["sources"].values()]
    formula = Formula(**found, omit=earlier["omit"])
    no_rows = pd.DataFrame(np.empty((0, len(names))), columns=pd.Index(names, tupleize_cols=False))
    try:
        formula.matrix(no_rows)
        formula.responses(no_rows)
    except Unlearnt:
        raise ValueError("its member 'learnt' lacks one of its calls") from None
    return legacy.in_utc(formula, no_rows) if in_utc else formula


_FORMULA = record(
    dict,
    text=TEXT,
    sources=list_of(_SOURCE, 1).via(dict.values, lambda columns: {str(column.name): column for column in columns}),
    response=_VARIABLE.of("lhs"),
    variables=list_of(_VARIABLE, 1),
    terms=list_of(_FORMULA_TERM.then(lambda found, earlier: FormulaTerm.of(earlier["variables"], **found)), 1),
    dropped=positions(MAX_COLUMNS).of("redundant"),
    parts=list_of(_PART, 1),
    learnt=list_of(row(call=TEXT, state=_LEARNT.inline())).via(dict.items, dict).of("state"),
    in_utc=FLAG.of(get=legacy.is_in_utc).if_absent(lambda earlier: earlier["version"] < 3),
).then(_formula)


_NAMES = list_of(NAME, "p", "p", into=list).or_null()
_HEADER = record(
    Header,
    count=integer(1, MAX_COLUMNS).of("p"),
    names=_NAMES,
    times=list_of(row(name=NAME, clock=_CLOCK)).via(dict.items, dict).of("clocks"),
).where(lambda x, _: x.names is None or set(x.clocks) <= set(x.names), "an array whose times are among its columns")
_ARRAY = row(header=_HEADER.inline(), kept=positions(lambda earlier: earlier["header"].p).or_null()).or_null()


def _array_to_store(k: int, coding: Coding) -> tuple[Header, list[int] | None] | None:
    """Return X or Z, with the positions that are kept unless all are."""
    if not isinstance(coding, ArrayCoding) or (header := (coding.X, coding.Z)[k]) is None:
        return None
    return header, coding.kept[k] if len(coding.kept[k]) < header.p else None


def _coding(p: int, names: Any, formula: Formula | None, X: Any, Z: Any, outcomes: Any, **found: Any) -> Coding:
    coding: Coding | None = formula
    if formula is None and X is not None:
        kept = [range(header.p) if places is None else places for header, places in filter(None, (X, Z))]
        column_map = ColumnMap((*kept[0], *(X[0].p + k for places in kept[1:] for k in places)))
        coding = ArrayCoding(X[0], Z and Z[0], **found, column_map=column_map, outcomes=outcomes or ())
    if coding is None or coding.p != p or (formula and coding.names != names):
        raise ValueError(f"its formula, or its X and Z, do not make its {p} columns")
    return coding


_INPUTS = record(
    _coding,
    columns=integer(1, MAX_COLUMNS).of("p"),
    names=_NAMES,
    response=TEXT,
    outcomes=_TEXTS.or_null().of(get=lambda coding: None if coding.formula else coding.outcomes).if_absent(None),
    omit_incomplete=FLAG.of("omit"),
    formula=_FORMULA.or_null(),
    X=_ARRAY.of(get=partial(_array_to_store, 0)),
    Z=_ARRAY.of(get=partial(_array_to_store, 1)),
)

# The model.


def _link(make: Any, **members: Field) -> Field:
    return record(make, **members, pivots=PAIR).where(
        lambda link, _: all(abs(a - b) > 0 for a, b in zip(link.pivots, link.domain.ends, strict=True)),
        "a link whose pivots are away from its ends",
    )


BASIS = INCREASING.via(lambda basis: basis.knots, SplineBasis).of("basis")
_SPLINE = _link(
    SplineLink, knots=BASIS, coefficients=array(lambda earlier: earlier["basis"].size), domain=FINITE_LIMITS.of("ends")
)
_POINTS = {"knots": SORTED, "values": array("knots"), "slopes": array("knots", finite=False)}
_TABLE = _link(Curve, **_POINTS)
_LOCAL = _link(  # only a fit that was read from a file of format 1 has one
    legacy.local_curve,
    **_POINTS,
    responses=array("knots").of("y"),
    tau=FRACTION,
    bandwidth=POSITIVE.of("h"),
    least_bandwidths=array("knots").where(lambda x, _: (x > 0).all(), "positive").of("floor"),
)
_LINK = by_kind(spline=(SplineLink, _SPLINE), local=(LocalCurve, _LOCAL), table=(Curve, _TABLE))

_DIRECTION = array(_p).of("beta")
_TERM = record(
    FittedCurve,
    kind=choice(("index", "smooth")).via(lambda x: "index" if x else "smooth", lambda x: x == "index").of("is_index"),
    direction=_DIRECTION,
    link=_LINK,
    df=NUMBER,
    df_saved=FINITE.if_absent(0.0),
    share=NUMBER,
    by=record(Multiplier, columns=positions(_p, 1), is_level=FLAG, is_baseline=FLAG).or_null(),
)
_MASS = array(3, finite=False).where(lambda x, _: np.isfinite(x[0]) and (x[1:] >= 0).all(), "a value and two distances")
_SUPPORT = record(
    lambda range_is_firm, **found: (Support if range_is_firm else legacy.RangeOfY)(**found),
    range=LIMITS.of("bounds"),
    range_is_firm=FLAG.of(get=lambda support: not isinstance(support, legacy.RangeOfY)),
    masses=list_of(_MASS.then(lambda x, _: Mass(*x.tolist()))),
)
_FOLLOW_UP = record(
    FollowUp,
    splits=list_of(record(Split, direction=_DIRECTION, cuts=array(None), along_index=FLAG.of("is_index"))),
    ends=array(lambda earlier: prod(len(split.cuts) + 1 for split in earlier["splits"]), finite=False).of("limits"),
    censored_rows=_COUNT.or_null().of("n_censored"),
)
_SOME_NUMBERS = array(None, finite=False).where(lambda x, _: len(x), "not empty")
_UNIT_EFFECTS = record(UnitEffects, column=position(_p), values=_SOME_NUMBERS)
_MODEL = record(
    Model.of,
    terms=list_of(_TERM, 1),
    linear=array(_p).or_null(),
    constant=FINITE,
    support=_SUPPORT.inline(),
    scale=choice(get_args(Response)).of("response"),
    follow_up=_FOLLOW_UP.or_null(),
    unit_effects=_UNIT_EFFECTS.or_null().if_absent(None),
)
_ROLES = record(
    Structure,
    indices=list_of(list_of(position(_p), 1)),
    smooth=list_of(position(_p)).of("smooths"),
    linear=list_of(position(_p), lambda earlier: 0 if earlier["indices"] or earlier["smooths"] else 1),
    offsets=list_of(position(_p)),
    units=position(_p).or_null().if_absent(None),
    monotone=FLAG,
).then(lambda structure, earlier: replace(structure, response=_fitted_model(earlier).response))


def _fitted_model(earlier: Earlier) -> Model:
    return earlier["shared"]["model"]


# Standard errors. Replicates and influence functions serve `anova`, whose result is kept instead.


def _n_terms(earlier: Earlier) -> int:
    return len(_fitted_model(earlier).terms)


def _n_parameters(earlier: Earlier) -> int:
    terms = zip(earlier["model"].terms, earlier["turning"], strict=False)
    return len(earlier["linear"]) + sum(term.link.basis.size + len(turning) for term, turning in terms)


def _has_splines(model: Model, earlier: Earlier) -> bool:
    return len(model.terms) == _n_terms(earlier) and all(isinstance(c.link, SplineLink) for c in model.terms)


def _joint_to_store(fit: Fit) -> Json:
    """Leave out the covariance's model if it is the fitted one."""
    joint = fit.estimate.joint
    assert joint is not None
    return vars(joint) | {"model": None if joint.model.terms is fit.estimate.model.terms else joint.model}


_STAND_IN = _MODEL.or_null().then(lambda model, earlier: model or _fitted_model(earlier))
PRECISION = {  # as in format 1
    "df": NUMBER.of("dof"),
    "clusters": _COUNT.or_null().of("n_clusters"),
    "replicates": _COUNT.or_null().of("n_replicates"),
}
LINEARITY = row(statistic=NUMBER, df=_COUNT)
JOINT = record(
    ParameterCovariance,
    stand_in=_STAND_IN.where(_has_splines, "a spline for each term").of("model"),
    column_centres=array(_p).of("centre"),
    column_scales=array(_p).where(lambda x, _: (x > 0).all(), "positive").of("scale"),
    linear_columns=positions(lambda earlier: _p(earlier) + 1, 1).of("linear"),
    turning_columns=list_of(positions(lambda earlier: _p(earlier) + 1), 0, _n_terms).of("turning"),
    covariance=array(_n_parameters, _n_parameters, finite=False).of("cov"),
    band_bias=array(_n_parameters, None, finite=False).or_null().of("more_bias"),
    linearity=LINEARITY,
    **PRECISION,
)
_DIRECTION_COV = array(*[lambda earlier: len(earlier["structure"].index_columns)] * 2, finite=False)
_ERRORS = group(
    method=TEXT.of("se_method"),
    direction_covariance=_DIRECTION_COV.of(
        "cov", lambda fit: fit.estimate.direction_errors.cov[fit.beta_columns, fit.beta_columns]
    ),
    joint=JOINT.of(get=_joint_to_store),
).or_null(lambda fit: fit.estimate.joint and fit.estimate.direction_errors)

# Effects, and what their tests need.

_COV = array("values", "values", finite=False).where(lambda x, _: not (x.diagonal() < 0).any(), "a covariance")
_ESTIMATES = record(
    Estimates,
    estimates=array(None, finite=False).of("values"),
    covariance=_COV.of("cov"),
    evidence=array("values", finite=False).of("effective_n"),
    shares=array("values").if_absent(lambda earlier: [1.0] * len(earlier["values"])),
    one_way_covariances=list_of(_COV, 0, 2).of("one_way").if_absent([]),
    dof=NUMBER.if_absent("Infinity"),
)
_PLACE = position(lambda earlier: len(earlier["estimates"].values))
_SPECIFICATION = record(
    Specification,
    specification=record(partial(with_p_value, HYPOTHESIS), statistic=NUMBER, df=integer(1)).or_null().of("test"),
    additions=list_of(record(Addition, columns=list_of(position(_p), 1, 2), curve=FLAG.of("is_curve"))),
)
_TESTS = record(
    Tests,
    rows=integer(1).of("n_rows"),
    columns=list_of(list_of(_PLACE), _p, _p),
    smooths=list_of(list_of(_PLACE)),
    specification=_SPECIFICATION.inline(),
)


def _effects(effects: Any, **found: Any) -> Effects:
    places, reasons = {name: place for name, place, _ in effects}, {name: why for name, _, why in effects if why}
    return Effects(**found, variables=places, reasons=reasons)


_EFFECT = row(name=NAME, place=_PLACE, reason=choice(get_args(Reason)).or_null().if_absent(None))
_EFFECTS = record(
    _effects,
    estimates=_ESTIMATES.inline(),
    effects=list_of(_EFFECT).of(get=lambda x: [(name, k, x.reasons.get(name)) for name, k in x.variables.items()]),
    column_effects=array(_p, finite=False),
    tests=_TESTS.or_null(),
)

# The distribution of a new response, and prediction intervals that do not come from it.

_COUNTS = {
    "mean": _MODEL,
    "dispersion": FINITE.where(lambda x, _: x >= 0, "at least 0"),
    "power": integer(1, 2),
    "nominal": INCREASING,
    "actual": array("nominal"),
}
_RESIDUALS = array(len(NORMAL_SCORES)).where(lambda x, _: (x[1:] >= x[:-1]).all(), "sorted")
_THRESHOLDS = record(
    Thresholds, values=INCREASING, cuts=array(lambda earlier: len(earlier["values"]) + 1, finite=False)
)
_LOCATION_SCALE = record(
    LocationScale,
    centres=list_of(_MODEL, 1).of("locations"),
    log_size=record(Scale, predictor=_MODEL, power=FINITE, limits=FINITE_LIMITS).of("scale"),
    residuals=_RESIDUALS.via(lambda residuals: residuals.values, ResidualQuantiles),
    steps=_THRESHOLDS.or_null().of("thresholds"),
    range=LIMITS.of("bounds"),
)
_NESTED_DISTRIBUTION = Field(lambda model: _DISTRIBUTION.write(model), lambda stored: _DISTRIBUTION.read(stored))
_TRUNCATED = record(partial(NegativeBinomial, is_truncated=True), **_COUNTS)
_DISTRIBUTION: Field = by_kind(
    mass=(PointMass, record(PointMass, value=FINITE, chance=_MODEL.of("probability"), rest=_NESTED_DISTRIBUTION)),
    successes=(BetaBinomial, record(BetaBinomial, mean=_MODEL, precision=POSITIVE)),
    positive_counts=(lambda model: isinstance(model, NegativeBinomial) and model.is_truncated, _TRUNCATED),
    counts=(NegativeBinomial, record(NegativeBinomial, **_COUNTS)),
    scaled=(LocationScale, _LOCATION_SCALE),
)
_BAND = record(
    Band,
    direction=_DIRECTION,
    lower=Field(_LINK.write, _TABLE.read),
    upper=Field(_LINK.write, _TABLE.read),
    margin=FINITE,
    warnings=_WARNINGS,
    range=LIMITS.of("bounds"),
)
_SCALED = record(
    legacy.ScaledIntervals,
    centre=_MODEL,
    log_size_below=_MODEL.of("below"),
    log_size_above=_MODEL.of("above"),
    levels=INCREASING.where(lambda x, _: x[0] >= 0 and x[-1] < 1, "from 0 to below 1"),
    multiples=array("levels", 2),
    range=LIMITS.of("bounds"),
    near_range=PAIR.of("near_bounds"),
)
_SURVIVAL = record(
    SurvivalCurves,
    centres=array(None).where(lambda x, _: len(x), "not empty"),
    knots=INCREASING,
    shares=array("centres", "knots"),
    least=NUMBER,
)
_BANDS = list_of(row(level=FRACTION, band=_BAND.inline())).via(  # only calibrated ones are saved
    lambda bands: [(level, band) for (level, _), band in bands.items()],
    lambda saved: {(level, True): band for level, band in saved},
)
_INTERVALS = group(
    law=by_member(reason=_REASON, kind=(object, _DISTRIBUTION)).of("response_model"),
    bands=_BANDS.of("paper_bands"),
    scaled=_SCALED.or_null().of("saved_intervals"),
    survival=_SURVIVAL.or_null().if_absent(None),
)

# What ``select=True`` chose, and the redundant columns that were left out.

_SELECTION = record(
    ColumnMap,
    candidates=integer(1, MAX_COLUMNS).of("n_candidates"),
    names=list_of(NAME, "n_candidates", "n_candidates", into=list).or_null().of("candidate_names"),
    selected=positions("n_candidates"),
    fitted=positions("n_candidates").where(lambda x, earlier: len(x) <= _p(earlier), "among the model's columns"),
    path=list_of(row(term=NAME, added=FLAG, criterion=NUMBER)),
    bootstrap=group(
        frequency=array("n_candidates", finite=False),
        columns=positions("n_candidates").of("resampled_columns"),
        covariance=array("resampled_columns", "resampled_columns", finite=False).of("resampled_cov"),
    ).or_null(lambda chosen: chosen.frequency is not None),
)
_LISTING = row(
    places=list_of(integer(0, MAX_COLUMNS)).where(lambda x, _: list(x) == sorted(x), "in increasing order"),
    labels=list_of(NAME, "places", "places"),
).via(lambda entries: list(zip(*entries, strict=True)) or [(), ()], lambda x: list(zip(*x, strict=True)))
_LEFT_OUT = record(dict, **dict.fromkeys(LISTINGS, _LISTING))

# A whole fit.


def _refuse_without_rows(_: Rows) -> NoReturn:
    raise exceptions.NotAvailableError(NO_ROWS)


def _estimate(make: type[Estimate], **details: Field) -> Field:
    """Return the field of a kind of estimate's details. It is read as the whole estimate, with the earlier parts."""

    def finish(found: Json, earlier: Earlier) -> Estimate:
        tau, response = earlier["tau"], _fitted_model(earlier).response
        loss = Quantile.at(tau) if tau else SquaredError() if response == "identity" else Deviance(response)
        if "joint" in earlier:
            found |= {"joint": earlier["joint"], "direction_errors": DirectionErrors(earlier["cov"])}
        return make(**earlier["shared"] | {"loss": loss, "smoother": _refuse_without_rows} | found)

    return record(dict, **details).then(finish)


def _n_coefficients(earlier: Earlier) -> int:
    return len(earlier["structure"].fitted_columns) + 1


_MEAN, _PAPER_MEAN = _estimate(Estimate), _estimate(PaperEstimate, h1=NUMBER, h2=NUMBER)
_QUANTILE = _estimate(Estimate, linear_solve=array(None).or_null().of("coefficients"))
_LINE = _estimate(Estimate, linear_solve=array(_n_coefficients).of("coefficients"))
_LINE_WITHOUT_INTERCEPT = _estimate(
    NoInterceptEstimate,
    linear_solve=array(_n_coefficients).of("coefficients"),
    coefficient_names=list_of(TEXT, 1).of("names"),
    recoding=array("names", _n_coefficients),
)
_COMPOSITE = _estimate(
    CompositeEstimate,
    levels=list_of(FRACTION, 1).via(list, np.array),
    loss_weights=array("levels").of("weights"),
    link_weights=array("levels"),
    equal_weights=FLAG.then(lambda x, earlier: Composite.at(earlier["levels"], x)).of("loss", lambda x: x.loss.equal),
    copula=TEXT.or_null(),
    objective=NUMBER.or_null(),
)
_DETAILS = {
    "siqr": _QUANTILE,
    "lqr_index": _QUANTILE,
    "rq": by_member(recoding=(NoInterceptEstimate, _LINE_WITHOUT_INTERCEPT), linear_solve=(Estimate, _LINE)),
    "idc_ls": by_member(h1=(PaperEstimate, _PAPER_MEAN), other=(Estimate, _MEAN)).where(
        lambda x, _: x.method != "paper" or isinstance(x, PaperEstimate), "an object with the member 'h1'"
    ),
    "niwcqr": _COMPOSITE,
}
_ESTIMATE = Field(
    lambda fit: _DETAILS.get(fit.function, _MEAN).write(fit.estimate),
    lambda stored: _DETAILS[stored.earlier["function"]].read(stored),
)
_ESTIMATE_FIELDS = record(  # those that all kinds of estimate share
    dict,
    method=choice(("r", "paper", "profile", "average", "piecewise", "simplex")),
    predictor=_MODEL.of("model"),
    bandwidth=NUMBER.of("h"),
    iterations=_COUNT,
    converged=FLAG,
    warnings=_WARNINGS,
    notes=_TEXTS.if_absent([]),
)
_GOODNESS_OF_FIT = record(GoodnessOfFit, mean_error=NUMBER, log_likelihood=NUMBER, observations=POSITIVE.of("count"))
_TAU = FRACTION.or_null().where(
    lambda tau, earlier: (tau is None) == (earlier["function"] in ("idc_ls", "niwcqr")), "there just for a quantile"
)


def _fit(
    coding: Coding, shared: Json, selection: Any, left_out: Any, joint: Any = None, cov: Any = None, **found: Any
) -> Fit:
    """Make a loaded fit. Its estimate already holds what is `shared`, `joint` and `cov`."""
    left_out = left_out if left_out and left_out["columns"] else {}
    columns = replace(selection or ColumnMap(), positions=coding.column_map.positions, left_out=left_out)
    if not (found["structure"].terms or coding.formula):  # a formula's parts say so themselves
        coding = coding.linear()
    found["n_clusters"] = found["n_clusters"] or (joint and joint.n_clusters)
    return Fit(
        se_method=found.pop("se_method", None), **found, coding=replace(coding, column_map=columns), is_loaded=True
    )


_FIT = record(
    _fit,
    function=choice(tuple(_DETAILS)),
    tau=_TAU,
    inputs=_INPUTS.of("coding"),
    shared=_ESTIMATE_FIELDS.inline().of(get=lambda fit: fit.estimate),
    roles=_ROLES.of("structure"),
    errors=_ERRORS,
    details=_ESTIMATE.of("estimate", lambda fit: fit),
    prediction_intervals=_INTERVALS,
    selection=_SELECTION.or_null(lambda columns: columns.has_selection).of(get=lambda fit: fit.columns),
    left_out=_LEFT_OUT.or_null(bool).of(get=lambda fit: fit.columns.left_out),
    averages=group(
        effects=_EFFECTS.inline(),
        losses=row(loss=NUMBER, linear_model_loss=NUMBER).inline(),
        goodness_of_fit=_GOODNESS_OF_FIT.inline(),
    ),
    data=group(
        rows=integer(1).of("n_obs"),
        rows_omitted=_COUNT.of("n_omitted"),
        rows_idle=_COUNT.of("n_perfect_fit").if_absent(0),
        weight_type=choice((None, "sampling", "frequency")),
        clusters=_COUNT.or_null().of("n_clusters"),
        cluster_names=_TEXTS.if_absent([]),
        lags=_COUNT.or_null(),
        index_covariances=array(_n_terms, _p, finite=False),
    ),
)


def _has_increasing_levels(fits: list[Fit], earlier: Earlier) -> bool:
    taus = [fit.tau for fit in fits if fit.tau is not None]
    return earlier["anova"] is None or (len(taus) == len(fits) and taus == sorted(set(taus)))


_WALD_TEST = record(WaldTest, hypothesis=TEXT, statistic=NUMBER, df=_COUNT, p_value=NUMBER)
_FITS = list_of(_FIT, 1, lambda earlier: 1 if earlier["anova"] is None else MAX_TAUS, into=list)
SAVED_MODEL = record(  # a collection's `anova` is the test, or the reason why there is none
    dict,
    collection=under("anova", by_member(reason=_REASON, hypothesis=(WaldTest, _WALD_TEST))).or_null().of("anova"),
    fits=_FITS.where(_has_increasing_levels, "quantiles of increasing levels"),
)
