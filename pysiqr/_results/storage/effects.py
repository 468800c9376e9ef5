"""The effects of a fit, and the estimates and covariances that its tests need."""

from typing import get_args

import numpy as np

from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.specification import HYPOTHESIS, Addition, Specification
from pysiqr._inference.tests import WaldTest, with_p_value
from pysiqr._numerics.arrays import Floats
from pysiqr._results.effects.overall import Effects, Places, Reason, Tests
from pysiqr._results.storage.fields import Field, Json, name, numbers, wholes


def write_effects(effects: Effects) -> Json:
    """Spell the members of ``averages`` that hold effects."""
    estimates = effects.estimates
    return {
        "estimates": numbers(estimates.values),
        "covariance": numbers(estimates.cov),
        "evidence": numbers(estimates.effective_n),
        "shares": numbers(estimates.shares),
        "one_way_covariances": [numbers(cov) for cov in estimates.one_way],
        "dof": numbers(estimates.dof),
        "effects": [
            {"name": name(label), "place": place, "reason": effects.reasons.get(label)}
            for label, place in effects.variables.items()
        ],
        "column_effects": numbers(effects.column_effects),
        "tests": effects.tests and _write_tests(effects.tests),
    }


def _write_tests(tests: Tests) -> Json:
    test, additions = tests.specification.test, tests.specification.additions
    return {
        "rows": tests.n_rows,
        "columns": [wholes(own) for own in tests.columns],
        "smooths": [wholes(own) for own in tests.smooths],
        "specification": test and {"statistic": numbers(test.statistic), "df": test.df},
        "additions": [{"columns": wholes(each.columns), "curve": each.is_curve} for each in additions],
    }


def read_effects(field: Field, p: int) -> Effects:
    """Invert `write_effects`, for a design of p columns."""
    size = len(values := field["estimates"].array(None, finite=False))

    def covariance(given: Field) -> Floats:
        cov = given.array(size, size, finite=False) if size else np.empty((0, 0))
        given.require(not (cov.diagonal() < 0).any(), "a covariance")
        return cov

    estimates = Estimates(
        values,
        covariance(field["covariance"]),
        field["evidence"].array(size, finite=False),
        field["shares"].array(size),
        tuple(map(covariance, field["one_way_covariances"].each(0, 2))),
        float(field["dof"].array(finite=False)),
    )
    rows = [(row["name"].name(), row) for row in field["effects"].each()]
    reasons = {label: row["reason"].optional(Field.choice, get_args(Reason)) for label, row in rows}
    return Effects(
        estimates,
        {label: row["place"].whole(0, size - 1) for label, row in rows},
        field["column_effects"].array(p, finite=False),
        field["tests"].optional(_read_tests, p, size),
        {label: reason for label, reason in reasons.items() if reason},
    )


def _read_tests(field: Field, p: int, size: int) -> Tests:
    additions = tuple(
        Addition(_places(each["columns"], p, 1, 2), each["curve"].flag()) for each in field["additions"].each()
    )
    return Tests(
        tuple(_places(listed, size) for listed in field["columns"].each(p, p)),
        tuple(_places(listed, size) for listed in field["smooths"].each()),
        Specification(field["specification"].optional(_read_test), additions),
        field["rows"].whole(1),
    )


def _places(field: Field, count: int, *limits: int) -> Places:
    return tuple(item.whole(0, count - 1) for item in field.each(*limits))


def _read_test(field: Field) -> WaldTest:
    return with_p_value(HYPOTHESIS, field["statistic"].number(), field["df"].whole(1))
