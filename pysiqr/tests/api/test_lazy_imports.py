"""A fit of arrays imports no large library that it does not need, and the stand-in for pandas hides nothing."""

import subprocess
import sys
from typing import get_args, get_type_hints

import cloudpickle
import pandas as pd

import pysiqr
from pysiqr._inputs import lazy_pandas

# scipy.linalg is not listed, since Numba imports it to load a kernel.
LARGE = ["dask", "matplotlib", "narwhals", "pandas", "pyarrow", "rpy2", "sklearn", "tqdm"]
LARGE += [f"scipy.{name}" for name in ("interpolate", "optimize", "sparse", "special", "stats")]

FITS = """
import sys
import pysiqr
d = pysiqr.generate_data(50, seed=1)
for fit in pysiqr.siqr(d.Y, d.X), pysiqr.siqr(d.Y, d.X, method="profile"), pysiqr.idc_ls(d.Y, d.X):
    fit.beta, fit.predict(d.X)
print(*sys.modules)
"""

THREADS = """
from concurrent.futures import ThreadPoolExecutor
import sys
import pysiqr
def fit_arrays():  # which asks whether they are pandas objects
    return pysiqr.lprq0([1, 2, 3], [2, 4, 6], h=1, x0=2).fv
def use(k):
    return fit_arrays() == 4 and len(pysiqr.datasets.load_boston()) == 506
fit_arrays()
assert "pandas" not in sys.modules
print(*ThreadPoolExecutor(8).map(use, range(8)))
"""


def printed(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_fit_of_arrays_imports_nothing_large():
    # Older versions of scipy.linalg import others themselves.
    modules = set(printed(FITS)) - set(printed("import sys, scipy.linalg; print(*sys.modules)"))
    assert "numba" in modules
    assert [name for name in LARGE if name in modules] == []


def test_first_use_from_several_threads():
    assert printed(THREADS) == ["True"] * 8


def test_annotations_resolve_to_pandas():
    assert get_type_hints(pysiqr.datasets.load_boston)["return"] is pd.DataFrame
    assert pd.Series in get_args(get_type_hints(pysiqr.QuantileFit.beta.fget)["return"])
    assert pd.DataFrame in get_args(get_type_hints(pysiqr.QuantileFit.X.fget)["return"])


def test_the_stand_in_is_pickled_by_name():
    assert cloudpickle.loads(cloudpickle.dumps(lazy_pandas.pd)) is lazy_pandas.pd
