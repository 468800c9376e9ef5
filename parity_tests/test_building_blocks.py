"""Random streams, rq, local fits, dpill and model.matrix."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import pysiqr
from parity_tests.rsession import r
from pysiqr._inputs.design import read_design
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.linear_quantile import linear_quantile
from pysiqr._numerics.rstream import RStream
from pysiqr._published.bandwidth import PlugInFailure, dpill
from pysiqr._results.formatting import r_format
from pysiqr.tests.support import quietly, total_check_loss


@pytest.mark.parametrize("seed", [0, 1, -7, 2021, 2**31 - 1])
def test_streams(ledger, seed):
    stream = RStream(seed)
    r("set.seed(seed)", seed=seed)
    for name in ("runif", "rnorm", "rexp"):
        ledger.compare(name, "R", getattr(stream, name)(5000), r(f"{name}(5000)"), 1e-14)
    for n in (1, 2, 506, 512, 32_768, 32_769, 70_000, 2**30 + 1):
        ledger.compare("sample", "R", stream.sample(n, 700) + 1, r("sample.int(n, 700, TRUE)", n=n), 0)


@pytest.mark.parametrize("seed", range(60))
def test_rq(ledger, seed):
    rng = np.random.default_rng(seed)
    n, tau, tied = rng.choice([30, 200, 5000]), rng.choice([0.05, 0.3, 0.5, 0.9]), seed % 3
    X = rng.normal(size=(n, rng.integers(1, 6)))
    A = np.column_stack([np.ones(n), np.round(X) if tied == 2 else X])
    y = A.sum(axis=1) + rng.standard_t(3, n)
    y, w = np.round(y) if tied else y, rng.exponential(size=n) if seed % 2 else np.ones(n)
    ours = linear_quantile(A, y, tau, w)
    theirs = r("coef(suppressWarnings(rq(y ~ A - 1, tau, weights = w)))", A=A, y=y, tau=tau, w=w)
    if tied:
        losses = [total_check_loss(y - A @ theta, tau, w) for theta in (ours, theirs)]
        ledger.compare("rq on tied data: objective, relative", "quantreg", *losses, 1e-12, losses[1])
    else:
        ledger.compare("rq, weighted or not: coefficients", "quantreg", ours, theirs, 1e-10)


@pytest.mark.parametrize("seed", range(30))
def test_local_fits(ledger, seed):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-2, 2, 150)
    y = np.round(3 * np.sin(2 * u) + rng.normal(size=150), 9 * (seed % 2))
    h, tau, points = rng.uniform(0.1, 1), rng.uniform(0.05, 0.95), np.append(u[:30], rng.uniform(-2, 2, 30))
    ours = pysiqr.lprq0(u, y, h, tau, points)
    theirs = r("local_lines(u, y, tau, h, points)", u=u, y=y, tau=tau, h=h, points=points)
    ledger.compare("local fits, tied y among them", "quantreg", np.column_stack([ours.fv, ours.dv]), theirs, 1e-9)


def varied_sample(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([25, 50, 99, 200, 506, 2000])
    x = [
        rng.random(n),
        rng.normal(size=n),
        rng.exponential(size=n),
        rng.standard_t(5, n),
        np.round(rng.normal(size=n), 1),
    ]
    x = x[seed % 5]
    y = [np.sin(3 * x), x, np.exp(-x * x), np.abs(x)][seed % 4] + rng.choice([0.05, 0.3, 1]) * rng.standard_t(5, n)
    return (x + rng.choice([0, 3])) * rng.choice([0.01, 1, 50]), np.round(y, 1) if seed % 7 == 0 else y


def r_dpill(x, y):
    return r("suppressWarnings(tryCatch(dpill(x, y), error = function(e) NaN))", x=x, y=y)[0]


def test_dpill(ledger):
    outcomes = Counter()
    for seed in range(600):
        x, y = varied_sample(seed)
        theirs = r_dpill(x, y)
        try:
            ours = dpill(x, y)
        except PlugInFailure:
            ours = np.nan
        if np.isnan(theirs):
            outcomes["R fails, and we fall back" if np.isnan(ours) else "R fails, and we give the plug-in value"] += 1
            continue
        # R's own answer, under changes that cannot matter in exact arithmetic.
        wobble = np.max(
            [abs(r_dpill(x * k - shift, y) / k / theirs - 1) for k, shift in [(3, 0), (0.7, 0.7 * x.mean())]]
        )
        if wobble < 1e-10:
            outcomes["compared"] += 1
            ledger.compare("dpill, relative", "KernSmooth", ours, theirs, 1e-9, theirs)
        else:
            outcomes["R's own value moves by over 1e-10 when x is shifted or scaled"] += 1
    ledger.notes.append(
        "dpill on 600 samples: " + "; ".join(f"{kind}: {count}" for kind, count in outcomes.most_common()) + "."
    )
    assert outcomes["compared"] >= 450


@pytest.mark.parametrize(
    "terms",
    [
        "log(Solar.R) + I(x^2) + sqrt(Solar.R)",
        "factor(month) + x",
        "poly(x, 2) + poly(Solar.R, 3, raw = TRUE)",
        "x * g",
        "g * factor(month)",
        "x + g + factor(month) + factor(month):g",
        ". - id - month",
        "`my col` * Solar.R",
        "(x + id + g)^2",
        "g / x",
        "x:g",
        "poly(x, 2) * g",
        "scale(x) + I(id > 20) + log(id, 2) + I(x - mean(x)):id",
        "ifelse(x > 0 & id < 30, x, -x^2) + pmax(x, 0) + I(id%%3)",
        'relevel(factor(g), ref = "c") + I(month %in% c(5, 6))',
        "splines::bs(x, df = 5)",
    ],
)
def test_model_matrix(ledger, terms):
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(0.1, 3, 60) - (name == "x") for name in ("y", "x", "Solar.R", "my col")}
    columns = {**numbers, "id": np.arange(1, 61), "month": rng.choice([5, 6, 10], 60), "g": rng.choice(list("abc"), 60)}
    formula = f"log(y) ~ {terms}"
    design = read_design(Spec(y=formula, X=pd.DataFrame(columns), na_action="fail"))
    theirs = r(
        "frame <- model.frame(as.formula(formula), data.frame(columns, check.names = FALSE))\n"
        "M <- model.matrix(terms(frame), frame)[, -1]\n"
        'list(X = M, y = model.response(frame), names = gsub("`", "", colnames(M)))',
        formula=formula,
        columns=columns,
    )
    assert design.coding.names == theirs["names"]
    ours = np.column_stack([design.X, design.y])
    ledger.compare(
        "design matrices, with their names", "model.matrix", ours, np.column_stack([theirs["X"], theirs["y"]]), 1e-12
    )


def test_number_formats(ledger):
    rng = np.random.default_rng(0)
    for _ in range(300):
        values = np.round(rng.normal(size=rng.integers(1, 5)) * 10.0 ** rng.integers(-5, 7), rng.integers(0, 8))
        digits = int(rng.integers(1, 8))
        theirs = r("trimws(format(values, digits = digits))", values=values, digits=digits)
        ledger.record("printed numbers that differ", "R", int(r_format(values, digits) != theirs), 0)


def test_a_new_users_first_fits():
    air = pd.DataFrame(r("lapply(airquality, as.numeric)"))
    fit = quietly(pysiqr.siqr, "Ozone ~ Temp + Wind + Solar.R + factor(Month)", air, method="r")
    assert (fit.n_obs, fit.n_omitted, quietly(fit.predict, air).isna().sum()) == (111, 42, 7)
    cars = pd.DataFrame(r('as.list(MASS::Cars93[c("Price", "Horsepower", "Weight", "MPG.city")])'))
    fit = quietly(pysiqr.siqr, "I(1000 * Price) ~ .", cars, method="profile")
    assert np.corrcoef(fit.predict(cars), cars.Price)[0, 1] > 0.75
