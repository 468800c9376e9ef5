"""R's generics ``summary`` and ``plot``, as functions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pysiqr._inputs.arguments import explaining_r_habits
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._results.collection import QuantileFits
from pysiqr._results.effects.tables import is_estimate_table
from pysiqr._results.fit import SingleIndexFit
from pysiqr._results.plots import BandKind, PlotKind

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _require_fit(fit: Any) -> None:
    if not isinstance(fit, SingleIndexFit | QuantileFits):
        raise TypeError(f"fit must be a result of siqr, lqr_index, idc_ls, niwcqr or rq; got {type(fit).__name__}.")


@explaining_r_habits
def summary(fit: SingleIndexFit | QuantileFits, digits: int = 5, signif_stars: bool = True) -> None:
    """Print a summary: for ``method="r"`` without standard errors, exactly R's lines.

    ``fit.summary()`` returns the same as an object.

    Parameters
    ----------
    fit : SingleIndexFit or QuantileFits
        A fitted model.
    digits : int, default 5
        Precision of the table, as in R.
    signif_stars : bool, default True
        Accepted as in R, where it changes nothing. `pysiqr.compare` can print stars.

    Examples
    --------
    >>> import pysiqr
    >>> data = pysiqr.generate_data(50, seed=2021)
    >>> pysiqr.summary(pysiqr.siqr(data.Y, data.X, tau=0.75))
    Tau: 0.75
    <BLANKLINE>
    single index coefficients:
         Coefficients
    [1,]       0.6551
    [2,]       0.5055
    [3,]       0.5616
    <BLANKLINE>
    Model MSAE: 0.05110638
    Model convergence: TRUE
    """
    _require_fit(fit)
    print(fit.summary(digits, signif_stars))


def plot(
    fit: SingleIndexFit | QuantileFits | pd.DataFrame,
    data_points: bool = True,
    bootstrap_interval: bool = False,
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
    """Draw a fit: by default the rows and the link along the index, as R does.

    A model with several links or smooth terms gets a panel for each, with partial residuals.

    Parameters
    ----------
    fit : SingleIndexFit, QuantileFits or pandas.DataFrame
        A fitted model. In a collection, levels share a panel only where they share an index. Of a table from
        `contrast`, it draws both adjusted outcomes, or the comparison against several quantile levels; that takes
        only `ax`, the labels and `color`.
    data_points : bool, default True
        Draw the rows; over 10,000 are drawn as a density. Under an effect curve they are a rug.
    bootstrap_interval : bool, default False
        Draw `SingleIndexFit.bootstrap_band`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, a new figure. Several panels divide its place among them.
    seed : int, optional
        Acts like ``set_seed(seed)`` for the band alone.
    kind : {"fit", "effects", "effect_curve", "coefficients", "weights", "calibration", "centiles", "path", "residuals"}
        The links; the average effects; the average prediction as each variable moves; the first
        direction; an index's weights; the share of rows below a fitted quantile; a centile chart of levels that
        share a direction; the steps of ``select=True``; or the residuals against the fit and each variable.
        A collection's effects and coefficients are drawn against τ.
    prediction_interval : float, optional
        Shade the prediction interval of this level, if one link is the whole model.
    n_boot : int, default 100
        Replicates behind the bootstrap band.
    title, xlabel, ylabel : str, optional
        Labels, shown as plain text.
    color : colour or list of colours, optional
        Of the curve, or of each curve.
    point_color, band_color : colour, optional
        Of the rows and of the bands.
    band : {"pointwise", "simultaneous"} or bool, optional
        The confidence band, which needs standard errors. Only links have simultaneous ones. By default
        a fit with errors gets pointwise ones, except on a plain single-index link or on over five curves.
    level : float, default 0.95
        Their confidence level.
    variables : str, int or list, optional
        The effects, effect curves, residual panels or coefficients to draw; by default, as many as stay legible.
    term : int, optional
        Draw only this link or smooth term, by its row in ``fit.terms``.
    by, at : optional
        With ``kind="effects"``, draw them by group or at given values, as `SingleIndexFit.effects` gives them.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on; of several panels, the first. ``ax.figure.axes`` has them all.

    Examples
    --------
    >>> import pysiqr
    >>> data = pysiqr.generate_data(100, seed=1)
    >>> pysiqr.plot(pysiqr.siqr(data.Y, data.X), bootstrap_interval=True, seed=1).get_title()
    'Fitted Quantile Plot'
    """
    if is_estimate_table(fit):
        from pysiqr._results.plots.canvas import Canvas  # matplotlib is slow to import
        from pysiqr._results.plots.effects import draw_contrast

        canvas = Canvas(ax)
        return canvas.label(draw_contrast(canvas, fit, color), title, xlabel, ylabel)
    _require_fit(fit)
    labels = {"title": title, "xlabel": xlabel, "ylabel": ylabel}
    colors = {"color": color, "point_color": point_color, "band_color": band_color}
    bands = {"seed": seed, "prediction_interval": prediction_interval, "n_boot": n_boot, "band": band, "level": level}
    parts = {"kind": kind, "variables": variables, "term": term, "by": by, "at": at}
    return fit.plot(data_points, bootstrap_interval, ax=ax, **parts, **bands, **labels, **colors)


plot_siqr = plot  # the siqr paper calls R's method by its full name
