"""Rows of Dask frames stay paired through shuffles and joined files. A fault here is intermittent, so cases repeat."""

from contextlib import contextmanager

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import quietly

ROWS, REPEATS = 900, 2


def make_frame():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(ROWS, 6)), columns=list("abcdef"))
    data = data.assign(id=np.arange(ROWS), k=rng.integers(30, size=ROWS), g=rng.choice(["x", "y", "z"], ROWS))
    return data.assign(y=np.tanh((data.a + 2 * data.b) / 3) + 0.1 * rng.normal(size=ROWS))


FRAME = make_frame()
LOOKUP = pd.DataFrame({"k": range(30), "v": np.arange(30.0)})
STEPS = {
    "files": lambda D: D,
    "merge": lambda D: D.merge(dd.from_pandas(LOOKUP, npartitions=3), on="k", broadcast=False),
    "set_index": lambda D: D.set_index("k"),
    "shuffle": lambda D: D.shuffle("k", ignore_index=True),
    "sort_values": lambda D: D.sort_values("k"),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("five files")
    dd.from_pandas(FRAME, npartitions=5).to_parquet(path, write_index=False)
    return path


@contextmanager
def running_on(scheduler):
    if scheduler == "threads":
        with dask.config.set(scheduler="threads", num_workers=4):
            yield
    else:
        options = {
            "n_workers": 2,
            "threads_per_worker": 2,
            "processes": False,
            "protocol": "tcp://",
            "host": "127.0.0.1",
        }
        with LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster, Client(cluster):
            yield


@pytest.fixture(scope="class", params=["threads", "cluster"])
def scheduler(request):
    with running_on(request.param):
        yield


def check_pairing(lazy, expected, as_formula):
    """Fit a frame's columns, and put the lazy results back into it."""
    fit = pysiqr.idc_ls("y ~ a + b", lazy) if as_formula else pysiqr.idc_ls(lazy.y, lazy[["a", "b"]])
    assert_allclose(fit.beta, expected.beta, atol=1e-6)
    joined = lazy.assign(q=fit.yhat, r=lazy.y - fit.predict(lazy))[["id", "q", "r"]].compute().sort_values("id")
    assert_allclose(joined[["q", "r"]], np.column_stack([expected.yhat, expected.residuals]), atol=1e-5)


# A cluster is slow, so here it gets one case of each way to shuffle; the benchmark gives it all, ten times.
@pytest.mark.parametrize(
    ("kind", "step"), [*(("threads", step) for step in STEPS), ("cluster", "merge"), ("cluster", "sort_values")]
)
def test_the_fit_and_its_lazy_results_are_those_in_memory(folder, kind, step):
    expected = pysiqr.idc_ls(FRAME.y, FRAME[["a", "b"]])
    with running_on(kind):
        for repeat in range(REPEATS):
            check_pairing(STEPS[step](dd.read_parquet(folder)), expected, as_formula=repeat % 2)


@pytest.mark.usefixtures("scheduler")
class TestOnEachScheduler:
    @pytest.mark.parametrize("step", [lambda D: D.categorize("g"), lambda D: D.astype({"g": "category"})])
    def test_categories_found_by_dask(self, folder, step):
        C = step(dd.read_parquet(folder))
        fit = pysiqr.idc_ls("y ~ b + g + a", C)
        expected = pysiqr.idc_ls("y ~ b + g + a", FRAME).yhat
        assert_allclose([fit.yhat.compute(), fit.predict(C[["g", "b", "a"]]).compute()], [expected] * 2, atol=1e-4)
        assert_allclose(pysiqr.idc_ls(C.y, C[["b", "a"]]).beta, pysiqr.idc_ls("y ~ b + a", FRAME).beta, atol=1e-6)

    def test_derived_columns_and_extras(self, folder):
        def fit_columns(data):
            X = data.assign(twice=2 * data.a)[["twice", "b", "k"]]
            return pysiqr.idc_ls(np.exp(data.y), X, sample_weight=data.v + 1, cluster="k")

        expected = fit_columns(FRAME.merge(LOOKUP))
        for _ in range(REPEATS):
            fit = fit_columns(STEPS["merge"](dd.read_parquet(folder)))
            assert_allclose([*fit.beta, *fit.se, fit.df], [*expected.beta, *expected.se, expected.df], rtol=1e-5)

    def test_collections_shuffled_apart_are_refused(self, folder):
        P, merge = dd.read_parquet(folder), STEPS["merge"]
        E = merge(dd.from_pandas(FRAME, npartitions=4))
        for y, X in [
            (merge(P[["k", "y"]]).y, merge(P[["k", "a", "b"]])[["a", "b"]]),
            (E.y.values, E[["a", "b"]].values),
            (P[["k", "y"]].set_index("k", divisions=[0, 9, 29]).y, P[["k", "a"]].set_index("k", divisions=[0, 9, 29])),
        ]:
            with pytest.raises(ValueError, match="y and X were shuffled apart"):
                pysiqr.idc_ls(y, X)

    def test_collections_persisted_apart_are_refused(self):
        E = STEPS["merge"](dd.from_pandas(FRAME, npartitions=3))
        y, X = E.y, E[["a", "b"]]
        held_y, held_X = y.persist(), X.persist()
        for pair in [
            (held_y, held_X),
            (held_y, X),
            (2 * y, held_X),
            dask.persist(y, X),
            (held_y.values, held_X.values),
            (y.values.persist(), X.values.persist()),
            (
                dd.from_delayed(y.to_delayed(), meta=FRAME.y[:0]),
                dd.from_delayed(X.to_delayed(), meta=FRAME[["a", "b"]][:0]),
            ),
        ]:
            with pytest.raises(ValueError, match=r"persisted apart.*Persist the frame"):
                pysiqr.idc_ls(*pair)
        whole = E.persist()
        with pytest.raises(ValueError, match="persisted apart"):
            pysiqr.idc_ls("y ~ a + b", whole, sample_weight=(E.v + 1).persist())
        with pytest.raises(ValueError, match="persisted apart"):
            pysiqr.idc_ls(FRAME.y, FRAME[["a", "b"]], Z=FRAME[["c"]]).predict(held_X, Z=E[["c"]].persist())

    def test_persisted_rows_whose_pairing_is_certain(self, folder):
        D = dd.from_pandas(FRAME, npartitions=2)
        P, E = dd.read_parquet(folder), STEPS["merge"](D).persist()
        arrays = [da.from_array(FRAME[each].to_numpy(), 450) for each in ("y", ["a", "b"])]
        cov = np.cov(FRAME[["a", "b", "y"]].T)
        for y, X in [
            (E.y, E[["a", "b"]]),
            (E.y.to_dask_array(lengths=True), E[["a", "b"]].to_dask_array(lengths=True)),
            (D.y.persist(), D[["a", "b"]].persist()),
            (D.y.values, D[["a", "b"]].values),
            (P.y.values, P[["a", "b"]].values),
            dask.persist(*arrays),
        ]:
            assert_allclose(pysiqr.idc_ls(y, X, n_indices=0).linear, np.linalg.solve(cov[:2, :2], cov[:2, 2]))

    @pytest.mark.parametrize(
        "thin", [lambda d: d[np.random.default_rng().random(len(d)) < 0.7], lambda d: d.sample(99)]
    )
    def test_rows_that_differ_between_passes(self, folder, thin):
        P = dd.read_parquet(folder)
        with pytest.raises(ValueError, match=r"different rows in two passes.*persist"):
            pysiqr.idc_ls("y ~ a + b", P.map_partitions(thin, meta=P._meta))


def test_each_pass_reads_the_used_columns_once():
    readings, uses = [], []

    def read(start, columns=None):
        readings.append(frozenset(columns or FRAME))
        return FRAME[columns or FRAME.columns].iloc[start : start + 300]

    D = dd.from_map(read, [0, 300, 600], meta=FRAME.iloc[:0])
    D = D[D.c > -9]
    y = D.y.map_partitions(lambda part: uses.append(1) or 2 * part, meta=FRAME.y[:0])
    fit = pysiqr.idc_ls(y, D.assign(b=D.b + 1)[["a", "b"]], sample_weight=D.id)
    assert readings == [{"y", "a", "b", "c", "id"}] * len(uses)
    expected = pysiqr.idc_ls(2 * FRAME.y, FRAME.assign(b=FRAME.b + 1)[["a", "b"]], sample_weight=FRAME.id)
    assert_allclose(fit.beta, expected.beta, atol=1e-6)


@pytest.mark.filterwarnings("ignore::pysiqr.exceptions.MissingDataWarning")
@pytest.mark.parametrize("gaps", [False, True])
def test_lazy_results_line_up_in_files_without_an_index(tmp_path, gaps):
    frame = FRAME.assign(a=FRAME.a.mask(gaps & (FRAME.id % 7 == 0)))
    dd.from_pandas(frame, npartitions=5).to_parquet(tmp_path, write_index=False)
    P, expected = dd.read_parquet(tmp_path), pysiqr.idc_ls("y ~ a + b", frame, na_action="omit")
    for arguments in [("y ~ a + b", P), (P.y, P[["a", "b"]])]:
        fit = pysiqr.idc_ls(*arguments, na_action="omit")
        for values in (P.assign(q=fit.yhat).compute().q, P.assign(q=fit.predict(P)).q.compute()):
            assert_allclose(values, expected.yhat.reindex(frame.index), atol=1e-6)
        assert_allclose((P.y - fit.yhat).compute(), expected.residuals.reindex(frame.index), atol=1e-6)


def test_rows_may_move_between_partitions():
    def in_any_order(rows):
        return rows.iloc[np.random.default_rng().permutation(len(rows))]

    D = dd.from_pandas(FRAME, npartitions=2).clear_divisions()
    fit = pysiqr.idc_ls("y ~ a + b", D.map_partitions(in_any_order, meta=D._meta).repartition(npartitions=6))
    assert_allclose(fit.beta, pysiqr.idc_ls("y ~ a + b", FRAME).beta, atol=1e-6)


def test_files_that_are_opened_twice(folder):
    y, X = dd.read_parquet(folder, columns=["y"]).y, dd.read_parquet(folder, columns=list("abcdef"))
    fit, expected = pysiqr.idc_ls(y, X), pysiqr.idc_ls(FRAME.y, FRAME[list("abcdef")])
    assert_allclose(fit.yhat.compute(), expected.yhat, atol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "poly(a, b, degree = 3) + I(scale(d)^2) + center(k)",
        "factor(k %/% 10, labels = c('p', 'q', 'r')) + relevel(g, ref = 3)",
        "interaction(g, a > 0)",
        "ns(a, knots = 0, Boundary.knots = c(-2, 2)) + cut(b, c(-9, 0, 9)) + I(o > 'z')",
        "o",
    ],
)
def test_partitions_are_coded_as_the_whole_is(terms):
    frame = FRAME.sort_values(["g", "k"]).reset_index(drop=True)
    frame = frame.assign(o=pd.Categorical(frame.g, ["z", "x", "y"], ordered=True), w=frame.c.abs().mask(frame.c > 1))
    fit, expected = (
        quietly(pysiqr.idc_ls, f"y ~ {terms}", data, n_indices=0, sample_weight="w")
        for data in (dd.from_pandas(frame, npartitions=7), frame)
    )
    assert list(fit.linear.index) == list(expected.linear.index)
    assert expected.linear.all()
    assert_allclose(fit.linear, expected.linear, atol=1e-11)
    assert_allclose(fit.yhat.compute(), expected.yhat, atol=1e-11)


def test_weights_and_clusters_beside_arrays():
    y, X = FRAME.y.to_numpy(), FRAME[["a", "b"]].to_numpy()
    fit = pysiqr.idc_ls(
        y, da.from_array(X, 250), sample_weight=da.from_array(FRAME.id.to_numpy(), 400), cluster=FRAME.k
    )
    expected = pysiqr.idc_ls(y, X, sample_weight=FRAME.id, cluster=FRAME.k)
    assert (fit.n_obs, fit.n_clusters) == (ROWS - 1, 30)
    assert_allclose([fit.beta, fit.se], [expected.beta, expected.se], rtol=1e-2)
    with pytest.raises(ValueError, match="sample_weight has 5 rows but X has 900"):
        pysiqr.idc_ls(y, da.from_array(X, 250), sample_weight=np.ones(5))
