"""
Boston housing
==============

The analysis of Zu and Yu's paper, with the numbers of R's siqr package. The data are from Harrison
and Rubinfeld (1978).
"""

import matplotlib.pyplot as plt
import pandas as pd

import pysiqr

boston = pysiqr.datasets.load_boston()
formula = "I(medv - mean(medv)) ~ rm + log(tax) + ptratio + log(lstat)"

# %%
# With a formula the default is the profile method, so R's is asked for by name.
# The upper quartile does not converge in 30 iterations. Nor does it in R, which does not warn.
fits = pysiqr.siqr(formula, boston, tau=[0.25, 0.5, 0.75], method="r")
pysiqr.summary(fits)

# %%
# R's package is itself up to 0.005 from the table printed in its paper.
printed = [
    [0.3358, -0.5243, -0.0686, -0.7795],
    [0.3129, -0.4294, -0.0664, -0.8446],
    [0.2386, -0.1933, -0.0786, -0.9484],
]
print(pd.concat({"pysiqr": fits.beta, "paper": pd.DataFrame(printed, fits.beta.index, fits.beta.columns)}).round(4))

# %%
# The paper's Figures 1 to 3. With the same seed, R draws the same bands.
figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
for ax, (tau, fit) in zip(axes, fits.items(), strict=True):
    pysiqr.plot(fit, bootstrap_interval=True, seed=3, ax=ax, title=f"τ = {tau}")
figure.savefig("boston.png", dpi=100)
