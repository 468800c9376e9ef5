"""A formula's response as one column of numbers. A binomial one may be spelt as in R's ``glm``."""

from collections.abc import Sequence

import numpy as np

from pysiqr._inputs.formula.values import Labels, Numbers, Value, aligned, as_labels, vector
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats

_LOGICAL = ("FALSE", "TRUE")


def successes_and_failures(successes: Value, failures: Value) -> Numbers:
    """Evaluate ``cbind(successes, failures)`` as the share of successes, with its trials. No trials give 0."""
    (k, rest), per_row = aligned([successes, failures], [vector(successes), vector(failures)])
    if (bad := (k < 0) | (rest < 0) | np.isinf(k + rest)).any():
        raise ValueError(
            f"successes and failures must be finite and not negative; got {k[bad][0]:g} and {rest[bad][0]:g}. "
            "Check those rows"
        )
    return Numbers(np.where(k + rest == 0, 0.0, k / (k + rest)), per_row, trials=k + rest)


def check_outcomes(label: str, value: Labels, levels: Sequence[str]) -> None:
    """Raise unless a binomial response's levels say what a failure is. In a factor it is the first, as in R."""
    if len(levels) != 2 and not (value.is_factor and len(levels) > 2):
        raise ValueError(
            f"The response {label} must have two values, a failure and a success; got {listing(levels)}. "
            f'Say which is the success, as in I({label} == "{levels[-1]}").'
        )


def response_values(label: str, levels: Sequence[str] | None, value: Value) -> Floats:
    """Return the response as numbers. Of a binomial response's `levels`, the first is 0 and the others are 1."""
    if levels is None and isinstance(value, Labels) and value.levels and set(value.levels) <= set(_LOGICAL):
        levels = _LOGICAL
    if levels is not None:
        text = as_labels(value)
        return np.where(text.missing, np.nan, text.codes_in(levels[:1]) < 0)
    if isinstance(value, Numbers) and value.data.shape[1:] in ((), (1,)):
        return value.data.ravel()
    raise TypeError(
        f"The response {label} must be one column of numbers. Convert it first or, for two outcomes, use "
        'idc_ls(family="binomial").'
    )
