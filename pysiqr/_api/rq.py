"""Linear quantile regression, and its standard errors."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack, overload

import numpy as np

from pysiqr._api.fitting import Method, run
from pysiqr._api.signatures import Levels, RqKeywords, RqSeMethod, SharedKeywords, fitting_function
from pysiqr._engine.rows import Rows, WhitenedRows, response_order
from pysiqr._inference.bootstrap import Bootstrap, covariance_of, drawn_weights
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.estimate import Estimate, ParameterCovariance
from pysiqr._inference.tests import critical_value
from pysiqr._inputs.arguments import ColumnLimit
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.design import Design
from pysiqr._inputs.formula.syntax import parse
from pysiqr._inputs.formula.terms import blocks_without_intercept, has_intercept
from pysiqr._inputs.sampling import WEIGHT
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.work import thread_map
from pysiqr._published import rq as linear
from pysiqr._published.copies import resolve_copies
from pysiqr._published.rq import LineErrors, NoInterceptEstimate, line_sandwich
from pysiqr._results.linear_fit import LinearFit, LinearFits
from pysiqr.exceptions import CollinearityWarning, IdentificationWarning, Warnings

_ROUNDING = 1e-9  # between columns of length one
_LEVEL = 0.95
_UNDRAWN_WEIGHT = 1e-3  # the share of its weight that a row keeps when a resample misses it


@overload
def rq(y: Any, X: Any = ..., tau: float = ..., **keywords: Unpack[RqKeywords]) -> LinearFit: ...
@overload
def rq(y: Any, X: Any, tau: Levels, **keywords: Unpack[RqKeywords]) -> LinearFits: ...
@overload
def rq(y: Any, X: Any = ..., *, tau: Levels, **keywords: Unpack[RqKeywords]) -> LinearFits: ...
@fitting_function
def rq(
    y: Any,
    X: Any = None,
    tau: float | Levels = 0.5,
    *,
    se_method: RqSeMethod | None = "sandwich",
    **keywords: Unpack[SharedKeywords],
) -> LinearFit | LinearFits:
    """Fit the τ-quantile of y as a + Xb, exactly, as R's quantreg does (Koenker and Bassett 1978).

    A formula may have ``- 1`` and ``offset()``.

    Parameters
    ----------
    $y_and_X
    tau : float or list of float, default 0.5
        The quantile level, or several.
    se_method : {"sandwich", "nid", "iid", "ker", "bootstrap", None}
        How to get standard errors. ``"nid"``, ``"iid"`` and ``"ker"`` are quantreg's, and take the rows as
        independent. The sandwich and the bootstrap also honour `cluster`, `strata`, `lags` and frequency weights.
        Where many rows are tied on the line, as counts are, the sandwich gives way to `n_boot` fixed resamples.
    $shared_keywords

    Returns
    -------
    LinearFit or LinearFits
        One fit, or for a list of `tau` a collection.

    Examples
    --------
    >>> import pysiqr
    >>> pysiqr.rq("medv ~ rm + log(lstat)", pysiqr.datasets.load_boston(), tau=0.9).coefficients.round(2).to_dict()
    {'(Intercept)': 11.61, 'rm': 5.75, 'log(lstat)': -8.17}
    """
    spec = Spec(
        function=rq,
        more_se_methods=("nid", "iid", "ker"),
        method="simplex",
        y=y,
        X=X,
        tau=tau,
        se_method=se_method,
        **keywords,
    )
    dependent = spec.is_clustered or spec.lags is not None
    if spec.se_method in linear.DENSITIES and (dependent or spec.has_frequency_weights):
        raise ValueError(
            f'se_method="{spec.se_method}" is quantreg\'s, which takes each row as one independent observation. With '
            'cluster, strata, lags or frequency weights, use "sandwich" or "bootstrap".'
        )
    fits = [LinearFit(fit) for fit in run(spec, _METHODS)]
    return LinearFits(fits) if spec.several_taus else fits[0]


def _fit_lines(source: Source, spec: Spec) -> list[Estimate]:
    """Fit each level by the simplex method, and add its standard errors, which may be deferred until first use."""
    design, structure = source.in_memory.design, source.structure
    rows = linear.subtract_offsets(design.dense_rows(), structure, source.moments)
    recoded, intercept = {}, True
    irrelevant: tuple[type, ...] = (IdentificationWarning,)  # dummies identify a line, though not an index
    if spec.has_formula and not has_intercept(parse(spec.y)[1]):
        assert source.original_design is not None
        recoded = _recode_without_intercept(source.original_design, rows.X)
        intercept = bool(recoded["recoding"][:, 0].any())
        irrelevant += (CollinearityWarning,) * bool(source.columns.left_out)  # that column takes the intercept's place
    source.warnings = tuple(warning for warning in source.warnings if not isinstance(warning, irrelevant))
    offsets = 1.0 * np.isin(np.arange(source.coding.p), structure.offsets)
    fit_line = partial(linear.fit_line, rows, intercept=intercept, offsets=offsets)
    lines = [replace(line, method="simplex") for line in thread_map(fit_line, spec.taus, spec.n_jobs, "quantiles")]
    if recoded:
        lines = [NoInterceptEstimate(**vars(line), **recoded) for line in lines]
    if spec.se_method is None:
        return lines

    copy = linear.subtract_offsets(source.in_memory.copied_design.dense_rows(), structure, source.moments)
    weights, dependence, bootstrap = design.extras.get(WEIGHT), source.dependence, source.bootstrap
    if spec.se_method != "bootstrap":  # a sandwich that turns to resamples draws nothing from the user's stream
        bootstrap = Bootstrap(list(range(spec.n_boot)), spec.n_jobs, partial(_resample_as_weights, dependence))
    # Errors from clusters or replicates can warn, so they are computed at once. The others are deferred.
    at_once, estimates = spec.is_clustered or spec.lags is not None or spec.se_method == "bootstrap", []
    for line, tau in zip(lines, spec.taus, strict=True):
        errors = _StandardErrors(copy, weights, line, tau, intercept, spec.se_method, dependence, bootstrap)
        pending = replace(errors, warnings=source.error_warnings)
        estimates.append(line.with_errors(*errors()) if at_once else replace(line, pending_errors=pending))
    return estimates


def _recode_without_intercept(design: Design, fitted: Floats) -> dict[str, Any]:
    """Return the `names` of R's columns for a formula with ``- 1``, and the `recoding` of our coefficients as theirs.

    Where R's columns add up to a constant, as all levels of a factor do, the model is still that of an intercept and
    the `fitted` columns. Otherwise the intercept's column of the recoding is zero.
    """
    formula = design.coding.formula
    assert formula is not None
    factors = {k for k, variable in enumerate(formula.variables) if variable.levels}
    blocks = blocks_without_intercept([term.variables for term in formula.terms], factors)
    terms = tuple(replace(term, blocks=planned) for term, planned in zip(formula.terms, blocks, strict=True))
    formula = replace(formula, terms=terms)
    columns = formula.structure.fitted_columns
    theirs, ours = formula.matrix(design.table)[:, columns], np.column_stack([np.ones(len(fitted)), fitted])
    their_sizes, our_sizes = (np.maximum(np.linalg.norm(X, axis=0), 1e-300) for X in (theirs, ours))
    recoding, residuals, rank, _ = np.linalg.lstsq(theirs / their_sizes, ours / our_sizes, rcond=_ROUNDING)
    spans_constant = rank == len(columns) and residuals[0] < _ROUNDING**2
    if len(columns) != fitted.shape[1] + spans_constant or rank < len(columns):
        raise ValueError(
            "Some columns are linearly dependent, and without an intercept rq cannot leave them out. Remove them; a "
            "fit with the intercept names them."
        )
    recoding[:, 0] *= spans_constant
    recoding = np.where(np.abs(recoding) > _ROUNDING, recoding, 0.0) / their_sizes[:, None] * our_sizes
    return {"names": tuple(formula.names[k] for k in columns), "recoding": recoding}


@dataclass(frozen=True)
class _StandardErrors:
    """Computes a line's errors of some `kind` when called, from a copy of the rows and their weights as given."""

    rows: WhitenedRows
    weights: Floats | None
    estimate: Estimate
    tau: float
    intercept: bool
    kind: str
    dependence: Dependence
    bootstrap: Bootstrap
    warnings: Warnings = ()

    def __call__(self) -> tuple[LineErrors, ParameterCovariance]:
        assert self.estimate.coefficients is not None
        find = self._as_in_quantreg if self.kind in linear.DENSITIES else self._sandwich_or_bootstrap
        errors, joint = find(self.estimate.coefficients)
        return replace(errors, warnings=self.warnings + errors.warnings), joint

    def _centred(self, coefficients: Floats) -> Floats:
        """Move the intercept to the mean row."""
        return np.append(coefficients[0] + self.rows.mean @ coefficients[1:], coefficients[1:])

    def _joint(self, cov: Floats, **facts: Any) -> ParameterCovariance:
        """Describe the covariance of the intercept at the mean row, and the slopes. Offsets add zeros to it."""
        p = len(self.estimate.beta)
        centre, cov = np.pad(self.rows.mean, (0, p - len(self.rows.mean))), np.pad(cov, (0, p + 1 - len(cov)))
        return ParameterCovariance(
            self.estimate.model, centre, np.ones(p), tuple(range(p + 1)), (), cov, (np.nan, 0), **facts
        )

    def _sandwich_or_bootstrap(self, coefficients: Floats) -> tuple[LineErrors, ParameterCovariance]:
        rows = resolve_copies(self.rows, self.dependence.in_time_order)
        found = line_sandwich(rows, coefficients, self.tau, self.dependence, np.eye(len(rows.mean)), self.intercept)
        # The sampling design sets the degrees of freedom, whichever way the covariance is found.
        joint = partial(self._joint, dof=found.dof, n_clusters=found.n_clusters, note=found.note)
        if self.kind == "sandwich":
            if not linear.has_many_ties(rows, coefficients, self.tau):
                errors = LineErrors(found.cov[1:, 1:], influence=found.influence, warnings=found.warnings)
                one_way = self._one_way(errors, rows)
                return replace(errors, resample=self._resampled_slopes), joint(found.cov, one_way=one_way)
            note = f"Many rows are tied on the line, so the errors come from {len(self.bootstrap.seeds)} resamples"
            joint = partial(joint, note="; ".join(filter(None, [found.note, note])))
        replicates, warnings = self._replicates()
        cov, count = covariance_of(replicates), int(np.isfinite(replicates[:, 0]).sum())
        if self.kind == "sandwich" and count > 1:
            cov = _widen_to_cover(cov, replicates - self._centred(coefficients))
        return LineErrors(cov[1:, 1:], replicates=replicates[:, 1:], warnings=warnings), joint(cov, n_replicates=count)

    def _one_way(self, errors: LineErrors, rows: WhitenedRows) -> tuple[Floats, ...]:
        """With two-way clusters, return the covariance under each way alone."""
        if errors.influence is None or len(rows.ways) < 2:
            return ()
        one_way = self.dependence.variances(self.dependence.influence_sums(errors.influence(rows), rows))[1:]
        return tuple(np.pad(cov, (1, len(self.estimate.beta) - len(cov))) for cov in one_way)

    def _as_in_quantreg(self, coefficients: Floats) -> tuple[LineErrors, ParameterCovariance]:
        rows, n = self.rows, len(self.rows)
        weights = np.ones(n) if self.weights is None else self.weights
        weighted = linear.WeightedRows(rows.X, rows.y, weights, self.intercept)
        root, warnings = linear.covariance_root(weighted, coefficients, self.tau, self.kind)
        cov = self.tau * (1 - self.tau) * root @ root.T
        return LineErrors(cov[1:, 1:], warnings=warnings, root=root[1:]), self._joint(cov, dof=n - root.shape[1])

    def _replicates(self) -> tuple[Floats, Warnings]:
        rows, p = self.rows, len(self.rows.mean)

        def refit(block: Rows) -> tuple[Floats, bool]:
            return self._centred(linear.solve_line(block.X, block.y, self.tau, block.weights, self.intercept)), True

        if self.kind == "bootstrap":
            return self.bootstrap.run(rows, refit, p + 1, range(p))
        return self.bootstrap.run(
            rows if self.dependence.in_time_order else _sort_and_count_copies(rows), refit, p + 1, ()
        )

    def _resampled_slopes(self) -> Floats:
        return self._replicates()[0][:, 1:]


