"""Effects of variables, as frames."""

from __future__ import annotations

from typing import Any

import numpy as np

from pysiqr._engine.predictor import Predictor
from pysiqr._inference.effects import Averager
from pysiqr._inference.joint import Joint
from pysiqr._inference.tests import critical_value, two_sided
from pysiqr._inputs.design import Design
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import Continuous, Discrete, variables_of
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.response import Response, mean_of, mean_slope
from pysiqr._numerics.support import Support
from pysiqr._numerics.weighted import Distribution

_CURVE_POINTS, _CURVE_TAIL = 41, 0.01  # an effect curve's grid leaves out this share of the rows at each end


def average_effects(predictor: Predictor, joint: Joint | None, design: Design) -> pd.DataFrame:
    """Return the ``estimate`` and ``se`` of each numeric variable and of each level of a factor."""
    averager, found = Averager(predictor, joint, design.block()), {}
    curved = np.any([component.beta for component in predictor.components], axis=0) | (predictor.response != "identity")
    for variable in variables_of(design):
        if isinstance(variable, Continuous):
            found[variable.name] = _slope(variable, averager, design)
            continue
        rows, own = design, averager
        if not curved[variable.columns].any() and _enters_alone(variable, design):  # then every row changes alike
            if _is_linear_factor(variable, design):
                found |= zip(variable.names, _coefficients(predictor, joint, variable.columns), strict=True)
                continue
            rows = design.take(np.arange(2))
            own = Averager(predictor, joint, rows.block())
        baseline = own.level(variable.baseline(rows))
        for name, code in zip(variable.names, variable.values, strict=True):
            found[name] = own.estimate(own.level(code(rows)) - baseline)
    return pd.DataFrame(list(found.values()), list(found), ["estimate", "se"])


def _is_linear_factor(variable: Discrete, design: Design) -> bool:
    names, linear = design.coding.names or [], set(design.coding.structure.linear)
    return len(variable.names) > 1 and variable.names == [names[k] for k in variable.columns if k in linear]


def _coefficients(predictor: Predictor, joint: Joint | None, columns: list[int]) -> list[tuple[float, float]]:
    """Return linear columns' coefficients and errors. For a factor's dummies, those are the effects."""
    assert predictor.linear is not None
    errors = np.full(len(predictor.linear), np.nan)
    if joint is not None:
        errors[joint.model.linear.columns[1:] - 1] = joint.linear_errors()
    return list(zip(predictor.linear[columns], errors[columns], strict=True))


def _enters_alone(variable: Discrete, design: Design) -> bool:
    formula = design.coding.formula
    if formula is None:
        return True
    terms = [term for term, group in zip(formula.terms, formula.groups, strict=True) if group[0] in variable.columns]
    return all(len(term.columns) == 1 and len(term.variables) == 1 for term in terms)


def _slope(variable: Continuous, averager: Averager, design: Design) -> tuple[float, float]:
    change = variable.derivative(design)
    if change.any():
        return averager.estimate(averager.slope(change))
    # The variable enters only through steps, so take the change between its quartiles, per unit.
    distribution = _distribution(variable, design)
    low, high = distribution.quantiles([0.25, 0.75])
    low, high = (low, high) if high > low else distribution.values[[0, -1]]
    estimate, se = averager.estimate(
        averager.level(variable.at(high, design)) - averager.level(variable.at(low, design))
    )
    return estimate / (high - low), se / (high - low)


def _distribution(variable: Continuous, design: Design) -> Distribution:
    seen = ~np.isnan(variable.observed)
    return Distribution(variable.observed[seen], None if design.weights is None else design.weights[seen])


def with_intervals(table: pd.DataFrame, level: float, dof: float, unbounded: Floats | None = None) -> pd.DataFrame:
    """Add ``lower`` and ``upper`` to a frame whose first two columns are estimates and their errors."""
    return with_margins(table, critical_value(level, dof) * table.iloc[:, 1].to_numpy(), unbounded)


def with_margins(table: pd.DataFrame, margins: Floats, unbounded: Floats | None) -> pd.DataFrame:
    """Add ``lower`` and ``upper``, widened to cover the `unbounded` values, which no bound or mass holds."""
    centre = table.iloc[:, 0].to_numpy()
    other = centre if unbounded is None else unbounded
    return table.assign(lower=np.minimum(centre, other) - margins, upper=np.maximum(centre, other) + margins)


def confined(table: pd.DataFrame, support: Support) -> pd.DataFrame:
    """Keep ``lower`` and ``upper`` within the bounds of y."""
    return table.assign(**{end: support.confine(table[end].to_numpy()) for end in ("lower", "upper")})


def on_scale_of_y(table: pd.DataFrame, response: Response) -> pd.DataFrame:
    """Carry ``fit``, ``se``, ``lower`` and ``upper`` over from the scale of η, so that the interval stays in range."""
    values = {name: mean_of(response, table[name].to_numpy()) for name in ("fit", "lower", "upper")}
    return table.assign(se=table["se"] * mean_slope(response, table["fit"].to_numpy()), **values)


def kept_in_range(table: pd.DataFrame, response: Response) -> pd.DataFrame:
    """Make intervals of a probability or a count symmetric on the scale of η instead, where they cannot leave range."""
    if response == "identity":
        return table
    fit = table["fit"].to_numpy()
    eta = np.log(fit / (1 - fit) if response == "logit" else fit)
    margin = (table["upper"].to_numpy() - fit) / mean_slope(response, eta)
    lower, upper = mean_of(response, eta - margin), mean_of(response, eta + margin)
    return table.assign(lower=np.minimum(lower, fit), upper=np.maximum(upper, fit))  # an average can round past an end


def with_p_values(table: pd.DataFrame, dof: float) -> pd.DataFrame:
    """Add ``p_value`` to a frame of ``estimate`` and ``se``."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return table.assign(p_value=two_sided(table["estimate"].to_numpy() / table["se"].to_numpy(), dof))


def effect_curve(
    predictor: Predictor, joint: Joint | None, design: Design, name: Any, at: Floats | None
) -> pd.DataFrame:
    """Return the average prediction, ``fit``, and its ``se``, with a numeric variable set to each of some values."""
    continuous = {variable.name: variable for variable in variables_of(design) if isinstance(variable, Continuous)}
    if name not in continuous:
        raise ValueError(
            f"An effect curve needs a numeric variable with over two values: {listing(continuous, 12)}; got {name!r}."
        )
    variable, rows = continuous[name], design.block()
    if at is None:
        distribution = _distribution(variable, design)
        distinct, (low, high) = np.unique(distribution.values), distribution.quantiles([_CURVE_TAIL, 1 - _CURVE_TAIL])
        at = distinct if len(distinct) <= _CURVE_POINTS else np.linspace(low, high, _CURVE_POINTS)
    averager, found = Averager(predictor, joint, rows), []
    for value in at:
        X = variable.at(float(value), design)
        if not np.isfinite(X).all():
            raise ValueError(f"A term of the model is undefined at {name} = {value:g}. Pass other values as at.")
        found.append(averager.estimate(averager.level(X)))
    return pd.DataFrame(found, pd.Index(at, name=name), ["fit", "se"])
