"""A saved fit is the same fit, and holds no more than it must."""

import datetime
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr import idc_ls, lqr_index
from pysiqr._inputs.formula import functions
from pysiqr._results.storage import files
from pysiqr.exceptions import ModelFileError, NotAvailableError
from pysiqr.tests.real_models import load
from pysiqr.tests.saved_fits import KINDS, answers, assert_same, new_rows, profile, simulated
from pysiqr.tests.support import quietly

IN_ANOTHER_PROCESS = """
import json, pathlib, sys, pysiqr
from pysiqr.tests.saved_fits import KINDS, answers, new_rows, simulated
folder, new = pathlib.Path(sys.argv[1]), simulated(seed=1)
print(json.dumps({kind: answers(pysiqr.load(folder / kind), new_rows(kind, new)) for kind in KINDS}))
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, fits = tmp_path_factory.mktemp("saved"), {kind: make(simulated()) for kind, make in KINDS.items()}
    for kind, fit in fits.items():
        quietly(fit.save, folder / kind)
    return folder, fits


@pytest.fixture
def reloaded(tmp_path):
    def through_a_file(fit, **options):
        fit.save(tmp_path / "fit.json", **options)
        return pysiqr.load(tmp_path / "fit.json")

    return through_a_file


def test_every_kind_answers_alike_in_another_process(saved):
    folder, fits = saved
    done = subprocess.run([sys.executable, "-c", IN_ANOTHER_PROCESS, folder], capture_output=True, check=True)
    found, new = json.loads(done.stdout), simulated(seed=1)
    for kind, fit in fits.items():
        assert_same(found[kind], answers(fit, new_rows(kind, new)))
        assert found[kind]["summary"], kind


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_keeps_its_class_and_saves_the_same_file(saved, kind, tmp_path):
    folder, fits = saved
    loaded = pysiqr.load(folder / kind)
    assert isinstance(fits[kind], type(loaded))
    assert repr(loaded) == repr(fits[kind])
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (folder / kind).read_bytes()


def test_a_file_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for n in 3000, 12_000:
        fits = quietly(
            profile, "y ~ index(bs(a, 4) + b + c) + g", simulated(n), [0.3, 0.6], se_method="sandwich", cluster="unit"
        )
        fits.save(tmp_path / "fits")
        sizes.append((tmp_path / "fits").stat().st_size)
    assert sizes[1] < 1.5 * sizes[0]  # one number a row would add 170,000 bytes


@pytest.mark.parametrize("kind", ["siqr_r", "terms", "lqr_index", "idc_dask", "niwcqr_paper"])
def test_what_needs_the_rows_says_so(saved, kind):
    fit = pysiqr.load(saved[0] / kind)
    calls = fit.predict, fit.predict_interval, fit.bootstrap_band, fit.plot, lambda: fit.effect_curve("a")
    for ask in *calls, *(lambda name=name: getattr(fit, name) for name in ("y", "X", "yhat", "index", "residuals")):
        with pytest.raises(NotAvailableError, match="a loaded fit holds none"):
            ask()


def test_levels_of_intervals(saved, reloaded):
    fits, new = saved[1], simulated(seed=1)
    for tau, fit in reloaded(fits["levels"]).items():
        assert_array_equal(
            quietly(fit.predict_interval, new, 0.63), quietly(fits["levels"][tau].predict_interval, new, 0.63)
        )
    chosen = reloaded(fits["lqr_index"], interval_levels=[0.1 + 0.2])
    assert_allclose(
        quietly(chosen.predict_interval, new, 0.3), quietly(fits["lqr_index"].predict_interval, new, 0.1 + 0.2)
    )
    for options in {"level": 0.9}, {"level": 0.3, "calibrate": False}:
        with pytest.raises(NotAvailableError, match=r"levels \[0.3\]"):
            chosen.predict_interval(new, **options)
    with pytest.raises(NotAvailableError, match="saved without prediction intervals"):
        reloaded(fits["terms"], interval_levels=[]).predict_interval(new)


@pytest.mark.parametrize(
    "names",
    [
        ["NaN", 'a`b ~ "c"\n\\', "日本🙂"],
        [3, np.int64(1), 2.5],
        [("a", 1), ("a", 2), ("b", 1)],
        [pd.Timestamp("2020-01-01"), datetime.date(2020, 1, 2), "__import__('os')"],
    ],
)
@pytest.mark.parametrize("by_formula", [False, True])
def test_awkward_column_names(base, reloaded, names, by_formula):
    X = pd.DataFrame(base.X, columns=pd.Index(names, dtype=object, tupleize_cols=False))
    fit = idc_ls("y ~ .", X.assign(y=base.y)) if by_formula else idc_ls(base.y, X)
    assert_same(answers(reloaded(fit), {"X_new": X}), answers(fit, {"X_new": X}))


def test_awkward_levels(base, reloaded):
    data = pd.DataFrame({"y": base.y, "u": base.u, "text": base.rng.choice(["NaN", "", "Infinity", "</b>\x00"], 100)})
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(base.rng.integers(2, size=100), "D")
    data["grade"] = pd.Categorical(base.rng.choice([2.5, 1, 3], 100), [3, 2.5, 1, 7], ordered=True)
    data["flag"], data["small"] = base.e > 0, base.rng.choice([0.1, 0.2], 100).astype(np.float32)
    fit = quietly(idc_ls, "y ~ index(u + flag) + text + factor(day) + grade + factor(small)", data)
    rows = {"X_new": data.drop(columns="y")}
    assert_same(answers(reloaded(fit), rows), answers(fit, rows))


def test_nan_errors_on_tied_data_stay_nan_in_strict_json(reloaded, tmp_path):
    data = load("AER", "Affairs")
    fit = quietly(lqr_index, "affairs ~ age + rating + children", data, 0.25, se_method="sandwich")
    assert fit.se.isna().all()
    rows = {"X_new": data[["age", "rating", "children"]]}
    assert_same(answers(reloaded(fit), rows), answers(fit, rows))
    json.loads((tmp_path / "fit.json").read_text("ascii"), parse_constant=pytest.fail)


def test_what_would_not_load_is_not_saved(base, tmp_path, monkeypatch):
    with pytest.raises(ModelFileError, match="Cannot save the column name"):
        idc_ls(base.y, pd.DataFrame(base.X, columns=pd.interval_range(0, 3))).save(tmp_path / "fit")
    fit = quietly(lqr_index, "y ~ a + tanh(b)", simulated())
    fit.save(tmp_path / "fit")
    (tmp_path / "fit").unlink()
    monkeypatch.delitem(functions.FUNCTIONS, "tanh")
    with pytest.raises(ModelFileError, match=r"would not load.*unknown function"):
        fit.save(tmp_path / "fit")
    monkeypatch.undo()
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(ModelFileError, match="beyond the limit"):
        fit.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_file(saved, tmp_path, monkeypatch, step, failure):
    def fail(*_):
        raise failure

    path = tmp_path / "fit.json"
    path.write_text("earlier")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(failure)):
        saved[1]["terms"].save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions, and making a link takes a privilege")
def test_saving_keeps_links_and_permissions(saved, tmp_path):
    fit, path, link = saved[1]["terms"], tmp_path / "fit.json", tmp_path / "latest.json"
    path.touch(0o600)
    link.symlink_to(path)
    fit.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert_array_equal(pysiqr.load(path).beta, fit.beta)


def test_saving_names_a_path_that_cannot_be_written(saved, tmp_path):
    fit = saved[1]["terms"]
    with pytest.raises(FileNotFoundError, match=r"nowhere\W+fit"):
        fit.save(tmp_path / "nowhere" / "fit")
    with pytest.raises(IsADirectoryError):
        fit.save(tmp_path)


def test_a_read_only_file_is_not_replaced(tmp_path, base):
    path = tmp_path / "fit.json"
    path.write_text("earlier")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        idc_ls(base.y, base.X).save(path)
    assert path.read_text() == "earlier"


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot sync a folder")
def test_the_folder_is_synced_once_it_holds_the_file(tmp_path, base, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, (tmp_path / "fit").exists())))
    idc_ls(base.y, base.X).save(tmp_path / "fit")
    assert synced == [((tmp_path / "fit").stat().st_ino, False), (tmp_path.stat().st_ino, True)]
