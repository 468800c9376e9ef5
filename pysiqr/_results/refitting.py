"""What a fit can ask of the call that made it."""

from __future__ import annotations

from typing import Any, Protocol

from pysiqr._engine.rows import Rows
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._numerics.arrays import Floats
from pysiqr.exceptions import NotAvailableError


class Call(Protocol):
    """The call of a fitting function. It refers to the caller's data, so neither a file nor a pickle keeps it."""

    def again(self, formula: str | None, options: dict[str, Any]) -> Any:
        """Return the result of the same call with these changes."""

    def column(self, name: Any) -> pd.Series:
        """Return a column of the data, on the rows that were fitted."""

    def held_out(self, count: int) -> tuple[Rows, Floats]:
        """Return all rows, and each one's η from the call's fit to the others of `count` folds."""


def required(call: Call | None) -> Call:
    """Raise if a fit no longer knows its call."""
    if call is None:
        raise NotAvailableError(
            "This needs the data that the model was fitted to, and a loaded or pickled fit does not refer to them. "
            "Call the fitting function again."
        )
    return call
