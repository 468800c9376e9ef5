"""Average effects that hold whether or not the model does (Hirshberg and Wager 2018)."""

from pysiqr._inference.effects.columns import Contrast, contrasts_of
from pysiqr._inference.effects.record import Effects

__all__ = ["Contrast", "Effects", "contrasts_of"]
