"""The results of ``rq``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from pysiqr._inference.bootstrap import covariance_of
from pysiqr._inference.tests import WaldTest, critical_value, joint_test, two_sided
from pysiqr._inputs.arguments import check_fraction
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.variables import columns_of
from pysiqr._numerics.arrays import Floats
from pysiqr._published.rq import DENSITIES, LineErrors, NoInterceptEstimate
from pysiqr._results.collection import QuantileFits
from pysiqr._results.effects.answers import confined_columns
from pysiqr._results.formatting import Table, r_number
from pysiqr._results.kinds import QuantileFit
from pysiqr._results.record import Fit
from pysiqr._results.row_values import Matrix, Values, labelled
from pysiqr._results.summary import Block, describe_dependence, describe_rows, dropped_row_notes
from pysiqr.exceptions import NotAvailableError

INTERCEPT = "(Intercept)"


class LinearFit(QuantileFit):
    """What `rq` returns: a `QuantileFit` whose link is a line, and whose `beta` holds the slopes as they are.

    `coefficients`, `se`, `cov`, `conf_int` and `to_frame` have any intercept first. `effects` and `wald_test` are
    those of the line itself, with the fit's own errors. `summary` is that of quantreg's ``summary.rq``, and its
    `digits` are decimals. `link_band` is for rows that are typical of each value of the index.
    """

    @property
    def _labels(self) -> list[Any]:
        if isinstance(estimate := self._record.estimate, NoInterceptEstimate):
            return list(estimate.names)
        return [INTERCEPT, *(self._record.beta_names or (f"x{k + 1}" for k in range(len(self._record.beta))))]

    @property
    def _recoding(self) -> Floats:
        """Maps the intercept and the slopes that were fitted to `coefficients`. A left-out column gets zero."""
        if isinstance(estimate := self._record.estimate, NoInterceptEstimate):
            return estimate.recoding
        left_out = [k + 1 for k, _ in self._record.columns.left_out.get("index", ())]
        return np.delete(np.eye(len(self._labels)), left_out, axis=1)

    def _by_coefficient(self, values: Floats, name: str) -> Values:
        return labelled(values, self._record.beta_names and self._labels, name)

    @property
    def coefficients(self) -> Values:
        """The intercept and the slopes, under R's names."""
        assert self._record.estimate.coefficients is not None
        return self._by_coefficient(self._recoding @ self._record.estimate.coefficients, "coefficients")

    @property
    def _coefficient_cov(self) -> Floats:
        joint = self._record.joint
        to_origin = np.eye(len(joint.cov))
        to_origin[0, 1:] = -joint.centre
        to_shown = self._recoding @ to_origin[: self._recoding.shape[1]]
        return to_shown @ joint.cov @ to_shown.T

    @property
    def cov(self) -> Matrix:
        """The covariance of `coefficients`."""
        cov = self._coefficient_cov
        return cov if self._record.beta_names is None else pd.DataFrame(cov, self._labels, self._labels)

    @property
    def se(self) -> Values:
        """The standard errors of `coefficients`."""
        return self._by_coefficient(np.sqrt(np.abs(self._coefficient_cov.diagonal())), "se")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return `SingleIndexFit.conf_int` for the `coefficients`.

        Parameters
        ----------
        level
            As there.
        """
        values = np.asarray(self.coefficients)
        margin = critical_value(check_fraction(level, "level"), self._record.joint.dof) * self._errors_for_intervals
        return pd.DataFrame({"lower": values - margin, "upper": values + margin}, self._labels)

    @property
    def _errors_for_intervals(self) -> Floats:
        """`se`, but NaN for a column that was left out, or that too few clusters bear on."""
        uses = self._recoding != 0  # which fitted columns each coefficient is made of
        unreliable = np.append(False, confined_columns(self._record)[self._record.beta_columns])
        return np.where(uses.any(axis=1) & ~uses[:, unreliable].any(axis=1), np.asarray(self.se), np.nan)

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficients as ``beta``, with any ``se``, 95% ``lower`` and ``upper``, and ``p_value``."""
        table = pd.DataFrame({"beta": np.asarray(self.coefficients)}, self._labels)
        if self._record.any_joint is None:
            return table
        with np.errstate(divide="ignore", invalid="ignore"):  # a quantile on a mass point has no error
            p_values = two_sided(table["beta"].to_numpy() / self._errors_for_intervals, self._record.joint.dof)
        return table.assign(se=np.asarray(self.se), **self.conf_int(), p_value=p_values)

    def wald_test(self, terms: Any, *, by: Any = None, at: Mapping[Any, Any] | None = None) -> WaldTest:
        """As `SingleIndexFit.wald_test`. With quantreg's errors, it is the F test of ``anova(small, large)``.

        Parameters
        ----------
        terms, by, at
            As there.

        Returns
        -------
        WaldTest
            Its ``statistic`` over its ``df`` is quantreg's F.
        """
        test = super().wald_test(terms, by=by, at=at)
        return _as_f_test(test, self._record.joint.dof) if self.se_method in DENSITIES else test

    def linearity_test(self) -> WaldTest:
        """Raise, since the link is a line by construction."""
        raise NotAvailableError("rq fits a line. Use specification_test(), or linearity_test() of a siqr fit.")

    def _summary_blocks(self, digits: int) -> list[Block]:
        table, hidden = self._record.without_large_factors(self.to_frame())
        columns = {"Value": table["beta"]}
        if "se" in table:
            ratios = (table["beta"] / table["se"]).where(table["p_value"].notna())
            columns |= {"Std. Error": table["se"], "t value": ratios, "Pr(>|t|)": table["p_value"]}
        cells = {
            name: [_with_decimals(x, digits, name != "Pr(>|t|)") for x in values] for name, values in columns.items()
        }
        shown = Table.of_columns("Coefficients", table.index, cells, hidden)
        return [[f"tau: [1] {r_number(self.tau)}"], shown, list(self._notes())]

    def _notes(self) -> Iterator[str]:
        record = self._record
        yield f"{describe_rows(record)}; check loss {r_number(self.loss, 4)}"
        if (joint := record.any_joint) is not None:
            design = [*describe_dependence(record), *filter(None, [joint.note])]
            yield "; ".join([f"Standard errors: {self.se_method}", *design])
        yield from dropped_row_notes(record)
        yield from (f"Warning: {warning}" for warning in self.warnings)

    def _repr_details(self) -> str:
        assert self._record.estimate.coefficients is not None
        return f"intercept {self._record.estimate.coefficients[0]:.4g}; {self.n_obs} rows"


