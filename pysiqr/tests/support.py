"""What the tests share. A new estimator joins all the shared tests by a line in ESTIMATORS."""

import json
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

import pysiqr
from pysiqr.exceptions import MethodWarning, PysiqrWarning

RECORDS = Path(__file__).parents[2] / "r_reference" / "records"
TRUE = np.array([1, 2, 2]) / 3


@dataclass(frozen=True)
class Estimator:
    function: Any
    options: dict
    unit_free: bool = True
    has_tau: bool = False
    sandwich: bool = True

    def __call__(self, *args, **options):
        """Fit, ignoring the package's warnings; ``fit.warnings`` still has them."""
        return quietly(self.function, *args, **self.options | options)


ESTIMATORS = {
    "siqr-r": Estimator(pysiqr.siqr, {"method": "r"}, unit_free=False, has_tau=True, sandwich=False),
    "siqr-paper": Estimator(pysiqr.siqr, {"method": "paper"}, unit_free=False, has_tau=True, sandwich=False),
    "siqr-profile": Estimator(pysiqr.siqr, {"method": "profile"}, has_tau=True),
    "lqr_index": Estimator(pysiqr.lqr_index, {"method": "paper"}, has_tau=True),
    "idc_ls-profile": Estimator(pysiqr.idc_ls, {}),
    "idc_ls-paper": Estimator(pysiqr.idc_ls, {"method": "paper"}),
    "idc_ls-average": Estimator(pysiqr.idc_ls, {"method": "average"}),
    "niwcqr-paper": Estimator(pysiqr.niwcqr, {"method": "paper"}),
    "niwcqr-profile": Estimator(pysiqr.niwcqr, {"method": "profile"}),
    "siqr-auto": Estimator(pysiqr.siqr, {}, unit_free=False, has_tau=True, sandwich=False),
    "lqr_index-auto": Estimator(pysiqr.lqr_index, {}, has_tau=True),
    "niwcqr-auto": Estimator(pysiqr.niwcqr, {}),
}


def those(condition):
    return [name for name, estimator in ESTIMATORS.items() if condition(estimator)]


@dataclass
class Recipe:
    rng: np.random.Generator
    X: np.ndarray
    e: np.ndarray
    u: np.ndarray
    y: np.ndarray


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PysiqrWarning)
        return function(*args, **options)


def said(fit, category):
    return " ".join(str(warning) for warning in fit.warnings if isinstance(warning, category))


def error(beta, truth):
    return min(np.linalg.norm(beta - truth), np.linalg.norm(beta + truth))


def degrees(beta, truth):
    return np.degrees(2 * np.arcsin(error(beta, truth) / 2))


def total_check_loss(residuals, tau, weights=1.0):
    return np.sum(weights * residuals * (tau - (residuals < 0)))


def lp_quantile(A, y, tau, weights=None):
    """Solve a weighted quantile regression with scipy's LP solver: the oracle."""
    n, p = A.shape
    weights = np.ones(n) if weights is None else weights
    cost = np.concatenate([np.zeros(p), weights * tau, weights * (1 - tau)])
    constraints = sparse.hstack([sparse.csr_array(A), sparse.eye(n), -sparse.eye(n)])
    bounds = [(None, None)] * p + [(0, None)] * (2 * n)
    for method in ("highs-ds", "highs-ipm"):  # either can stumble on weights that span many magnitudes
        result = linprog(cost, A_eq=constraints, b_eq=y, bounds=bounds, method=method, options={"presolve": False})
        if result.success:
            return result.x[:p]
    raise AssertionError(result.message)


def records(name):
    return json.loads((RECORDS / f"{name}.json").read_text())


def python_arguments(r_arguments):
    return {name.replace(".", "_"): value for name, value in r_arguments.items()}


def recorded_inputs(record):
    X = pd.DataFrame(record["X"], columns=record["columns"]) if record.get("columns") else np.array(record["X"])
    return np.array(record["y"], dtype=float), X


def panel():
    """Sixty units of ten rows, with an index of a and b, a wave in t, a dummy d and weights w."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"])
    data = data.assign(t=rng.uniform(0, 6, 600), d=rng.integers(2, size=600), w=rng.uniform(1, 3, 600))
    u = (data.a + 2 * data.b) / 2
    return data.assign(y=u + np.sin(u) + np.sin(data.t) + data.d + 0.3 * rng.normal(size=600), unit=data.index // 10)


def printed_start(fit):
    """Return the ``beta.initial`` of the R call that a restarted fit's warning prints."""
    return np.array(re.search(r"beta\.initial = c\((.*?)\)", said(fit, MethodWarning))[1].split(","), dtype=float)
