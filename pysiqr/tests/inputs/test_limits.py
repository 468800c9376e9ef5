"""Input too large to fit is refused by a stated limit. A benchmark measures the time and memory of each refusal."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pysiqr


def oversized():
    """Return, by description, a call that must be refused and what its message must say."""
    rng = np.random.default_rng(0)
    narrow = pd.DataFrame(rng.normal(size=(100, 21)), columns=["y", *(f"x{k}" for k in range(20))])
    y, X = narrow.y, narrow[["x0", "x1"]]
    levels = {name: rng.integers(count, size=20_000) for name, count in {"a": 300, "b": 300, "c": 70, "d": 70}.items()}
    crossed = pd.DataFrame(levels).astype("category").assign(y=rng.normal(size=20_000))
    wide = np.broadcast_to(rng.normal(size=(20_000, 1)), (20_000, 10_001))
    grid = np.linspace(0.01, 0.99, 10**6)
    nested, long = f"y ~ I({'(x0 + ' * 600}x1{')' * 600})", "y ~ x0" + " + x1" * 10**6
    return {
        "`y ~ a * b`, two factors of 300 levels, 20,000 rows": (
            lambda: pysiqr.siqr("y ~ a * b", crossed, method="profile"),
            "at most 10,000 columns; the formula makes at least 89,999",
        ),
        "the same with 70 levels, in `idc_ls`": (lambda: pysiqr.idc_ls("y ~ c * d", crossed), "at most 500 columns"),
        "`y ~ .^9` on 20 columns": (lambda: pysiqr.siqr("y ~ .^9", narrow), "limit of 10,000 terms"),
        "`poly(x, 100000)`": (lambda: pysiqr.siqr("y ~ poly(x0, 100000)", narrow), "limit of 100;"),
        "`poly` of five columns, degree 30": (
            lambda: pysiqr.siqr("y ~ poly(x0, x1, x2, x3, x4, degree = 30)", narrow),
            "at most 10,000 columns",
        ),
        "`bs(x, df = 1e9)`": (lambda: pysiqr.siqr("y ~ bs(x0, df = 1e9)", narrow), "limit of 1,000;"),
        "`x %in% 1:1e9`": (lambda: pysiqr.siqr("y ~ I(x0 %in% 1:1e9)", narrow), "limit of 100,000"),
        "600 nested brackets": (lambda: pysiqr.siqr(nested, narrow), "limit of 100 deep"),
        "a formula of five million characters": (lambda: pysiqr.siqr(long, narrow), "limit of 250,000"),
        "`n_boot=10**9`": (lambda: pysiqr.siqr(y, X, se_method="bootstrap", n_boot=10**9), "limit of 100,000"),
        "10⁶ levels of τ": (lambda: pysiqr.siqr(y, X, tau=grid), "limit of 10,000"),
        "endless levels of τ": (lambda: pysiqr.lqr_index(y, X, tau=itertools.repeat(0.5)), "limit of 10,000"),
        '501 columns, `siqr(method="r")`': (
            lambda: pysiqr.siqr(crossed.y, wide[:, :501], method="r"),
            'at most 500.*"profile"',
        ),
        "3,001 columns, `lqr_index`": (lambda: pysiqr.lqr_index(crossed.y, wide[:, :3001]), "at most 3,000"),
        '3,001 columns, `niwcqr(method="paper")`': (
            lambda: pysiqr.niwcqr(crossed.y, wide[:, :3001], method="paper"),
            "at most 3,000",
        ),
        '10,001 columns, `siqr(method="profile")`': (
            lambda: pysiqr.siqr(crossed.y, wide, method="profile"),
            "at most 10,000",
        ),
    }


OVERSIZED = oversized()


@pytest.mark.parametrize("case", OVERSIZED)
def test_refused(case):
    call, message = OVERSIZED[case]
    with pytest.raises(ValueError, match=message):
        call()


def test_too_many_replicates_for_a_band(base):
    with pytest.raises(ValueError, match="limit of 100,000"):
        pysiqr.lqr_index(base.y, base.X).bootstrap_band(n_boot=10**9)


@pytest.mark.parametrize(
    ("function", "method", "p"),
    [(pysiqr.siqr, "r", 100), (pysiqr.lqr_index, "auto", 1000), (pysiqr.siqr, "profile", 5000)],
)
def test_wide_designs_in_real_use_are_read(function, method, p):
    frame = pd.DataFrame(np.ones((3, p))).add_prefix("x")
    with pytest.raises(ValueError, match=f"Too few rows: 3 for {p} columns"):  # which is checked after reading
        function("y ~ " + " + ".join(frame), frame.assign(y=0.0), method=method)
