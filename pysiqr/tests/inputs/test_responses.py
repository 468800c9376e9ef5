"""R's ways to spell a censored or a binomial response."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr.tests.support import quietly


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "w": rng.normal(size=300), "n": rng.integers(0, 30, 300)})
    chance = 1 / (1 + np.exp(-frame.x - 0.5 * frame.w))
    return frame.assign(
        t=np.exp(0.3 * frame.x + 0.2 * rng.normal(size=300)),
        s=rng.random(300) < 0.8,
        k=rng.binomial(frame.n, chance),
        won=rng.random(300) < chance,
    )


def survival(response, data):
    return quietly(pysiqr.siqr, f"{response} ~ x + w", data, method="profile").yhat


@pytest.mark.parametrize(
    ("response", "twin"),
    [
        ("Surv(t)", "t"),
        ("Surv(t, 2 + 0 * s)", "t"),
        ('Surv(t, s, type = "right")', "Surv(t, s)"),
        ("Surv(event = s + 1, time = t)", "Surv(t, s)"),
        ("Surv(t, time2 = s)", "Surv(t, s)"),
    ],
)
def test_spellings_of_surv(data, response, twin):
    assert_array_equal(survival(response, data), survival(twin, data))


@pytest.mark.parametrize("response", ['Surv(t, s, type = "left")', "Surv(t, t + 1, s)", "Surv(event = s)"])
def test_other_censoring_is_refused(data, response):
    with pytest.raises(ValueError, match="only censoring on the right"):
        survival(response, data)


def test_the_coding_of_events_is_judged_on_all_rows(data):
    coded = data.assign(status=1 + (data.index < 5), x=data.x.mask(data.index < 5))
    with pytest.raises(ValueError, match="Only 0 rows have an event"):
        survival("Surv(t, status)", coded)
    with pytest.raises(ValueError, match="Only 0 rows have an event"):
        pysiqr.siqr(coded.t, coded[["x", "w"]], method="profile", event=coded.status, na_action="omit")


def binomial(*arguments, **options):
    return pysiqr.idc_ls(*arguments, family="binomial", **options)


OUTCOMES = {
    "logical": lambda won: won,
    "text": lambda won: won.map({True: "yes", False: "no"}),
    "factor": lambda won: pd.Categorical(won.map({True: "alive", False: "dead"}), ["unused", "dead", "alive"]),
    "three levels": lambda won: pd.Categorical(np.where(won, won.index % 2 + 1, 0)),
}


@pytest.mark.parametrize("form", OUTCOMES)
def test_the_first_level_is_the_failure(data, form):
    given, expected = data.assign(y=OUTCOMES[form](data.won)), binomial(1.0 * data.won, data[["x", "w"]])
    for arguments in [("y ~ x + w", given), ("y ~ x + w", dd.from_pandas(given, 2)), (given.y, given[["x", "w"]])]:
        assert_allclose(binomial(*arguments).predict(data), expected.yhat, rtol=1e-4)


def test_trials_are_sampling_weights(data, tmp_path):
    tried = data[data.n > 0]
    expected = binomial("I(k / n) ~ x + w", tried, sample_weight="n")
    for given in (dd.from_pandas(data, 2), data):
        fit = binomial("cbind(k, n - k) ~ x + w", given)
        assert (fit.n_obs, fit.n_omitted, fit.weight_type) == (len(tried), 0, "sampling")
        assert_allclose(fit.effects(), expected.effects(), rtol=1e-4, atol=1e-12)
    fit.save(tmp_path / "fit.json")
    assert_allclose(pysiqr.load(tmp_path / "fit.json").predict(tried[["x", "w"]]), expected.yhat)
    weighted = binomial("cbind(k, n - k) ~ x + w", data, sample_weight="t")
    assert_allclose(weighted.yhat, binomial("I(k / n) ~ x + w", tried, sample_weight=tried.n * tried.t).yhat)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("cbind(k, k - n) ~ x", {"family": "binomial"}, "not negative"),
        ("cbind(k, n - k) ~ x", {}, 'family="binomial"'),
        ("cbind(k, n - k) ~ x", {"family": "binomial", "sample_weight": "n", "weight_type": "frequency"}, "Repeat"),
        ("answer ~ x", {"family": "binomial"}, "must have two values"),
        ("answer ~ x", {}, "must be one column of numbers"),
    ],
)
def test_bad_responses(data, formula, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pysiqr.idc_ls(formula, data.assign(answer=np.resize(["no", "yes", "unsure"], 300)), **options)
