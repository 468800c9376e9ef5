"""The descent's shortcuts, against the plain computation."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting import descent, tuning
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.descent import descend, objective, sum_batch
from pysiqr._engine.fitting.tuning import tuned
from pysiqr._engine.losses import Composite, Quantile, SquaredError
from pysiqr._engine.model import Model
from pysiqr._engine.smooths import Smooth
from pysiqr._engine.terms import Index, Linear

LOSSES = [SquaredError(), Quantile.at(0.3), Composite.at(np.array([0.2, 0.5, 0.9]), True)]


def line(kind, columns, beta, origin):
    whitening = np.eye(7)[:, columns]
    return kind.line(np.array([0, *columns]), whitening @ beta, whitening, 0.5, origin=origin)


def start(loss, n=700, weighted=True, held=False):
    """Return a rough fit of two overlapping indices, a smooth term and a linear one."""
    rng = np.random.default_rng(n)
    columns = np.vstack([np.ones(n), rng.normal(size=(6, n))])
    y = np.tanh(columns[1] + columns[2]) + (columns[3] - columns[2]) ** 2 / 4 + np.sin(columns[5]) + columns[6]
    batch = Batch(columns, y + 0.3 * rng.normal(size=n), design_effect=1.5)
    if weighted:
        batch = replace(batch, weights=rng.uniform(0.5, 2, n), spread=np.exp(columns[1] / 4))
    curves = (
        line(Index, [1, 2, 4], [1.0, 0.5, 0.3], 0),
        line(Smooth, [5], [1.0], 1),
        line(Index, [2, 3], [-0.6, 1.0], 2),
    )
    return tuned(Candidate(Model(curves, Linear.flat(0.0, [5])), loss, batch).place_knots(held))


@pytest.mark.parametrize("loss", LOSSES)
def test_short_steps_without_a_new_hessian_reach_the_same_minimum(loss):
    fit, sums = start(loss)
    total, spared = partial(sum_batch, loss=fit.loss, batch=fit.batch), []
    plain = descend(total, fit.model, sums, 500, 1e-4)
    ours = descend(total, fit.model, sums, 50, cheap=lambda m: spared.append(m) or total(m, with_hessian=False))
    assert spared
    assert 2 * (objective(ours.model, ours.sums) - objective(plain.model, plain.sums)) < 0.2**2 * plain.sums.dispersion


def test_a_halved_step_ends_where_it_would_with_every_hessian():
    fit, sums = start(Quantile.at(0.3))
    total, dear = partial(sum_batch, loss=fit.loss, batch=fit.batch), []
    sums = replace(sums, hessian=sums.hessian / 200)  # the first step is then far too long
    plain = descend(lambda m: dear.append("plain") or total(m), fit.model, sums, 2)
    cheap = partial(total, with_hessian=False)
    ours = descend(lambda m: dear.append("ours") or total(m), fit.model, sums, 2, cheap=cheap)
    assert_allclose(fit.model.step_to(ours.model), fit.model.step_to(plain.model))
    assert dear.count("ours") < dear.count("plain")


def test_a_design_that_shrinks_drops_the_hessian_of_the_large_one(monkeypatch):
    fit = start(SquaredError())[0]
    monkeypatch.setattr(tuning, "_LARGE_DESIGN", fit.model.design_starts[-1] - 1)
    large = tuning.refine(fit)
    assert large.near_hessian
    small = tuning.refine(large, hold_directions=True)
    assert_allclose(small.near_sums().hessian, small.sums().hessian)


def test_the_corrected_inverse_is_that_of_the_bfgs_matrix():
    rng = np.random.default_rng(0)
    matrix, truth = (np.cov(rng.normal(size=(5, 30))) for _ in range(2))
    inverse, right = descent._Inverse(partial(np.linalg.solve, matrix)), rng.normal(size=(5, 2))
    for step in rng.normal(size=(3, 5)):
        change, predicted = truth @ step, matrix @ step
        inverse.correct(step, change, predicted @ step)
        matrix = (
            matrix + np.outer(change, change) / (change @ step) - np.outer(predicted, predicted) / (predicted @ step)
        )
    assert_allclose(inverse(right), np.linalg.solve(matrix, right))


def test_each_smoothness_minimises_the_restricted_likelihood_given_the_earlier_ones():
    fit, sums = start(SquaredError(), held=True)
    chosen, model = tuning.choose_smoothing(fit.model, sums, 0.1), fit.model
    parameters = model.penalised[0]

    def criterion(model, k, smoothing):
        model = model.with_term(replace(model.splines[k], smoothing=smoothing))
        hessian, right = descent.damped_hessian(model, sums), sums.score + sums.hessian @ parameters
        size = np.linalg.slogdet(hessian)[1] - (len(model.splines[k].theta) - 1) * np.log(smoothing)
        return size - right @ np.linalg.solve(hessian, right) / 0.1

    for k, term in enumerate(chosen.splines):
        assert np.argmin([criterion(model, k, term.smoothing * factor) for factor in (0.95, 1, 1.05)]) == 1
        model = model.with_term(term)
