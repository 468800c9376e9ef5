"""Held-out quantile predictions beside linear quantile regression and gradient boosting."""

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

import pysiqr
from parity_tests.benchmarks.measuring import BOSTON_FORMULA, Table
from parity_tests.rsession import r
from pysiqr._inputs.design import read_design
from pysiqr._numerics.arrays import check_loss
from pysiqr._numerics.linear_quantile import regress_quantile

TAUS = [0.1, 0.5, 0.9]


def from_r(name, package):
    code = f'data({name}, package = "{package}"); lapply({name}, function(x) if (is.factor(x)) as.character(x) else x)'
    return pd.DataFrame(r(code))


def single_index(y, X, new):
    return pysiqr.siqr(y, X, TAUS, method="profile").predict(new).to_numpy()


def linear(y, X, new):
    return np.column_stack([np.ones(len(new)), new]) @ np.column_stack([regress_quantile(X, y, tau) for tau in TAUS])


def boosting(y, X, new):
    models = [HistGradientBoostingRegressor(loss="quantile", quantile=tau, random_state=0) for tau in TAUS]
    return np.column_stack([model.fit(X, y).predict(new) for model in models])


def held_out():
    note = (
        "Five-fold cross-validation at τ = 0.1, 0.5 and 0.9, on the same design matrix; the least loss is bold. "
        "Boosting is scikit-learn's `HistGradientBoostingRegressor` with its defaults. Data: Harrison and Rubinfeld "
        "(1978); Wooldridge's `wage1` from R's np package; `diamonds` from R's ggplot2."
    )
    table = Table("real_data", "data", "model", "pinball loss", "share of rows below the prediction", note=note)
    for label, formula, data in [
        ("Boston, 506 rows", BOSTON_FORMULA, pysiqr.datasets.load_boston()),
        ("wages, 526 rows", "wage ~ educ + exper + I(exper^2) + tenure + female + married", from_r("wage1", "np")),
        (
            "diamonds, 53,940 rows, 3 factors",
            "price ~ log(carat) + cut + color + clarity",
            from_r("diamonds", "ggplot2"),
        ),
    ]:
        design = read_design(formula, data, None, "fail")
        y, X = design.y, design.X
        fold = np.random.default_rng(0).permutation(len(y)) % 5
        misses = {}
        for name, model in {'`siqr(method="profile")`': single_index, "linear": linear, "boosting": boosting}.items():
            misses[name] = np.vstack(
                [y[fold == k, None] - model(y[fold != k], X[fold != k], X[fold == k]) for k in range(5)]
            )
        losses = {
            name: np.array([check_loss(e, tau) for e, tau in zip(miss.T, TAUS, strict=True)])
            for name, miss in misses.items()
        }
        least = np.min(list(losses.values()), axis=0)
        for k, (name, miss) in enumerate(misses.items()):
            shown = [f"**{x:.4g}**" if x == best else f"{x:.4g}" for x, best in zip(losses[name], least, strict=True)]
            table.add(
                "" if k else label, name, ", ".join(shown), ", ".join(f"{x:.3f}" for x in (miss < 0).mean(axis=0))
            )
    return table


TABLES = [held_out]
