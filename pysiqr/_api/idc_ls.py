"""Single-index least squares by divide and conquer."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._api.fitting import ON_DASK, Method, fit_loss, fit_losses, run, with_bootstrap_errors, with_link_errors
from pysiqr._api.signatures import FamilyName, IdcMethod, SeMethod, TermKeywords, fitting_function
from pysiqr._engine.losses import SquaredError
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.rows import WhitenedRows
from pysiqr._inference.errors import sandwich_errors
from pysiqr._inference.estimate import Estimate
from pysiqr._inputs.arguments import ColumnLimit, check_choice, least_rows
from pysiqr._inputs.blocks import Source, check_block_count
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.response import RESPONSES
from pysiqr._published import idc
from pysiqr._published.epanechnikov import HALF_WIDTH_IN_SDS
from pysiqr._published.idc import Partitions
from pysiqr._results.kinds import IdcFit


@fitting_function
def idc_ls(
    y: Any,
    X: Any = None,
    n_blocks: int | None = None,
    *,
    method: IdcMethod = "profile",
    beta_initial: ArrayLike | None = None,
    h: float | None = None,
    maxiter: int = 30,
    rounds: int | None = None,
    se_method: SeMethod | None = "sandwich",
    family: FamilyName = "gaussian",
    **keywords: Unpack[TermKeywords],
) -> IdcFit:
    """Fit the mean of y as g(Xβ), a block of rows at a time (Jiang and Peng 2023).

    Besides data in memory it takes memory maps, and Dask arrays and DataFrames, with at most 500
    columns.

    Parameters
    ----------
    $y_and_X
    n_blocks : int, optional
        Number of blocks. It does not change the answer of ``method="profile"``, and Dask data
        keep their own partitions. The other methods cut the rows, in their order, into blocks that by
        default have about 1,000 rows.
    method : {"profile", "paper", "average"}
        ``"profile"`` fits a spline link, with the efficiency of a fit on all rows.
        ``"paper"`` applies the paper's update (6) to the first block's fit, which falls short of that; in memory
        it takes at most 200,000 rows. ``"average"`` is the paper's (4), the mean of every block's own `gamma`, and
        needs large blocks. That one needs the rows in memory.
    beta_initial : array_like of shape (p,), optional
        A start. It joins the starts that are tried, except with ``method="paper"``, where it replaces the first
        block's direction.
    h : float, optional
        The link's bandwidth in units of the index. The spline of ``method="profile"`` smooths as much
        as a Gaussian kernel with this standard deviation. With the other methods it is the half-width ĥ
        of an Epanechnikov kernel; the blocks of ``"average"`` choose their own.
    maxiter : int, default 30
        With ``method="profile"``, the most rounds of tuning on the sample, and the most steps on all rows.
    rounds : int, optional
        How often ``method="paper"`` applies its update. By default the least number that the paper allows, which is
        2 or 3; each round removes only a small part of the error.
    se_method : {"sandwich", "bootstrap", None}
        How to get standard errors. ``method="profile"`` has the sandwich even with None.
        The bootstrap needs the rows in memory.
    family : {"gaussian", "binomial", "poisson"}
        With ``method="profile"``, fit a probability or a share on the scale of log odds, or a count on that of
        logarithms. Predictions and effects are on the scale of y, and standard errors allow for overdispersion.
    $shared_keywords
    $term_keywords

    Returns
    -------
    IdcFit
        The fit, with `gamma`, the paper's scaling of the direction.

    Examples
    --------
    >>> import pysiqr
    >>> sample = pysiqr.datasets.simulate("jiang8", 10_000)
    >>> pysiqr.idc_ls(sample.y, sample.X, n_blocks=50).gamma.round(1)
    array([ 1.,  2., -1.])
    """
    if rounds is not None and method != "paper":
        raise ValueError(f'rounds is for method="paper"; got method={method!r}. Leave it out.')
    response = RESPONSES[check_choice(family, "family", tuple(RESPONSES))]
    spec = Spec(
        function=idc_ls,
        loss=SquaredError() if response == "identity" else Deviance(response),
        y=y,
        X=X,
        n_blocks=n_blocks,
        method=method,
        beta_initial=beta_initial,
        h=h,
        maxiter=maxiter,
        rounds=rounds,
        se_method=se_method,
        family=family,
        **keywords,
    )
    return IdcFit(run(spec, _METHODS, keeps_X=False)[0])


def _fit_by_blocks(source: Source, spec: Spec) -> list[Estimate]:
    """Fit ``"paper"`` or ``"average"``. Their sandwich is the profile fit's, widened by the distance from it."""
    n, p = source.moments.rows, source.coding.p
    check_block_count(spec.n_blocks or 1, n, least_rows(p))
    if source.design:
        rows, partitions = source.in_memory.rows, None
    else:  # fetch the first block, and then the sample that the result keeps
        first = WhitenedRows.of(source.take(np.arange(idc.first_block_rows(n, p, spec.n_blocks))))
        partitions, rows = Partitions(source, source.moments, first), source.solver_data_without_search.draw
    estimate: Estimate
    if spec.method == "paper":
        estimate = idc.fit_idc_paper(rows, spec.n_blocks, source.start, spec.h, spec.rounds, partitions)
    else:
        estimate = idc.fit_idc_average(rows, spec.n_blocks, source.start, spec.h, spec.n_jobs)
    h = estimate.h / HALF_WIDTH_IN_SDS
    if spec.se_method == "sandwich":
        efficient = sandwich_errors(fit_loss(source, spec, source.solver_data(), SquaredError()), source.dependence)[0]
        estimate = with_link_errors(source, estimate, efficient.around(rows, estimate.beta), h)
    return [replace(with_bootstrap_errors(source, spec, estimate, h), method=spec.method)]


_COLUMNS = ColumnLimit(500, "idc_ls")
_METHODS = {
    "profile": Method(fit_losses, _COLUMNS, always_has_errors=True),
    "paper": Method(_fit_by_blocks, _COLUMNS, takes=("sandwich", ON_DASK), most_rows=idc.MAX_ROWS),
    "average": Method(_fit_by_blocks, _COLUMNS, takes=("sandwich",)),
}
