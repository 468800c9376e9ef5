"""Cyclic smooth terms, and those with k and by, against mgcv::gam at equal knots and penalties."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

from parity_tests.rsession import assign, r
from pysiqr._engine.fitting import driver
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.descent import descend, sum_batch
from pysiqr._engine.losses import SquaredError
from pysiqr._inputs.design import read_design
from pysiqr._inputs.spec import Spec

TOLERANCE = 1e-8


def sample(levels):
    rng = np.random.default_rng(levels)
    frame = pd.DataFrame(
        {"t": rng.uniform(0, 24, 600), "g": rng.integers(levels, size=600), "z": rng.normal(2, 1, 600)}
    )
    return frame.assign(y=np.sin(frame.t * np.pi / 12 + frame.g) * frame.z + 0.4 * rng.normal(size=600))


def minimised(formula, data):
    """Let the engine choose knots and λ, and minimise to full precision. Return the curves, the rows and the fit."""
    design = read_design(Spec(y=formula, X=data, na_action="fail"))
    rows = design.dense_rows()
    prepared = Data.of(rows, rows.moments(), design.coding.structure)
    solution = driver.solve(prepared, SquaredError())
    fit = solution.fit
    total = partial(sum_batch, loss=fit.loss, batch=fit.batch)
    model = descend(total, fit.model, total(fit.model), 10, 0.0).model
    fitted = replace(solution, fit=replace(fit, model=model)).model().at(rows.X)
    return model.splines, design, fit.batch.columns, fitted


@pytest.mark.parametrize(("levels", "k"), [(1, 8), (1, 21), (3, 10)])
def test_cyclic(ledger, levels, k):
    data, formula = sample(levels), f"y ~ s(t, period = 24, k = {k}{', by = factor(g)' * (levels > 1)})"
    curves, _, _, fitted = minimised(formula, data)
    smoothing = np.array([curve.smoothing for curve in curves])
    assign(y=data.y.to_numpy(), t=data.t.to_numpy(), g=data.g.to_numpy(float), k=k, smoothing=smoothing)
    theirs = r("mgcv_cyclic(y, t, g, 24, k, smoothing)")
    ledger.compare("profile: cyclic smooths", "mgcv", fitted, theirs, TOLERANCE)


@pytest.mark.parametrize(("levels", "by"), [(3, "factor(g)"), (1, "z")])
def test_by(ledger, levels, by):
    data, formula = sample(levels), f"y ~ s(t, k = 12, by = {by})"
    curves, design, columns, fitted = minimised(formula, data)
    assert [curve.basis.size for curve in curves] == [12] * levels
    assign(
        y=design.y,
        U=np.column_stack([curve.alpha @ columns for curve in curves]),
        M=np.eye(levels)[data.g] if levels > 1 else data[["z"]].to_numpy(),
        Z=design.X[:, 1:],
        knots={f"s{k}": curve.basis.knots for k, curve in enumerate(curves)},
        smoothing=np.array([curve.smoothing for curve in curves]),
    )
    theirs = r("mgcv_varying(y, U, M, Z, knots, smoothing)")
    ledger.compare("profile: smooths with by", "mgcv", fitted, theirs, TOLERANCE)


def test_by_beside_a_curve_of_its_multiplier(ledger):
    data = sample(2)
    curves, design, columns, fitted = minimised("y ~ s(t, k = 12, by = z) + s(z, k = 8) + g", data)
    assign(
        y=design.y,
        U=np.column_stack([curve.alpha @ columns for curve in curves]),
        M=np.column_stack([np.ones(len(data)), data.z]),
        Z=data[["g"]].to_numpy(float),
        knots={f"s{k}": curve.basis.knots for k, curve in enumerate(curves)},
        smoothing=np.array([curve.smoothing for curve in curves]),
    )
    theirs = r("mgcv_varying(y, U, M, Z, knots, smoothing)")
    ledger.compare("profile: smooths with by", "mgcv", fitted, theirs, TOLERANCE)
