"""Single-index regression, y ~ g(Xβ) with g unknown: a drop-in for R's siqr, and more."""

from pysiqr._api.compare import compare
from pysiqr._api.display import plot, plot_siqr, summary
from pysiqr._api.idc_ls import idc_ls
from pysiqr._api.load import load
from pysiqr._api.lqr_index import lqr_index
from pysiqr._api.niwcqr import niwcqr
from pysiqr._api.pool import pool
from pysiqr._api.precompile import precompile
from pysiqr._api.r_helpers import LocalCurveFit, LocalFit, lprq, lprq0, set_seed
from pysiqr._api.rq import rq
from pysiqr._api.siqr import siqr
from pysiqr._inference.tests import WaldTest
from pysiqr._results.collection import QuantileFits
from pysiqr._results.comparison import Comparison
from pysiqr._results.distribution import PredictiveDistribution
from pysiqr._results.fit import SingleIndexFit
from pysiqr._results.kinds import IdcFit, LqrIndexFit, NiwcqrFit, QuantileFit
from pysiqr._results.linear_fit import LinearFit, LinearFits
from pysiqr._results.summary import Summary
from pysiqr.datasets import generate_data

__version__ = "0.4.0"

__all__ = [
    "Comparison",
    "IdcFit",
    "LinearFit",
    "LinearFits",
    "LocalCurveFit",
    "LocalFit",
    "LqrIndexFit",
    "NiwcqrFit",
    "PredictiveDistribution",
    "QuantileFit",
    "QuantileFits",
    "SingleIndexFit",
    "Summary",
    "WaldTest",
    "compare",
    "datasets",
    "exceptions",
    "generate_data",
    "idc_ls",
    "load",
    "lprq",
    "lprq0",
    "lqr_index",
    "niwcqr",
    "plot",
    "plot_siqr",
    "pool",
    "precompile",
    "rq",
    "set_seed",
    "siqr",
    "summary",
]
