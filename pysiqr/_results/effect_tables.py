"""Corrected effects of variables, and their frames."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.effects.averages import Averager, Quantities
from pysiqr._inference.effects.columns import Contrast, column_effects, curve_steps, hidden_effects
from pysiqr._inference.effects.correction import Correction, correct
from pysiqr._inference.effects.record import Effects
from pysiqr._inference.effects.specification import specification
from pysiqr._inference.estimate import Estimate
from pysiqr._inference.tests import critical_value, two_sided
from pysiqr._inputs.design import Design
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import Continuous, Discrete, labels_of, variables_of
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.response import Response, mean_of, mean_slope
from pysiqr._numerics.support import Support
from pysiqr._numerics.weighted import Distribution

# A contrast that rests on so few clusters of equal say, and on under half of them all, has no usable error.
_FEWEST_CLUSTERS = 3.5
_CURVE_POINTS, _CURVE_TAIL = 41, 0.01  # an effect curve's grid leaves out this share of the rows at each end


def correction_of(estimate: Estimate, design: Design) -> Correction:
    """Correct a fit on some of its rows."""
    coding, fitted = design.coding, set(_fitted_columns(estimate, design))
    groups = [tuple(k for k in group if k in fitted) for group in coding.groups]
    is_main = [len(term.variables) == 1 for term in coding.formula.terms] if coding.formula else [True] * len(groups)
    mains = [group for group, main in zip(groups, is_main, strict=True) if group and main]
    smooths = coding.formula.smooths if coding.formula else ()
    cycles = {own.column: own.options.ends for own in smooths if own.options.ends}
    return correct(
        estimate.predictor, estimate.h, estimate.family, design.block(), [*filter(None, groups)], mains, cycles
    )


def _fitted_columns(estimate: Estimate, design: Design) -> list[int]:
    """List the columns that have a coefficient, which an empty index's stand-in has not."""
    structure = design.coding.structure
    return structure.fitted_columns if estimate.beta.any() else list(structure.linear)


def effects_of(estimate: Estimate, design: Design, contrasts: Sequence[Contrast], dependence: Dependence) -> Effects:
    """Work out the effects of all columns and variables, and the tests."""
    correction, columns = correction_of(estimate, design), _fitted_columns(estimate, design)
    whole = Averager(correction)
    # Each quantity, under the correction that it is taken from, and whether it is a change between two values.
    found: list[tuple[Averager, Quantities, bool]] = []

    def add(averager: Averager, quantities: Quantities, is_contrast: bool) -> list[int]:
        first = len(found)
        found.extend((averager, quantities[k], is_contrast) for k in range(len(quantities)))
        return list(range(first, len(found)))

    spans, entangled = {c.column: c.high - c.low for c in contrasts}, correction.dictionary.entangled
    averagers = [
        (whole, [k for k in columns if k not in entangled]),
        (Averager(correction.disentangled()), sorted(entangled)),
    ]
    places = {
        k: add(averager, quantities, k in spans)[0]
        for averager, own in averagers
        for k, quantities in column_effects(averager, own, contrasts).items()
    }
    variables: dict[Any, int] = {}
    restrictions, labels = {k: [place] for k, place in places.items()}, labels_of(design.coding)
    described = [variable for variable in variables_of(design) if places.keys() & set(variable.columns)]
    uses = np.bincount([k for variable in described for k in variable.columns], minlength=design.coding.p)
    for variable in described:
        names = variable.names if isinstance(variable, Discrete) else [variable.name]
        is_own = len(names) == len(variable.columns) and (uses[variable.columns] == 1).all()
        if is_own and names == [labels[k] for k in variable.columns] and _are_plain(variable, contrasts):
            variables |= {name: places[k] for name, k in zip(names, variable.columns, strict=True)}
            continue
        own = add(
            whole, Quantities.joined([*_variable_effects(whole, variable, design)]), isinstance(variable, Discrete)
        )
        variables |= zip(names, own, strict=True)
        if is_own:  # then its test is that of its effects
            restrictions |= {k: [place] for k, place in zip(variable.columns, own, strict=True)}
    steps, curves = [], [component for component in correction.predictor.components if not component.is_index]
    smooths = design.coding.formula.smooths if design.coding.formula else ()
    restrictions |= {smooth.column: [] for smooth in smooths}  # their steps stand in for their mean slopes
    for smooth, curve in zip(smooths, curves, strict=True):
        averager = averagers[smooth.column in entangled][0]
        steps.append(
            add(averager, curve_steps(averager, curve, smooth.baseline if smooth.is_difference else None), False)
        )
        restrictions[smooth.column] += steps[-1]
        if curve.by is not None and not curve.by.is_baseline:  # it has no effect only if it leaves the curve alone
            is_known = smooth.is_difference or not curve.by.is_level
            own = steps[-1] if is_known else add(averager, curve_steps(averager, curve, smooth.baseline), False)
            restrictions[curve.by.columns[0]] += own
    for averager, own in averagers:
        for k, quantities in hidden_effects(averager, own, contrasts):
            restrictions[k] += add(averager, quantities, k in spans)

    estimates, cov, errors = _averaged(found, Batch.of_weights(correction.rows), dependence)
    per_unit = np.zeros(design.coding.p)
    per_unit[list(places)] = [estimates[place] / spans.get(k, 1.0) for k, place in places.items()]
    by_column = tuple(tuple(restrictions.get(k, ())) for k in range(design.coding.p))
    tested = specification(correction, dependence)
    flat = tuple(map(tuple, steps))
    return Effects(estimates, cov, errors, variables, per_unit, by_column, tested, len(design.y), flat)


