"""The functions that a formula may call, under their R names."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform


def level_label(value: Any) -> str:
    """Spell a factor level as R does, so that 6 and 6.0 are one level."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)


def factor(values: Any, levels: Iterable[Any] | None = None) -> pd.Categorical:
    """Make a factor with text levels, ordered as R orders them in most locales."""
    coded = pd.Categorical(values)
    if levels is None:
        levels = coded.categories
        if (
            not isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
            and coded.categories.inferred_type == "string"
        ):
            levels = sorted(levels, key=lambda level: (level.casefold(), level.swapcase()))
    labels = pd.Index(list(dict.fromkeys(map(level_label, levels))), dtype=object)
    place = np.append(labels.get_indexer([level_label(level) for level in coded.categories]), -1)
    return pd.Categorical.from_codes(place[coded.codes], labels)


def _relevel(values: Any, ref: Any) -> pd.Categorical:
    coded, first = factor(values), level_label(ref)
    return factor(coded, [first, *(level for level in coded.categories if level != first)])


def _as_numeric(values: Any) -> Any:
    if isinstance(values, pd.Categorical):
        raise TypeError("R would give a factor's codes, which depend on the levels present; make the column first")
    return np.asarray(values, dtype=np.float64)


def _remembered(summary: Callable[[Any], Any]) -> Any:
    """Make a summary that keeps its training value, so that new rows are coded like the old."""

    def transform(values: Any, _state: Any = None) -> Any:
        if "value" not in _state:
            _state["value"] = summary(values)
        return _state["value"]

    return stateful_transform(transform)


def _spline(x: Any, df: int | None = None, knots: Any = None, degree: int = 3, _state: Any = None) -> Any:
    basis = TRANSFORMS["bs"](x, df, knots, degree, extrapolation="extend", _state=_state)
    return np.column_stack(list(basis.values()))


_UNCHANGED = (
    "log2",
    "log10",
    "log1p",
    "exp",
    "expm1",
    "sqrt",
    "abs",
    "sign",
    "sin",
    "cos",
    "tan",
    "tanh",
    "floor",
    "round",
)

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _UNCHANGED},
    **{name: TRANSFORMS[name] for name in ("poly", "scale", "center")},
    **{name: _remembered(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    **dict.fromkeys(("factor", "as_factor", "C"), factor),
    "sd": _remembered(partial(np.std, ddof=1)),
    "bs": stateful_transform(_spline),
    "relevel": _relevel,
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "ceiling": np.ceil,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "ifelse": np.where,
    "as_numeric": _as_numeric,
    "I": lambda x: x,
    "c": lambda *values: list(values),
    "np": np,
    "_all": lambda *values: reduce(np.logical_and, values),
    "_any": lambda *values: reduce(np.logical_or, values),
    "_not": np.logical_not,
    "_in": lambda x, choices: pd.Series(x).isin(np.atleast_1d(choices)).to_numpy(),
}
