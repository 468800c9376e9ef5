"""A fit of each kind, and all that a loaded fit must repeat.

``python -m pysiqr.tests.saved_fits FOLDER`` writes a fixture for each kind that FOLDER lacks. Never replace one: the
files in ``format_1`` to ``format_3`` stand for those that users hold.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import pysiqr
from pysiqr import idc_ls, lqr_index, niwcqr, siqr
from pysiqr.tests.support import quietly

profile = partial(siqr, method="profile")
SANDWICH = {"se_method": "sandwich"}
NEW_ROWS = 4


def simulated(n=150, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abct"))
    data["g"] = rng.choice(["low", "mid é", 'top "<b>'], n)
    data["w"], data["unit"] = rng.integers(1, 4, n), np.arange(n) // 3
    u = (data.a + 2 * data.b + 2 * data.c) / 3
    data["y"] = u + np.sin(u) + 0.5 * (data.g == "low") + 0.3 * rng.normal(size=n)
    data["y2"] = data.y + data.t**2
    end = np.where(data.g == "low", 1, 3) * rng.exponential(2, n)
    data["time"], data["event"] = np.minimum(np.exp(data.y / 3), end), np.exp(data.y / 3) <= end
    data["yes"], data["count"] = 1 * (u + rng.logistic(size=n) > 0), rng.poisson(data.w * np.exp(u / 2))
    data["noise"], data["copy"] = rng.normal(size=n), data.g
    return data


def on_formula(function, formula, **options):
    return lambda data: quietly(function, formula, data, **options)


def on_arrays(function, **options):
    return lambda data: quietly(function, data.y.to_numpy(), data[list("abc")].to_numpy(), **options)


def on_dask(data):
    import dask.dataframe as dd

    return quietly(idc_ls, "y ~ a + b + c", dd.from_pandas(data[list("abcy")], npartitions=2))


PLAIN = "y ~ a + b + c"
KINDS = {
    "siqr_r": lambda data: on_arrays(siqr, method="r")(data[:60]),
    "siqr_paper": lambda data: on_formula(siqr, PLAIN, method="paper", se_method="bootstrap", n_boot=8, seed=1)(
        data[:60]
    ),
    "siqr_profile": on_formula(profile, "y ~ a + b + c + g", tau=0.75, cluster="unit", sample_weight="w", **SANDWICH),
    "levels": on_formula(profile, PLAIN, tau=[0.25, 0.75], lags=2, **SANDWICH),
    "shared_levels": on_formula(profile, PLAIN, tau=[0.1, 0.5, 0.9], share_direction=True, monotone=True),
    "terms": on_formula(profile, "y2 ~ index(a + b + c) + s(t) + g + offset(I(w / 100))", **SANDWICH),
    "two_indices": on_formula(idc_ls, "y2 ~ a + b + c + t", n_indices=2),
    "linear_columns": lambda data: quietly(idc_ls, data.y, data[list("abc")], Z=data[["t"]]),
    "transforms": on_formula(
        idc_ls,
        "log(y + 9) ~ poly(a, 2) + ns(b, 2) + scale(c) + cut(t, 2) + I(np.abs(t) > median(t)) + relevel(g, 2) "
        "+ interaction(w > 1, a > 0)",
        na_action="omit",
    ),
    "selected": on_formula(idc_ls, "y ~ a + b + c + t + noise + g + copy", select=True),
    "selected_levels": on_formula(profile, "y2 ~ a + b + noise + abs(t)", tau=[0.25, 0.75], select=True),
    "selected_columns": lambda data: quietly(
        idc_ls,
        data.y,
        data[list("atbc")].to_numpy(),
        Z=data[["w"]],
        select=True,
        se_method="bootstrap",
        n_boot=4,
        seed=1,
    ),
    "selected_nothing": on_formula(profile, "noise ~ a + b + c", select=True, **SANDWICH),
    "censored": on_formula(profile, "Surv(time, event) ~ a + b + c + g", tau=[0.3, 0.5], **SANDWICH),
    "binomial": on_formula(idc_ls, "yes ~ a + b + c", family="binomial"),
    "poisson": on_formula(idc_ls, "count ~ index(a + b + c) + g + offset(log(w))", family="poisson"),
    "lqr_index": lambda data: on_formula(lqr_index, PLAIN, method="paper", **SANDWICH)(data[:80]),
    "lqr_levels": on_formula(lqr_index, PLAIN, method="paper", tau=[0.3, 0.6], sample_weight="w"),
    "idc_profile": on_formula(idc_ls, PLAIN, sample_weight="w", weight_type="frequency"),
    "idc_paper": on_arrays(idc_ls, method="paper"),
    "idc_average": on_formula(idc_ls, PLAIN, n_blocks=2, method="average"),
    "idc_dask": on_dask,
    "rq": on_formula(pysiqr.rq, "y ~ a + b + c + g", tau=0.7),
    "zeros": on_formula(profile, "pmax(y, 0) ~ a + b + c"),
    "ratings": on_formula(idc_ls, "round(y) ~ a + b + c"),
    "varying": on_formula(idc_ls, "y2 ~ index(a + b) + g + s(t, by = g) + s(c, period = 7)"),
    "left_out": on_formula(idc_ls, "y ~ a + b + c + I(a + b)"),
    "panel": lambda data: on_formula(idc_ls, "y ~ index(a + b + c) + t | unit + g")(simulated(3 * len(data))),
    "linear": on_formula(idc_ls, "count ~ a + b + g", family="poisson", n_indices=0),
    "signs": on_formula(idc_ls, "y ~ index(a + b + c + noise, sign = 1)"),
    "lagged": on_formula(idc_ls, "y ~ index(a + b + lag(c, 0:1))"),
    "trials": on_formula(idc_ls, "cbind(yes * w, 3 - yes * w) ~ a + b + c", family="binomial"),
    "excess_zeros": on_formula(idc_ls, "I(4 * count * (noise > 0)) ~ a + b + c", family="poisson"),
    "niwcqr_paper": on_formula(niwcqr, PLAIN, K=3, method="paper"),
    "niwcqr_profile": on_arrays(niwcqr, K=3, method="profile", se_method="bootstrap", n_boot=20, seed=1),
}
ATTRIBUTES = """
    beta betas se cov linear linear_se terms loss linear_loss tau h h1 h2 gamma gamma_se MSAE MSE MAE K levels weights
    link_weights objective copula method se_method n_obs n_omitted n_clusters lags weight_type iterations flag_conv
    family selection_frequency
