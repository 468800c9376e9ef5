"""The published methods beside the tables of their papers."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import pysiqr
from parity_tests.benchmarks.measuring import BOSTON_FORMULA, Table, replicate
from pysiqr.datasets import simulate
from pysiqr.tests.support import error

# Jiang and Peng (2023). Their ADC is "average" and their IDC is "paper". Their oracle is "average" with one block.
# By method and blocks, at n = 10,000: the mean of ‖γ̂ − γ‖ in Table 1, and in Table 2.
IDC_TABLES = {
    ("average", 1): (0.0065, 0.0048),
    ("average", 10): (0.0067, 0.0085),
    ("average", 100): (0.0204, 0.0565),
    ("paper", 10): (0.0078, 0.0118),
    ("paper", 100): (0.0126, 0.0347),
    ("profile", None): (None, None),
}


def label(method, n_blocks):
    name = '`"profile"`, the default' if method == "profile" else f'`"{method}"`'
    return name, {None: "any", 1: "1 (oracle)"}.get(n_blocks, n_blocks)


def beside(ours, printed, digits=4):
    return f"{ours:.{digits}f}" + ("" if printed is None else f" ({printed:.{digits}f})")


def gamma_error(design, method, n_blocks, seed):
    s = simulate(design, 10_000, seed=seed)
    beta = pysiqr.idc_ls(s.y, s.X, n_blocks, method=method, se_method=None).beta
    return np.linalg.norm(beta / beta[0] - s.beta / s.beta[0])


def idc_tables(runs=20):
    note = f"The mean of ‖γ̂ − γ‖ ± its standard error, over {runs} samples of 10,000 rows. In brackets: printed."
    table = Table("idc_tables", "method", "blocks", "Table 1, model (8)", "Table 2, model (9)", note=note)
    for case, printed in IDC_TABLES.items():
        errors = (replicate(gamma_error, runs, design, *case) for design in ("jiang8", "jiang9"))
        cells = [
            f"{e.mean():.4f} ± {e.std(ddof=1) / runs**0.5:.4f}" + (f" ({theirs:.4f})" if theirs else "")
            for e, theirs in zip(errors, printed, strict=True)
        ]
        table.add(*label(*case), *cells)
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


def standardised(frame):
    return (frame - frame.mean()) / frame.std()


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


# Zhu, Huang and Li (2012), with ten columns, by noise and σ. From Tables 1 and 4, the mean of ‖β̂ − β‖² at τ = 0.05 and
# at the median. From Tables 2 and 5, the percentage of the fitted rows within the 90% interval.
LQR_TABLES = {
    ("normal", "1"): (0.191, 0.14, 89.4),
    ("laplace", "1"): (0.136, 0.097, 89.7),
    ("cauchy", "1"): (0.359, 0.237, 90.4),
    ("normal", "exp(u)"): (0.164, 0.107, 90.1),
    ("laplace", "exp(u)"): (0.121, 0.082, 90.3),
    ("cauchy", "exp(u)"): (0.354, 0.215, 90.8),
}
ON_THE_CURVE = 1e-9  # a local quantile passes through some rows, which count as covered


def zhu_sample(n, noise, scale, seed):
    """Draw from model (3.1). The paper's Laplace figures fit noise of variance 1, not of scale 1."""
    s = simulate("zhu", n, p=10, noise=noise, heteroscedastic=scale != "1", seed=seed)
    centre = s.link(s.X @ s.beta)
    return replace(s, y=centre + (s.y - centre) / 2**0.5) if noise == "laplace" else s


def percent_within(ends, y):
    return 100 * np.mean((ends.lower - ON_THE_CURVE <= y) & (y <= ends.upper + ON_THE_CURVE))


def lqr_scores(noise, scale, seed):
    s, new = zhu_sample(500, noise, scale, seed), zhu_sample(2000, noise, scale, 10_000 + seed)
    tail, median = (pysiqr.lqr_index(s.y, s.X, tau, method="paper", bandwidth="dpill") for tau in (0.05, 0.5))
    default, plain = pysiqr.lqr_index(s.y, s.X), partial(median.predict_interval, calibrate=False)
    shares = [(plain(), s.y), (plain(new.X), new.y), (default.predict_interval(new.X), new.y)]
    return *(error(fit.beta, s.beta) ** 2 for fit in (tail, median, default)), *(
        percent_within(*each) for each in shares
    )


