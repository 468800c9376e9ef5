"""
The siqr paper's simulations
============================

Both of Zu and Yu's examples, at n = 400, with the calls that the paper shows. Its data were drawn
without a stated seed, so the numbers agree only up to sampling error.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pysiqr

warnings.simplefilter("ignore", pysiqr.exceptions.PysiqrWarning)
full = "--full" in sys.argv


def beside(estimates, mean, sd):
    columns = {
        "mean": estimates.mean(axis=0),
        "printed mean": mean,
        "sd": estimates.std(axis=0, ddof=1),
        "printed sd": sd,
    }
    return pd.DataFrame(columns, [f"β{k + 1}" for k in range(len(mean))])


# %%
# The sine bump of Table 1. Every true coefficient is 0.5774. The printed sd of β2 and β3 at τ = 0.25
# is over twice that of the other cells, as one stray fit in 200 would make it, and does not reproduce.
data = pysiqr.generate_data(400, ncopy=200 if full else 30, seed=1)
printed = {
    0.25: ([0.5782, 0.5727, 0.5725], [0.0131, 0.0281, 0.0293]),
    0.5: ([0.5787, 0.5755, 0.5774], [0.0115, 0.0105, 0.0111]),
    0.75: ([0.5803, 0.5756, 0.5757], [0.0119, 0.0110, 0.0118]),
}
bump = {tau: np.array([pysiqr.siqr(y, data.X, tau, beta_initial=[2, 1, 0]).beta for y in data.Y]) for tau in printed}
print(pd.concat({tau: beside(bump[tau], *printed[tau]) for tau in printed}).round(4))

figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for ax, (tau, estimates) in zip(axes, bump.items(), strict=True):
    ax.boxplot(estimates)
    ax.axhline(3**-0.5, color="grey", linestyle=":")
    ax.set(title=f"τ = {tau}", xticklabels=["β1", "β2", "β3"])

# %%
# The second example, whose true direction is (0.4472, 0.8944). Its link is symmetric, so the linear
# start sometimes leads to the wrong basin, which the search of ``"profile"`` avoids.
data = pysiqr.generate_data(400, setting="setting3", ncopy=100 if full else 30, seed=1)
for method in ("r", "profile"):
    estimates = np.array([pysiqr.siqr(y, data.X, method=method).beta for y in data.Y])
    wrong = np.abs(estimates @ [0.4472, 0.8944]) < 0.95
    print(f"method={method!r}: {wrong.sum()} of {len(wrong)} in the wrong basin")
    print(beside(estimates, [0.4516, 0.8917], [0.0268, 0.0136]).round(4))

ax = pysiqr.plot(pysiqr.siqr(data.Y[0], data.X), bootstrap_interval=True, seed=1)