"""


def new_rows(kind, data):
    """Return the arguments that give a fit of this kind its new rows."""
    if kind in ("siqr_r", "idc_paper", "niwcqr_profile"):
        return {"X_new": data[list("abc")].to_numpy()}
    if kind == "selected_columns":
        return {"X_new": data[list("atbc")].to_numpy(), "Z": data[["w"]]}
    return {"X_new": data, "Z": data[["t"]]} if kind == "linear_columns" else {"X_new": data}


def answers(fit, rows):
    """Return, as plain lists and text, whatever the fit answers without its rows. A refusal is None."""
    first = 0 if isinstance(rows["X_new"], np.ndarray) else rows["X_new"].columns[0]
    questions = {name: partial(getattr, fit, name) for name in ATTRIBUTES.split()} | {
        "predict": lambda: fit.predict(**rows),
        "confidence": lambda: fit.predict(**rows, interval="confidence", level=0.8),
        **{f"interval {level}": partial(fit.predict_interval, **rows, level=level) for level in (0.8, 0.9, 0.95)},
        "quantile": lambda: fit.distribution(**rows).quantile(0.97),
        "probability": lambda: fit.distribution(**rows).cdf(1.0),
        "effects": lambda: fit.effects(0.9).drop(columns="share_of_rows"),
        "share_of_rows": lambda: fit.effects().share_of_rows,
        "marginal_effects": fit.marginal_effects,
        "conf_int": fit.conf_int,
        "wald_test": lambda: fit.wald_test(first),
        "linearity_test": lambda: fit.linearity_test(),
        "link_band": lambda: fit.link_band(simultaneous=True)[::40],
        "slope": lambda: fit.link([-0.3, 0.4], derivative=True),
        "rqfit": lambda: fit.rqfit.coefficients,
        "anova": lambda: fit.anova(),
        "cdf": lambda: fit.cdf(**rows),
        "selected": lambda: repr(fit.selected),
        "selection_path": lambda: fit.selection_path.set_index(["term", "action"]),
        "follow_up": lambda: (fit[fit.tau[0]] if isinstance(fit, pysiqr.QuantileFits) else fit).follow_up(**rows),
        "warnings": lambda: repr(fit.warnings),
        "summary": lambda: f"{fit.summary()}{fit.summary()._repr_html_()}",
    }
    found = {}
    for name, ask in questions.items():
        try:
            found[name] = _plain(quietly(ask))
        except (AttributeError, ValueError):
            found[name] = None
    return found


def _plain(value):
    if isinstance(value, pysiqr.WaldTest):
        value = pd.Series([value.statistic, value.df, value.p_value], name=value.hypothesis)
    if value is None or isinstance(value, str):
        return value
    labels = [list(map(str, axis)) for axis in getattr(value, "axes", ())]
    return {"labels": labels, "values": np.asarray(value, dtype=np.float64).tolist()}


def assert_same(found, expected, tolerance=1e-12):
    assert expected["predict"] is not None
    for name, wanted in expected.items():
        if isinstance(wanted, dict):
            assert found[name] is not None, name
            for axes in zip(found[name]["labels"], wanted["labels"], strict=True):
                # A file numbers the dummies that a selection left out.
                assert all(own == label or own.startswith("(column ") for own, label in zip(*axes, strict=True)), name
            assert_allclose(found[name]["values"], wanted["values"], rtol=tolerance, atol=tolerance, err_msg=name)
        else:
            assert found[name] == wanted, name


def write_fixtures(folder):
    """Save the fits, and beside them new rows and the answers of the fits as they were in memory."""
    folder.mkdir(exist_ok=True)
    if not (folder / "new_rows.csv").exists():
        simulated(seed=1)[:NEW_ROWS].round(3).to_csv(folder / "new_rows.csv", index=False)
    new = pd.read_csv(folder / "new_rows.csv")
    for kind, make in KINDS.items():
        if not (folder / f"{kind}.json").exists():
            fit = make(simulated())
            quietly(fit.save, folder / f"{kind}.json")
            # Later versions may word a summary anew and answer more, but not change a number.
            given = {name: value for name, value in answers(fit, new_rows(kind, new)).items() if value is not None}
            del given["summary"]
            given.pop("link_band", None)  # its grid and its simulation are free to change
            (folder / f"{kind}.answers").write_text(json.dumps(given))


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]))