def lqr_tables(runs=60):
    note = (
        f"Model (3.1) with n = 500 and p = 10: means over {runs} samples, with the printed figures in brackets. An "
        'error is ‖β̂ − β‖². Intervals are of 90%, and the plain one is that of `method="paper"` '
        'with `bandwidth="dpill"`.'
    )
    errors = "error, τ = 0.05", "τ = 0.5", "the default's, τ = 0.5"
    shares = "fitted rows in the plain interval, %", "new rows in it", "new rows in the default's"
    table = Table("lqr_tables", "noise", "σ", *errors, *shares, note=note)
    for case, printed in LQR_TABLES.items():
        tail, median, default, fitted, plain, calibrated = replicate(lqr_scores, runs, *case).mean(axis=0)
        cells = (
            beside(tail, printed[0], 3),
            beside(median, printed[1], 3),
            f"{default:.3f}",
            beside(fitted, printed[2], 1),
        )
        table.add(*case, *cells, f"{plain:.1f}", table.check(calibrated, "{:.1f}", 89, 91.5))
    return table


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


# Yang and Jiang's (2019) Table 1: our options, and its mean ‖β̂ − β‖ and ASE under each noise.
TABLE_1_NOISES = {"normal": "normal", "uniform": "U(−2, 2)", "chi2": "χ²(3)"}
NIWCQR = [(0.0451, 0.00147), (0.0479, 0.00111), (0.0567, 0.04625)]
TABLE_1 = {
    "`K=1` (NIQR)": ({"K": 1}, [(0.0652, 0.00152), (0.0489, 0.00128), (0.0591, 0.06330)]),
    '`weights="equal"` (NICQR)': ({"weights": "equal"}, [(0.0703, 0.00252), (0.0496, 0.00130), (0.0645, 0.07788)]),
    "estimated weights (NIWCQR)": ({}, NIWCQR),
    "the default call (NIWCQR)": ({"method": "auto"}, NIWCQR),
    '`method="profile"` (WCQR)': ({"method": "profile"}, [(0.0461, 0.00148), (0.0458, 0.00106), (0.0505, 0.04422)]),
}


def direction_and_link_errors(noise, options, seed):
    s = simulate("yang", 200, noise=noise, seed=seed)
    fit = pysiqr.niwcqr(s.y, s.X, **{"method": "paper"} | options)
    grid = np.linspace(*np.quantile(s.X @ s.beta, [0.025, 0.975]), 200)
    return error(fit.beta, s.beta), np.mean((fit.link(grid * np.sign(fit.beta @ s.beta)) - s.link(grid)) ** 2)


def niwcqr_table(runs=60):
    note = (
        f"Model (3.1), n = 200: means over {runs} samples. "
        'The first three fits are `method="paper"`. '
        "In brackets are the nearest estimator of the paper's table, "
        "and its printed figures. The ASE is the mean of (ĝ − g)² at 200 even points over the central 95% of the index."
    )
    table = Table("niwcqr_table_1", "fit", "noise", "‖β̂ − β‖", "ASE", note=note)
    for name, (options, printed) in TABLE_1.items():
        for (noise, label), (their_error, their_ase) in zip(TABLE_1_NOISES.items(), printed, strict=True):
            found, ase = replicate(direction_and_link_errors, runs, noise, options).mean(axis=0)
            table.add(name, label, f"{found:.3f} ({their_error:.3f})", f"{ase:.4f} ({their_ase:.4f})")
    return table


def niwcqr_boston():
    data = pysiqr.datasets.load_boston()
    fold = np.random.default_rng(0).permutation(len(data)) % 10
    table = Table("niwcqr_boston", "fit", "rm", "log(tax)", "ptratio", "log(lstat)", "MAE, in sample", "MAE, ten-fold")
    for label, options in {
        "the default call": {"method": "auto"},
        "Gaussian copula": {},
        "D-vine": {"copula": "dvine"},
        '`"profile"`': {"method": "profile"},
    }.items():
        fit = partial(pysiqr.niwcqr, BOSTON_FORMULA, **{"method": "paper"} | options)
        held_out = [fit(data[fold != k]).predict(data[fold == k]) - data.medv[fold == k] for k in range(10)]
        whole = fit(data)
        maes = whole.residuals.abs().mean(), np.abs(np.concatenate(held_out)).mean()
        table.add(label, *(f"{value:.3f}" for value in [*whole.beta, *maes]))
    table.add("printed in the paper", 0.241, -0.417, -0.063, -0.874, 2.696, "")
    return table


TABLES = [idc_tables, lqr_tables, niwcqr_table, niwcqr_boston]
FROM_FILES = {"cars2004.csv": cars, "ccpp.csv": power_plant}
