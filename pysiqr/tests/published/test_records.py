"""Against the recorded output of R's siqr package."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.exceptions import BandwidthWarning, ConvergenceWarning
from pysiqr.tests.results.edited_files import resealed
from pysiqr.tests.support import degrees, python_arguments, quietly, recorded_inputs, records, said

FITS = {record["name"]: record for record in records("siqr")}


def refit(record):
    return quietly(pysiqr.siqr, *recorded_inputs(record), method="r", **python_arguments(record["args"]))


@pytest.mark.parametrize("name", [name for name in FITS if "error" not in FITS[name]])
def test_fit(name, capsys):
    record = FITS[name]
    fit = refit(record)
    assert_allclose(fit.beta, record["beta"], rtol=0, atol=1e-7)
    assert_allclose(fit.rqfit.coefficients, record["rqfit_coefficients"], rtol=0, atol=1e-7)
    assert_allclose(fit.yhat, record["yhat"], rtol=0, atol=1e-6 * np.std(record["y"]))
    assert fit.h == pytest.approx(record["h"], rel=1e-9)
    assert (fit.iterations, fit.flag_conv) == (record["iterations"], record["flag_conv"])
    assert bool(said(fit, ConvergenceWarning)) != record["flag_conv"]
    pysiqr.summary(fit)
    assert capsys.readouterr().out.splitlines() == record["summary"]


@pytest.mark.parametrize("name", [name for name in FITS if "band" in FITS[name]])
def test_band(name):
    fit, expected = refit(FITS[name]), FITS[name]["band"]
    pysiqr.set_seed(expected["seed"])
    band = fit.bootstrap_band().sort_values("index", kind="stable")
    assert_allclose(band.lower, expected["lower"], rtol=0, atol=1e-6)
    assert_allclose(band.upper, expected["upper"], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("digits", "line"), [(2, "[1,]          0.7"), (4, "[1,]        0.655"), (9, "[1,]      0.65505")]
)
def test_digits(digits, line):
    assert str(refit(FITS["setting1-n50-seed2021"]).summary(digits)).splitlines()[4] == line


def test_a_chaotic_fit_keeps_rs_digits_in_any_row_order():
    record = FITS["setting3-n100-seed10"]
    y, X = recorded_inputs(record)
    for seed in range(20):
        order = np.random.default_rng(seed).permutation(100)
        assert_allclose(
            quietly(pysiqr.siqr, y[order], X[order], 0.75, method="r").beta, record["beta"], rtol=0, atol=1e-7
        )


def test_the_case_that_stops_r_gives_a_fit():
    fit = refit(FITS["setting3-n60-seed8"])
    assert said(fit, BandwidthWarning)
    assert degrees(fit.beta, np.array([1, 2]) / 5**0.5) < 10


@pytest.mark.parametrize("record", records("generate_data"))
def test_generated_data(record):
    pysiqr.set_seed(record["seed"])
    data = pysiqr.generate_data(**python_arguments(record["args"]))
    for part in ("X", "Y", "single_index_values"):
        assert_allclose(data[part], record[part], rtol=0, atol=1e-13)
    next_uniform = pysiqr.generate_data(1).X[0, 0]
    assert next_uniform == pytest.approx(record["next_runif"], abs=1e-15)


def test_setting2_is_the_papers_model():
    data = pysiqr.generate_data(20_000, setting="setting2", seed=1)
    u = data.X @ np.array([1, 2]) / 5**0.5
    assert_allclose(data.X.std(axis=0), 0.25, atol=0.005)
    assert_allclose(data.single_index_values, 5 * np.cos(u) + np.exp(-(u**2)))
    assert np.mean(data.Y - data.single_index_values) == pytest.approx(2, abs=0.05)


def test_a_seed_argument_and_a_plain_fit_leave_the_stream_alone(base, estimator):
    expected = pysiqr.generate_data(3, seed=5).Y
    pysiqr.set_seed(5)
    quietly(estimator(base.y, base.X).bootstrap_band, seed=1, n_boot=2)
    estimator(base.y, base.X, se_method="bootstrap", n_boot=2, seed=1)
    assert_allclose(pysiqr.generate_data(3).Y, expected, rtol=0)


def test_boston_data_are_those_of_the_records():
    boston = pysiqr.datasets.load_boston()
    columns = [boston.rm, np.log(boston.tax), boston.ptratio, np.log(boston.lstat)]
    assert_allclose(np.column_stack(columns), FITS["boston-0.5"]["X"], rtol=1e-15)
    assert_allclose(boston.medv - boston.medv.mean(), FITS["boston-0.5"]["y"], atol=1e-12)


@pytest.mark.parametrize(
    ("values", "digits", "printed"),
    [
        ([1, 1e-4], 5, ["1e+00", "1e-04"]),
        ([1, 0.0123], 5, ["1.0000", "0.0123"]),
        ([0.6, -0.0], 5, ["0.6", "0.0"]),
        ([0.1235, 0.9877], 1, ["0.1", "1.0"]),
        ([123456789.1], 7, ["123456789"]),
        ([1e5], 7, ["1e+05"]),
        ([-0.001], 7, ["-0.001"]),
    ],
)
def test_numbers_print_as_in_r(values, digits, printed, base, tmp_path):
    """A saved fit is given these values as its direction, which a summary prints with two digits fewer."""
    path = tmp_path / "fit.json"
    quietly(pysiqr.siqr, base.y, base.X[:, : len(values)], method="paper").save(path, interval_levels=[])
    document = json.loads(path.read_text())
    document["model"]["fits"][0]["predictor"]["terms"][0]["direction"] = values
    path.write_text(resealed(document))
    rows = str(pysiqr.load(path).summary(digits + 2)).split("\n\n")[1].splitlines()[2:]
    assert [row.split()[1] for row in rows] == printed
