"""Predictions for real rows that lie beyond the rows of the fit. It needs no R."""

import numpy as np
from scipy.stats import gmean

import pysiqr
from parity_tests.benchmarks.measuring import Table
from pysiqr.tests.linear_fits import mean_slopes
from pysiqr.tests.real_models import MODELS, design_matrix, factors, model_frame
from pysiqr.tests.real_scores import losses_beside_linear
from pysiqr.tests.support import quietly

TAIL, MOST_ROWS, MAX_MEAN_RATIO = 0.08, 5000, 0.88
FITS = {
    "`idc_ls`": (pysiqr.idc_ls, {}),
    "`siqr`, τ = 0.5": (pysiqr.siqr, {"method": "profile", "se_method": None}),
    "`siqr`, τ = 0.9": (pysiqr.siqr, {"method": "profile", "se_method": None, "tau": 0.9}),
    "`lqr_index`, τ = 0.5": (pysiqr.lqr_index, {}),
}


def inner_and_outer(frame):
    """Split the rows by their least squares index. Leave out what the inner rows cannot estimate."""
    frame = frame.sample(min(len(frame), MOST_ROWS), random_state=0)
    X = design_matrix(frame)
    index = X @ mean_slopes(X, frame.y.to_numpy())
    low, high = np.quantile(index, [TAIL, 1 - TAIL])
    is_inner = (low <= index) & (index <= high)
    frame = frame.loc[:, frame[is_inner].nunique() > 1]
    inner, outer = frame[is_inner].copy(), frame[~is_inner]
    for name in factors(frame):
        inner[name] = inner[name].cat.remove_unused_categories()
        seen = inner[name].cat.categories
        outer = outer[outer[name].isin(seen)]
        outer = outer.assign(**{name: outer[name].cat.set_categories(seen)})
    return inner, outer


def beyond_data():
    splits = [split for model in MODELS.values() if len((split := inner_and_outer(model_frame(model)))[1])]
    note = (
        f"{len(splits)} models of public data sets, from `pysiqr/tests/real_models.csv`, on at most {MOST_ROWS:,} rows "
        f"each. Each is fitted to the inner {1 - 2 * TAIL:.0%} of its rows by their least squares index, and predicts "
        "the others. A ratio is its loss there over that of the linear fit."
    )
    table = Table("beyond_data", "fit", "ratio, geometric mean", "median", "worst", note=note)
    for name, (function, options) in FITS.items():
        losses = [
            losses_beside_linear(quietly(function, "y ~ .", inner, **options), inner, outer) for inner, outer in splits
        ]
        ratios = np.divide(*np.transpose(losses))
        mean = table.check(gmean(ratios), "{:.2f}", high=MAX_MEAN_RATIO)
        table.add(name, mean, f"{np.median(ratios):.2f}", f"{ratios.max():.2f}")
    return table


TABLES = [beyond_data]
