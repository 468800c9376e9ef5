"""
Zhu, Huang and Li's Table 1
===========================

The mean of ‖β̂ − β‖² for the linear direction, on model (3.1) with n = 500 and p = 10. A star marks a
cell that is more than 15% and two standard errors from the printed one.
:doc:`The method's page </methods/lqr-index>` has more of the table, on more samples.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pysiqr

warnings.simplefilter("ignore", pysiqr.exceptions.PysiqrWarning)
runs = 1000 if "--full" in sys.argv else 25

TAUS = [0.05, 0.5, 0.95]
PRINTED = {
    ("σ = 1", "normal"): [0.191, 0.140, 0.292],
    ("σ = 1", "t3"): [0.239, 0.171, 0.344],
    ("σ = 1", "cauchy"): [0.359, 0.237, 0.452],
    ("σ = exp(u)", "normal"): [0.164, 0.107, 0.230],
    ("σ = exp(u)", "cauchy"): [0.354, 0.215, 0.420],
}


def squared_errors(scale, noise, seed):
    sample = pysiqr.datasets.simulate("zhu", 500, noise=noise, heteroscedastic=scale != "σ = 1", seed=seed)
    fits = pysiqr.lqr_index(sample.y, sample.X, TAUS, method="paper", share_direction=False)
    return 2 - 2 * np.abs(fits.beta @ sample.beta)


rows, means = {}, {}
for case, printed in PRINTED.items():
    errors = pd.DataFrame([squared_errors(*case, seed) for seed in range(runs)])
    means[case] = errors.mean()
    far = (errors.mean() - printed).abs() > np.maximum(0.15 * np.array(printed), 2 * errors.sem())
    rows[case] = [f"{a:.3f} ({b:.3f}){' *' * c:2}" for a, b, c in zip(errors.mean(), printed, far, strict=True)]
print("ours (printed)")
print(pd.DataFrame(rows, [f"τ = {tau}" for tau in TAUS]).T)

# %%
# The median's column reproduces, or comes out lower. The tail columns do not, above all under heavy
# tails. A quantile's variance is τ(1 − τ)/f², which for Cauchy noise is about 300 times larger at
# τ = 0.05 than at the median, yet the printed errors are less than twice as large.

_, ax = plt.subplots(layout="constrained")
for tau, ours, printed in zip(TAUS, np.transpose([*means.values()]), np.transpose([*PRINTED.values()]), strict=True):
    ax.scatter(printed, ours, label=f"τ = {tau}")
ax.axline((0, 0), slope=1, color="grey", linestyle=":")
ax.set(xlabel="printed", ylabel="ours", title="Mean squared error of the direction")
legend = ax.legend()
