"""docs/file-format.md is enough to predict from a file."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import BSpline

from pysiqr.tests.saved_fits import KINDS, new_rows, simulated
from pysiqr.tests.support import quietly

TESTS = Path(__file__).parents[1]
NEW = simulated(seed=1)[:12].assign(a=lambda rows: 4 * rows.a, b=lambda rows: 2 * rows.b)  # some lie beyond the data


def saved(kind, folder):
    fit = KINDS[kind](simulated())
    quietly(fit.save, folder / "fit")
    stored = json.loads((folder / "fit").read_text())["model"]["fits"][0]
    return fit, stored, NEW[stored["inputs"]["names"] or list("abc")].to_numpy(), new_rows(kind, NEW)


def splines(link, coefficients):
    knots = link["knots"]
    spline = BSpline([knots[0]] * 3 + knots + [knots[-1]] * 3, coefficients, 3)
    return lambda u: spline(end := np.clip(u, knots[0], knots[-1])) + (u - end) * spline(end, 1)


def continued(link, within, u):
    ends = link.get("domain") or [link["knots"][0], link["knots"][-1]]
    end = np.clip(u, *ends)
    pivot = float(link["pivots"][int(u > ends[1])])
    return within(end) + (u - end) * (within(end) - within(np.clip(pivot, *ends))) / (end - pivot)


def link_value(link, u):
    if link["kind"] == "spline":
        return continued(link, splines(link, link["coefficients"]), u)
    return continued(link, lambda at: np.interp(at, link["knots"], link["values"]), u)


def predict(predictor, x):
    eta = sum(link_value(term["link"], x @ term["direction"]) for term in predictor["terms"]) + predictor["constant"]
    eta += x @ predictor["linear"] if predictor["linear"] else 0
    for value, below, above in np.array(predictor["masses"], dtype=float):
        if abs(eta - value) <= 2 * (reach := below if eta < value else above):
            eta = value + np.sign(eta - value) * 2 * max(abs(eta - value) - reach, 0)
    eta = np.clip(eta, *map(float, predictor["range"]))
    return {"identity": eta, "logit": 1 / (1 + np.exp(-eta.clip(-30, 30))), "log": np.exp(eta)}[predictor["scale"]]


def quantile(model, x, q):
    if model["kind"] == "mass":  # here the least value
        chance = predict(model["chance"], x)
        return model["value"] if q <= chance else quantile(model["rest"], x, (q - chance) / (1 - chance))
    size, (low, high) = model["log_size"], model["log_size"]["limits"]
    v, e = (
        size["power"] * predict(size["predictor"], x),
        np.interp(stats.norm.ppf(q), np.arange(-60, 61) / 10, model["residuals"]),
    )
    y = (
        np.mean([predict(centre, x) for centre in model["centres"]])
        + np.exp(np.clip(v, low, high)) * (1 + max(v - high, 0)) * e
    )
    if model["steps"]:
        values, cuts = model["steps"]["values"], np.array(model["steps"]["cuts"], dtype=float)
        gap, beyond = np.diff(values).min(), y - np.clip(y, cuts[0], cuts[-1])
        y = values[np.sum(cuts[1:-1] < y)] + np.sign(beyond) * gap * np.ceil(abs(beyond) / gap)
    return np.clip(y, *map(float, model["range"]))


@pytest.mark.parametrize("kind", ["siqr_r", "two_indices", "zeros", "ratings"])
def test_predictions_and_quantiles(kind, tmp_path):
    fit, stored, X, rows = saved(kind, tmp_path)
    assert_allclose([predict(stored["predictor"], x) for x in X], quietly(fit.predict, **rows), atol=1e-9)
    found = [quantile(stored["prediction_intervals"]["law"], x, 0.8) for x in X]
    assert_allclose(found, quietly(fit.distribution, **rows).quantile(0.8), atol=1e-9)


def test_standard_errors(tmp_path):
    fit, stored, X, rows = saved("linear_columns", tmp_path)
    joint, (term,), errors = stored["errors"]["joint"], stored["predictor"]["terms"], []
    link = term["link"]
    for x in X:
        z, u = np.append(1, (x - joint["column_centres"]) / joint["column_scales"]), x @ term["direction"]
        slope = (link_value(link, u + 1e-6) - link_value(link, u - 1e-6)) / 2e-6
        shapes = continued(link, splines(link, np.eye(len(link["coefficients"]))), u)
        J = np.concatenate([z[joint["linear_columns"]], shapes, slope * z[joint["turning_columns"][0]]])
        errors.append(np.sqrt(J @ joint["covariance"] @ J))
    assert_allclose(errors, quietly(fit.predict, **rows, interval="confidence").se, rtol=1e-6)


def test_the_manual_names_every_member():
    manual = (TESTS.parents[1] / "docs" / "file-format.md").read_text("utf-8")
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", manual))))
    members = {name for path in TESTS.glob("format_*/*.json") for name in re.findall(r'"(\w+)":', path.read_text())}
    assert len(members) > 100
    assert members - named == set()
