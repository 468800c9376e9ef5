"""Quoting the user's values in messages, and raising warnings at the user's own line."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType
from typing import Any

import numpy as np

from pysiqr.exceptions import Warnings


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Quote a few items for a message."""
    values = [item.item() if isinstance(item, np.generic) else item for item in items]
    return ", ".join(map(repr, values[:most])) + (f" and {len(values) - most} more" if len(values) > most else "")


def abridged(phrases: Sequence[str], most: int, separator: str = "; ") -> str:
    """Join the first few phrases for a message, with dots for the rest."""
    return separator.join([*phrases[:most], *(["..."] if len(phrases) > most else [])])


def shortened(text: str, most: int = 120) -> str:
    """Cut a long piece of a formula for a message."""
    return text if len(text) <= most else text[: most - 3] + "..."


def describe_response(name: str) -> str:
    """Name y for a message."""
    return "y" if name == "y" else f"the response {name!r}"


def announce(found: Warnings) -> None:
    """Issue each distinct warning once, attributed to the first frame outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("pysiqr._", "pysiqr.sklearn")):
        frame, level = frame.f_back, level + 1
    for warning in {(type(warning), str(warning)): warning for warning in found}.values():
        warnings.warn(str(warning), type(warning), stacklevel=level)
