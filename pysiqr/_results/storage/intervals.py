"""Prediction intervals."""

from pysiqr._inference.intervals import Envelope, Intervals
from pysiqr._published.two_step_interval import Band
from pysiqr._results.digest import KeptIntervals
from pysiqr._results.storage.curves import read_predictor, read_table, write_link, write_predictor
from pysiqr._results.storage.fields import Field, Json, numbers, warnings


def write_intervals(kept: KeptIntervals) -> Json:
    """Spell the intervals, or the reason why there are none."""
    if isinstance(kept, str):
        return {"kind": "none", "reason": kept}
    if isinstance(kept, Intervals):
        return {
            "kind": "scaled",
            "centre": write_predictor(kept.envelope.centre),
            "log_size_below": write_predictor(kept.envelope.below),
            "log_size_above": write_predictor(kept.envelope.above),
            "levels": numbers(kept.levels),
            "multiples": numbers(kept.scores),
            "range": numbers(kept.bounds),
            "near_range": numbers(kept.near_bounds),
            "rows_scored": int(kept.n_scores),
        }
    bands = [
        {
            "level": numbers(level),
            "direction": numbers(band.beta),
            "lower": write_link(band.lower),
            "upper": write_link(band.upper),
            "margin": numbers(band.margin),
            "range": numbers(band.bounds),
            "warnings": warnings(band.warnings),
        }
        for level, band in kept.items()
    ]
    return {"kind": "bands", "bands": bands}


def read_intervals(field: Field, p: int, by_level: bool) -> KeptIntervals:
    """Invert `write_intervals`. Those of ``lqr_index`` are `by_level`."""
    if field["kind"].choice(("none", "bands" if by_level else "scaled")) == "none":
        return field["reason"].text()
    if by_level:
        return {
            band["level"].positive(1): Band(
                band["direction"].array(p),
                read_table(band["lower"]),
                read_table(band["upper"]),
                band["margin"].number(finite=True),
                band["warnings"].warnings(),
                band["range"].limits(),
            )
            for band in field["bands"].each(1)
        }
    envelope = Envelope(*(read_predictor(field[key], p) for key in ("centre", "log_size_below", "log_size_above")))
    levels = field["levels"].knots(distinct=True)
    field["levels"].require(levels[0] >= 0 and levels[-1] < 1, "from 0 to below 1")
    scores = field["multiples"].array(len(levels), 2)
    low, high = field["near_range"].array(2, finite=False).tolist()
    return Intervals(envelope, levels, scores, field["range"].limits(), (low, high), field["rows_scored"].whole(1))
