"""``rq`` and ``lprq`` against quantreg, on public data with factors and weights."""

import numpy as np
import pytest

import pysiqr
from parity_tests.rsession import r
from pysiqr.tests.real_models import load
from pysiqr.tests.support import quietly, total_check_loss

QUANTREG = "quantreg"
MODELS = {
    "engel": ("quantreg", "foodexp ~ income", None),
    "CASchools": ("AER", "read ~ log(income) + english + lunch + grades", "students"),
    "Prestige": ("carData", "prestige ~ education * type + income", None),
    "Boston": ("MASS", "medv ~ rm + log(lstat) + crim + factor(chas)", "dis"),
}


def in_both(name, tau, **options):
    """Fit here, and as `fit` in R."""
    package, formula, weights = MODELS[name]
    data = load(package, name).dropna()
    text = [column for column in data if data[column].dtype.kind not in "fiu"]
    columns = {column: np.array(data[column], dtype=str if column in text else float) for column in data}
    code = f"d <- data.frame(columns); fit <- suppressWarnings(rq({formula}, tau, d, weights = {weights or 'NULL'})); 0"
    r(code, columns=columns, tau=tau)
    return quietly(pysiqr.rq, formula, data, tau, sample_weight=weights, **options)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("tau", [0.11, 0.49, 0.77])
@pytest.mark.parametrize("kind", ["nid", "iid", "ker"])
def test_coefficients_and_errors(ledger, name, tau, kind):
    fit = in_both(name, tau, se_method=kind)
    table, theirs = quietly(fit.to_frame), r("coef(suppressWarnings(summary(fit, se = kind)))", kind=kind)
    assert list(table.index) == r("names(coef(fit))")
    ledger.compare("rq: coefficients, in standard errors", QUANTREG, table.beta, theirs[:, 0], 1e-7, theirs[:, 1])
    ledger.compare(f'rq: "{kind}" errors, relative', QUANTREG, table.se, theirs[:, 1], 1e-7, theirs[:, 1])
    ledger.compare("rq: p-values", QUANTREG, table.p_value, theirs[:, 3], 1e-7)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["nid", "ker"])
def test_anova(ledger, name, kind):
    test = quietly(in_both(name, [0.23, 0.49, 0.77], se_method=kind).anova)
    theirs = r("unlist(suppressWarnings(anova(fit, se = kind))$table)", kind=kind)
    ledger.compare("rq: anova's F, relative", QUANTREG, test.statistic / test.df, theirs[2], 1e-7, theirs[2])
    ledger.compare("rq: p-values", QUANTREG, test.p_value, theirs[3], 1e-7)


def test_where_solutions_tie_the_losses_agree(ledger):
    data = load("MASS", "quine")
    fit = quietly(pysiqr.rq, "Days ~ Eth + Sex + Age", data)
    theirs = total_check_loss(r("resid(suppressWarnings(rq(y ~ X)))", y=fit.y, X=fit.X), 0.5)
    ledger.compare("rq: tied losses, relative", QUANTREG, total_check_loss(fit.residuals, 0.5), theirs, 1e-12, theirs)


@pytest.mark.parametrize("tau", [0.2, 0.5])
def test_lprq(ledger, tau):
    data = load("MASS", "mcycle")
    ours = pysiqr.lprq(data.times, data.accel, 2, tau)
    theirs = r("lprq(x, y, 2, tau)", x=data.times, y=data.accel, tau=tau)
    for part in "xx", "fv", "dv":
        ledger.compare("lprq", QUANTREG, ours[part], theirs[part], 1e-7)


@pytest.mark.parametrize("kind", ["nid", "iid", "ker"])
@pytest.mark.parametrize(
    "right",
    [
        "education + income - 1",
        "0 + education + type",
        "type * education - 1",
        "type:education - 1",
        "type:I(women > 20) + education - 1",
        "I(1 * (women > 20)) + I(1 * (women <= 20)) + education - 1",
        "education + offset(income / 1000)",
        "education + offset(income / 1000) - 1",
    ],
)
def test_no_intercept_and_offsets(ledger, right, kind):
    """In R an offset is ignored, so there it is taken from the response."""
    in_both("Prestige", 0.49)
    fit = quietly(pysiqr.rq, f"prestige ~ {right}", load("carData", "Prestige").dropna(), 0.47, se_method=kind)
    response = "I(prestige - income / 1000)" if "offset" in right else "prestige"
    r(f"fit <- suppressWarnings(rq({response} ~ {right.replace('+ offset(income / 1000)', '')}, 0.47, d)); 0")
    table, theirs = quietly(fit.to_frame), r("coef(suppressWarnings(summary(fit, se = kind)))", kind=kind)
    assert list(table.index) == r("names(coef(fit))") or len(table) == 1
    ledger.compare("rq: coefficients, in standard errors", QUANTREG, table.beta, theirs[:, 0], 1e-7, theirs[:, 1])
    ledger.compare(f'rq: "{kind}" errors, relative', QUANTREG, table.se, theirs[:, 1], 1e-7, theirs[:, 1])
    ledger.compare("rq: p-values", QUANTREG, table.p_value, theirs[:, 3], 1e-7)
    ledger.compare("rq: AIC", QUANTREG, fit.aic, r("AIC(fit)[1]").item(), 1e-7)


@pytest.mark.parametrize("kind", ["nid", "ker"])
@pytest.mark.parametrize("terms", [["hp"], ["hp", "disp", "qsec", "drat"]])
def test_nested_models(ledger, kind, terms):
    formula = f"mpg ~ wt + {' + '.join(terms)}"
    test = quietly(pysiqr.rq(formula, load("datasets", "mtcars"), se_method=kind).wald_test, terms)
    code = (
        f"unlist(suppressWarnings(anova(rq(mpg ~ wt, data = mtcars), rq({formula}, data = mtcars), se = kind))$table)"
    )
    theirs = r(code, kind=kind)
    ledger.compare("rq: anova's F, relative", QUANTREG, test.statistic / test.df, theirs[2], 1e-7, theirs[2])
    ledger.compare("rq: p-values", QUANTREG, test.p_value, theirs[3], 1e-7)
