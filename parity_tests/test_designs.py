"""Differences in differences against fixest, contrasts against the same sums by hand, and pooling against mitools."""

import numpy as np
import pandas as pd
import pytest

import pysiqr
from parity_tests.rsession import r
from pysiqr.tests import classical_designs as designs
from pysiqr.tests import scenario_designs
from pysiqr.tests.classical_designs import panel
from pysiqr.tests.real_models import load
from pysiqr.tests.support import quietly

DIFFERENCES = {
    "injury": (designs.kentucky, "ldurat", "afhigh", "lage", ("afchnge", "highearn"), None),
    "castle": (lambda: load("causaldata", "castle"), "l_homicide", "post", "unemployrt", ("sid", "year"), "sid"),
    "two by two": (lambda: designs.two_by_two(0), "y", "did", "x", ("treated", "post"), None),
    "staggered": (lambda: designs.staggered(0), "y", "did", "x", ("unit", "year"), "unit"),
}


def in_r(data):
    r("d <- data.frame(columns); 0", columns={name: data[name].to_numpy(float) for name in data})


@pytest.mark.parametrize("name", DIFFERENCES)
def test_differences_in_differences(ledger, name):
    read, response, treatment, control, factors, cluster = DIFFERENCES[name]
    in_r(data := read()[[response, treatment, control, *factors]].dropna())
    errors = f"~{cluster}" if cluster else "'hetero'"
    model = f"fixest::feols({response} ~ {treatment} + {control} | {' + '.join(factors)}, d, vcov = {errors})"
    slope, se = r(f"as.numeric(fixest::coeftable({model})[1, 1:2])")
    formula = "{} ~ {} + s({}) + factor({}) + factor({})".format(response, treatment, control, *factors)
    effect = designs.effect_of(treatment, None, formula, data, cluster=cluster)
    ledger.compare("difference in differences, in standard errors", "fixest", effect.estimate, slope, 0.5, se)
    ledger.compare("difference in differences: its error, relative", "fixest", effect.se, se, 0.3, se)


@pytest.mark.parametrize("units", [40, 1500])
@pytest.mark.parametrize("cluster", [None, "unit", "region"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_linear_models_with_fixed_effects(ledger, family, cluster, units):
    in_r(data := panel(units, 8, family=family).sample(frac=0.8, random_state=0))
    function, errors = "feols" if family == "gaussian" else "fepois", f"~{cluster}" if cluster else "'hetero'"
    model = f"fixest::{function}(y ~ a + b + z | unit + year, d, weights = ~w, vcov = {errors}, notes = FALSE)"
    *theirs, n = r(f"m <- {model}; as.numeric(c(coef(m), fixest::se(m), nobs(m)))")
    slopes, se = np.reshape(theirs, (2, 3))
    options = {"family": family, "cluster": cluster, "sample_weight": "w"}
    fit = pysiqr.idc_ls("y ~ a + b + z | unit + year", data, n_indices=0, **options)
    assert fit.n_obs == n
    ledger.compare(
        "n_indices=0 with fixed effects, in standard errors", "fixest", fit.linear.to_numpy(), slopes, 0.001, se
    )
    # With few units, our errors' correction for leverage is larger than fixest's count of parameters.
    tolerance = 0.04 if units > 100 else 0.3
    ledger.compare(
        f"n_indices=0 with {units} units: errors, relative", "fixest", fit.linear_se.to_numpy(), se, tolerance, se
    )


@pytest.mark.parametrize(("family", "scale"), [("gaussian", "difference"), ("binomial", "ratio"), ("binomial", "odds")])
def test_contrasts_where_a_glm_is_true(ledger, family, scale):
    data, rng = scenario_designs.covariates(0, 4000)
    eta = data.eval("0.6 * t + 0.5 * a - 0.3 * c - 0.4")
    in_r(data := data.assign(y=rng.normal(eta) if family == "gaussian" else rng.binomial(1, 1 / (1 + np.exp(-eta)))))
    link = {"difference": "identity", "ratio": "log", "odds": "qlogis"}[scale]
    theirs, se = r(f"""
        fit <- glm(y ~ t + a + c, {family}, d)
        X <- function(level) model.matrix(~ t + a + c, transform(d, t = level))
        gap <- function(b) diff({link}(sapply(0:1, function(level) mean(family(fit)$linkinv(X(level) %*% b)))))
        gradient <- sapply(1:4, function(k) (gap(coef(fit) + 1e-6 * (1:4 == k)) - gap(coef(fit))) / 1e-6)
        c(gap(coef(fit)), sqrt(gradient %*% vcov(fit) %*% gradient))""")
    ours = (
        quietly(pysiqr.idc_ls, "y ~ t + a + c", data, family=family).contrast({"t": 0}, {"t": 1}, scale=scale).iloc[2]
    )
    estimate, error = (
        (ours.estimate, ours.se) if scale == "difference" else (np.log(ours.estimate), ours.se / ours.estimate)
    )
    ledger.compare("contrast, in standard errors", "glm", estimate, theirs, 0.5, se)
    ledger.compare("contrast: its error, relative", "glm", error, se, 0.1, se)


@pytest.mark.parametrize("cluster", [None, np.arange(600) // 15])
def test_pooling(ledger, cluster):
    """With few clusters the degrees of freedom are Barnard and Rubin's, of which mitools has a variant."""
    samples = (scenario_designs.sample("gaussian", seed, 600) for seed in range(5))
    tables = [quietly(pysiqr.idc_ls, "y ~ t + a + b", data, cluster=cluster).effects() for data in samples]
    theirs = r(
        """pooled <- mitools::MIcombine(lapply(1:5, function(i) b[i, ]), lapply(1:5, function(i) diag(se[i, ]^2)))
        total <- diag(vcov(pooled)); df <- pooled$df
        if (clustered) df <- 1 / (1 / df + total / (40 / 42 * 39 * colMeans(se^2)))
        cbind(coef(pooled), sqrt(total), qt(0.975, df) * sqrt(total))""",
        b=pd.DataFrame(table.estimate for table in tables),
        se=pd.DataFrame(table.se for table in tables),
        clustered=cluster is not None,
    )
    ours = pysiqr.pool(tables).eval("margin = upper - estimate")
    ledger.compare("pool", "mitools", ours[["estimate", "se", "margin"]], theirs, 1e-9)
