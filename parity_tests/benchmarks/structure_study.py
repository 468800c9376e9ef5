"""Weights that are smooth in the lag, and weights with a sign: simulations, and two published analyses."""

from functools import partial

import numpy as np
import pandas as pd

import pysiqr
from parity_tests.benchmarks.measuring import Table, replicate
from pysiqr.tests.structure_designs import (
    EXPOSURES,
    FALSE_SIGNS,
    LAG_SHAPES,
    LAGS,
    MIXTURE,
    TRUE_SIGNS,
    direction_error,
    holds,
    lagged_series,
    mixture,
)

LOSSES = {"mean": pysiqr.idc_ls, "median": partial(pysiqr.siqr, method="profile", se_method="sandwich")}
LAG_CASES = [*((shape, 1.0, "mean") for shape in LAG_SHAPES), ("decay", 2.0, "median")]
SIGNED = f"y ~ index({MIXTURE}, sign = 1)"


def _lags(shape, noise, loss, seed):
    (data, lasting), truth = lagged_series(shape, noise, seed), LAG_SHAPES[shape]
    fit = LOSSES[loss]("y ~ lag(x, 0:21)", data)
    free = LOSSES[loss]("y ~ " + " + ".join(f"lag(x, {k})" for k in LAGS), data, se_method=None)
    band = holds(fit.index_weights(), truth / np.abs(truth).sum()).mean()
    return direction_error(fit.beta, truth), direction_error(free.beta, truth), band, holds(fit.effects(), lasting)[0]


def lags(runs=300):
    note = (
        f"{runs} samples each of y = u + 0.3u² + noise, with n = 3,000. The index u has variance one, and is made of "
        "lags 0 to 21 of an AR(0.8) series. Its weights decay, or rise to a hump at lag 2, or fall below zero around "
        "lag 7. The error is the mean distance from the true direction, at length one. The band's coverage is the mean "
        "over the lags, and intervals are 95% ones."
    )
    columns = "error, smooth", "error, free", "ratio", "the band covers", "the lasting effect covers"
    table = Table("structure_lags", "weights", "sd of the noise", "fit", *columns, note=note)
    for case in LAG_CASES:
        smooth, free, *covered = replicate(_lags, runs, *case).mean(axis=0)
        ratio = table.check(smooth / free, "{:.2f}", high=0.25)
        table.add(*case, f"{smooth:.3f}", f"{free:.3f}", ratio, *(table.check(x, "{:.1%}", 0.92) for x in covered))
    return table


def _true_signs(loss, seed):
    data = mixture(TRUE_SIGNS, seed)
    fit, free = (LOSSES[loss](formula, data) for formula in (SIGNED, f"y ~ {MIXTURE}"))
    errors = [direction_error(each.beta, TRUE_SIGNS) for each in (fit, free)]
    covered = [holds(each.index_weights(), TRUE_SIGNS) for each in (fit, free)]
    return *errors, fit.specification_test().p_value < 0.05, *covered[0], *covered[1]


def _false_signs(loss, seed):
    fit = LOSSES[loss](SIGNED, mixture(FALSE_SIGNS, seed))
    return fit.specification_test().p_value < 0.05, *holds(fit.effects(), FALSE_SIGNS)


def _no_effect(loss, seed):
    fit = LOSSES[loss](SIGNED, mixture(0 * TRUE_SIGNS, seed))
    return fit.contrast({}, dict.fromkeys(EXPOSURES, partial(np.add, 0.5))).p_value.iloc[-1] < 0.05


def signs(runs=200):
    note = (
        f"{runs} samples each of y = u + 0.2u² + e, with n = 400 and 12 exposures of correlation 0.56. Four have the "
        "weights 0.4, 0.3, 0.2 and 0.1, and the others none. For a false sign, a fifth has −0.4. Intervals are 95% "
        "ones, and tests are at 5%. The joint contrast raises every exposure by half a standard deviation."
    )
    table, columns = Table("structure_signs", "signs", "", *LOSSES, note=note), []
    for loss in LOSSES:
        error, free, alarm, *covered = replicate(_true_signs, runs, loss).mean(axis=0)
        seen, *effects = replicate(_false_signs, runs, loss).mean(axis=0)
        share = partial(table.check, style="{:.1%}")
        columns.append(
            {
                ("true", "error of the direction, with and without `sign`"): f"{error:.3f}, {free:.3f}",
                ("true", "fall in that error"): share(1 - error / free, low=0.2),
                ("true", "least coverage of a positive weight"): share(min(covered[:4]), low=0.9),
                ("true", "least coverage of a zero weight"): share(min(covered[4:12]), low=0.9),
                ("true", "least coverage of a weight without `sign`"): share(min(covered[12:]), low=0.9),
                ("true", "the specification test rejects"): share(alarm, high=0.07),
                ("one is false", "coverage of that exposure's effect"): share(effects[4], low=0.9),
                ("one is false", "least coverage of any effect"): share(min(effects), low=0.9),
                ("one is false", "the specification test rejects"): share(seen, low=0.5),
                ("no effects", "the joint contrast rejects"): share(
                    replicate(_no_effect, runs, loss).mean(), high=0.08
                ),
            }
        )
    for label in columns[0]:
        table.add(*label, *(column[label] for column in columns))
    return table