def _as_f_test(test: WaldTest, residual_dof: float) -> WaldTest:
    """Refer the statistic over its df to F, as quantreg does."""
    F = test.statistic / test.df
    hypothesis = f"{test.hypothesis} (F = {F:.5g} on {test.df} and {residual_dof:.0f} df)"
    return replace(test, hypothesis=hypothesis, p_value=float(scipy.special.fdtrc(test.df, residual_dof, F)))


def _with_decimals(value: float, decimals: int, keep_small: bool) -> str:
    """Print so many decimals; but a coefficient in small units must not pass for zero."""
    if np.isnan(value):
        return "NaN"
    return f"{value:.2e}" if keep_small and 0 < abs(value) < 10.0 ** (1 - decimals) else f"{value:.{decimals}f}"


class LinearFits(QuantileFits):
    """What `rq` returns for several levels. See `QuantileFits` for the rest."""

    _most_tested_levels = 100  # so that quantreg's test of every percentile keeps its numbers

    _fits: list[LinearFit]  # type: ignore[assignment]

    @property
    def coefficients(self) -> pd.DataFrame:
        """The intercepts and the slopes, with a row for each τ."""
        return self._by_level([fit.coefficients for fit in self._fits])

    def anova(self, terms: Any = None) -> WaldTest:
        """Test that the slopes are the same at each level, as quantreg's ``anova.rq`` does.

        Of more than 100 levels it compares 100, from the first to the last.

        Parameters
        ----------
        terms : str, int or list, optional
            Test only the slopes of these variables or terms.

        Returns
        -------
        WaldTest
            Its ``statistic`` over its ``df`` is quantreg's F.
        """
        if terms is not None and self._records[0].is_loaded:
            raise NotAvailableError("A loaded fit has only the test of all slopes. Fit again.")
        return super().anova(terms)

    def _anova(self, fits: list[Fit], names: list[Any] | None) -> WaldTest:
        first = fits[0]
        named = {k for name in names or () for k in columns_of(first.coding, name)}
        columns = [k for k in first.structure.fitted_columns if names is None or k in named]
        slopes = np.concatenate([fit.estimate.beta[columns] for fit in fits])
        steps = np.kron(np.diff(np.eye(len(fits)), axis=0), np.eye(len(columns)))
        covariances, dof = _slope_covariances(fits, columns)
        subject = "the slopes" if names is None else f"the slopes of {listing(names)}"
        hypothesis = f"{subject} are equal at tau = {', '.join(f'{fit.tau:g}' for fit in fits)}"
        test = joint_test(hypothesis, steps @ slopes, [steps @ cov @ steps.T for cov in covariances], dof)
        return _as_f_test(test, first.n_obs * len(fits) - test.df) if first.se_method in DENSITIES else test


def _slope_covariances(fits: Sequence[Fit], columns: list[int]) -> tuple[list[Floats], float]:
    """Return the joint covariance of some slopes at all levels, as `Dependence.variances` lists it, and its df."""
    dof = min(fit.joint.test_dof for fit in fits)
    errors = [level for fit in fits if isinstance(level := fit.estimate.direction_errors, LineErrors)]
    if roots := [level.root[columns] for level in errors if level.root is not None]:
        taus, stacked = np.array([fit.tau for fit in fits]).repeat(len(columns)), np.vstack(roots)
        return [(np.minimum.outer(taus, taus) - np.outer(taus, taus)) * (stacked @ stacked.T)], np.inf
    if any(level.replicates is not None for level in errors):
        replicates = [level.resample() if level.resample else level.replicates for level in errors]
        return [covariance_of(np.hstack([each[:, columns] for each in replicates if each is not None]))], dof
    rows = fits[0].rows_for_influences()
    influences = [
        level.influence(rows)[columns] if level.influence else np.full((len(columns), len(rows)), np.nan)
        for level in errors
    ]
    dependence = fits[0].dependence
    return dependence.variances(dependence.influence_sums(np.vstack(influences), rows)), dof
