"""Dates, times and durations are columns like any other, in days."""

import datetime
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr.tests.inputs.linear_fits import fit_line

NEW_YEAR = 19723  # as.numeric(as.Date("2024-01-01"))


@pytest.fixture(scope="module")
def daily():
    rng = np.random.default_rng(0)
    n = rng.integers(-60, 60, 400)
    frame = pd.DataFrame({"x": rng.normal(size=400), "n": n + NEW_YEAR, "day": pd.Timestamp("2024-01-01")})
    frame["day"] += pd.to_timedelta(n, "D")
    return frame.assign(y=frame.x + 0.02 * n + (n >= 14) + 0.1 * rng.normal(size=400))


def coded(terms, data):
    """Return the columns of some terms, and their names. Each is fitted alone, since they may be collinear."""
    X = pd.concat([fit_line(f"y ~ {term}", data).X for term in re.split(r" \+ (?=[a-zA-Z])", terms)], axis=1)
    return X.to_numpy(), list(X)


def with_enough_rows(frame):
    """Repeat a few rows, and give them a response."""
    return pd.concat([frame] * 3, ignore_index=True).assign(y=np.arange(3.0 * len(frame)))


FORMS = {
    **{unit: lambda d, unit=unit: d.assign(day=d.day.dt.as_unit(unit)) for unit in ("s", "ms", "us", "ns")},
    "date objects": lambda d: d.assign(day=d.day.dt.date),
    "datetime objects": lambda d: d.assign(day=d.day.astype(object)),
    "periods": lambda d: d.assign(day=d.day.dt.to_period("D")),
    "UTC": lambda d: d.assign(day=d.day.dt.tz_localize("UTC")),
    "date32[pyarrow]": lambda d: d.assign(day=d.day.astype("date32[pyarrow]")),
    "polars": pl.from_pandas,
    "polars Date": lambda d: pl.from_pandas(d).with_columns(pl.col("day").cast(pl.Date)),
    "arrow date32": lambda d: pa.Table.from_pandas(d.assign(day=d.day.dt.date)),
    "ISO text": lambda d: d.assign(day=d.day.dt.strftime("%Y-%m-%d")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_type_of_date_counts_days(daily, form):
    terms = 'as.numeric(day) + I(day >= "2024-01-15") + I(day - min(day)) + I(day %in% c("2024-01-02", "2024-02-03"))'
    X, _ = coded(terms, FORMS[form](daily))
    n = daily.n
    assert_array_equal(X, np.column_stack([n, n >= NEW_YEAR + 14, n - n.min(), n.isin([NEW_YEAR + 1, NEW_YEAR + 33])]))


@pytest.mark.parametrize("zone", ["America/New_York", "dateutil/Asia/Kolkata", "+09:00"])
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_zone_sets_the_calendar(zone, convert, tmp_path):
    times = pd.Series(pd.date_range("2024-03-08", periods=120, freq="h", tz=zone))
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": times, "x": rng.normal(size=120), "y": rng.normal(size=120)})
    if convert is pl.from_pandas and zone != "America/New_York":
        frame["t"] = times = times.dt.tz_convert("Asia/Tokyo")
    terms = 't + I(t >= "2024-03-10") + I(t >= as.Date("2024-03-11")) + as.Date(t) + as.numeric(format(t, "%H"))'
    expected = [[t.timestamp() / 86400, t.day >= 10, t.day >= 11, NEW_YEAR + t.day_of_year - 1, t.hour] for t in times]
    assert_allclose(coded(terms, convert(frame))[0], expected, rtol=1e-15)

    fit = pysiqr.idc_ls('y ~ index(x) + t + I(t >= "2024-03-12")', convert(frame))
    fit.save(tmp_path / "fit.json", interval_levels=[])
    for new in (times.dt.tz_convert("UTC"), times.dt.tz_localize(None), times.astype(str)):
        assert_allclose(pysiqr.load(tmp_path / "fit.json").predict(frame.assign(t=new)), fit.yhat)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2100, 1, 1)), st.sampled_from(["s", "ms", "ns"]))
def test_a_time_equals_its_own_text_in_any_unit(time, unit):
    times = (pd.Timestamp(time).floor("s") + pd.to_timedelta([-1, 0, 1, 604800], "s")).as_unit(unit)
    terms = f'I(t == "{times[1]}") + I(t > "{times[1]}") + I(t - as.POSIXct("{times[1]}") == 7)'
    X = coded(terms, with_enough_rows(pd.DataFrame({"t": times})))[0]
    assert_array_equal(X[:4], [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 1, 1]])


