"""Degrees of freedom, information criteria, cross-validation, gradients, and tables for other packages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pysiqr
from pysiqr.exceptions import NotAvailableError
from pysiqr.tests.support import quietly
from pysiqr.tests.survey_frames import FORMULA, survey

DATA = survey()


def test_a_line_has_the_criteria_of_a_linear_model():
    fit = pysiqr.idc_ls(FORMULA, DATA, h=1e6)
    assert fit.df == pytest.approx(6, abs=0.01)
    likelihood = stats.norm.logpdf(fit.residuals, scale=np.sqrt(fit.MSE)).sum()
    assert fit.aic == pytest.approx(-2 * likelihood + 2 * 7, abs=0.1)
    line = pysiqr.rq(FORMULA, DATA, 0.25)
    likelihood = len(DATA) * (np.log(0.25 * 0.75) - 1 - np.log(line.loss))
    assert line.bic == pytest.approx(-2 * likelihood + 6 * np.log(len(DATA)))


def test_criteria_of_counts_follow_frequency_weights_and_files(tmp_path):
    data = DATA.assign(y=np.random.default_rng(1).poisson(np.exp(DATA.a / 2)))
    fit = quietly(pysiqr.idc_ls, "y ~ a + b", data, family="poisson", sample_weight="k", weight_type="frequency")
    likelihood = data.k @ stats.poisson.logpmf(data.y, fit.yhat)
    assert fit.bic == pytest.approx(-2 * likelihood + fit.df * np.log(data.k.sum()))
    fit.save(tmp_path / "fit.json", interval_levels=[])
    loaded = pysiqr.load(tmp_path / "fit.json")
    assert (loaded.df, loaded.aic, loaded.bic) == (fit.df, fit.aic, fit.bic)
    with pytest.raises(NotAvailableError, match="data"):
        loaded.cv_loss()


def test_every_criterion_prefers_the_true_terms(estimator):
    full, short = (estimator(formula, DATA[:200]) for formula in ("y ~ a + b + d", "y ~ a + z"))
    assert 3 < full.df < 60
    assert full.aic < short.aic
    assert full.bic < short.bic


def test_cv_loss_holds_out_whole_clusters():
    copies = DATA[:60].assign(row=range(60)).loc[lambda data: data.index.repeat(5)]
    copies["y"] += 0.01 * np.random.default_rng(1).normal(size=len(copies))
    formula = "y ~ a + b + d + g + z + w"
    by_row, by_cluster = (quietly(pysiqr.idc_ls, formula, copies, cluster=cluster) for cluster in (None, "row"))
    assert by_row.loss < quietly(by_row.cv_loss) < 0.8 * quietly(by_cluster.cv_loss)
    with pytest.raises(ValueError, match="from 2 to 60"):
        by_cluster.cv_loss(61)


def test_gradients_are_the_slopes_of_predictions():
    fit = pysiqr.idc_ls("y ~ index(a + b + d + g) + s(z) + w", DATA)
    gradients = fit.gradients(new := DATA[10:15])
    assert gradients.index.equals(new.index)
    for name in "azw":
        ahead, behind = (fit.predict(new.assign(**{name: new[name] + step})) for step in (1e-6, -1e-6))
        assert_allclose(gradients[name], (ahead - behind) / 2e-6, atol=1e-6)
    assert_allclose(fit.gradients().loc[new.index], gradients)


def test_the_coefficient_table_has_the_linear_terms():
    fit = pysiqr.idc_ls("y ~ index(a + b + g) + d", DATA)
    assert list(fit.to_frame().index) == ["a", "b", "gq", "gr", "d"]
    assert_allclose(fit.to_frame().loc["d", ["beta", "se"]], [fit.linear["d"], fit.linear_se["d"]])


def test_the_attributes_that_maketables_reads():
    fit = pysiqr.siqr("y ~ index(a + b) + d + factor(unit)", DATA, 0.25)
    table = fit.__maketables_coef_table__
    assert_allclose(table[["b", "se", "ci95l", "ci95u", "p"]], fit.effects().iloc[:3, :5])
    assert (fit.__maketables_depvar__, fit.__maketables_fixef_string__) == ("y", "factor(unit)")
    assert [fit.__maketables_stat__(key) for key in ("N", "tau", "r2")] == [400, 0.25, None]
