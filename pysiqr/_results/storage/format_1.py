"""Files of format 1, respelt as format 2 so that one reader serves both. They give the numbers that they gave."""

from pysiqr._results.storage.fields import Json


def upgraded(model: Json) -> Json:
    """Return a model of format 1 as format 2 spells it."""
    return model | {"fits": [_fit(fit) for fit in model["fits"]]}


def _fit(fit: Json) -> Json:
    return fit | {"notes": []}
