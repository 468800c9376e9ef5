"""The default calls of ``siqr``, ``niwcqr`` and ``lqr_index``, beside the published algorithms. It needs no R."""

from collections import Counter
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

import pysiqr
from parity_tests.benchmarks.measuring import Table, covered, in_parallel, replicate
from pysiqr.datasets import simulate
from pysiqr.tests import real_scores
from pysiqr.tests.real_models import MODELS, model_frame
from pysiqr.tests.support import degrees, error

WRONG_DEGREES = 17
TRUTHS = {"setting1": np.ones(3) / 3**0.5, "setting3": np.array([1, 2]) / 5**0.5}
MOST_ROWS_FOR_R = 2000  # R's algorithm takes time in proportion to n²


def on_generated_data(setting, n, tau, seed):
    data = pysiqr.generate_data(n, setting=setting, seed=1000 + seed)
    r, default = pysiqr.siqr(data.Y, data.X, tau, method="r"), pysiqr.siqr(data.Y, data.X, tau)
    r_is_wrong, is_wrong = (degrees(fit.beta, TRUTHS[setting]) > WRONG_DEGREES for fit in (r, default))
    departs = not np.array_equal(r.beta, default.beta)
    return r_is_wrong, is_wrong, departs and not r_is_wrong, default.method == "profile"


def restarts(runs=150):
    note = f"`generate_data`, {runs} samples a row. A direction is wrong if it is over {WRONG_DEGREES}° off."
    columns = "R is wrong", "the default is wrong", "R is right, yet the default differs", "the profile fit is returned"
    table = Table("auto_restarts", "setting", "n", "τ", *columns, note=note)
    for setting, (n, tau) in product(TRUTHS, [(100, 0.5), (200, 0.5), (400, 0.5), (100, 0.9)]):
        shares = replicate(on_generated_data, runs, setting, n, tau).mean(axis=0)
        limits = (1, 0.02, 0, 1) if tau == 0.5 else (1,) * 4
        table.add(
            setting, n, tau, *(table.check(x, "{:.1%}", high=high) for x, high in zip(shares, limits, strict=True))
        )
    return table


def on_a_design(function, design, n, seed):
    s = simulate(design, n, seed=seed)
    paper, default = function(s.y, s.X, method="paper", se_method=None), function(s.y, s.X, se_method="sandwich")
    ran = [default.method == method for method in ("paper", "piecewise", "profile")]
    return error(paper.beta, s.beta), error(default.beta, s.beta), covered(default, s.beta), *ran


def first_stages(runs=100):
    note = (
        f"Mean of ‖β̂ − β‖, and the coverage of the default's 95% sandwich intervals: n = 200, {runs} samples a row. "
        "`yang` is model (3.1) of Yang and Jiang."
    )
    columns = (
        'error of `"paper"`',
        "error of the default",
        "coverage",
        *map("ran `{}`".format, ['"paper"', '"piecewise"', '"profile"']),
    )
    table = Table("auto_first_stages", "function", "design", *columns, note=note)
    for function, design in product((pysiqr.niwcqr, pysiqr.lqr_index), ("yang", "square", "monotone", "exponential")):
        paper, default, *shares = replicate(on_a_design, runs, function, design, 200).mean(axis=0)
        default = table.check(default, "{:.3f}", high=0.1)
        table.add(f"`{function.__name__}`", design, f"{paper:.3f}", default, *(f"{x:.0%}" for x in shares))
    return table


@dataclass(frozen=True)
class OnColumns:
    """A fit of a design matrix, which predicts from the model's frame."""

    fit: Any

    def predict(self, frame):
        return self.fit.predict(columns_of(frame))

    def __getattr__(self, name):
        return getattr(self.fit, name)


def columns_of(frame):
    return pd.get_dummies(frame.drop(columns="y"), drop_first=True)


@dataclass(frozen=True)
class Default:
    """A call without options."""

    function: Any
    formula: bool = True

    def fit(self, frame):
        return self.function("y ~ .", frame) if self.formula else OnColumns(self.function(frame.y, columns_of(frame)))


DEFAULTS = {
    "`siqr`": Default(pysiqr.siqr),
    "`siqr`, without a formula": Default(pysiqr.siqr, formula=False),
    "`niwcqr`": Default(pysiqr.niwcqr),
    "`lqr_index`": Default(pysiqr.lqr_index),
}


def on_a_real_model(pair):
    frame, default = model_frame(MODELS[pair[0]]), DEFAULTS[pair[1]]
    if not default.formula and len(frame) > MOST_ROWS_FOR_R:
        return None
    fit = default.fit(frame)
    fit.to_frame()  # raises any warnings about standard errors that were put off
    return real_scores.held_out_ratio(default, frame), {type(w).__name__ for w in fit.warnings}, fit.method


def real_models():
    pairs = list(product(MODELS, DEFAULTS))
    scores = dict(zip(pairs, in_parallel(on_a_real_model, pairs), strict=True))
    note = (
        f"The complete rows of the models in `pysiqr/tests/real_models.csv`; without a formula, of those with at most "
        f"{MOST_ROWS_FOR_R:,} rows. A ratio is the {real_scores.FOLDS}-fold cross-validated loss over that of the "
        "linear fit under the same loss."
    )
    columns = "models", "ratio, geometric mean", "ratio, worst", "any warning", "method that ran"
    table = Table("auto_real_models", "call", *columns, note=note)
    for name in DEFAULTS:
        ratios, warnings, methods = zip(*filter(None, (scores[model, name] for model in MODELS)), strict=True)
        table.add(
            name,
            len(ratios),
            table.check(gmean(ratios), "{:.3f}", high=0.95),
            table.check(max(ratios), "{:.2f}", high=1.5),
            table.check(np.mean(list(map(bool, warnings))), "{:.0%}", high=0.15),
            ", ".join(f'`"{method}"` {count}' for method, count in Counter(methods).most_common()),
        )
    return table


TABLES = [restarts, first_stages, real_models]
