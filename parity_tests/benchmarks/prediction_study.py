"""Prediction intervals and centiles on new rows, and the time that predictions take."""

import time

import numpy as np
import pandas as pd
import scipy

import pysiqr
from parity_tests.benchmarks.measuring import Table, hardware, replicate
from pysiqr.datasets import simulate
from pysiqr.tests.real_models import MODELS, load, model_frame

LEVELS = (0.8, 0.9, 0.95)
HEADS = [f"{level:.0%}" for level in LEVELS]
NOISES = {
    "normal": {},
    "skewed": {"noise": "chi2"},
    "Cauchy": {"noise": "cauchy"},
    "heteroscedastic": {"heteroscedastic": True},
}
REAL = ("CPS1988", "ames", "Computers", "MathAchieve", "gpa2", "NMES1988")
GRID = np.arange(1, 20) / 20


def judged(fit, X, y):
    """Return the share covered at each level, then each mean width."""
    ends = [fit.predict_interval(X, level).to_numpy().T for level in LEVELS]
    return [[np.mean((low <= y) & (y <= high)) for low, high in ends], [np.mean(high - low) for low, high in ends]]


def coverages(table, shares, slack):
    return [table.check(x, "{:.1%}", level - slack, level + slack) for x, level in zip(shares, LEVELS, strict=True)]


def on_simulated(design, noise, seed):
    s, new = (simulate(design, n, seed=k, **NOISES[noise]) for n, k in [(500, seed), (2000, 10_000 + seed)])
    return [judged(fit, new.X, new.y) for fit in (pysiqr.siqr(s.y, s.X, method="profile"), pysiqr.lqr_index(s.y, s.X))]


def simulated():
    note = (
        'Share of 2,000 new rows covered, and mean width over `lqr_index`\'s: `siqr(method="profile")`, n = 500, '
        "100 samples a row. The links are u + sin u on 3 columns and u² on 10. Skewed noise is χ²(3)."
    )
    table = Table("prediction_simulated", "link", "noise", *HEADS, *(f"width, {head}" for head in HEADS), note=note)
    for design in "monotone", "square":
        for noise in NOISES:
            (shares, widths), (_, theirs) = replicate(on_simulated, 100, design, noise).mean(axis=0)
            ratios = [table.check(ratio, "{:.2f}", high=1.0) for ratio in (widths / theirs).round(2)]
            table.add(design, noise, *coverages(table, shares, 0.01), *ratios)
    return table


