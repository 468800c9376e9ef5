"""What every estimator returns: a model, with the covariance of its direction and that of all its parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NoReturn, Self, TypeVar

import numpy as np

from pysiqr._engine.batch import CHUNK_ROWS
from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._engine.terms import Term
from pysiqr._inference import diagnostics
from pysiqr._inference.bootstrap import Refit, covariance_of
from pysiqr._numerics.arrays import Floats, block_diagonal, unit_jacobian
from pysiqr._numerics.links import Link, SplineLink
from pysiqr._numerics.matrices import project, standardised_columns
from pysiqr.exceptions import NotAvailableError, PysiqrWarning, StandardErrorWarning, Warnings

# The sampling error of a direction.

_NO_VARIANCE = 1e-24


@dataclass(frozen=True)
class DirectionErrors:
    """How β at length one varies, in forms that can be carried to any other scaling.

    Attributes
    ----------
    cov : ndarray of shape (p, p)
        The covariance to report.
    linear : pair of ndarray, optional
        A direction and a covariance around it, from a sandwich. If that direction is another estimator's,
        its distance adds to the error.
    replicates : ndarray of shape (B, p), optional
        From a bootstrap, with NaN for lost ones.
    influence : callable, optional
        Maps rows to each one's effect on β, with shape (p, n).
    """

    cov: Floats
    linear: tuple[Floats, Floats] | None = None
    replicates: Floats | None = None
    influence: Callable[[Rows], Floats] | None = None
    warnings: Warnings = ()

    @classmethod
    def of_replicates(cls, rows: WhitenedRows, beta: Floats, found: Floats, warnings: Warnings) -> DirectionErrors:
        """Scale each replicate to length one, signed so that its index agrees with β's."""
        with np.errstate(invalid="ignore"):
            found = found / np.linalg.norm(found, axis=1, keepdims=True)
        # The first coefficient's sign may be chance.
        found *= np.copysign(1.0, found @ (rows.covariance_with(beta)))[:, None]
        cov = covariance_of(found)
        if np.count_nonzero(beta) > 1 and np.trace(cov) < _NO_VARIANCE:
            message = "Every bootstrap replicate gave the same direction, as on noise-free or heavily tied data."
            warnings += (StandardErrorWarning(message),)
        return cls(cov, replicates=found, warnings=warnings)

    def around(self, rows: WhitenedRows, beta: Floats) -> DirectionErrors:
        """Serve another estimator's β, widened by the distance between the two.

        That distance is uncorrelated with an efficient estimator's error (Hausman 1978) and includes
        any bias, so the sum estimates the mean squared error.
        """
        assert self.linear is not None
        efficient = self.linear[0]
        gap = beta - efficient * np.copysign(1.0, efficient @ rows.covariance_with(beta))
        return DirectionErrors(self.cov + np.outer(gap, gap), self.linear, warnings=self.warnings)

    def in_coordinates(self, to_coordinates: Floats) -> Floats:
        """Return the covariance of all but the first coordinate, scaled so that all have length one.

        The first coordinate must be that along the estimate, and the coordinates about orthonormal.
        """
        if self.replicates is not None:
            points = self.replicates @ to_coordinates.T
            return covariance_of(points[:, 1:] / np.linalg.norm(points, axis=1, keepdims=True))
        assert self.linear is not None
        point = to_coordinates @ self.linear[0]
        jacobian = (unit_jacobian(point) @ to_coordinates)[1:]
        gap = point[1:] / np.linalg.norm(point)
        return jacobian @ self.linear[1] @ jacobian.T + np.outer(gap, gap)


# The joint covariance of directions, links and linear terms, and its way to any prediction.