def test_durations_and_times_of_day():
    start = pd.Series(pd.date_range("2024-01-01", periods=4))
    stay = pd.to_timedelta([240, 12, 36, 48], "h")
    clock = [datetime.time(hour) for hour in (6, 12, 18, 0)]
    frame = with_enough_rows(pd.DataFrame({"start": start, "end": start + stay, "stay": stay, "clock": clock}))
    terms = 'stay + I(end - start) + difftime(end, start, units = "hours")'
    terms += ' + I(stay > "36 hours") + clock + I(clock < "12:00")'
    expected = [[10, 10, 240, 1, 0.25, 1], [0.5, 0.5, 12, 0, 0.5, 0], [1.5, 1.5, 36, 0, 0.75, 0], [2, 2, 48, 1, 0, 1]]
    for data in (frame, pl.from_pandas(frame), pa.Table.from_pandas(frame)):
        assert_array_equal(coded(terms, data)[0], 3 * expected)
    assert coded("factor(stay)", frame)[1] == [
        f"factor(stay){each}" for each in ("1 days 12:00:00", "2 days", "10 days")
    ]


def test_factors_of_dates(daily):
    months = ["2023-12-01", "2024-01-01", "2024-02-01"]
    X, names = coded('cut(day, "month")', daily)
    assert names == [f'cut(day, "month"){month}' for month in months]
    assert_array_equal(X, np.column_stack([daily.day.dt.month == month for month in (12, 1, 2)]))
    breaks = ", ".join(f'"{day}"' for day in ["2023-11-01", *months, "2024-03-01"])
    assert_array_equal(coded(f"cut(day, as.Date(c({breaks})))", daily)[0], X)
    assert [name[-10:] for name in coded("cut(day, 2)", daily)[1]] == ["2024-01-01"]
    X, names = coded("weekdays(day)", daily)
    assert_array_equal(X[:, names.index("weekdays(day)Monday")], daily.day.dt.day_of_week == 0)


@pytest.mark.parametrize(
    ("pattern", "term"), [(None, "day"), ("%Y-%m-%d", "day"), ("%d.%m.%Y", 'as.Date(day, format = "%d.%m.%Y")')]
)
def test_effects_are_per_day(daily, pattern, term):
    data = daily if pattern is None else daily.assign(day=daily.day.dt.strftime(pattern))
    fit = pysiqr.idc_ls(f'y ~ index(x) + s({term}) + I({term} >= "2024-01-15")', data)
    twin = pysiqr.idc_ls(f"y ~ index(x) + s(n) + I(n >= {NEW_YEAR + 14})", daily)
    assert list(fit.effects().index[:2]) == ["x", "day"]
    assert_allclose(fit.effects(), twin.effects(), rtol=1e-6)
    assert fit.effects().estimate.to_numpy() == pytest.approx([1, 0.02, 1], rel=0.1)


def test_plain_frames_and_their_files(daily, tmp_path):
    fit = pysiqr.idc_ls(daily.y, daily[["x"]], Z=daily[["day"]])
    assert_array_equal(fit.yhat, pysiqr.idc_ls(daily.y, daily[["x"]], Z=daily[["n"]]).yhat)
    fit.save(tmp_path / "fit.json", interval_levels=[])
    loaded = pysiqr.load(tmp_path / "fit.json")
    assert_allclose(loaded.predict(daily[["x"]], Z=daily[["day"]].astype(str)), fit.yhat)
    with pytest.raises(ValueError, match="'day' of Z must hold dates"):
        loaded.predict(daily[["x"]], Z=daily[["n"]].rename(columns={"n": "day"}))