def dependent_rows(kind, n, rng):
    """Draw rows whose covariates and noise are shared in clusters of ten, or autocorrelated, or sampled by y."""
    values = rng.normal(size=(n, 7))
    if kind == "cluster":
        values = 0.6 * values + 0.8 * rng.normal(size=(n // 10, 7)).repeat(10, axis=0)
    elif kind == "lags":
        values = scipy.signal.lfilter([0.6], [1, -0.8], values, axis=0)
    X, noise = values[:, 1:], values[:, 0]
    return X, np.sin(X.sum(axis=1) / 6**0.5) + 0.3 * noise, noise


def on_dependent(kind, seed):
    rng = np.random.default_rng(seed)
    (X, y, noise), (new_X, new_y, _) = dependent_rows(kind, 1000, rng), dependent_rows(None, 2000, rng)
    keyword = {"cluster": np.arange(1000) // 10, "lags": 10}.get(kind)
    if keyword is None:
        chance = np.where(np.abs(noise) > 1, 1.0, 0.4)
        kept = rng.random(1000) < chance
        X, y, keyword = X[kept], y[kept], 1 / chance[kept]
    return [judged(pysiqr.idc_ls(y, X, **options), new_X, new_y)[0] for options in ({kind: keyword}, {})]


def dependent():
    note = "Share of independent new rows covered by `idc_ls`, with the keyword and without: 80 samples a row."
    table = Table("prediction_dependent", "rows", "keyword", *HEADS, *(f"{head}, without" for head in HEADS), note=note)
    for kind, rows in {
        "cluster": "100 clusters of 10, correlation 0.64",
        "lags": "1,000 in time order, AR(0.8)",
        "sample_weight": "about 600, with large errors sampled 2.5 times as often",
    }.items():
        told, untold = replicate(on_dependent, 80, kind).mean(axis=0)
        table.add(rows, f"`{kind}`", *coverages(table, told, 0.01), *(f"{share:.1%}" for share in untold))
    return table


def real():
    note = "Each fifth of the rows is predicted from the rest. Width is that of the 90% interval, over `lqr_index`'s."
    table = Table("prediction_real", "data", "rows", *HEADS, "width", note=note)
    for name in REAL:
        frame = model_frame(MODELS[name])
        folds, found = np.random.default_rng(0).permutation(len(frame)) % 5, []
        for train, test in ((frame[folds != k], frame[folds == k]) for k in range(5)):
            fits = pysiqr.siqr("y ~ .", train, method="profile"), pysiqr.lqr_index("y ~ .", train)
            theirs = np.diff(fits[1].predict_interval(test, 0.9)).mean()
            shares, widths = judged(fits[0], test, test.y)
            found.append([*shares, widths[1], theirs])
        *shares, ours, theirs = np.mean(found, axis=0)
        table.add(name, f"{len(frame):,}", *coverages(table, shares, 0.02), f"{ours / theirs:.2f}")
    return table


def children():
    return load("openintro", "yrbss").dropna(subset=["weight", "height", "age", "gender"])


def fit_children(data, tau=GRID, share=True):
    return pysiqr.siqr("weight ~ height + age + gender", data, tau, method="profile", share_direction=share)


def centiles():
    data, deciles = children(), np.arange(1, 10) / 10
    note = (
        f"Share of held-out centiles at or below each decile: `weight ~ height + age + gender` on the {len(data):,} "
        "complete rows of openintro's yrbss, 19 levels, each random half predicted from the other."
    )
    table = Table("prediction_centiles", *(f"{share:.0%}" for share in deciles), note=note)
    half = np.random.default_rng(0).permutation(len(data)) % 2 == 0
    found = np.concatenate([fit_children(data[~held]).cdf(data[held]) for held in (half, ~half)])
    table.add(*(table.check(np.mean(found <= x), "{:.1%}", x - 0.02, x + 0.02) for x in deciles))
    return table


def shared_covered(heteroscedastic, seed):
    s = simulate("monotone", 1000, heteroscedastic=heteroscedastic, seed=seed)
    fits = pysiqr.siqr(s.y, s.X, [0.1, 0.25, 0.9], method="profile", se_method="sandwich", share_direction=True)
    new = simulate("monotone", 50, seed=10_000 + seed).X
    found = []
    for tau, fit in fits.items():
        shift = 0.5 * scipy.special.ndtri(tau)
        truth = s.link(new @ s.beta) + shift * np.exp(new @ s.beta * heteroscedastic)
        # For standard normal u, E cos u = e^(−1/2) and E exp u = e^(1/2).
        effects = s.beta * (1 + np.exp(-0.5) + shift * np.exp(0.5) * heteroscedastic)
        tables = (fit.predict(new, interval="confidence"), truth), (fit.effects(), effects)
        found.append([np.mean((table.lower <= value) & (value <= table.upper)) for table, value in tables])
    return found


def shared_errors():
    note = "Coverage of 95% sandwich intervals with a shared direction: link u + sin u, n = 1,000, 150 samples."
    table = Table("prediction_shared_errors", "noise", "τ", "predictions", "effects", note=note)
    for noise, heteroscedastic in {"normal": False, "heteroscedastic": True}.items():
        for tau, shares in zip(
            (0.1, 0.25, 0.9), replicate(shared_covered, 150, heteroscedastic).mean(axis=0), strict=True
        ):
            table.add(noise, tau, *(table.check(share, "{:.1%}", 0.92, 0.98) for share in shares))
    return table


def processor_seconds(*works, repeats=7):
    """Return median processor times, taking turns, after one round that compiles."""

    def once(work):
        start = time.process_time()
        work()
        return time.process_time() - start

    return np.median([[once(work) for work in works] for _ in range(repeats + 1)][1:], axis=0)


def speed():
    note = f"Processor time on one thread, the median of alternating runs. {hardware()}"
    table = Table("prediction_speed", "task", "ms", "beside", "its ms", "ratio", note=note)
    data = children()
    many, one = processor_seconds(lambda: fit_children(data), lambda: fit_children(data, 0.5, False))
    table.add(
        "19 shared levels on yrbss, with their errors",
        f"{1e3 * many:.0f}",
        "one level",
        f"{1e3 * one:.0f}",
        table.check(many / one, "{:.1f}", high=4),
    )

    def add(task, fit, new, X, repeats=7):
        beta = np.asarray(fit.beta)
        works = lambda: fit.predict(new), lambda: X @ beta, lambda: fit._record.coding.new_rows(new)
        ours, product, coding = processor_seconds(*works, repeats=repeats)
        floor = product + coding
        ratio = table.check(ours / floor, "{:.1f}", high=(5 * product + coding) / floor)
        beside = "`X @ beta`, with checking and coding"
        table.add(f"a million rows: {task}", f"{1e3 * ours:.0f}", beside, f"{1e3 * floor:.0f}", ratio)

    for design in "monotone", "yang":
        s, X = simulate(design, 6000), simulate(design, 1_000_000, seed=1).X
        add(f"`profile`, {X.shape[1]} columns", pysiqr.siqr(s.y, s.X, method="profile"), X, X)
    train = pd.DataFrame(s.X).add_prefix("x").assign(y=s.y)
    add("`profile`, formula of 10", pysiqr.siqr("y ~ .", train, method="profile"), pd.DataFrame(X).add_prefix("x"), X)
    add("`lqr_index` of 6,000 rows, 10 columns", pysiqr.lqr_index(s.y, s.X), X, X)
    add("R's algorithm on 500 rows, 10 columns", pysiqr.siqr(s.y[:500], s.X[:500], method="r"), X, X)
    return table


TABLES = [simulated, dependent, real, centiles, shared_errors, speed]
