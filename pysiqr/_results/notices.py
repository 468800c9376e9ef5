"""Raising warnings at the user's own line."""

import sys
import warnings
from types import FrameType

from pysiqr._methods.estimate import Doubts


def announce(doubts: Doubts) -> None:
    """Warn once of each doubt."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("pysiqr._", "pysiqr.sklearn")):
        frame, level = frame.f_back, level + 1
    for doubt in {(type(doubt), str(doubt)): doubt for doubt in doubts}.values():
        warnings.warn(str(doubt), type(doubt), stacklevel=level)