def _are_plain(variable: Continuous | Discrete, contrasts: Sequence[Contrast]) -> bool:
    """Tell whether a variable's effects are of the same kind as those of its columns."""
    two_valued = {contrast.column for contrast in contrasts}
    return len(variable.columns) == 1 or two_valued.issuperset(variable.columns)


def _averaged(
    found: Sequence[tuple[Averager, Quantities, bool]], rows: Batch, dependence: Dependence
) -> tuple[Floats, Floats, Floats]:
    """Return the quantities' means, their covariance, and their errors."""
    size, dof = len(found), _dof(rows)
    estimates, evidence, influences = np.zeros(size), np.zeros(size), np.zeros((size, len(rows)))
    cov, stretches = np.zeros((size, size)), np.ones(size)
    for averager in {id(averager.correction): averager for averager, _, _ in found}.values():
        own = [k for k in range(size) if found[k][0].correction is averager.correction]
        averages = averager.averages(Quantities.joined([found[k][1] for k in own]))
        stretches[own] = averages.stretches(dof)
        estimates[own], evidence[own], influences[own] = averages.values, averages.evidence, averages.influences
        cov[np.ix_(own, own)] = averages.prior_variances
    cov += dependence.total_variance(influences, rows) if size else 0.0
    fewest = min(_FEWEST_CLUSTERS, (dof + 1) / 2) if rows.clusters is not None else 0
    is_confined = np.array([is_contrast for _, _, is_contrast in found], dtype=bool) & (evidence < fewest)
    return estimates, cov, np.where(is_confined, np.nan, stretches * np.sqrt(cov.diagonal()))


def _dof(rows: Batch) -> float:
    return np.inf if rows.clusters is None else int(np.count_nonzero(np.bincount(rows.clusters))) - 1


def _variable_effects(averager: Averager, variable: Continuous | Discrete, design: Design) -> Iterator[Quantities]:
    columns = variable.columns
    if isinstance(variable, Discrete):
        baseline = averager.level(variable.baseline(design), columns)
        yield from (averager.level(code(design), columns) - baseline for code in variable.values)
    elif (change := variable.derivative(design)[:, columns]).any():
        yield averager.slopes(np.array(columns), change).summed()
    else:  # it enters only through steps, so take the change between its quartiles, per unit
        distribution = _distribution(variable, design)
        low, high = distribution.quantiles([0.25, 0.75])
        if np.array_equal(variable.at(low, design), variable.at(high, design)):  # no step lies between them
            low, high = distribution.values[[0, -1]]
        at_high, at_low = (averager.level(variable.at(value, design), columns) for value in (high, low))
        yield (at_high - at_low) * (1 / (high - low))


def _distribution(variable: Continuous, design: Design) -> Distribution:
    seen = ~np.isnan(variable.observed)
    return Distribution(variable.observed[seen], None if design.weights is None else design.weights[seen])


def effect_table(effects: Effects, level: float, dof: float | None) -> pd.DataFrame:
    """Return each variable's effect. All but the estimates are NaN without `dof`, or if too few clusters bear on it."""
    own = list(effects.variables.values())
    estimates, errors = effects.estimates[own], effects.errors[own] * (np.nan if dof is None else 1.0)
    table = pd.DataFrame({"estimate": estimates, "se": errors}, list(effects.variables))
    with np.errstate(invalid="ignore", divide="ignore"):  # a quantile on a mass point has effects of exactly 0
        ratios = np.where((estimates == 0) & (errors == 0), 0.0, estimates / errors)
    return with_intervals(table, level, dof or np.inf).assign(p_value=two_sided(ratios, dof or np.inf))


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


def effect_curve(correction: Correction, design: Design, name: Any, at: Any, dependence: Dependence) -> pd.DataFrame:
    """Return the average prediction, ``fit``, and its ``se``, with a numeric variable set to each of some values."""
    continuous = {variable.name: variable for variable in variables_of(design) if isinstance(variable, Continuous)}
    if name not in continuous:
        raise ValueError(
            f"An effect curve needs a numeric variable with over two values: {listing(continuous, 12)}; got {name!r}."
        )
    variable = continuous[name]
    if at is None:
        distribution = _distribution(variable, design)
        distinct, (low, high) = np.unique(distribution.values), distribution.quantiles([_CURVE_TAIL, 1 - _CURVE_TAIL])
        values = distinct if len(distinct) <= _CURVE_POINTS else np.linspace(low, high, _CURVE_POINTS)
    else:
        values = variable.numbers(at)
    # A column such as x² that is moved without x leaves the rows' own curve, where only the model can speak.
    is_alone = len(variable.columns) == 1 and variable.columns[0] in correction.dictionary.entangled
    averager, levels = Averager(correction.disentangled() if is_alone else correction), []
    for value in values:
        X = variable.at(float(value), design)
        if not np.isfinite(X).all():
            raise ValueError(f"A term of the model is undefined at {name} = {value:g}. Pass other values as at.")
        levels.append(averager.level(X, variable.columns))
    rows = Batch.of_weights(correction.rows)
    averages = averager.averages(Quantities.joined(levels))
    errors = averages.stretches(_dof(rows)) * np.sqrt(averages.covariance(rows, dependence).diagonal())
    return pd.DataFrame({"fit": averages.values, "se": errors}, variable.index(values))
