"""The scale on which a model is additive: that of y, of its log odds, or of its logarithm."""

from typing import Literal

import numpy as np

from pysiqr._numerics.arrays import Floats

Response = Literal["identity", "logit", "log"]
RESPONSES: dict[str, Response] = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}  # by family

_LARGEST_LOGIT, _LARGEST_LOG = 30.0, 230.0  # beyond these a probability rounds to 0 or 1, and a mean cannot be squared
_CONTINUITY = 0.5  # added to counts, so that a zero has a logarithm


def mean_of(response: Response, eta: Floats) -> Floats:
    """Return the fitted value for η."""
    if response == "logit":
        return 1 / (1 + np.exp(-np.clip(eta, -_LARGEST_LOGIT, _LARGEST_LOGIT)))
    return np.exp(np.clip(eta, -_LARGEST_LOG, _LARGEST_LOG)) if response == "log" else eta


def mean_slope(response: Response, eta: Floats) -> Floats:
    """Return the derivative of `mean_of`."""
    if response == "identity":
        return np.ones(np.shape(eta))
    mean = mean_of(response, eta)
    return mean * (1 - mean) if response == "logit" else mean


def on_eta_scale(response: Response, y: Floats) -> Floats:
    """Return a finite value on the scale of η for each y, from which residuals for a start can be taken."""
    if response == "logit":
        return np.log((y + _CONTINUITY) / (1 - y + _CONTINUITY))
    return np.log(y + _CONTINUITY) if response == "log" else y


def working_residuals(response: Response, y: Floats, fitted: Floats) -> Floats:
    """Return y less its fitted value, carried to the scale of η by the slope there."""
    if response == "identity":
        return y - fitted
    return (y - fitted) / (fitted * (1 - fitted) if response == "logit" else fitted)
