"""Average effects that hold whether or not the model does (Hirshberg and Wager 2018).

`correction` regresses a fit's residuals on a `dictionary` of `features`. `averages` takes any mean of the corrected
model's predictions or slopes, with each row's influence on it, and `estimates` holds what their tests need.
"""

from pysiqr._inference.effects.columns import Contrast, contrasts_of

__all__ = ["Contrast", "contrasts_of"]