NHANES = {
    "a7.a.Tocopherol": "α-tocopherol",
    "a3.Retinyl.palmitate": "retinyl palmitate",
    "a6.g.tocopherol": "γ-tocopherol",
    "a5.Retinol": "retinol",
    "a20.3.3.4.4.5.pncb": "3,3′,4,4′,5-PeCB",
    "a17.PCB194": "PCB 194",
    "a22.2.3.4.6.7.8.hxcdf": "2,3,4,6,7,8-HxCDF",
    "a1.trans.b.carotene": "trans-β-carotene",
}


def nhanes(path):
    exposures = " + ".join(f"log({name})" for name in NHANES)
    fit = pysiqr.idc_ls(f"log(triglyceride) ~ index({exposures}) + age + factor(sex) + factor(race)", pd.read_csv(path))
    weights = fit.index_weights().set_axis(list(NHANES.values())).sort_values("estimate", ascending=False)
    note = (
        f"Log triglycerides of {fit.n_obs} people in NHANES, on eight logged exposures beside age, sex and race. Wang "
        "et al. (2020) find α-tocopherol the most positive, and trans-β-carotene the most negative."
    )
    table = Table("structure_nhanes", "exposure", "weight", "95% interval", note=note)
    for name, row in weights.iterrows():
        table.add(name, f"{row.estimate:.3f}", f"{row.lower:.3f} to {row.upper:.3f}")
    table.missed += list(weights.index[[0, -1]]) != ["α-tocopherol", "trans-β-carotene"]
    return table


GLM = """local({
    back <- function(x, k) c(rep(NA, k), head(x, length(x) - k))
    pm <- sapply(0:3, back, x = pm10)
    before <- rowMeans(sapply(1:3, back, x = temp))
    fit <- glm(death ~ pm + factor(weekday) + splines::ns(time, 98) + splines::ns(temp, 5) + splines::ns(before, 5),
               quasipoisson)
    exp(10 * (sum(coef(fit)[2:5]) + qnorm(c(0.5, 0.025, 0.975)) * sqrt(sum(vcov(fit)[2:5, 2:5]))))
})"""


def chicago(path):
    from parity_tests.rsession import r  # the simulations need no R

    data = pd.read_csv(path, parse_dates=["date"])
    data = data.assign(time=np.arange(len(data)), weekday=data.date.dt.day_of_week)
    before = "(lag(temp, 1) + lag(temp, 2) + lag(temp, 3)) / 3"
    formula = f"death ~ index(lag(pm10, 0:3)) + factor(weekday) + ns(time, 98) + ns(temp, 5) + ns({before}, 5)"
    fit = pysiqr.idc_ls(formula, data, family="poisson", na_action="omit")
    ours = fit.contrast({}, {"pm10": partial(np.add, 10)}, scale="ratio").iloc[-1]
    ratio, lower, upper = r(GLM, **{name: data[name].to_numpy(float) for name in data if name != "date"})
    note = (
        f"Deaths on {fit.n_obs:,} days in Chicago (NMMAPS, 1987–2000), for 10 units more of PM10 at each of lags 0 to "
        "3. Both fits have the weekday, and natural splines of time, of temperature and of its mean over lags 1 to 3."
    )
    table = Table("structure_chicago", "fit", "ratio", "95% interval", note=note)
    table.add("pysiqr", table.check(ours.estimate, "{:.4f}", lower, upper), f"{ours.lower:.4f} to {ours.upper:.4f}")
    table.add("R's quasi-Poisson `glm`", f"{ratio:.4f}", f"{lower:.4f} to {upper:.4f}")
    return table


TABLES = [lags, signs]
FROM_FILES = {"nhanes-mixture.csv": nhanes, "chicago.csv": chicago}
