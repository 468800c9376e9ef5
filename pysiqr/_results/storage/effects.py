"""The effects of a fit, and the estimates and covariances that its tests need."""

import numpy as np

from pysiqr._inference.effects import Effects
from pysiqr._inference.effects.specification import HYPOTHESIS, Addition, Specification
from pysiqr._inference.tests import WaldTest
from pysiqr._results.storage.fields import Field, Json, name, numbers, wholes


def write_effects(effects: Effects, has_errors: bool) -> Json:
    """Spell the members of ``averages`` that hold effects."""
    errors = effects.errors * (1.0 if has_errors else np.nan)
    return {
        "effects": [
            {"name": name(label), "estimate": numbers(effects.estimates[k]), "se": numbers(errors[k])}
            for label, k in effects.variables.items()
        ],
        "column_effects": numbers(effects.column_effects),
        "correction": None if effects.restrictions is None else _write_correction(effects, effects.restrictions),
    }


def _write_correction(effects: Effects, restrictions: tuple[tuple[int, ...], ...]) -> Json:
    test, additions = effects.specification.test, effects.specification.additions
    return {
        "rows": effects.n_rows,
        "estimates": numbers(effects.estimates),
        "covariance": numbers(effects.cov),
        "errors": numbers(effects.errors),
        "effects": wholes(list(effects.variables.values())),
        "restrictions": [wholes(own) for own in restrictions],
        "steps": [wholes(own) for own in effects.steps],
        "specification": test and {"statistic": numbers(test.statistic), "df": test.df},
        "additions": [{"columns": wholes(each.columns), "curve": each.is_curve} for each in additions],
    }


def read_effects(field: Field, p: int, n: int) -> Effects:
    """Invert `write_effects`, for a fit of n rows and p columns."""
    rows, per_unit = field["effects"].each(), field["column_effects"].array(p, finite=False)
    labels = [row["name"].name() for row in rows]
    estimates, errors = (np.array([row[key].number() for row in rows]) for key in ("estimate", "se"))
    if "correction" not in field or (own := field["correction"].optional(lambda own: own)) is None:
        places = {label: k for k, label in enumerate(labels)}
        return Effects(estimates, np.diag(errors**2), errors, places, per_unit, None, Specification(), n)
    size = len(estimates := own["estimates"].array(None, finite=False))

    def positions(listed: Field, count: int, *limits: int) -> tuple[int, ...]:
        return tuple(item.whole(0, count - 1) for item in listed.each(*limits))

    additions = (
        Addition(positions(each["columns"], p, 1, 2), each["curve"].flag()) for each in own["additions"].each()
    )
    return Effects(
        estimates,
        own["covariance"].array(size, size, finite=False) if size else np.empty((0, 0)),
        own["errors"].array(size, finite=False),
        dict(zip(labels, positions(own["effects"], size, len(labels), len(labels)), strict=True)),
        per_unit,
        tuple(positions(listed, size) for listed in own["restrictions"].each(p, p)),
        Specification(own["specification"].optional(_read_test), tuple(additions)),
        own["rows"].whole(1),
        tuple(positions(listed, size) for listed in own["steps"].each()),
    )


def _read_test(field: Field) -> WaldTest:
    return WaldTest.of(HYPOTHESIS, field["statistic"].number(), field["df"].whole(1))
