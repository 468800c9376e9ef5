"""Files of format 2, respelt as format 3 so that one reader serves both. They give the numbers that they gave."""

from pysiqr._results.storage.fields import Json


def upgraded(model: Json) -> Json:
    """Return a model of format 2 as format 3 spells it."""
    return model | {"fits": [fit | {"averages": _averages(fit["averages"])} for fit in model["fits"]]}


def _averages(averages: Json) -> Json:
    """Every effect was averaged over all rows, and had one covariance."""
    return averages | {
        "shares": [1.0] * len(averages["estimates"]),
        "one_way_covariances": [],
        "dof": "Infinity",
        "effects": [effect | {"reason": None} for effect in averages["effects"]],
    }
