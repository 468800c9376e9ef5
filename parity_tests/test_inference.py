"""Weights, clusters and lags, against quantreg, sandwich and survey."""

import numpy as np
import pytest

import pysiqr
from parity_tests.rsession import PLAIN, assign, r
from pysiqr.tests.internals import sandwich_at_fixed_direction
from pysiqr.tests.sampling_designs import Population
from pysiqr.tests.support import quietly

SHOWN = 40  # rows at which the link's covariance is compared
LINKS = pytest.mark.parametrize(("n", "size", "smoothing"), [(400, 8, 0.0), (600, 12, 3.0), (2500, 16, 40.0)])


@pytest.mark.parametrize("weight_type", ["sampling", "frequency"])
@pytest.mark.parametrize("tau", [0.1, 0.5, 0.75])
@pytest.mark.parametrize("n", [200, 3000])
def test_weighted_direction(ledger, n, tau, weight_type):
    y, X, keywords = Population().sample("informative", n, n)
    X, weights = X[:, :3], keywords["sample_weight"]  # without the dummy, the solution is unique
    weights = weights.round() if weight_type == "frequency" else weights
    fit = quietly(pysiqr.lqr_index, y, X, tau, method="paper", sample_weight=weights, weight_type=weight_type)
    theirs = r("coef(rq(y ~ X, tau, weights = w))", y=y, X=X, tau=tau, w=weights)
    ledger.compare("lqr_index: weighted coefficients", "rq(weights=)", fit.rqfit.coefficients, theirs, 1e-8)


class Problem:
    """One link, here and in R. The index is uniform, so that no row has the leverage at which its score is replaced."""

    def __init__(self, ledger, n, size, smoothing, weighted=False, clustered=False, lags=None):
        rng = np.random.default_rng(n)
        X, ids = rng.uniform(-2, 2, (n, 2)), np.unique(rng.geometric(0.03, n), return_inverse=True)[1]
        y = np.sin(2 * X[:, 0]) + rng.normal(size=n)[ids] + np.convolve(rng.normal(size=n), [1, 0.6, 0.3], "same")
        weights = rng.uniform(0.4, 2, n) if weighted else None
        self.ledger = ledger
        self.ours = sandwich_at_fixed_direction(
            X, y, np.array([1, 0.05]), size, smoothing, SHOWN, weights, ids if clustered else None, lags
        )
        assign(u=self.ours.u, y=y, knots=self.ours.knots, smoothing=smoothing, lags=lags)
        assign(w=weights if weighted else np.ones(n), ids=ids if clustered else np.arange(n))

    def compare(self, what, against, ours, code):
        theirs = r(f"B <- spline_parts(u, knots)$B[1:{SHOWN}, ]; B %*% ({code}) %*% t(B)")
        errors = np.sqrt(theirs.diagonal())
        self.ledger.compare(f"profile: {what}", against, ours, theirs, 1e-8, np.outer(errors, errors))


MODEL, PENALISED = "link_model(u, y, knots, smoothing, w)", "penalised_link(u, y, knots, smoothing, w)"


@LINKS
@pytest.mark.parametrize("weighted", [False, True])
def test_clusters(ledger, n, size, smoothing, weighted):
    problem = Problem(ledger, n, size, smoothing, weighted, clustered=True)
    code = f'sandwich::vcovCL({MODEL}, cluster = ids, type = "HC0")'
    problem.compare("clustered covariance", "sandwich::vcovCL", problem.ours.plain, code)
    problem.compare("its leverage correction", PLAIN, problem.ours.corrected, f"corrected_by_cluster({PENALISED}, ids)")


@LINKS
@pytest.mark.parametrize(("lags", "weighted"), [(1, False), (17, False), (6, True)])
def test_lags(ledger, n, size, smoothing, lags, weighted):
    problem = Problem(ledger, n, size, smoothing, weighted, lags=lags)
    code = f"sandwich::NeweyWest({MODEL}, lag = lags, prewhite = FALSE)"
    problem.compare("covariance with lags", "sandwich::NeweyWest", problem.ours.plain, code)
    problem.compare("its leverage correction", PLAIN, problem.ours.corrected, f"corrected_by_row({PENALISED}, lags)")


