"""The default ``siqr``: R's default call where that is right, and the R call that it prints where it restarted."""

import re

import pytest

import pysiqr
from parity_tests.rsession import HAS_REAL_SIQR, PLAIN, REAL, r
from pysiqr.exceptions import MethodWarning
from pysiqr.tests.support import quietly, said

R_FUNCTION, AGAINST = ("siqr::siqr", REAL) if HAS_REAL_SIQR else ("plain_siqr", PLAIN)


@pytest.mark.parametrize(
    ("setting", "seed", "tau", "restarts"),
    [
        ("setting1", 0, 0.5, False),
        ("setting1", 9, 0.5, True),
        ("setting1", 0, 0.25, False),
        ("setting1", 4, 0.25, True),
        ("setting3", 0, 0.9, False),
        ("setting3", 3, 0.9, True),
    ],
)
def test_the_default_call(ledger, setting, seed, tau, restarts):
    data = pysiqr.generate_data(100, setting=setting, seed=seed)
    fit = quietly(pysiqr.siqr, data.Y, data.X, tau)
    printed = re.search(r"siqr(\(y, X, .*?tol = [^)]*\))", said(fit, MethodWarning))
    assert (fit.method, bool(printed)) == ("r", restarts)
    call = R_FUNCTION + (printed[1] if printed else f"(y, X, tau = {tau})")
    theirs = r(f'unclass(suppressWarnings({call}))[c("beta", "yhat")]', y=data.Y, X=data.X)
    what = "default fits, restarted" if restarts else "default fits, unchanged"
    ledger.compare(f"{what}: β", AGAINST, fit.beta, theirs["beta"].ravel(), 1e-7)
    ledger.compare(f"{what}: yhat / sd(y)", AGAINST, fit.yhat, theirs["yhat"].ravel(), 1e-6, data.Y.std())
