"""Hypotheses about effects, such as ``"a = b"`` and ``"a = 0.1"``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inputs.wording import listing


def sides_of(text: Any) -> list[str]:
    """Split text at each ``=`` that stands outside brackets. Text without one has a single side."""
    sides, depth = [""], 0
    for letter in text if isinstance(text, str) else "":
        depth += (letter in "([") - (letter in ")]")
        if letter == "=" and depth <= 0:
            sides.append("")
        else:
            sides[-1] += letter
    return [side.strip() for side in sides if side.strip() or len(sides) == 1]


def differences(estimates: Estimates, places: Mapping[str, int], equations: Sequence[str]) -> Estimates:
    """Return what is zero if the equations hold. `places` are those of the effects, by their labels."""
    squeezed = {label.replace(" ", ""): place for label, place in places.items()}

    def side(text: str) -> np.ndarray:
        """Return the weights of the estimates, and then a constant."""
        row = np.zeros(len(estimates.values) + 1)
        if (place := places.get(text, squeezed.get(text.strip("`").replace(" ", "")))) is not None:
            row[place] = 1.0
            return row
        try:
            row[-1] = float(text)
        except ValueError:
            row[-1] = np.nan
        if not np.isfinite(row[-1]):
            raise ValueError(
                f"Each side of = must be a number or one of the effects {listing(places, 12)}; got {text!r}."
            )
        return row

    rows = np.vstack([np.diff([side(text) for text in sides_of(equation)], axis=0) for equation in equations])
    if not rows[:, :-1].any(axis=1).all():
        raise ValueError(f"Each equation must set an effect equal to a number or to another; got {listing(equations)}.")
    found = estimates.combined(rows[:, :-1])
    return replace(found, values=found.values + rows[:, -1])
