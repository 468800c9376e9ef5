"""pandas, imported at first use: it takes a third of a short program's time, and a fit of arrays does not need it.

Take `pd` from here, and add ``from __future__ import annotations`` so that an annotation is not a use.
From Python 3.15 a dataclass looks up its fields' types, so import those under ``TYPE_CHECKING``.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["pd"]


class _LazyPandas:
    """Stands for the module. Python's import lock makes the first use safe from any thread."""

    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = getattr(import_module("pandas"), name)
        return value

    def __reduce__(self) -> str:
        return "pd"  # by name, as a module is pickled: Dask sends a local function with the globals that it uses


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _LazyPandas()
