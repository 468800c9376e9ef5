"""Plots. This file has only the names of their choices, since the others import matplotlib, which is slow."""

from typing import Literal

PlotKind = Literal[
    "fit", "coefficients", "weights", "calibration", "effects", "effect_curve", "centiles", "path", "residuals"
]
BandKind = Literal["pointwise", "simultaneous"]
