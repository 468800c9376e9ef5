"""Seeded problems for whole fits, and the diagnosis of any that miss R's digits."""

import numpy as np

import pysiqr
from parity_tests.rsession import r
from pysiqr._numerics.arrays import unit
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr._published.backfit import slopes_as_in_r
from pysiqr._published.curves import local_curve
from pysiqr.exceptions import BandwidthWarning
from pysiqr.tests.support import python_arguments, quietly, said, total_check_loss


def fresh_problem(seed):
    """Return y, X and R's arguments: both settings, 2 to 4 columns, and tied y in a quarter."""
    rng = np.random.default_rng(seed)
    setting = "setting3" if seed % 3 == 2 else "setting1"
    theta = unit(rng.uniform(0.5, 2, rng.integers(2, 5)))
    data = pysiqr.generate_data(rng.integers(50, 201), theta, setting=setting, seed=1000 + seed)
    arguments = {"tau": float(rng.choice([0.1, 0.25, 0.5, 0.75, 0.9]))}
    if seed % 5 == 0:
        arguments["beta.initial"] = theta + rng.normal(0, 0.2, len(theta))
    return np.round(data.Y, 1) if seed % 4 == 0 else data.Y, data.X, arguments


def r_fit(function, y, X, arguments):
    """Return R's fit, or None if R stops with an error."""
    code = (
        f"fit <- tryCatch(suppressWarnings(do.call({function}, c(list(y, X), arguments))), error = function(e) NULL)\n"
    )
    return r(code + 'unclass(fit)[c("beta", "yhat", "h", "iterations", "flag.conv")]', y=y, X=X, arguments=arguments)


def our_fit(y, X, arguments):
    return quietly(pysiqr.siqr, y, X, **{"method": "r"} | python_arguments(arguments))


def differences(fit, theirs):
    """Return the difference in β, in yhat as a share of y's sd, and in the count of iterations."""
    return (
        np.abs(fit.beta - theirs["beta"]).max(),
        np.abs(fit.yhat - theirs["yhat"]).max() / fit.y.std(),
        abs(fit.iterations - theirs["iterations"][0]) + abs(fit.flag_conv - theirs["flag.conv"][0]),
    )


def cause_of_miss(y, X, arguments, fit):
    """Follow R's path, and name the first step that differs. Fail if our solution there is worse."""
    tau = arguments["tau"]
    theirs = r("do.call(plain_siqr, c(list(y, X), arguments))", y=y, X=X, arguments=arguments)
    path, h = theirs["path"], theirs["h"][0]

    def verdict(step, ours, in_r):
        assert ours <= in_r * (1 + 1e-12) + 1e-300, f"our {step} is not optimal"
        return f"{step}: " + (
            "several solutions tie" if ours >= in_r * (1 - 1e-13) else "quantreg stops short of the optimum"
        )

    if "beta.initial" not in arguments:
        A = np.column_stack([np.ones(len(y)), X])
        starts = regress_quantile(X, y, tau), r("weighted_rq(A, y, tau)", A=A, tau=tau)
        if np.abs(starts[0] - starts[1]).max() > 1e-9:
            return verdict("linear start", *(total_check_loss(y - A @ start, tau) for start in starts))
        if np.abs(starts[0][1:]).max() == 0:
            assert _rounding_moves_r(y, X, arguments, theirs, "beta"), "R's flat start is stable"
            return "linear start: it is flat, and R follows its rounding error"
    if said(fit, BandwidthWarning) or abs(fit.h / h - 1) > 1e-9:
        assert _rounding_moves_r(y, X, arguments, theirs, "h"), "our bandwidth differs from a stable one in R"
        ties = len(np.unique(np.round(X @ path[0], 12))) < len(y)
        return "dpill: " + (
            "tied index values are ordered by rounding error"
            if ties
            else "a singular local fit leaves R with rounding error"
        )

    for k, beta in enumerate(path):
        u = X @ beta
        link = local_curve(u, y, tau, h)
        lines = r("local_lines(u, y, tau, h)", u=u, tau=tau, h=h)[link.order]
        ours = np.column_stack([link.values, slopes_as_in_r(link)])
        j = np.abs(ours - lines).max(axis=1).argmax()
        if np.abs(ours - lines)[j].max() > 1e-8:
            gap = link.knots - link.knots[j]
            exact = link.values[j], link.slopes[j]
            weights = np.exp(-((gap / h) ** 2) / 2)
            losses = [1 + total_check_loss(link.y - a - b * gap, tau, weights) for a, b in (exact, lines[j])]
            return verdict("local fit", *losses)
        if k + 1 < len(path):
            theta = our_fit(y, X, {"tau": tau, "h": h, "beta.initial": beta, "maxiter": 1}).rqfit.coefficients
            if np.abs(unit(theta) - path[k + 1]).max() > 1e-9:
                in_r = r('step_over_pairs(X, y, u, local_lines(u, y, tau, h), tau, h, "r")')
                return verdict("step over pairs", *(_pair_loss(X[link.order], link, lines, t) for t in (theta, in_r)))
    assert _rounding_moves_r(y, X, arguments, theirs, "beta"), "every step agrees, yet R's result is stable"
    return "every step agrees to 1e-9, and the iteration amplifies rounding error"


def _rounding_moves_r(y, X, arguments, theirs, part):
    """Tell whether R's own result moves, or fails, when X changes in its last digits."""
    rng = np.random.default_rng(0)
    nudged = (r_fit("plain_siqr", y, X * (1 + 1e-14 * rng.normal(size=X.shape)), arguments) for _ in range(5))
    return any(fit is None or np.abs(fit[part] - theirs[part]).max() > 1e-9 for fit in nudged)


def _pair_loss(X, link, lines, theta):
    v = X @ theta
    weights = np.exp(-((lines[:, 1] * np.subtract.outer(link.knots, link.knots) / link.h) ** 2) / 2)
    return total_check_loss(link.y[:, None] - lines[:, 0] - lines[:, 1] * np.subtract.outer(v, v), link.tau, weights)
