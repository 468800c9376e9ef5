"""Two papers' analyses of public data that this repository does not ship."""

from functools import partial

import numpy as np
import pandas as pd

import pysiqr
from parity_tests.benchmarks.idc_study import beside, label
from parity_tests.benchmarks.measuring import Table


def standardised(frame):
    return (frame - frame.mean()) / frame.std()


def cars(path):
    columns = ["engine", "cylinders", "hp", "city_mpg", "hwy_mpg", "weight", "wheelbase"]
    data = pd.read_csv(path)[["retail", *columns]].dropna()
    data = standardised(data.assign(retail=np.log(data.retail)))
    fit = partial(pysiqr.lqr_index, "retail ~ .", data, method="paper", n_boot=500, seed=1)
    pairs, residual = fit(se_method="bootstrap"), fit(se_method="residual_bootstrap")
    printed = np.array([0.3254, -0.1846, -0.6332, 0.3688, -0.3326, -0.4156, 0.1994])

    table = Table("lqr_cars", "", *columns)
    rows = {
        "β, the default call": pysiqr.lqr_index("retail ~ .", data).beta,
        'β, `method="paper"`': pairs.beta,
        "printed": printed,
        "standard error, pairs": pairs.se,
        "standard error, residual": residual.se,
    }
    for name, values in (rows | {"printed (residual)": [0.052, 0.046, 0.051, 0.069, 0.057, 0.043, 0.032]}).items():
        table.add(name, *(f"{value:.3f}" for value in values))
    intervals = fit(bandwidth="dpill").predict_interval(level=0.95, calibrate=False), pairs.predict_interval(level=0.95)
    shares = [data.retail.between(i.lower - 1e-9, i.upper + 1e-9).mean() for i in intervals]
    gap = table.check(np.abs(pairs.beta - printed).max(), "{:.3f}", high=0.04)
    table.note = (
        f"{len(data)} complete rows of Johnson's 2004 new cars (Journal of Statistics Education archive), "
        f"standardised. The largest difference in β is {gap}. In sample, the paper's plain 95% interval with "
        f"`dpill` covers {shares[0]:.2%}, ends included (printed: 95.87%), and the calibrated one {shares[1]:.2%}."
    )
    return table


# Jiang and Peng's Table 3, by method and blocks: γ of AP, RH and V, and the mean squared error.
POWER_PLANT = {
    ("average", 1): (-0.0290, 0.1326, 0.2572, 0.0627),
    ("average", 8): (-0.0287, 0.1306, 0.2670, 0.0627),
    ("average", 16): (-0.0284, 0.1299, 0.2717, 0.0627),
    ("average", 26): (-0.0267, 0.1297, 0.2727, 0.0627),
    ("average", 46): (-0.0336, 0.1256, 0.2665, 0.0628),
    ("average", 92): (-0.0391, 0.1271, 0.2702, 0.0633),
    ("paper", 8): (-0.0401, 0.1348, 0.2624, 0.0628),
    ("paper", 16): (-0.0346, 0.1282, 0.2657, 0.0628),
    ("paper", 26): (-0.0346, 0.1282, 0.2659, 0.0628),
    ("paper", 46): (-0.0345, 0.1283, 0.2654, 0.0628),
    ("paper", 92): (-0.0353, 0.1275, 0.2694, 0.0628),
}


def power_plant(path):
    fit = partial(pysiqr.idc_ls, "PE ~ AT + AP + RH + V", standardised(pd.read_csv(path)))
    note = (
        "γ, with AT at 1, on the 9,568 standardised rows of the Combined Cycle Power Plant data (Tüfekci and Kaya "
        "2014, UCI repository). The printed figures are in brackets."
    )
    table = Table("idc_power_plant", "method", "blocks", "AP", "RH", "V", "mean squared error", note=note)
    for (method, n_blocks), printed in POWER_PLANT.items():
        found = fit(n_blocks, method=method, se_method=None)
        table.add(*label(method, n_blocks), *map(beside, [*found.gamma[1:], found.MSE], printed))
    profile = fit()
    ours = [
        table.check(value, "{:.4f}", theirs - 0.005, theirs + 0.005)
        for value, theirs in zip(profile.gamma[1:], POWER_PLANT["average", 1][:-1], strict=True)
    ]
    table.add(*label("profile", None), *ours, table.check(profile.MSE, "{:.4f}", high=0.064))
    table.add("its standard errors", "", *(f"{value:.4f}" for value in profile.gamma_se[1:]), "")
    return table


def tables(folder):
    return [partial(cars, folder / "cars2004.csv"), partial(power_plant, folder / "ccpp.csv")]
