"""Score a profile fit of a real model: against the linear fit, and against itself on the same data in another form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import pysiqr
from pysiqr.tests.linear_fits import mean_slopes, quantile_slopes
from pysiqr.tests.real_models import design_matrix, dummies, factors, model_frame
from pysiqr.tests.support import quietly, total_check_loss

FOLDS = 5
# A fit's loss over the linear fit's. The linear model is a special case, but the penalty and weights cost a little.
MAX_IN_SAMPLE_RATIO = 1.03
MAX_MEAN_HELD_OUT_RATIO = 0.95
POOR_HELD_OUT_RATIO, MAX_SHARE_POOR = 1.15, 0.03
MAX_MOVEMENT, MAX_SHARE_MOVED = 0.01, 0.02
MAX_SHARE_WARNED = 0.25
MAX_TIED_SHARE = 0.05  # a response counts as continuous if no one value holds this share of the rows


@dataclass(frozen=True)
class Loss:
    function: Any
    tau: float | None = None

    @property
    def options(self):
        return {"method": "profile", "se_method": "sandwich"} | ({} if self.tau is None else {"tau": self.tau})

    def fit(self, frame):
        return quietly(self.function, "y ~ .", frame, na_action="omit", **self.options)


LOSSES = {
    **{f"τ = {tau}": Loss(pysiqr.siqr, tau) for tau in (0.1, 0.5, 0.9)},
    "mean": Loss(pysiqr.idc_ls),
    "composite": Loss(pysiqr.niwcqr),
}


def losses_beside_linear(fit, training, scored):
    """Return the total loss on the rows `scored` of a fit to the rows `training`, and that of the linear fit."""
    X, y = design_matrix(training), training.y.to_numpy()
    if isinstance(fit, pysiqr.IdcFit):
        slopes = mean_slopes(X, y)
        intercept = np.mean(y - X @ slopes)
    else:
        levels, weights = (fit.levels, fit.weights) if isinstance(fit, pysiqr.NiwcqrFit) else ([fit.tau], [1.0])
        slopes = quantile_slopes(X, y, levels, weights)
    own = (scored.y - (fit.yhat if scored is training else quietly(fit.predict, scored))).to_numpy()
    linear = scored.y.to_numpy() - design_matrix(scored) @ slopes
    if isinstance(fit, pysiqr.IdcFit):
        return np.array([np.sum(own**2), np.sum((linear - intercept) ** 2)])

    def intercepts(residuals):
        return np.quantile(residuals, levels, method="inverted_cdf")

    def total(residuals, shifts):
        return sum(w * total_check_loss(residuals - c, tau) for tau, w, c in zip(levels, weights, shifts, strict=True))

    # A composite fit has one link for all levels. A quantile fit must have found its own level.
    own_shifts = intercepts(fit.residuals) if isinstance(fit, pysiqr.NiwcqrFit) else [0.0]
    return np.array([total(own, own_shifts), total(linear, intercepts(y - X @ slopes))])


def held_out_ratio(loss, frame):
    """Return the cross-validated loss over the linear fit's."""
    fold = np.random.default_rng(0).permutation(len(frame)) % FOLDS
    totals = np.zeros(2)
    for k in range(FOLDS):
        training, scored = frame[fold != k].copy(), frame[fold == k]
        for name in factors(frame):  # neither model can predict a level that it has not seen
            training[name] = training[name].cat.remove_unused_categories()
            seen = training[name].cat.categories
            scored = scored[scored[name].isin(seen)]
            scored = scored.assign(**{name: scored[name].cat.set_categories(seen)})
        totals += losses_beside_linear(loss.fit(training), training, scored)
    return totals[0] / totals[1]


def reverse_columns(frame):
    return frame.iloc[:, ::-1]


def shuffle_rows(frame):
    return frame.iloc[np.random.default_rng(0).permutation(len(frame))]


def change_units(frame):
    """Rescale and shift the response and every measured column, as from Celsius to Fahrenheit."""
    rng, measured = np.random.default_rng(0), frame.drop(columns=factors(frame) + dummies(frame))
    scales, shifts = 10 ** rng.uniform(-3, 3, measured.shape[1]), rng.uniform(-5, 5, measured.shape[1])
    return frame.assign(**(measured + shifts * measured.std()) * scales)


def change_baselines(frame):
    """Make each factor's last level its baseline, and swap 0 and 1 in each dummy."""
    levels = {
        name: frame[name].cat.reorder_categories(np.roll(frame[name].cat.categories, 1)) for name in factors(frame)
    }
    return frame.assign(**levels, **(1 - frame[dummies(frame)]))


CHANGES = {"columns": reverse_columns, "rows": shuffle_rows, "units": change_units, "baselines": change_baselines}


def movement(fit, loss, changed):
    """Return the largest change in a fitted value, over sd(y), from fitting the `changed` frame."""
    other = loss.fit(changed)
    before, after = ((one.yhat - one.y.mean()) / one.y.std() for one in (fit, other))
    held = (fit.yhat == 0) ^ (other.yhat == 0)  # zero bounds a y that is never negative, so its origin does matter
    return float((after - before).abs().mask(held, 0.0).max(skipna=False))  # rows are matched by their labels


def standard_errors_from_level(share, tau, n):
    """Return how far a share of n rows is from τ, in binomial standard errors."""
    return (share - tau) / np.sqrt(tau * (1 - tau) / n)


def share_below(fit):
    """Return the share of rows below the fit. A row that the fit passes through counts half."""
    return float(np.mean(1 - np.sign(fit.residuals)) / 2)


@dataclass(frozen=True)
class Score:
    """What was measured of one fit; None or empty where a measure was not asked for or does not apply.

    `level_error` is the distance of `share_below` from τ in standard errors, for a continuous response.
    """

    in_sample: float
    held_out: float | None
    movements: dict[str, float]
    warnings: frozenset[str]
    share_below: float | None
    level_error: float | None

    @property
    def moved(self):
        return not all(size < MAX_MOVEMENT for size in self.movements.values())


def score(model, loss, *, held_out=True, changes=CHANGES):
    """Fit a model by its own formula, and return the fit with its score."""
    fit, frame = model.fit(loss.function, **loss.options), model_frame(model)
    own, linear = losses_beside_linear(fit, frame, frame)
    changed = {name: change(frame) for name, change in changes.items()}
    if not factors(frame) + dummies(frame):
        changed.pop("baselines", None)
    share = None if loss.tau is None else share_below(fit)
    has_level = share is not None and frame.y.value_counts(normalize=True).max() < MAX_TIED_SHARE
    return fit, Score(
        in_sample=own / linear,
        held_out=held_out_ratio(loss, frame) if held_out else None,
        movements={name: movement(fit, loss, other) for name, other in changed.items()},
        warnings=frozenset(type(warning).__name__ for warning in fit.warnings),
        share_below=share,
        level_error=standard_errors_from_level(share, loss.tau, len(frame)) if has_level else None,
    )
