"""Compiling every kernel ahead of time."""

import warnings

import numpy as np

from pysiqr._api.idc_ls import idc_ls
from pysiqr._api.lqr_index import lqr_index
from pysiqr._api.niwcqr import niwcqr
from pysiqr._api.siqr import siqr
from pysiqr.exceptions import PysiqrWarning

_FEW_ROWS, _MANY_ROWS, _SAMPLED_ROWS = 300, 6000, 110_000  # methods change their kernels with the number of rows
_CLUSTERS = 50


def precompile() -> None:
    """Compile now what fits would compile on first use, and store it in the cache.

    Call it when building a container image, or on a cluster with ``client.run(pysiqr.precompile)``.
    It draws nothing from the random stream.

    Examples
    --------
    >>> import pysiqr
    >>> pysiqr.precompile()
    """
    rng = np.random.default_rng(0)
    X = rng.normal(size=(_SAMPLED_ROWS, 3))
    y = np.tanh(X.mean(axis=1)) + 0.1 * rng.normal(size=_SAMPLED_ROWS)
    few, many = (y[:_FEW_ROWS], X[:_FEW_ROWS]), (y[:_MANY_ROWS], X[:_MANY_ROWS])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PysiqrWarning)
        siqr(*few, maxiter=3, method="r").bootstrap_band(seed=1, n_boot=2)
        siqr(*few, maxiter=3, method="paper")
        idc_ls(*few, method="paper")
        niwcqr(*few)
        lqr_index(*many, method="paper")
        siqr(*few, method="profile", se_method="sandwich", cluster=np.arange(_FEW_ROWS) % _CLUSTERS)
        siqr(*few, method="profile", n_indices=2, se_method="bootstrap", n_boot=2, seed=1)
        panel = {"y": few[0], "a": few[1][:, 0], "b": few[1][:, 1], "unit": np.arange(_FEW_ROWS) % _CLUSTERS}
        idc_ls("y ~ index(a + b) | unit", panel, cluster="unit").summary()
        idc_ls(y, X).link([0.0])
