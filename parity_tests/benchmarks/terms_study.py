"""How often ``n_indices="auto"`` finds the true number of indices."""

import numpy as np

import pysiqr
from parity_tests.benchmarks.measuring import Table, replicate
from pysiqr.tests.term_designs import SURFACES, surface

LOSSES = {"mean": pysiqr.idc_ls, "median": pysiqr.siqr}


def _count(name, loss, seed):
    return len(LOSSES[loss](*surface(name, 1000, seed), method="profile", n_indices="auto").betas)


def chosen_count(runs=50):
    note = (
        f'How often `"auto"` finds the true number, in {runs} samples with n = 1,000 and ten standard normal columns.'
    )
    table = Table("terms_count", "mean of y", "sd of the noise", "indices", *LOSSES, note=note)
    for name, (count, _, sd) in SURFACES.items():
        shares = (np.mean(replicate(_count, runs, name, loss) == count) for loss in LOSSES)
        table.add(name, sd, count, *(table.check(share, "{:.0%}", low=0.9) for share in shares))
    return table


TABLES = [chosen_count]
