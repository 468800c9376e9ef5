"""Describe the public interface, and compute the published methods' numbers.

``python -m pysiqr.tests.released`` records both in released.json, which test_released.py then holds the package to.
Record at a release, never to make a test pass.
"""

import dataclasses
import importlib
import inspect
import json
from functools import partial
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd

import pysiqr
from pysiqr.tests.support import ESTIMATORS, quietly

RECORD = Path(__file__).with_suffix(".json")
MODULES = ["pysiqr", "pysiqr.datasets", "pysiqr.exceptions", "pysiqr.sklearn"]
BOSTON_FORMULA = "medv ~ rm + log(tax) + ptratio + log(lstat)"
STORED_ROWS = 5
DIGITS = 12


def exports(module):
    """List the public names of a module."""
    contents = vars(importlib.import_module(module))
    return contents.get("__all__") or [name for name in contents if not name.startswith("_")]


def public_objects():
    """Map the dotted name of everything that the public modules export to the object."""
    return {
        f"{module}.{name}": getattr(importlib.import_module(module), name)
        for module in MODULES
        for name in exports(module)
    }


def signatures():
    """Describe the arguments of every public function, method and constructor."""
    functions = {}
    for name, thing in public_objects().items():
        if inspect.isfunction(thing):
            functions[name] = thing
        elif inspect.isclass(thing):
            if name.startswith("pysiqr.sklearn.") or dataclasses.is_dataclass(thing):  # users do not construct fits
                functions[name] = thing
            for member, method in inspect.getmembers(thing, inspect.isfunction):
                if not member.startswith("_") and method.__module__.startswith("pysiqr."):
                    functions[f"{name}.{member}"] = method
    return {name: _arguments(function) for name, function in functions.items()}


def _arguments(function):
    described = {"positional": [], "keyword": [], "forwards": False}
    for argument in inspect.signature(function).parameters.values():
        text = argument.name if argument.default is argument.empty else f"{argument.name}={argument.default!r}"
        if argument.kind is argument.VAR_KEYWORD:
            described["forwards"] = True
        elif argument.kind is argument.KEYWORD_ONLY:
            described["keyword"].append(text)
        elif argument.name != "self":
            # An argument that can no longer be given by name must not compare equal.
            described["positional"].append(text if argument.kind is argument.POSITIONAL_OR_KEYWORD else f"{text} /")
    return described


def base_classes():
    """List the public and built-in classes that each public class derives from."""
    classes = {name: thing for name, thing in public_objects().items() if inspect.isclass(thing)}
    return {
        name: [
            base.__name__
            for base in thing.__mro__[1:-1]
            if base in classes.values() or base.__module__ in ("builtins", "collections.abc")
        ]
        for name, thing in classes.items()
    }


def _simulated():
    # NumPy may change its generators; R's streams, behind generate_data, are fixed.
    data = pysiqr.generate_data(200, [1, 2, 2], setting="setting3", seed=1)
    u, noise = data.X @ np.array([1, 2, 2]) / 3, data.Y - data.single_index_values
    return u + np.sin(u) + 0.2 * noise, data.X


def _labelled():
    y, X = _simulated()
    return pd.Series(y, name="y"), pd.DataFrame(X, columns=["a", "b", "c"])


def _boston():
    return BOSTON_FORMULA, pysiqr.datasets.load_boston()


RESULTS = {
    **ESTIMATORS,
    "siqr-levels": partial(ESTIMATORS["siqr-profile"], tau=[0.25, 0.75], se_method="sandwich"),
    "lqr_index-levels": partial(ESTIMATORS["lqr_index"], tau=[0.25, 0.75], se_method="sandwich"),
}
# The methods that can be called with no argument, and the options that keep them quick.
CALLS = {name: {} for name in ("predict", "marginal_effects", "conf_int", "to_frame", "summary", "predict_interval")}
CALLS["bootstrap_band"] = {"seed": 1, "n_boot": 2}


def _type_name(value):
    public = (pysiqr.SingleIndexFit, pysiqr.QuantileFits, pysiqr.Summary)
    if isinstance(value, public):
        return next(kind.__name__ for kind in type(value).__mro__ if kind.__name__ in pysiqr.__all__)
    if isinstance(value, float):
        return "float"  # NumPy's float64 is one too
    return "callable" if callable(value) else type(value).__name__


def _member_type(fit, member):
    try:
        value = getattr(fit, member)
        return _type_name(quietly(value, **CALLS[member]) if member in CALLS else value)
    except pysiqr.exceptions.NotAvailableError:
        return None


def result_types(name):
    """Name the type of a result and of each member that it has, on arrays and on pandas input."""
    types = {}
    for source, inputs in {"arrays": _simulated, "pandas": _labelled}.items():
        fit = RESULTS[name](*inputs())
        members = {member: _member_type(fit, member) for member in dir(fit) if not member.startswith("_")}
        types[source] = {"type": _type_name(fit)} | {member: kind for member, kind in members.items() if kind}
    return types