@pytest.mark.parametrize("form", ["ns", "UTC", "date objects"])
def test_dask(daily, form):
    data, formula = FORMS[form](daily), 'y ~ index(x) + s(day) + I(day >= "2024-01-15")'
    lazy = pysiqr.idc_ls(formula, dd.from_pandas(data, 3), cluster="day")
    assert lazy.n_clusters == daily.day.nunique()
    assert_allclose(lazy.effects(), pysiqr.idc_ls(formula, data, cluster="day").effects(), rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y"])
@pytest.mark.parametrize("term", ["day", "s(day)", "as.numeric(day)", "as.Date(day)", 'I(day >= "2024-01-15")'])
def test_other_text_must_be_parsed(daily, pattern, term):
    with pytest.raises((TypeError, ValueError), match=r"(?s)day.*[Pp]arse") as caught:
        pysiqr.idc_ls(f"y ~ x + {term}", daily.assign(day=daily.day.dt.strftime(pattern)))
    assert "decimal" not in str(caught.value)


def test_text_with_digits_has_no_order(daily):
    sizes = daily.assign(size=np.resize(["9 kg", "10 kg"], 400), limit="9 kg", word=np.resize(["a", "z"], 400))
    for term in ('I(size > "9 kg")', "I(size < limit)", 'ifelse(size > "9 kg", x, 0)'):
        with pytest.raises(TypeError, match="no safe order"):
            coded(term, sizes)
    with pytest.raises(ValueError, match=r"'15/01/2024'.*2024-01-31"):
        coded('I(day > "15/01/2024")', sizes)
    assert_array_equal(coded('I(word > "m")', sizes)[0][:, 0], sizes.word == "z")


def test_an_effect_curve_takes_and_gives_dates(daily):
    fit, twin = (pysiqr.idc_ls(f"y ~ index(x) + s({name})", daily) for name in ("day", "n"))
    expected = twin.effect_curve("n", [NEW_YEAR, NEW_YEAR + 31])
    for at in (["2024-01-01", "2024-02-01"], pd.date_range("2024-01-01", periods=2, freq="MS")):
        curve = fit.effect_curve("day", at)
        assert list(curve.index) == [pd.Timestamp("2024-01-01"), pd.Timestamp("2024-02-01")]
        assert_allclose(curve, expected, rtol=1e-6)


@pytest.fixture(scope="module", params=["America/Chicago", "Australia/Brisbane", "Europe/London", "America/St_Johns"])
def hourly(request):
    """Return times on both sides of the change to summer time, with a peak at 8 o'clock."""
    rng = np.random.default_rng(0)
    t = pd.Series(pd.date_range("2024-02-20", periods=300, freq="5h", tz=request.param))
    return pd.DataFrame({"t": t, "y": np.exp(3 * np.cos((t.dt.hour - 8) * np.pi / 12)) + 0.1 * rng.normal(size=300)})


WRITTEN = {
    "parsed": lambda t: t,
    "text": lambda t: t.astype(str),
    "compact text": lambda t: t.dt.strftime("%Y-%m-%dT%H:%M%z"),
    "objects": lambda t: pd.Series([datetime.datetime.fromisoformat(str(time)) for time in t], dtype=object),
}


@pytest.mark.parametrize("form", WRITTEN)
def test_the_clock_is_the_one_that_was_written(hourly, form):
    terms = 'as.numeric(format(t, "%H")) + as.Date(t) + I(weekdays(t) == "Monday") + I(t >= "2024-04-02 09:00")'
    terms += ' + wrap(t, 1) + as.numeric(format(t + 0.001, "%H")) + cut(t, "week")'
    local = hourly.assign(t=hourly.t.dt.tz_localize(None))
    written = hourly.assign(t=WRITTEN[form](hourly.t))
    assert_array_equal(coded(terms, written)[0], coded(terms, local)[0])
    assert_array_equal(coded("I(t - min(t))", written)[0], coded("I(t - min(t))", hourly)[0])


def test_offsets_in_another_format(hourly):
    written, parse = hourly.assign(t=hourly.t.dt.strftime("%d/%m/%Y %H:%M %z")), 'as.POSIXct(t, "%d/%m/%Y %H:%M %z"'
    X, _ = coded(f'as.numeric(format({parse}), "%H")) + as.numeric(format({parse}, tz = "UTC"), "%H"))', written)
    assert_array_equal(X, np.column_stack([hourly.t.dt.hour, hourly.t.dt.tz_convert("UTC").dt.hour]))


@pytest.mark.parametrize("hold", [pd.DataFrame, lambda frame: dd.from_pandas(frame, 2)])
@pytest.mark.parametrize("form", ["parsed", "text"])
def test_a_daily_cycle_follows_the_local_clock(hourly, form, hold, tmp_path):
    local = hourly.assign(t=hourly.t.dt.tz_localize(None))
    expected = pysiqr.idc_ls("y ~ s(t, period = 1)", local)
    fit = pysiqr.idc_ls("y ~ s(t, period = 1)", hold(hourly.assign(t=WRITTEN[form](hourly.t))))
    fit.save(tmp_path / "fit.json", interval_levels=[])
    assert np.std(expected.residuals) < 0.15
    for model in (expected, fit, pysiqr.load(tmp_path / "fit.json")):
        for new in (local, *(hourly.assign(t=write(hourly.t)) for write in WRITTEN.values())):
            assert_allclose(model.predict(new), expected.yhat, atol=1e-4)


def test_a_curve_at_written_times_follows_summer_time(hourly):
    at = hourly.t.iloc[[10, 100, 290]].astype(str)
    text, parsed = (pysiqr.idc_ls("y ~ s(t, period = 1)", hourly.assign(t=t)) for t in (hourly.t.astype(str), hourly.t))
    assert_allclose(text.effect_curve("t", at), parsed.effect_curve("t", at), rtol=1e-6)
