"""Simulations of models with several terms. The comparison on public data is in held_out.py."""

import time
from itertools import product

import numpy as np

import pysiqr
from parity_tests.benchmarks.measuring import Table, covered, hardware, replicate
from parity_tests.rsession import r
from pysiqr.tests.support import degrees
from pysiqr.tests.term_designs import BETA, GAMMA, LINKS, SURFACES, largest_angle, partially_linear, surface

LOSSES = {"mean": pysiqr.idc_ls, "median": pysiqr.siqr}
WRONG_BASIN = 20  # degrees
MAVE_ANGLES = {"x₁² + 2 sin x₂": 6.8, "x₁/(0.5 + (x₂ + 1.5)²)": 9.3}


def _partially_linear(link, noise, loss, seed):
    sample = partially_linear(link, noise, seed)
    fit = LOSSES[loss](sample.y, sample.X, Z=sample.Z, method="profile", se_method="sandwich")
    linear = np.mean(np.abs(fit.linear - GAMMA) <= 1.96 * fit.linear_se)
    return degrees(fit.beta, BETA), covered(fit, BETA), linear, bool(fit.warnings)


def linear_terms(runs=200):
    note = (
        f"{runs} samples each of y = g(u) + Zγ + e/2, with n = 1,000 and five standard normal columns in the index u. "
        "Z holds u plus noise, u² plus noise, and a dummy. Coverage is of 95% sandwich intervals, averaged over the "
        f"coefficients. A fit is in the wrong basin if it is over {WRONG_BASIN}° off."
    )
    columns = "median error of β", "wrong basin", "coverage of β", "coverage of γ", "any warning"
    table = Table("terms_linear", "g", "e", "fit", *columns, note=note)
    for case in product(LINKS, ("normal", "t(3)"), LOSSES):
        angles, beta, gamma, warned = replicate(_partially_linear, runs, *case).T
        wrong = table.check(np.mean(angles > WRONG_BASIN), "{:.1%}", high=0.01)
        coverage = (table.check(shares.mean(), "{:.1%}", 0.92, 0.98) for shares in (beta, gamma))
        table.add(*case, f"{np.median(angles):.1f}°", wrong, *coverage, f"{warned.mean():.1%}")
    return table


def _timed(work, *arguments, **options):
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def against_gam(runs=10):
    note = (
        f"The mean, on {runs} of those samples a link, with normal noise. R minimises `gam`'s GCV score by BFGS, "
        "from the linear fit's direction. Times are median CPU times, and ours include standard errors. The gap is the "
        f"largest difference in any coefficient of β, over the samples in which R found the right basin. {hardware()}"
    )
    columns = "pysiqr", "`optim` around `mgcv::gam`", "times faster", "R in the right basin", "gap, in standard errors"
    table = Table("terms_against_gam", "g", *columns, note=note)
    for link in LINKS:
        times, gaps = [], []
        for sample in (partially_linear(link, "normal", seed) for seed in range(runs)):
            fit, ours = _timed(pysiqr.idc_ls, sample.y, sample.X, Z=sample.Z, n_jobs=1)
            beta, theirs = _timed(r, "optim_gam(y, X, Z)", y=sample.y, X=sample.X, Z=sample.Z)
            times.append((ours, theirs))
            if degrees(beta, BETA) <= WRONG_BASIN:
                gaps.append(np.max(np.abs(beta * np.sign(beta @ fit.beta) - fit.beta) / fit.se))
        ours, theirs = np.median(times, axis=0)
        speed, gap = table.check(theirs / ours, "{:.0f}", low=10), table.check(max(gaps), "{:.2f}", high=1)
        table.add(link, f"{ours:.3f} s", f"{theirs:.1f} s", speed, f"{len(gaps)} of {runs}", gap)
    return table


def _two_indices(name, seed):
    return largest_angle(pysiqr.idc_ls(*surface(name, 400, seed), n_indices=2).betas, 2)


def _ppr(name, seed):
    y, X = surface(name, 400, seed)
    return largest_angle(r("t(unname(ppr(X, y, nterms = 2, max.terms = 4)$alpha))", y=y, X=X), 2)


def two_indices(runs=50):
    note = (
        f"The largest principal angle between the fitted and the true plane, in {runs} samples with n = 400 and ten "
        "standard normal columns, by least squares. The noise is normal, with sd 1 and 0.5. R's `ppr` is run on the "
        "same samples, with `nterms = 2, max.terms = 4`."
    )
    columns = "median", f"over {WRONG_BASIN}°", "`ppr`: median", f"`ppr`: over {WRONG_BASIN}°"
    table = Table("terms_two_indices", "mean of y", *columns, note=note)
    for name, limit in MAVE_ANGLES.items():
        ours, theirs = replicate(_two_indices, runs, name), np.array([_ppr(name, seed) for seed in range(runs)])
        median = table.check(np.median(ours), "{:.1f}°", high=limit)
        wrong = table.check(np.mean(ours > WRONG_BASIN), "{:.1%}", high=0.02)
        table.add(name, median, wrong, f"{np.median(theirs):.1f}°", f"{np.mean(theirs > WRONG_BASIN):.1%}")
    return table


def _count(name, loss, seed):
    return len(LOSSES[loss](*surface(name, 1000, seed), method="profile", n_indices="auto").betas)


def chosen_count(runs=50):
    note = (
        f'How often `"auto"` finds the true number, in {runs} samples with n = 1,000 and ten standard normal columns.'
    )
    table = Table("terms_count", "mean of y", "sd of the noise", "indices", *LOSSES, note=note)
    for name, (count, _, sd) in SURFACES.items():
        shares = (np.mean(replicate(_count, runs, name, loss) == count) for loss in LOSSES)
        table.add(name, sd, count, *(table.check(share, "{:.0%}", low=0.9) for share in shares))
    return table


TABLES = [linear_terms, against_gam, two_indices, chosen_count]
