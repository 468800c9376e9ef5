"""Plots. Start at `draw.draw`, which calls one function for each kind. `data` has what they draw, and `canvas` how.

This file has only the names of the choices, since the others import matplotlib, which is slow.
"""

from typing import Literal

PlotKind = Literal[
    "fit", "coefficients", "weights", "calibration", "effects", "effect_curve", "centiles", "path", "residuals"
]
BandKind = Literal["pointwise", "simultaneous"]
