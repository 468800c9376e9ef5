"""The part of a fit that rests on its standard errors."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._engine.fitting.linear_fit import losses_beside_linear
from pysiqr._inference import tests
from pysiqr._inference.bands import simultaneous_multiple
from pysiqr._inference.joint import Joint
from pysiqr._inference.tests import WaldTest, critical_value
from pysiqr._inputs.arguments import as_list, check_count, check_flag, check_fraction
from pysiqr._inputs.lazy_pandas import is_series, pd
from pysiqr._inputs.variables import columns_of, labels_of
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._numerics.support import Support
from pysiqr._results.effects import equations, questions
from pysiqr._results.effects import tables as effect_tables
from pysiqr._results.effects.conditional import effect_curve
from pysiqr._results.model_view import ModelView
from pysiqr._results.row_values import Matrix, Values, labelled
from pysiqr._results.study import label_of
from pysiqr.exceptions import NotAvailableError

_BAND_POINTS = 120


class InferenceView(ModelView):
    """Standard errors, effects, tests and bands. See `SingleIndexFit`."""

    _function: str

    @property
    def _joint(self) -> Joint:
        if (joint := self._any_joint) is None:
            other = "" if self._function == "siqr" and self.method != "profile" else ' or "sandwich"'
            raise NotAvailableError(f'This fit has no standard errors. Fit again with se_method="bootstrap"{other}.')
        return joint

    @property
    def _cov(self) -> Floats:
        errors, shown = self._joint and self._estimate.direction_errors, self._study.shown
        assert errors is not None
        cov = self._study.chosen.padded_cov(errors.cov) if self._study.chosen else errors.cov[shown, shown]
        return self._study.left_out.index.filled(cov, 0.0)

    @property
    def cov(self) -> Matrix:
        """The covariance of `beta`. It is singular, since `beta` has length one."""
        names = self._beta_names
        return self._cov.copy() if names is None else pd.DataFrame(self._cov, names, names, copy=True)

    @property
    def se(self) -> Values:
        """The standard errors of `beta`. They depend on the columns' units, so test with `wald_test`, not beta / se."""
        return labelled(np.sqrt(np.abs(np.diag(self._cov))), self._beta_names, "se")

    @property
    def linear_se(self) -> pd.Series:
        """The standard errors of `linear`."""
        errors = np.where(self._confined[self._linear_columns], np.nan, self._joint.linear_errors())
        return self._by_linear_column(errors, "linear_se")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals for `beta`: normal ones, or Student's with clusters or lags.

        Parameters
        ----------
        level : float, default 0.95
            Confidence level.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``, with a row for each coefficient.
        """
        margin = critical_value(check_fraction(level, "level"), self._joint.dof) * np.asarray(self.se)
        margin[self._shown(self._confined) > 0] = np.nan
        return pd.DataFrame({"lower": self._beta - margin, "upper": self._beta + margin}, self._beta_names)

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficient table.

        Returns
        -------
        pandas.DataFrame
            ``beta``, and with standard errors also ``se`` and the 95% ``lower`` and ``upper``.
        """
        table = pd.DataFrame({"beta": self._beta}, self._beta_names)
        return table if self._any_joint is None else table.assign(se=np.asarray(self.se), **self.conf_int())

    def _effect_table(self, level: float) -> pd.DataFrame:
        """Return `effects`, which without standard errors are NaN but for the estimates."""
        joint, effects = self._any_joint, self._effects
        estimates, labels = effects.estimates.take([*effects.variables.values()]), list(effects.variables)
        level, dof = check_fraction(level, "level"), joint.dof if joint else None
        return self._with_left_out(effect_tables.estimate_table(estimates, labels, level, dof))

    def _with_left_out(self, table: pd.DataFrame) -> pd.DataFrame:
        undefined = self._study.left_out.effects
        table = table.drop(list(undefined.labels), errors="ignore")  # a factor's level without its dummy has a zero
        return table.reindex(undefined.named(list(table.index)))

    def _group_labels(self, by: Any) -> pd.Series | None:
        """Return the labels that `by` gives the rows over which effects are averaged."""
        if by is None:
            return None
        sample, labels = self._sample, labels_of(self._coding)
        if np.ndim(by) == 0:
            if sample.table is not None and by in sample.table:
                return sample.table[by]
            if sample.table is None and by in labels:
                return pd.Series(sample.X[:, labels.index(by)], name=by)
            raise ValueError(f"by names {by!r}, which is no variable of the model. Pass its value in each row instead.")
        rows = self._rows
        if is_series(by) and rows.labels is not None and not by.index.equals(rows.labels):
            if not (by.index.is_unique and rows.labels.isin(by.index).all()):
                raise ValueError("The index of by does not match the rows that were fitted. Pass a column of the data.")
            by = by.loc[rows.labels]
        if np.ndim(by) != 1 or len(by) != len(rows.y):
            raise ValueError(f"by must name one variable, or have a label for each of the {len(rows.y)} fitted rows.")
        by = pd.Series(by, name=getattr(by, "name", None) or "group")
        return by.iloc[spread_positions(len(by), len(sample.y))]

    def _is_flat(self, smooth: int) -> WaldTest:
        assert self._effects.tests is not None
        return self._effects.estimates.take(self._effects.tests.smooths[smooth]).test("it is flat", self._joint.dof)

    @property
    def _confined(self) -> np.ndarray:
        """Marks the columns that too few clusters bear on for them to have an interval."""
        return self._effects.withheld if self.n_clusters else np.zeros(self._coding.p, dtype=bool)

    def effects(self, level: float = 0.95, *, by: Any = None, at: Mapping[Any, Any] | None = None) -> pd.DataFrame:
        """Return each variable's average effect, in units of y, corrected for what the model leaves out.

        A numeric variable has the average derivative through all its terms, or the change between its
        values if it has only two. A factor's level has the average change from the baseline.

        Parameters
        ----------
        level : float, default 0.95
            Confidence level.
        by : str or array_like, optional
            A column of the data, or a label for each fitted row. Each group gets effects from its own rows.
        at : dict, optional
            Variables and their values, as in ``{"age": [30, 60]}``. The effects are those with the variables at
            each combination of values in every row.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``p_value``. Rows are labelled by any group and values,
            and then by the variable.

        Examples
        --------
        >>> import pysiqr
        >>> fit = pysiqr.idc_ls("medv ~ rm + I(rm^2) + log(lstat)", pysiqr.datasets.load_boston())
        >>> list(fit.effects().index)
        ['rm', 'lstat']
        """
        dof, level = self._joint.dof, check_fraction(level, "level")
        if by is None and at is None:
            return self._effect_table(level)
        groups, dependence = self._group_labels(by), self._study.dependence
        tables, names = questions.conditional_tables(self._correction, groups, at, level, dependence, dof)
        return pd.concat({key: self._with_left_out(table) for key, table in tables.items()}, names=[*names, "term"])

    def effect_curve(self, variable: Any, at: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return the corrected average prediction, with one variable set to each of some values in every row.

        Parameters
        ----------
        variable : str or int
            A numeric variable; by position if the columns have no names.
        at : array_like, optional
            Its values; by default, a grid over all but the outer 1% at each end.
        level : float, default 0.95
            Confidence level.

        Returns
        -------
        pandas.DataFrame
            ``fit``, ``se``, ``lower`` and ``upper``, which without standard errors are NaN but for the first.
        """
        joint, (index, averages) = self._any_joint, effect_curve(self._correction, variable, at)
        estimates = averages.estimates(self._sample.block(), self._study.dependence)
        curve = pd.DataFrame({"fit": estimates.values, "se": estimates.errors(joint.dof) if joint else np.nan}, index)
        curve = effect_tables.with_intervals(curve, check_fraction(level, "level"), joint.dof if joint else np.inf)
        return effect_tables.kept_in_range(curve, self._estimate.predictor.response)

    def link_band(self, level: float = 0.95, simultaneous: bool = False, term: int = 0) -> pd.DataFrame:
        """Return a link with its confidence band, which allows for the error in the direction too.

        Parameters
        ----------
        level : float, default 0.95
            Confidence level.
        simultaneous : bool, default False
            Cover the whole curve at once, not each point by itself. Its ``se`` allows for more smoothing bias.
        term : int, default 0
            Which link or smooth term, by its row in `terms`. The band of a later one is for its difference
            from the value at the average row. For a numeric ``by``, it is for the whole coefficient.

        Returns
        -------
        pandas.DataFrame
            ``index``, ``fit``, ``se``, ``lower`` and ``upper``, on a grid over the training range.
        """
        joint, components, level = self._joint, self._estimate.predictor.components, check_fraction(level, "level")
        if check_count(term, "term", 0) >= len(components):
            raise ValueError(f"term must be below {len(components)}, the number of links; got {term}.")
        beta, link = components[int(term)].beta, components[int(term)].link
        grid = link.grid()
        grid = grid[np.unique(np.linspace(0, len(grid) - 1, _BAND_POINTS).round().astype(np.int64))]
        jacobian = joint.term_jacobian(int(term), grid, beta, self._study.covariances[int(term)])
        if (by := components[int(term)].by) is not None and not by.is_level:
            jacobian += joint.linear_gradient(by.columns[0])[:, None]
        if check_flag(simultaneous, "simultaneous"):
            joint = joint.with_more_bias()
        se = np.sqrt(joint.variance(jacobian))
        multiple = (
            simultaneous_multiple(jacobian, joint.cov, level, joint.dof)
            if simultaneous
            else critical_value(level, joint.dof)
        )
        predictor = self._estimate.predictor
        support, unbounded = predictor.support if predictor.is_link_alone else Support(), link.value(grid)
        unbounded += predictor.constant_of(components[int(term)])
        band = pd.DataFrame({"fit": support.hold(unbounded), "se": se})
        band = effect_tables.confined(effect_tables.with_margins(band, multiple * se, unbounded), support)
        band.insert(0, "index", grid)
        return effect_tables.on_scale_of_y(band, predictor.response) if predictor.is_link_alone else band

    def wald_test(self, terms: Any, *, by: Any = None, at: Mapping[Any, Any] | None = None) -> WaldTest:
        """Test that variables or terms have no effect, that effects are equal, or that they are the same throughout.

        Parameters
        ----------
        terms : str, int or list
            A variable stands for every term that it enters. A term or a column of the design can be named
            too, and columns without names are given by position. Or equations between numbers and the
            rows of `effects`, such as ``"a = b"`` and ``"a = 0.1"``; there, columns without names are x1, x2 and so on.
        by, at : optional
            As in `effects`. The test is then that the effects of `terms` are the same in each group, and at each value.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> import pysiqr
        >>> fit = pysiqr.idc_ls("medv ~ rm + I(rm^2) + log(lstat)", pysiqr.datasets.load_boston())
        >>> fit.wald_test("rm").df
        2
        """
        joint, names = self._joint, as_list(terms)
        if undefined := [name for name in names if name in self._study.left_out.effects.labels]:
            raise ValueError(f"{listing(undefined)} was left out as constant or redundant, so it cannot be tested.")
        if by is not None or at is not None:
            groups, dependence = self._group_labels(by), self._study.dependence
            return questions.same_within(self._correction, names, groups, at, dependence, joint.dof)
        is_equation = [len(equations.sides_of(name)) > 1 and name not in labels_of(self._coding) for name in names]
        if any(is_equation):
            if not all(is_equation):
                raise ValueError(f'Test either names or equations, not both; got {terms!r}. For "a" write "a = 0".')
            if self._effects.tests is None:
                raise NotAvailableError(
                    "This fit was saved by a version that kept no covariance of effects. Fit again."
                )
            places = {label_of(self._coding, label): place for label, place in self._effects.variables.items()}
            return equations.differences(self._effects.estimates, places, names).test(" and ".join(names), joint.dof)
        columns = {k for name in names for k in columns_of(self._coding, name)}
        columns &= {*self._study.structure.fitted_columns}
        if not columns:
            raise ValueError(f"terms must name at least one variable or term with a coefficient; got {terms!r}.")
        hypothesis = f"{listing(names)} {'has' if len(names) == 1 else 'have'} no effect"
        if self._effects.tests is None:
            return tests.no_effect(joint, columns, hypothesis)
        return self._effects.of_columns(columns).test(hypothesis, joint.dof)

    def specification_test(self) -> WaldTest:
        """Test that the model leaves nothing out: no line or curve in one variable, and no product of two.

        The effects are corrected for these either way. If the test rejects, predictions can be improved,
        and the summary shows how.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> import pysiqr
        >>> fit = pysiqr.idc_ls("medv ~ rm + lstat + dis", pysiqr.datasets.load_boston())
        >>> fit.specification_test().p_value < 0.05
        True
        """
        if self._effects.tests is None:
            raise NotAvailableError("This fit was saved by a version that had no specification test. Fit again.")
        if (test := self._effects.tests.specification.test) is None:
            raise NotAvailableError(
                "There is nothing to test: the model has a curve for its one variable, or is constant."
            )
        return test

    def linearity_test(self) -> WaldTest:
        """Test that the first link is a line, against its four smoothest bends.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``p_value``.
        """
        return tests.is_line(self._joint)

    @cached_property
    def _losses(self) -> tuple[float, float]:
        if self._study.digest:
            return self._study.digest.losses
        rows, structure = self._sample.block(), self._study.structure
        return losses_beside_linear(
            rows, self._estimate.predictor.at_rows.eta(rows.X), structure, self._estimate.family
        )

    @property
    def loss(self) -> float:
        """The mean loss on the training rows: the check loss, the squared error, the deviance or the composite loss."""
        return self._losses[0]

    @property
    def linear_loss(self) -> float:
        """The same `loss` for the linear regression on the same columns."""
        return self._losses[1]
