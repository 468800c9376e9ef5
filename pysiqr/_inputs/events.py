"""Which responses were observed, and which were censored on the right."""

from __future__ import annotations

import numpy as np

from pysiqr._inputs.design import Design
from pysiqr._inputs.extras import EVENT

_LEAST_EVENTS = 10


def events_of(design: Design) -> np.ndarray | None:
    """Return a mask of the rows with an event; None if no row is censored."""
    if EVENT not in design.extras:
        return None
    event = design.extras[EVENT] == 1
    count = design.weights @ event if design.frequency and design.weights is not None else event.sum()
    if count < _LEAST_EVENTS:
        raise ValueError(
            f"Only {count:.0f} rows have an event, where at least {_LEAST_EVENTS} are needed. Check that the event is "
            "true where y was observed, not where it was censored."
        )
    return None if event.all() else event


def refuse_events(design: Design) -> None:
    """Raise if the response is censored."""
    if EVENT in design.extras:
        raise ValueError('This method cannot honour a censored response. Use siqr(method="profile").')


def factor_columns(design: Design) -> list[list[int]]:
    """List the dummies of each factor, and each other column that has two values. Censoring may depend on them."""
    found = []
    for group in map(list, design.coding.groups):
        X = np.asarray(design.X[:, group])
        low, high = X.min(axis=0), X.max(axis=0)
        dummies = ((low == X) | (high == X)).all(axis=0) & (high > low)
        if dummies.all() and ((high == X).sum(axis=1) <= 1).all():
            found.append(group)
        else:
            found += [[column] for column, dummy in zip(group, dummies, strict=True) if dummy]
    return found
