"""
Jiang and Peng's Table 1
========================

The mean of ‖γ̂ − γ‖ on model (8), with n = 10,000, on a few samples. The paper's IDC is ``"paper"``, and its ADC
is ``"average"``. :doc:`The method's page </methods/idc-ls>` has more of the table, on more samples.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pysiqr

warnings.simplefilter("ignore", pysiqr.exceptions.PysiqrWarning)
samples = [pysiqr.datasets.simulate("jiang8", 10_000, seed=k) for k in range(100 if "--full" in sys.argv else 4)]


def mean_error(method, n_blocks):
    fits = [pysiqr.idc_ls(s.y, s.X, n_blocks, method=method, se_method=None) for s in samples]
    return np.mean([np.linalg.norm(fit.gamma - [1, 2, -1]) for fit in fits])


printed = {"IDC, printed": [0.0078, 0.0089, 0.0126], "ADC, printed": [0.0067, 0.0077, 0.0204]}
table = pd.DataFrame(printed, pd.Index([10, 50, 100], name="blocks"))
for method in ("paper", "average", "profile"):
    table[method] = [mean_error(method, n_blocks) for n_blocks in table.index]
print(table.round(4))

# %%
# The paper's update does not reproduce: it keeps most of the first block's error, which grows as
# the blocks shrink. The average holds up far better, and ``"profile"`` does not depend on the blocks.
style, colours = ["o:", "o:", "o-", "o-", "o-"], ["C0", "C1", "C0", "C1", "C2"]
ax = table.plot(style=style, color=colours, logy=True, ylabel="mean error", xticks=table.index)
plt.tight_layout()
