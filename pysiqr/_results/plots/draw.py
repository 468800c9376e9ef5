"""Check a plot's options, and pass them to the function for its kind."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_args

from matplotlib.axes import Axes

from pysiqr._inputs.arguments import as_list, check_choice, check_count, check_flag, check_fraction
from pysiqr._results.plots.calibration import draw_calibration
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.centiles import draw_centiles
from pysiqr._results.plots.coefficients import draw_coefficients
from pysiqr._results.plots.common import Captions, PlotOptions, central_fit
from pysiqr._results.plots.data import BandKind, PlotData, PlotKind
from pysiqr._results.plots.effect_curves import draw_effect_curves
from pysiqr._results.plots.effects import draw_effects
from pysiqr._results.plots.link import draw_links
from pysiqr._results.plots.path import draw_path
from pysiqr._results.plots.residuals import draw_residuals
from pysiqr._results.plots.weights import draw_weights
from pysiqr.exceptions import NotAvailableError

KINDS: dict[PlotKind, Callable[[Canvas, Sequence[PlotData], PlotOptions], Captions]] = {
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
    fits: Sequence[PlotData],
    data_points: bool,
    bootstrap_interval: bool,
    *,
    ax: Axes | None = None,
    seed: int | None = None,
    kind: PlotKind = "fit",
    prediction_interval: float | None = None,
    n_boot: int = 100,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    color: Any = None,
    point_color: Any = "grey",
    band_color: Any = None,
    band: BandKind | bool | None = None,
    level: float = 0.95,
    variables: Any = None,
    term: int | None = None,
    by: Any = None,
    at: Mapping[Any, Any] | None = None,
) -> Axes:
    """Draw on `ax`, or on a new figure. The keywords are documented on ``pysiqr.plot``."""
    check_choice(kind, "kind", list(KINDS))
    options = PlotOptions(
        data_points=check_flag(data_points, "data_points"),
        bootstrap_interval=check_flag(bootstrap_interval, "bootstrap_interval"),
        seed=seed,
        prediction_interval=prediction_interval,
        n_boot=n_boot,
        color=color,
        point_color=point_color,
        band_color=band_color,
        band=check_choice(band, "band", (None, True, False, *get_args(BandKind))),
        level=check_fraction(level, "level"),
        variables=None if variables is None else _listed(variables),
        term=None if term is None else check_count(term, "term", 0),
        by=by,
        at=at,
    )
    _refuse_mismatches(fits, kind, options)
    canvas = Canvas(ax)
    canvas.label(KINDS[kind](canvas, fits, options), title, xlabel, ylabel)
    return canvas.axes[0]


def _listed(variables: Any) -> list[Any]:
    names = as_list(variables)
    if not names:
        raise ValueError("variables is empty. Name at least one, or leave it out.")
    return names


def _has_terms(fit: PlotData) -> bool:
    return fit.has_other_terms or bool(fit.predictor.terms[0].beta.any())


def _refuse_mismatches(fits: Sequence[PlotData], kind: PlotKind, options: PlotOptions) -> None:
    fit = central_fit(fits)
    if kind == "calibration" and fit.tau is None:
        raise ValueError('kind="calibration" needs a fit of a quantile, from siqr or lqr_index.')
    if kind in ("calibration", "residuals") and fit.predictor.follow_up is not None:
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
    if kind in ("coefficients", "effects", "effect_curve") and not any(map(_has_terms, fits)):
        raise ValueError('Nothing was selected, so there is nothing to draw. kind="path" shows what was tried.')
    if options.band and not fit.record.has_errors:
        raise NotAvailableError("band needs standard errors. Fit again with se_method, or use bootstrap_interval=True.")
