"""
Prediction intervals
====================

``lqr_index`` gives intervals whose level holds on new rows, here under noise that grows along the
index.
"""

import warnings

import numpy as np

import pysiqr

# A few of so many new rows always lie beyond the training data.
warnings.simplefilter("ignore", pysiqr.exceptions.ExtrapolationWarning)

train = pysiqr.datasets.simulate("monotone", 500, heteroscedastic=True, seed=1)
new = pysiqr.datasets.simulate("monotone", 5000, heteroscedastic=True, seed=2)
fit = pysiqr.lqr_index(train.y, train.X)
print(fit.predict_interval(new.X[:3], level=0.9).round(2))

ax = fit.plot(prediction_interval=0.9)

# %%
# One fit's coverage varies by a point or so with its training sample, so this averages over 30.
samples = [pysiqr.datasets.simulate("monotone", 500, heteroscedastic=True, seed=seed) for seed in range(10, 40)]
fits = [pysiqr.lqr_index(sample.y, sample.X) for sample in samples]
for calibrate in (True, False):
    intervals = [fit.predict_interval(new.X, level=0.9, calibrate=calibrate) for fit in fits]
    share = np.mean([(interval.lower <= new.y) & (new.y <= interval.upper) for interval in intervals])
    print(f"calibrate={calibrate}: covers {share:.1%}")
