"""Effects on the designs that have a classical answer, each beside that answer; and contrasts beside a known truth."""

from functools import partial
from statistics import NormalDist

import numpy as np

import pysiqr
from parity_tests.benchmarks.measuring import Table, in_parallel, replicate
from pysiqr.tests import classical_designs as designs
from pysiqr.tests import saturated_models, scenario_designs
from pysiqr.tests.classical_designs import covers, effect_of, fit_at, least_squares
from pysiqr.tests.real_models import load
from pysiqr.tests.support import quietly

RUNS, PANEL_RUNS, CONTRAST_RUNS = 150, 100, 300
SPREAD = 0.3  # how much a unit of the column a adds to the noise's standard deviation


def shown(estimate, se, digits=3):
    return f"{estimate:,.{digits}f} ± {se:,.{digits}f}"


def saturated_distance(model):
    levels = (None, *saturated_models.LEVELS)
    fitted = max(saturated_models.prediction_distance(model, model.fit(tau), tau) for tau in levels)
    return max(fitted, *(designs.cell_distance(model, tau) for tau in levels))


def real():
    models, claims, castle = saturated_models.MODELS, designs.kentucky(), load("causaldata", "castle")
    worst = max(in_parallel(saturated_distance, models))
    table = Table("designs_real", "data and effect", "`effects()`", "`share_of_rows`", "the classical answer")
    table.note = (
        f"Of {len(models)} saturated models of skewed real responses, at the mean and five levels of τ, no "
        f"prediction or effect was over {table.check(worst, '{:.2f}', high=0.5)} standard errors from that of "
        "the cells' own means or quantiles."
    )

    def add(label, effect, other, name, digits=3):
        table.add(
            label,
            shown(effect.estimate, effect.se, digits),
            f"{effect.share_of_rows:.2f}",
            f"{shown(*other, digits)}, {name}",
        )

    dummies, factors, panel = ["afchnge", "highearn"], ["indust", "injtype"], "factor(sid) + factor(year)"
    formula = "ldurat ~ afchnge + highearn + afhigh"
    add(
        "injury: two by two",
        effect_of("afhigh", None, formula, claims),
        least_squares(claims, "ldurat", "afhigh", dummies),
        "least squares",
    )
    formula += " + male + married + index(lage) + factor(indust) + factor(injtype)"
    other = least_squares(claims, "ldurat", "afhigh", [*dummies, "male", "married", "lage"], factors)
    add("the same with controls", effect_of("afhigh", None, formula, claims), other, "least squares")
    formula, other = (
        f"l_homicide ~ post + s(unemployrt) + {panel}",
        least_squares(castle, "l_homicide", "post", ["unemployrt"], ["sid", "year"], "sid"),
    )
    add("castle: staggered", effect_of("post", None, formula, castle, cluster="sid"), other, "least squares")
    line = quietly(pysiqr.rq, f"l_homicide ~ post + unemployrt + {panel}", castle, cluster="sid").effects().loc["post"]
    add("its median", effect_of("post", 0.5, formula, castle, cluster="sid"), (line.estimate, line.se), "`rq`")
    trial = least_squares(designs.job_training("experiment"), "re78", "treat")
    for controls, label in (("experiment", "NSW job training"), ("cps", "the same with CPS controls")):
        add(
            label,
            effect_of("treat", None, designs.EARNINGS, designs.job_training(controls)),
            trial,
            "the experiment",
            0,
        )
    return table


def on_peaked(tau, seed):
    data, truth = designs.peaked(seed, tau)
    return covers(effect_of("d", tau, "y ~ d + x", data), truth), np.nan, np.nan


def on_differences(design, tau, seed):
    factors = ["treated", "post"] if design is designs.two_by_two else ["unit", "year"]
    data, cluster = design(seed), "unit" if "unit" in factors else None
    formula = "y ~ did + x + factor({}) + factor({})".format(*factors)
    effect = effect_of("did", tau, formula, data, cluster=cluster)
    if tau is None:
        se = least_squares(data, "y", "did", ["x"], factors, cluster)[1]
    else:
        se = quietly(quietly(pysiqr.rq, formula, data, tau, cluster=cluster).effects).se["did"]
    return covers(effect, 0.5 if cluster else 0.3), effect.se, se


