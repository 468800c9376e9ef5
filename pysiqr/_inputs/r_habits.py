"""Errors that explain a call written as it would be in R."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

_TRANSLATIONS = {
    "weights": "Row weights are sample_weight=.",
    "newdata": "Fit first, then pass new rows as the first argument of fit.predict.",
    "subset": "Select the rows first, as in data[data.age > 30].",
    "formula": 'The formula is the first argument, as text: "y ~ a + b".',
    "x": "The covariates are X, in upper case.",
    "Y": "The response is y, in lower case.",
    "offset": "Write offset(...) in the formula.",
    "start": "A start is beta_initial=.",
    "se": 'Standard errors are asked for when fitting, with se_method="sandwich" or "bootstrap"; rq also has "nid", '
    '"iid" and "ker". For a fit that you have, use fit.update(se_method=...).',
    "se_fit": 'Use interval="confidence", which gives a column se.',
    "type": "Predictions are on the scale of y; fit.index and fit.link give the index and its link.",
    "contrasts": "Factors have treatment contrasts. Change a baseline with relevel() in the formula.",
}


def explaining_r_habits(function: F) -> F:
    """Answer an argument that R has, and this function has not, with its counterpart."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def explained(*arguments: Any, **keywords: Any) -> Any:
        for name in (name for name in keywords if name not in known):
            plain = name.replace(".", "_")
            advice = f"Dots become underscores: {plain}." if plain in known else _TRANSLATIONS.get(plain)
            if advice is not None:
                raise TypeError(f"{function.__name__}() has no argument {name!r}. {advice}")
        return function(*arguments, **keywords)

    return cast(F, explained)


def refuse_paper_order(beta_initial: Any, h: Any) -> None:
    """Raise if `h` holds a direction. The siqr paper prints the two arguments in the other order."""
    if isinstance(h, list | tuple | np.ndarray) and len(np.shape(h)) == 1 and len(h) > 1 and np.size(beta_initial) == 1:
        raise TypeError(
            "h must be one positive number; got several. The siqr paper lists the arguments as (tau, h, beta.initial); "
            "its package and pysiqr take (tau, beta_initial, h). Pass both by name."
        )
