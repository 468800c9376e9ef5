"""Reading the rows from wherever they are, and refusing what their source cannot do."""

from dataclasses import replace

import numpy as np

from pysiqr._api.spec import Spec
from pysiqr._engine.rows import Rows
from pysiqr._inputs.blocks import ArrayBlocks, Source
from pysiqr._inputs.dask.blocks import DaskBlocks
from pysiqr._inputs.design import read_design, split_arguments
from pysiqr._inputs.limits import ColumnLimit
from pysiqr._inputs.tables import is_dask


def read_source(spec: Spec, limit: ColumnLimit, in_one_place: str | None) -> tuple[Source, Spec]:
    """Return the rows, and the Spec as they settle it. `in_one_place` names a method that needs them so."""
    covariates, binomial = split_arguments(spec.y, spec.X, spec.data), spec.family == "binomial"
    source: Source
    if is_dask(spec.y) or is_dask(covariates):
        _refuse_on_partitions(spec, in_one_place)
        source = DaskBlocks(
            spec.y, covariates, spec.missing_rows == "omit", spec.extras, limit, spec.Z, spec.sampling, binomial
        )
    else:
        design = read_design(spec.y, spec.X, spec.data, spec.missing_rows, spec.extras, limit, spec.Z, binomial)
        source = ArrayBlocks(spec.sampling.in_memory(design), spec.n_blocks or 1, spec.n_jobs)
    # The count beside a binomial share is its trials. They make it precise, but they are not copies of the row.
    if binomial and spec.sampling.weight_type == "frequency" and source.total(_count_shares):
        return read_source(replace(spec, weight_type="sampling"), limit, in_one_place)
    return source, spec


def _refuse_on_partitions(spec: Spec, method: str | None) -> None:
    asked = {
        method: method is not None,
        'se_method="bootstrap"': spec.se_method == "bootstrap",
        "lags": spec.lags is not None,
        "strata without cluster": spec.strata is not None and spec.cluster is None,
        "select": spec.select,
        "event": spec.event is not None,
    }
    for name, given in asked.items():
        if given:
            raise ValueError(
                f'{name} needs all rows in one place. On Dask data use method="profile" of siqr, niwcqr or idc_ls, '
                "with its sandwich and without lags, select or event; or call .compute() first."
            )


def _count_shares(rows: Rows) -> int:
    return int(np.count_nonzero((rows.y > 0) & (rows.y < 1)))
