"""Check that a plot's options suit its kind and its fits, and draw it."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.coefficients import draw_coefficients, draw_path, draw_weights
from pysiqr._results.plots.data import PlotOptions, PlottedFit, central_fit
from pysiqr._results.plots.diagnostics import draw_calibration, draw_residuals
from pysiqr._results.plots.effects import draw_effect_curves, draw_effects
from pysiqr._results.plots.links import draw_centiles, draw_links
from pysiqr._results.record import Fit
from pysiqr.exceptions import NotAvailableError

_KINDS = {
    "fit": draw_links,
    "coefficients": draw_coefficients,
    "weights": draw_weights,
    "calibration": draw_calibration,
    "effects": draw_effects,
    "effect_curve": draw_effect_curves,
    "centiles": draw_centiles,
    "path": draw_path,
    "residuals": draw_residuals,
}


def draw(
    results: Sequence[Any],
    records: Sequence[Fit],
    *,
    ax: Axes | None = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    **keywords: Any,
) -> Axes:
    """Draw some results, given the record of each. The keywords are documented on ``pysiqr.plot``."""
    fits, options, canvas = list(map(PlottedFit, results, records)), PlotOptions(**keywords), Canvas(ax)
    _refuse_mismatches(fits, options)
    return canvas.label(_KINDS[options.kind](canvas, fits, options), title, xlabel, ylabel)


def _refuse_mismatches(fits: Sequence[PlottedFit], options: PlotOptions) -> None:
    """Raise if an option does not go with the kind of plot, or the kind with the fits."""
    fit, kind = central_fit(fits), options.kind
    has_terms = any(each.has_other_terms or each.record.estimate.beta.any() for each in fits)
    if kind == "calibration" and fit.tau is None:
        raise ValueError('kind="calibration" needs a fit of a quantile, from siqr or lqr_index.')
    if kind in ("calibration", "residuals") and fit.model.follow_up is not None:
        raise ValueError(f'kind="{kind}" cannot tell if a censored row lies below the fit. Use kind="fit".')
    if options.prediction_interval is not None and fit.has_other_terms:
        raise ValueError(
            "prediction_interval can be drawn only where one link is the whole model. Use fit.predict_interval()."
        )
    if options.variables is not None and kind in ("fit", "calibration", "centiles", "path"):
        raise ValueError(
            'variables goes with kind="effects", "effect_curve", "residuals", "coefficients" or "weights".'
        )
    if (options.by is not None or options.at is not None) and kind != "effects":
        raise ValueError('by and at go with kind="effects".')
    if options.term is not None and kind not in ("fit", "weights"):
        raise ValueError('term goes with kind="fit" or "weights". For this kind, choose with variables.')
    if options.band == "simultaneous" and kind != "fit":
        raise ValueError('band="simultaneous" goes with kind="fit". For this kind, use band="pointwise".')
    if options.band is not None and kind in ("calibration", "centiles"):
        raise ValueError(f'kind="{kind}" has its own shading. Leave band out.')
    if kind == "centiles" and (options.bootstrap_interval or options.prediction_interval is not None):
        raise ValueError('bootstrap_interval and prediction_interval go with kind="fit".')
    if options.band is not None and kind in ("path", "residuals"):
        raise ValueError(f'kind="{kind}" has no band. Leave it out.')
    if kind in ("coefficients", "effects", "effect_curve") and not has_terms:
        raise ValueError('Nothing was selected, so there is nothing to draw. kind="path" shows what was tried.')
    if options.band and not fit.record.has_errors:
        raise NotAvailableError("band needs standard errors. Fit again with se_method, or use bootstrap_interval=True.")