@LINKS
@pytest.mark.parametrize("clustered", [False, True])
def test_sampling_weights(ledger, n, size, smoothing, clustered):
    problem = Problem(ledger, n, size, smoothing, weighted=True, clustered=clustered)
    # The survey package takes single rows as clusters, and so multiplies by n/(n − 1).
    ours = problem.ours.plain * (1 if clustered else n / (n - 1))
    against = "survey::svytotal" if smoothing else "survey::svyglm"
    problem.compare("weighted covariance", against, ours, "survey_covariance(u, y, knots, smoothing, w, ids)")


@pytest.mark.parametrize("weighted", [False, True])
def test_leverage_of_independent_rows(ledger, weighted):
    problem = Problem(ledger, 400, 8, 0.0, weighted)
    code = f'sandwich::vcovHC({MODEL}, type = "HC3")'
    problem.compare("covariance of independent rows", "sandwich::vcovHC", problem.ours.corrected, code)


def design_problem(clusters, **design):
    """Return our covariance of an unpenalised link, which is a linear model, and give R the same rows."""
    rng, n = np.random.default_rng(0), len(clusters)
    X, weights = rng.uniform(-2, 2, (n, 2)), rng.uniform(0.4, 2, n)
    (other,) = design.values()
    y = np.sin(2 * X[:, 0]) + rng.normal(size=n) + X[:, 0] * (rng.normal(size=n)[clusters] + rng.normal(size=n)[other])
    ours = sandwich_at_fixed_direction(X, y, np.array([1, 0.05]), 8, 0.0, SHOWN, weights, clusters, **design)
    assign(u=ours.u, y=y, knots=ours.knots, w=weights, ids=clusters, other=other)
    return ours


def compare_design(ledger, what, against, ours, code):
    theirs = r(f"B <- spline_parts(u, knots)$B; V <- {code}; B[1:{SHOWN}, ] %*% V %*% t(B[1:{SHOWN}, ])")
    errors = np.sqrt(theirs.diagonal())
    ledger.compare(f"profile: {what}", against, ours, theirs, 1e-8, np.outer(errors, errors))


def test_two_way_clusters(ledger):
    firms, years = np.random.default_rng(1).integers([60, 40], size=(3000, 2)).T
    code = 'sandwich::vcovCL(lm(y ~ B - 1, weights = w), cluster = data.frame(ids, other), type = "HC0")'
    compare_design(ledger, "two-way clusters", "sandwich::vcovCL", design_problem(firms, second=years).plain, code)


@pytest.mark.parametrize("lone", [0, 3])
def test_strata(ledger, lone):
    strata, clusters = np.random.default_rng(1).integers([20, 3], size=(1500, 2)).T
    ours = design_problem(np.where(strata < lone, 0, clusters % (2 + strata % 2)), strata=strata)
    code = """{
        options(survey.lonely.psu = "adjust")
        rows <- data.frame(y = y, w = w, ids = ids, other = other, B = I(B))
        design <- survey::svydesign(~ids, strata = ~other, weights = ~w, data = rows, nest = TRUE)
        vcov(survey::svyglm(y ~ B - 1, design))
    }"""
    compare_design(ledger, "strata", "survey::svyglm", ours.corrected, code)