def _widen_to_cover(cov: Floats, deviations: Floats) -> Floats:
    """Widen each error until its 95% interval holds that share of the replicates.

    A coefficient that jumps between a few values is far from normal, so its standard deviation covers too little.
    """
    errors, needed = np.sqrt(cov.diagonal()), np.nanquantile(np.abs(deviations), _LEVEL, axis=0)
    factors = np.maximum(needed / critical_value(_LEVEL, np.inf) / np.where(errors > 0, errors, np.inf), 1.0)
    return cov * np.outer(factors, factors)


def _sort_and_count_copies(rows: WhitenedRows) -> WhitenedRows:
    """Sort the rows, so that their order cannot matter. Count equal ones if they are independent and unweighted."""
    rows = rows.take(response_order(rows.X, rows.y))
    if rows.clusters is not None or not (rows.weights is None or rows.frequency):
        return rows
    return rows.with_copies_counted()


def _resample_as_weights(dependence: Dependence, rows: Rows, rng: np.random.Generator) -> Rows:
    """Draw a resample as weights. The rows that it misses keep a small one, so that no level of a factor is lost."""
    weights = drawn_weights(dependence.resample, rows, rng)
    return replace(rows, weights=weights + _UNDRAWN_WEIGHT * (1.0 if rows.weights is None else rows.weights))


_METHODS = {"simplex": Method(_fit_lines, ColumnLimit(3000, "rq"), takes=("sandwich", "offset", WEIGHT), name="rq")}
