"""Prediction intervals, and the distribution behind them."""

from pysiqr._inference.centiles import SurvivalCurves
from pysiqr._inference.intervals import ScaledIntervals
from pysiqr._published.two_step import Band
from pysiqr._results.record import KeptIntervals
from pysiqr._results.storage.curves import read_predictor, read_table, write_link, write_predictor
from pysiqr._results.storage.distributions import read_distribution, write_distribution
from pysiqr._results.storage.fields import Field, Json, numbers, warnings


def write_intervals(kept: KeptIntervals) -> Json:
    """Return as JSON the distribution, or the reason why there is none, and any intervals that do not come from it."""
    return {
        "law": {"reason": kept.model} if isinstance(kept.model, str) else write_distribution(kept.model),
        "bands": [_write_band(level, band) for level, band in kept.bands.items()],
        "scaled": kept.scaled and _write_scaled(kept.scaled),
        "survival": kept.survival and _write_survival(kept.survival),
    }


def read_intervals(field: Field, p: int) -> KeptIntervals:
    """Invert `write_intervals`."""
    stored = field["law"]
    model = stored["reason"].text() if "reason" in stored else read_distribution(stored, p)
    bands = {band["level"].positive(1): _read_band(band, p) for band in field["bands"].each()}
    survival = field["survival"].optional(_read_survival) if "survival" in field else None
    return KeptIntervals(model, bands, field["scaled"].optional(_read_scaled, p), survival)


def _write_survival(curves: SurvivalCurves) -> Json:
    return {key: numbers(getattr(curves, key)) for key in ("centres", "knots", "shares", "least")}


def _read_survival(field: Field) -> SurvivalCurves:
    centres, knots = field["centres"].array(None), field["knots"].knots(distinct=True)
    field["centres"].require(len(centres), "not empty")
    return SurvivalCurves(centres, knots, field["shares"].array(len(centres), len(knots)), field["least"].number())


def _write_band(level: float, band: Band) -> Json:
    return {
        "level": numbers(level),
        "direction": numbers(band.beta),
        "lower": write_link(band.lower),
        "upper": write_link(band.upper),
        "margin": numbers(band.margin),
        "range": numbers(band.bounds),
        "warnings": warnings(band.warnings),
    }


def _read_band(field: Field, p: int) -> Band:
    return Band(
        field["direction"].array(p),
        read_table(field["lower"]),
        read_table(field["upper"]),
        field["margin"].number(finite=True),
        field["warnings"].warnings(),
        field["range"].limits(),
    )


def _write_scaled(scaled: ScaledIntervals) -> Json:
    return {
        "centre": write_predictor(scaled.centre),
        "log_size_below": write_predictor(scaled.below),
        "log_size_above": write_predictor(scaled.above),
        "levels": numbers(scaled.levels),
        "multiples": numbers(scaled.multiples),
        "range": numbers(scaled.bounds),
        "near_range": numbers(scaled.near_bounds),
    }


def _read_scaled(field: Field, p: int) -> ScaledIntervals:
    centre, below, above = (read_predictor(field[key], p) for key in ("centre", "log_size_below", "log_size_above"))
    levels = field["levels"].knots(distinct=True)
    field["levels"].require(levels[0] >= 0 and levels[-1] < 1, "from 0 to below 1")
    low, high = field["near_range"].array(2, finite=False).tolist()
    multiples = field["multiples"].array(len(levels), 2)
    return ScaledIntervals(centre, below, above, levels, multiples, field["range"].limits(), (low, high))
