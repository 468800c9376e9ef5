"""Plots of one fit, or of fits at several quantile levels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, is_color_like, to_rgba

from pysiqr._inputs.arguments import check_choice, check_flag
from pysiqr._numerics.arrays import Floats, project, thin
from pysiqr._results.fit import SingleIndexFit
from pysiqr._results.quantile_fit import LqrIndexFit, QuantileFit

MAX_POINTS = 10_000  # more rows than this are drawn as a density


def draw(
    fits: Sequence[SingleIndexFit],
    data_points: bool,
    bootstrap_interval: bool,
    *,
    ax: Axes | None = None,
    seed: int | None = None,
    kind: str = "fit",
    prediction_interval: float | None = None,
    n_boot: int = 100,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    color: Any = None,
    point_color: Any = "grey",
    band_color: Any = None,
) -> Axes:
    """Draw on `ax`, or on a new figure. The keywords are documented on ``pysiqr.plot``."""
    check_choice(kind, "kind", ("fit", "coefficients", "calibration"))
    data_points = check_flag(data_points, "data_points")
    bootstrap_interval = check_flag(bootstrap_interval, "bootstrap_interval")
    quantile_fits = [fit for fit in fits if isinstance(fit, QuantileFit)]
    if kind == "calibration" and not quantile_fits:
        raise ValueError('kind="calibration" needs a fit of a quantile, from siqr or lqr_index.')
    central = min(quantile_fits, key=lambda fit: abs(fit.tau - 0.5)) if quantile_fits else fits[0]
    if prediction_interval is not None and not isinstance(central, LqrIndexFit):
        raise ValueError("prediction_interval needs a fit from lqr_index. For this fit, use bootstrap_interval=True.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]

    if kind == "coefficients":
        labels = _coefficients(ax, fits, central, color)
    elif kind == "calibration":
        labels = _calibration(ax, quantile_fits, _colors(color, len(fits)))
    else:
        if data_points:
            _rows(ax, *central._points(), point_color)
        if prediction_interval is not None and isinstance(central, LqrIndexFit):
            _prediction_band(ax, central, prediction_interval, band_color or "tab:blue")
        for fit, shade in zip(fits, _colors(color, len(fits)), strict=True):
            place, link = _onto(fit, central), fit._estimate.link
            ax.plot(place(link.knots), link.values, color=shade, label=_level_label(fit), zorder=3)
            if bootstrap_interval:
                band = fit.bootstrap_band(seed, n_boot).sort_values("index", kind="stable").to_numpy()
                band = np.vstack([thin(band[:-1], MAX_POINTS), band[-1]])
                dashes = band_color or (shade if len(fits) > 1 else "blue")
                ax.plot(place(band[:, 0]), band[:, 2:], color=dashes, linestyle="--", linewidth=1, zorder=2)
        if len(fits) > 1 or prediction_interval is not None:
            ax.legend()
        labels = "Fitted Quantile Plot" if quantile_fits else "Fitted Link", "Single Index", "Predicted Y"

    ax.set_title(labels[0] if title is None else title, parse_math=False)
    ax.set_xlabel(labels[1] if xlabel is None else xlabel, parse_math=False)
    ax.set_ylabel(labels[2] if ylabel is None else ylabel, parse_math=False)
    return ax


def _level_label(fit: SingleIndexFit) -> str:
    return f"τ = {fit.tau:g}" if isinstance(fit, QuantileFit) else "fit"


def _colors(color: Any, count: int) -> list[Any]:
    if color is None:
        return ["red"] if count == 1 else list(colormaps["plasma"](np.linspace(0, 0.8, count)))
    colors = [color] * count if is_color_like(color) else list(color)
    if len(colors) != count or not all(map(is_color_like, colors)):
        raise ValueError(f"color must be one colour, or a list of {count}; got {color!r}.")
    return colors


def _onto(fit: SingleIndexFit, central: SingleIndexFit) -> Callable[[Floats], Floats]:
    """Map a fit's index to the mean, spread and sign of the central fit's, so that they share an axis."""
    if fit is central:
        return lambda u: u
    return _matching(fit._points()[0], central._points()[0])


def _matching(own: Floats, target: Floats) -> Callable[[Floats], Floats]:
    centre, target_centre = own.mean(), target.mean()
    scale = np.copysign(target.std() / own.std(), (own - centre) @ (target - target_centre))
    return lambda u: target_centre + scale * (u - centre)


def _rows(ax: Axes, u: Floats, y: Floats, color: Any) -> None:
    if len(u) <= MAX_POINTS:
        ax.scatter(u, y, s=14 if len(u) <= 1000 else 4, color=color, alpha=0.6, linewidths=0)
    else:
        shades = LinearSegmentedColormap.from_list("rows", [to_rgba(color, 0.15), to_rgba(color, 1.0)])
        ax.hexbin(u, y, gridsize=80, bins="log", mincnt=1, cmap=shades, linewidths=0)


def _prediction_band(ax: Axes, fit: LqrIndexFit, level: float, color: Any) -> None:
    band = fit._band(level, True)
    assert fit._rows.X is not None
    place = _matching(project(fit._rows.X, band.beta), fit._rows.index)
    u = np.union1d(band.lower.knots, band.upper.knots)
    ax.fill_between(
        place(u), *band.at(u), color=color, alpha=0.2, linewidth=0, label=f"{100 * level:g}% prediction interval"
    )


def _coefficients(
    ax: Axes, fits: Sequence[SingleIndexFit], central: SingleIndexFit, color: Any
) -> tuple[str, str, str]:
    names = [str(name) for name in central._coding.names or (f"x{k + 1}" for k in range(central._coding.p))]
    # A first coefficient that crosses zero flips a whole direction, which is no change of substance.
    signs = np.array([[np.sign(np.diff(_onto(fit, central)(np.arange(2.0)))[0])] for fit in fits])
    tables = [fit.to_frame() for fit in fits]
    beta = signs * np.array([table["beta"] for table in tables])
    reach = np.array([table["upper"] - table["beta"] for table in tables]) if "upper" in tables[0] else None
    title = "Index Coefficients" + ("" if reach is None else " with 95% Intervals")
    ax.axhline(0, color="grey", linewidth=0.8)
    if len(fits) == 1:
        ax.errorbar(range(len(names)), beta[0], None if reach is None else reach[0], fmt="o", color=color)
        ax.set_xticks(range(len(names)), names, rotation=30, ha="right", parse_math=False)
        return title, "", "Coefficient"
    taus = [fit.tau for fit in fits if isinstance(fit, QuantileFit)]
    lines = []
    for k, shade in enumerate([None] * len(names) if color is None else _colors(color, len(names))):
        lines += ax.plot(taus, beta[:, k], marker="o", color=shade)
        if reach is not None:
            ax.fill_between(
                taus,
                beta[:, k] - reach[:, k],
                beta[:, k] + reach[:, k],
                color=lines[k].get_color(),
                alpha=0.2,
                linewidth=0,
            )
    # Names are set afterwards because a legend hides labels that start with an underscore.
    legend = ax.legend(lines, ["name"] * len(names), loc="center left", bbox_to_anchor=(1, 0.5))
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    return title, "τ", "Coefficient"


def _calibration(ax: Axes, fits: Sequence[QuantileFit], colors: list[Any]) -> tuple[str, str, str]:
    central = min(fits, key=lambda fit: abs(fit.tau - 0.5))
    for fit, shade in zip(fits, colors, strict=True):
        u = _onto(fit, central)(fit._rows.index)
        # A row that the fit passes through counts half.
        below = (1 - np.sign(fit._rows.y - fit._fitted)) / 2
        groups = np.array_split(np.argsort(u), int(np.clip(len(u) // 50, 2, 20)))
        reach = 2 * np.sqrt(fit.tau * (1 - fit.tau) / len(groups[0]))
        ax.axhspan(fit.tau - reach, fit.tau + reach, color=shade, alpha=0.12, linewidth=0)
        ax.axhline(fit.tau, color=shade, linestyle="--", linewidth=1)
        ax.plot(
            [np.median(u[g]) for g in groups],
            [below[g].mean() for g in groups],
            "o-",
            color=shade,
            label=_level_label(fit),
        )
    ax.set_ylim(-0.02, 1.02)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return "Calibration (shaded: ±2 standard errors)", "Single Index", "Share of rows below the fit"
