"""
Yang and Jiang's Table 1
========================

The mean of ‖β̂ − β‖ on model (3.1), y = sin(πu) + 0.2ε, with n = 200 and p = 10, on a few samples.
:doc:`The method's page </methods/niwcqr>` has more samples, and the link's error too.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pysiqr

warnings.simplefilter("ignore", pysiqr.exceptions.PysiqrWarning)
runs = 500 if "--full" in sys.argv else 10

# Our options, and the printed errors of the paper's nearest estimator under normal, uniform and χ² noise.
ESTIMATORS = {
    "K=1 (NIQR)": ({"K": 1}, [0.065, 0.049, 0.059]),
    "equal weights (NICQR)": ({"weights": "equal"}, [0.070, 0.050, 0.065]),
    "default (NIWCQR)": ({}, [0.045, 0.048, 0.057]),
    "profile (WCQR)": ({"method": "profile"}, [0.046, 0.046, 0.051]),
}
NOISES = ["normal", "uniform", "chi2"]


def cell(options, noise, printed):
    samples = [pysiqr.datasets.simulate("yang", 200, noise=noise, seed=seed) for seed in range(runs)]
    options = {"method": "paper", "check_link": False, "se_method": None} | options
    cosines = [pysiqr.niwcqr(s.y, s.X, **options).beta @ s.beta for s in samples]
    error = np.mean(np.sqrt(2 - 2 * np.abs(cosines)))
    return f"{error:.3f} ({printed:.3f})"


rows = {name: list(map(cell, [options] * 3, NOISES, printed)) for name, (options, printed) in ESTIMATORS.items()}
print("ours (printed)")
print(pd.DataFrame(rows, NOISES).T)

# %%
# The table does not reproduce, for two reasons. The link turns in the middle of the data, and a copula
# is monotone in each column. And the printed errors are below the asymptotic bound, which is about
# 0.07 under normal noise; ``"profile"`` comes near that.
sample = pysiqr.datasets.simulate("yang", 200, seed=1)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, method in zip(axes, ("paper", "profile"), strict=True):
    pysiqr.niwcqr(sample.y, sample.X, method=method).plot(ax=ax, title=f'method="{method}"')