@dataclass(frozen=True)
class ParameterCovariance:
    """The covariance of a fitted model's parameters θ. It is plain data.

    With z a one followed by (x − centre)/scale, θ holds the coefficients on the `linear` entries of z. Then for each
    term come its B-spline coefficients, and the changes of its index along the `turning` entries of z.

    Attributes
    ----------
    model : Model
        The fit itself. A kernel method has no such parameters, so a spline as smooth as its link stands in.
    linearity : tuple
        Wald's statistic that the first link is a line, and its degrees of freedom.
    dof : float
        The degrees of freedom of the variances, which only few clusters or long lags make finite.
    n_clusters, n_replicates : int, optional
        What the covariance rests on.
    more_bias : ndarray of shape (size, bends), optional
        A square root of what `cov` would gain if the true links were rougher than the fitted ones.
    note : str, optional
        What the summary should say of the sampling design.
    """

    model: Model
    centre: Floats
    scale: Floats
    linear: tuple[int, ...]
    turning: tuple[tuple[int, ...], ...]
    cov: Floats
    linearity: tuple[float, int]
    dof: float = np.inf
    n_clusters: int | None = None
    n_replicates: int | None = None
    more_bias: Floats | None = None
    note: str | None = None
    one_way: tuple[Floats, ...] = ()  # for a line under two-way clusters, the covariance under each way alone

    @classmethod
    def of(
        cls, fitted: Model, model: Model, cov: Floats, linearity: tuple[float, int], more_bias: Floats | None
    ) -> ParameterCovariance:
        """Carry over the covariance of the parameters of `model`: the `fitted` one, with any held direction freed."""
        blocks: list[Floats] = []
        turning, scaling = [], model.line.scaling
        for term in model.splines:
            length, columns = term.index_unit, term.columns if term.tangent.shape[1] else term.columns[:0]
            blocks += [scaling.y_scale * term.shapes[:: 1 if length > 0 else -1], length * term.tangent[columns]]
            turning.append(tuple(columns.tolist()))
        to_curves, linear = block_diagonal(blocks), model.line.columns

        def to_user_units(moves: Floats) -> Floats:
            moved = np.empty_like(moves, shape=(len(linear) + len(to_curves), moves.shape[1]))
            head = np.multiply(scaling.y_scale, moves[: len(linear)], out=moved[: len(linear)])
            head[0] = scaling.column_means[linear] @ head  # the intercept becomes that of centred columns
            moved[len(linear) :] = to_curves @ moves[len(linear) :]
            return moved

        cov, bias = to_user_units(to_user_units(cov).T), None if more_bias is None else to_user_units(more_bias)
        return cls(
            fitted, scaling.mean, scaling.scale, tuple(linear.tolist()), tuple(turning), cov, linearity, more_bias=bias
        )

    def places(self) -> Iterator[tuple[Term, SplineLink, slice, slice]]:
        """Yield each term and its spline, with the positions in θ of that spline and of its index."""
        start = len(self.linear)
        for term, turning in zip(self.model.terms, self.turning, strict=False):
            link = term.link
            assert isinstance(link, SplineLink)
            turn = start + link.basis.size
            yield term, link, slice(start, turn), slice(turn, turn + len(turning))
            start = turn + len(turning)

    def with_more_bias(self) -> ParameterCovariance:
        """Widen the covariance for a simultaneous band, which must hold even where the smoothing bias is greatest."""
        return self if self.more_bias is None else replace(self, cov=self.cov + self.more_bias @ self.more_bias.T)

    @property
    def test_dof(self) -> float:
        """The degrees of freedom of the whole covariance, which a test of many restrictions must allow for."""
        return self.dof if self.n_replicates is None else min(self.dof, self.n_replicates - 1)

    def variance(self, gradient: Floats) -> Floats:
        """Return the variance of functions of θ, from their gradients in the columns."""
        return np.maximum(np.einsum("i...,i...->...", self.cov @ gradient, gradient), 0.0)

    def jacobian(self, X: Floats) -> Floats:
        """Return ∂η/∂θ, with a column for each row of X."""
        z = standardised_columns(np.asarray(X), self.centre, self.scale)
        parts = [z[list(self.linear)]]
        for (term, link, _, _), turning in zip(self.places(), self.turning, strict=True):
            u = project(X, term.beta)
            parts += [
                link.design(u) * (1.0 if term.by is None else term.by.of(X)),
                z[list(turning)] * link.slope(u),
            ]
        return np.vstack(parts)

    def standard_errors(self, X: Floats) -> Floats:
        """Return those of η."""
        parts = (self.variance(self.jacobian(X[k : k + CHUNK_ROWS])) for k in range(0, len(X) or 1, CHUNK_ROWS))
        return np.sqrt(np.concatenate(list(parts)))

    def term_jacobian(self, k: int, index: Floats, beta: Floats, axis: Floats) -> Floats:
        """Return ∂gₖ/∂θ at values of Xβ, for rows that differ from the mean row only along `axis`.

        The first link includes the intercept and the mean of the linear terms. Later ones are taken as
        the difference from their value at the mean row. A term with ``by`` is taken for a multiplier of one.
        """
        centre = self.centre
        rows = centre + np.outer(np.append(index, centre @ beta) - centre @ beta, axis / (axis @ beta or 1.0))
        jacobian, in_term = self.jacobian(rows), np.zeros((len(self.cov), 1))
        for term, spline, link, turn in list(self.places())[k : k + 1]:  # a model without curves has none
            if term.by is not None:
                alone = 0 * jacobian[:, :-1]
                alone[link] = spline.design(index)
                return alone
            in_term[link.start : turn.stop] = 1.0
        at_mean = jacobian[:, -1:]
        return in_term * (jacobian[:, :-1] - at_mean) + (at_mean if k == 0 else 0.0)

    def linear_gradient(self, column: int) -> Floats:
        """Return the gradient of one linear column's coefficient."""
        gradient = np.zeros(len(self.cov))
        gradient[self.linear.index(column + 1)] = 1 / self.scale[column]
        return gradient

    def linear_errors(self) -> Floats:
        """Return the standard errors of the linear terms' coefficients."""
        columns = np.array(self.linear[1:], dtype=np.int64) - 1
        return np.sqrt(np.abs(self.cov.diagonal()[1 : len(self.linear)])) / self.scale[columns]


