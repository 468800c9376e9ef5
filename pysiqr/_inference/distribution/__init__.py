"""The distribution of a new response, given its row of X.

Start at `fitting.fit_distribution`, which chooses a `ResponseModel` by the kind of response:

- `LocationScale`, y = location(x) + scale(x)·e, for most responses;
- `NegativeBinomial` for counts, and `BetaBinomial` for successes out of trials;
- `PointMass` around one of those, where many rows share one value.

Each is made of regressions that `cross_fitting` fits with and without each fold. Its ``at(X)`` gives the rows' quantile
and distribution functions, from which `base` integrates means and scores.
"""