def test_cluster_bootstrap(ledger):
    """Quantreg perturbs each cluster's score and we resample clusters, so only the errors' sizes can agree."""
    y, X, keywords = Population().sample(300, 0, 3000)
    tau, replicates = 0.25, 1000
    fit = pysiqr.lqr_index(y, X, tau, method="paper", se_method="bootstrap", n_boot=replicates, seed=1, **keywords)
    code = "set.seed(1); boot.rq(cbind(1, X), y, tau, R = R, cluster = ids)$B"
    slopes = r(code, y=y, X=X, tau=tau, R=replicates, ids=keywords["cluster"] + 1)[:, 1:]
    theirs = np.std(slopes / np.linalg.norm(slopes, axis=1, keepdims=True), axis=0, ddof=1)
    # The ratio of two standard deviations of B draws each has a standard error of 1/√B, here 0.032.
    ledger.compare("lqr_index: cluster bootstrap errors, relative", "boot.rq(cluster=)", fit.se, theirs, 0.1, theirs)


def test_a_health_survey(ledger):
    """A straight link makes the model linear. The data are NHANES 2009-10, as R's survey package ships them."""
    r('data(nhanes, package = "survey"); nh <- transform(na.omit(nhanes), age = as.integer(agecat)); NULL')
    frame = {name: r(f"as.numeric(nh${name})") for name in ("HI_CHOL", "age", "RIAGENDR", "race", "WTMEC2YR")}
    frame |= {"psu": r("nh$SDMVPSU"), "stratum": r("nh$SDMVSTRA")}
    design = {"sample_weight": "WTMEC2YR", "cluster": "psu", "strata": "stratum"}
    fit = quietly(
        pysiqr.idc_ls, "HI_CHOL ~ index(age) + RIAGENDR + factor(race)", frame, family="binomial", h=1e6, **design
    )
    code = """{
        design <- survey::svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, data = nh, nest = TRUE)
        coef(summary(survey::svyglm(HI_CHOL ~ age + RIAGENDR + factor(race), design, family = quasibinomial)))[3:6, 1:2]
    }"""
    coefficients, errors = r(code).T
    # The iteration stops within a tenth of a standard error, and the errors move with the estimate.
    ledger.compare("NHANES: coefficients, in standard errors", "survey::svyglm", fit.linear, coefficients, 0.1, errors)
    ledger.compare("NHANES: standard errors, relative", "survey::svyglm", fit.linear_se, errors, 0.02, errors)
    assert fit.n_clusters == 31


@pytest.mark.parametrize("ids", ["SDMVPSU", "1"])
@pytest.mark.parametrize("column", ["WTMEC2YR", "HI_CHOL"])
def test_a_subpopulation_of_a_health_survey(ledger, ids, column):
    """It leaves out whole strata, and single clusters of others, by zero weights or by a missing response."""
    r("""data(nhanes, package = "survey"); nh <- transform(na.omit(nhanes), age = as.integer(agecat))
        nh$inside <- with(nh, SDMVSTRA > 76 & (SDMVPSU > 1 | SDMVSTRA %% 2 == 0) & race < 4); NULL""")
    names = "HI_CHOL", "age", "RIAGENDR", "race", "WTMEC2YR", "SDMVPSU", "SDMVSTRA", "inside"
    frame = {name: r(f"as.numeric(nh${name})") for name in names}
    frame[column] = np.where(frame["inside"], frame[column], 0 if column == "WTMEC2YR" else np.nan)
    design = {"sample_weight": "WTMEC2YR", "cluster": None if ids == "1" else ids, "strata": "SDMVSTRA"}
    fit = quietly(
        pysiqr.idc_ls, "HI_CHOL ~ index(age) + RIAGENDR + factor(race)", frame, family="binomial", h=1e6, **design
    )
    code = f"""{{
        design <- survey::svydesign(~{ids}, strata = ~SDMVSTRA, weights = ~WTMEC2YR, data = nh, nest = TRUE)
        fit <- survey::svyglm(HI_CHOL ~ age + RIAGENDR + factor(race), subset(design, inside), family = quasibinomial)
        sqrt(diag(vcov(fit)))[3:5]
    }}"""
    errors = r(code)
    ledger.compare("NHANES: a subpopulation's errors, relative", "survey::svyglm", fit.linear_se, errors, 0.02, errors)
