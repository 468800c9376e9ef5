"""Two papers' analyses of public data that this repository does not ship."""

from functools import partial

import numpy as np
import pandas as pd

import pysiqr
from parity_tests.benchmarks.measuring import Table


def standardised(frame):
    return (frame - frame.mean()) / frame.std()


def cars(path):
    columns = ["engine", "cylinders", "hp", "city_mpg", "hwy_mpg", "weight", "wheelbase"]
    data = pd.read_csv(path)[["retail", *columns]].dropna()
    data = standardised(data.assign(retail=np.log(data.retail)))
    fit = partial(pysiqr.lqr_index, "retail ~ .", data, n_boot=500, seed=1)
    pairs, residual = fit(se_method="bootstrap"), fit(se_method="residual_bootstrap")
    printed = np.array([0.3254, -0.1846, -0.6332, 0.3688, -0.3326, -0.4156, 0.1994])

    table = Table("lqr_cars", "", *columns)
    rows = {
        "β": pairs.beta,
        "printed": printed,
        "standard error, pairs": pairs.se,
        "standard error, residual": residual.se,
    }
    for label, values in (rows | {"printed (residual)": [0.052, 0.046, 0.051, 0.069, 0.057, 0.043, 0.032]}).items():
        table.add(label, *(f"{value:.3f}" for value in values))
    intervals = fit(bandwidth="dpill").predict_interval(level=0.95, calibrate=False), pairs.predict_interval(level=0.95)
    shares = [data.retail.between(i.lower - 1e-9, i.upper + 1e-9).mean() for i in intervals]
    gap = table.check(np.abs(pairs.beta - printed).max(), "{:.3f}", high=0.04)
    table.note = (
        f"{len(data)} complete rows of Johnson's 2004 new cars (Journal of Statistics Education archive), "
        f"standardised. The largest difference in β is {gap}. In sample, the paper's plain 95% interval with "
        f"`dpill` covers {shares[0]:.2%}, ends included (printed: 95.87%), and the calibrated one {shares[1]:.2%}."
    )
    return table


def power_plant(path):
    fit = pysiqr.idc_ls("PE ~ AT + AP + RH + V", standardised(pd.read_csv(path)))
    printed = [1, -0.0290, 0.1326, 0.2572]
    note = "9,568 standardised rows of the Combined Cycle Power Plant data (Tüfekci and Kaya 2014, UCI repository)."
    table = Table("idc_power_plant", "", *fit.beta.index, "mean squared error", note=note)
    ours = [
        table.check(value, "{:.4f}", theirs - 0.005, theirs + 0.005)
        for value, theirs in zip(fit.gamma, printed, strict=True)
    ]
    table.add("γ", *ours, table.check(fit.MSE, "{:.4f}", high=0.064))
    table.add("standard error", *(f"{value:.4f}" for value in fit.gamma_se), "")
    table.add("printed, for all rows at once", *(f"{value:.4f}" for value in printed), 0.0627)
    return table


def tables(folder):
    return [partial(cars, folder / "cars2004.csv"), partial(power_plant, folder / "ccpp.csv")]
