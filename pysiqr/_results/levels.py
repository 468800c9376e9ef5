"""Quantile levels as users write them.

``np.arange(0.1, 1, 0.1)`` holds 0.30000000000000004, which tables label 0.3.
"""

from typing import Any

from pysiqr._inputs.limits import LEVEL_DECIMALS

_ROUNDING_ERROR = 1e-13  # above what a thousand additions of a step can accumulate


def plain_level(tau: Any) -> Any:
    """Return the short decimal that `tau` equals up to rounding error, or else `tau` itself."""
    if not isinstance(tau, float):
        return tau
    short = round(float(tau), LEVEL_DECIMALS)
    return short if abs(short - tau) < _ROUNDING_ERROR * abs(tau) else tau