def on_cohort(seed):
    fit = fit_at(0.5, "Surv(time, event) ~ d + x + w", designs.cohort(seed))
    effects, curve = fit.effects(), quietly(fit.effect_curve, "x", [-1.5]).iloc[0]
    return np.mean([covers(effects.loc["d"], 1.5), covers(effects.loc["x"], 2), covers(curve, 7)]), np.nan, np.nan


def simulated():
    note = f"{RUNS} samples of each. The classical error is that of least squares or `rq`, with the same fixed effects."
    table = Table("designs_simulated", "design", "95% intervals that cover", "error over the classical one", note=note)
    cases = {f"two groups, sharply peaked noise, τ = {tau}": partial(on_peaked, tau) for tau in (0.25, 0.5)}
    for name, design in (("two by two", designs.two_by_two), ("staggered, 50 units by 10 years", designs.staggered)):
        cases |= {
            f"{name}, {label}": partial(on_differences, design, tau) for label, tau in (("mean", None), ("median", 0.5))
        }
    cases["half of the medians beyond follow-up: two effects and a curve"] = on_cohort
    for label, function in cases.items():
        held, ours, theirs = replicate(function, RUNS).mean(axis=0)
        table.add(
            label,
            table.check(held, "{:.0%}", 0.92),
            "" if np.isnan(ours) else table.check(ours / theirs, "{:.2f}", high=1.3),
        )
    return table


def on_panel(rows, tau, seed):
    data, truth = designs.short_panel(seed + 1000 * rows, rows, tau, SPREAD)
    fit = fit_at(tau, "y ~ index(a + b) + z + factor(f)", data)
    effects, slope = quietly(fit.effects), quietly(fit.gradients)["a"].mean()
    return effects.p_value["z"] < 0.05, slope - truth, effects.estimate["a"] - truth, covers(effects.loc["a"], truth)


def panels():
    note = (
        f"{PANEL_RUNS} samples of 100 units. The noise's standard deviation is 1 + {SPREAD}a, so a's true effect is "
        f"1 + {SPREAD}Φ⁻¹(τ), which is {1 + SPREAD * NormalDist().inv_cdf(0.9):.2f} at τ = 0.9."
    )
    columns = "null column significant", "bias of a's slope in the model", "of its effect", "its intervals that cover"
    table = Table("designs_panels", "rows a unit", "τ", *columns, note=note)
    for rows, tau in ((4, 0.5), (5, 0.9), (10, 0.1)):
        size, before, after, held = replicate(on_panel, PANEL_RUNS, rows, tau).mean(axis=0)
        table.add(rows, tau, table.check(size, "{:.0%}", high=0.1), f"{before:.2f}", f"{after:.2f}", f"{held:.0%}")
    return table


def on_contrasts(seed):
    cases = scenario_designs.CASES.values()
    fits = {
        family: scenario_designs.fit_to(family, scenario_designs.sample(family, 100 + seed))
        for family in scenario_designs.MEANS
    }
    demand = fit_at(None, "log(sales) ~ log(price) + income + season", scenario_designs.demand(seed))
    found = [*(case.estimate(fits[case.family]) for case in cases), demand.effects(scale="elasticity").loc["price"]]
    return [(each.lower, each.upper, each.se) for each in found]


def contrasts():
    note = (
        f"{CONTRAST_RUNS} confounded samples of 2,000 rows, whose truth has two products and a sine. The doubly robust "
        "estimator is given the true outcome and propensity models."
    )
    table = Table(
        "designs_contrasts", "contrast", "95% intervals that cover", "width over a doubly robust one's", note=note
    )
    targets = {name: (case.truth(), case.doubly_robust_error(2000)) for name, case in scenario_designs.CASES.items()}
    targets["an elasticity"] = scenario_designs.ELASTICITY, scenario_designs.DEMAND_ERROR / 2000**0.5
    for (name, (truth, error)), found in zip(
        targets.items(), replicate(on_contrasts, CONTRAST_RUNS).transpose(1, 2, 0), strict=True
    ):
        held = np.mean((found[0] <= truth) & (truth <= found[1]))
        table.add(
            name, table.check(held, "{:.1%}", 0.93, 0.97), table.check(found[2].mean() / error, "{:.2f}", high=1.15)
        )
    return table


TABLES = [real, simulated, panels, contrasts]