# The estimate.

Smoother = Callable[[Rows], Link]


def _has_no_link(_: Rows) -> NoReturn:
    raise NotAvailableError("A line has no link to resample. Use predict(interval='confidence').")


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A fitted `Model`, with how it was found and its errors.

    Attributes
    ----------
    method
        The algorithm that ran, which under ``method="auto"`` can differ from level to level.
    loss
        The loss by which the fit is judged.
    smoother
        Fits the first link again to rows whose one column is its index, as the bootstrap band needs.
    refit
        For a published method, maps a resample to a direction, and whether it converged.
    warnings
        Returned as data, because threads cannot catch them safely.
    notes
        Lines for the summary, such as which method ran in place of the published one.
    coefficients
        Those of a published method's last linear solve.
    pending_errors
        Works out standard errors that wait until they are needed. It must not refer to the caller's data.
    solved
        For a profile fit, the solver's `solution`. Like `refit`, it is dropped once the errors are known.
    """

    model: Model
    loss: Loss
    h: float
    iterations: int
    converged: bool
    smoother: Smoother = _has_no_link
    method: str = "profile"
    refit: Refit | None = None
    warnings: Warnings = ()
    notes: tuple[str, ...] = ()
    direction_errors: DirectionErrors | None = None
    joint: ParameterCovariance | None = None
    coefficients: Floats | None = None
    pending_errors: Callable[[], tuple[DirectionErrors, ParameterCovariance]] | None = None
    solved: Solution | None = None

    @property
    def solution(self) -> Solution:
        """A profile fit's solution, with its rows."""
        assert self.solved is not None
        return self.solved

    @property
    def beta(self) -> Floats:
        """The first direction, with a coefficient for every column of X."""
        return self.model.terms[0].beta

    @property
    def link(self) -> Link:
        """The first link, as the training rows have it."""
        return self.model.at_rows.link

    def with_errors(self, direction: DirectionErrors, joint: ParameterCovariance) -> Self:
        """Add standard errors, and the warnings about them."""
        warnings = self.warnings + direction.warnings + diagnostics.few_clusters(joint.n_clusters)
        notes = self.notes if joint.note is None else (*self.notes, joint.note)
        return replace(
            self, direction_errors=direction, joint=joint, warnings=warnings, notes=notes, pending_errors=None
        )

    def with_note(self, note: str, category: type[PysiqrWarning] | None = None) -> Self:
        """Add a line for the summary. Given a `category`, it is a warning too."""
        warnings = () if category is None else (category(note),)
        return replace(self, notes=(*self.notes, note), warnings=warnings + self.warnings)


AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


def on_index(smooth: Callable[[Floats, Floats], Link], rows: Rows) -> Link:
    """Make a `Smoother` of a function of the index and the response."""
    return smooth(rows.X[:, 0].copy(), rows.y)