def _numbers(function, inputs, *more, **options):
    """Fit, and return the numbers that every fit has and those named in `more`."""
    fit = quietly(function, *inputs(), **options)
    points = np.quantile(fit.index, [0.1, 0.5, 0.9])
    numbers = {
        "beta": fit.beta,
        "h": fit.h,
        "yhat": np.asarray(fit.yhat)[:STORED_ROWS],
        "link": fit.link(points),
        "slope": fit.link(points, derivative=True),
        "marginal_effects": fit.marginal_effects(),
    }
    methods = {
        "band": lambda: fit.bootstrap_band(seed=1, n_boot=10).head(STORED_ROWS),
        "interval": lambda: fit.predict_interval(level=0.8).head(STORED_ROWS),
        "plain_interval": lambda: fit.predict_interval(level=0.8, calibrate=False).head(STORED_ROWS),
    }
    return numbers | {name: quietly(methods[name]) if name in methods else attrgetter(name)(fit) for name in more}


def _levels(function):
    fits = quietly(function, *_simulated(), tau=[0.25, 0.5, 0.75])
    return {"beta": fits.beta, "yhat": fits.yhat.head(STORED_ROWS)}


def _direction(function, inputs, **options):
    return {"beta": quietly(function, *inputs(), **options).beta}


def _case(function, inputs, *more, **options):
    return partial(_numbers, function, inputs, *more, **options)


_BACKFIT = "MSAE", "iterations", "flag_conv", "rqfit.coefficients"
_TWO_STEP = "MSAE", "rqfit.coefficients"
_IDC = "gamma", "h1", "h2", "MSE", "iterations"
_COMPOSITE = "levels", "weights", "link_weights", "objective"
_RESAMPLING = {"n_boot": 20, "seed": 1}
_R, _LINEAR, _COPULA = (ESTIMATORS[name] for name in ("siqr-r", "lqr_index", "niwcqr-paper"))
_IDC_PAPER = {"method": "paper", "se_method": None}

# Left out, because they rest on the profile fit: the sandwiches of idc_ls and niwcqr, and siqr's bootstrap.
NUMBERS = {
    "siqr-r": _case(_R, _simulated, *_BACKFIT, "band"),
    "siqr-r-boston": _case(_R, _boston, *_BACKFIT, tau=0.25),
    "siqr-r-given": _case(_R, _simulated, *_BACKFIT, tau=0.75, beta_initial=[1, 1, 1], h=0.4),
    "siqr-r-levels": partial(_levels, _R),
    "siqr-paper": _case(pysiqr.siqr, _simulated, *_BACKFIT, "band", method="paper"),
    "siqr-paper-boston": _case(pysiqr.siqr, _boston, *_BACKFIT, method="paper", tau=0.75),
    "lqr_index": _case(_LINEAR, _simulated, *_TWO_STEP, "band", "interval", "plain_interval"),
    "lqr_index-boston": _case(_LINEAR, _boston, *_TWO_STEP, "interval", tau=0.25),
    "lqr_index-dpill": _case(_LINEAR, _simulated, *_TWO_STEP, bandwidth="dpill", tau=0.75),
    "lqr_index-levels": partial(_levels, _LINEAR),
    **{
        f"lqr_index-{errors}": _case(_LINEAR, _simulated, "se", "cov", se_method=errors, **_RESAMPLING)
        for errors in ("sandwich", "bootstrap", "residual_bootstrap")
    },
    "idc_ls-paper": _case(pysiqr.idc_ls, _simulated, *_IDC, beta_initial=[1, 1.8, 2.2], h=0.8, **_IDC_PAPER),
    "idc_ls-paper-blocks": _case(
        pysiqr.idc_ls, _simulated, *_IDC, n_blocks=4, beta_initial=[1, 1.8, 2.2], h=0.8, **_IDC_PAPER
    ),
    "idc_ls-paper-searched": partial(_direction, pysiqr.idc_ls, _simulated, **_IDC_PAPER),
    "niwcqr-paper": _case(_COPULA, _simulated, *_COMPOSITE, "band"),
    "niwcqr-paper-boston": _case(_COPULA, _boston, *_COMPOSITE, K=5, se_method=None, check_link=False),
    "niwcqr-paper-equal": _case(_COPULA, _simulated, *_COMPOSITE, weights="equal", h=0.4),
    "niwcqr-paper-bootstrap": _case(_COPULA, _simulated, "se", se_method="bootstrap", **_RESAMPLING),
}


def _rounded(values):
    return [float(f"{value:.{DIGITS}g}") for value in np.asarray(values, dtype=float).ravel()]


def record():
    """Write the record, with a line for each entry so that a change is easy to review."""
    sections = {
        "names": {module: exports(module) for module in MODULES},
        "bases": base_classes(),
        "signatures": signatures(),
        "types": {name: result_types(name) for name in RESULTS},
        "numbers": {name: {key: _rounded(x) for key, x in compute().items()} for name, compute in NUMBERS.items()},
    }
    blocks = [
        f' "{title}": {{\n' + ",\n".join(f'  "{key}": {json.dumps(entry)}' for key, entry in entries.items()) + "\n }"
        for title, entries in sections.items()
    ]
    RECORD.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    record()
