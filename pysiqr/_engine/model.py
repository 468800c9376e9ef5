"""The one model: the solver moves it, every method returns it, it predicts, and it is what a file holds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from pysiqr._engine.batch import Batch, Scaling
from pysiqr._engine.losses.censoring import FollowUp
from pysiqr._engine.panel import UnitEffects
from pysiqr._engine.rows import Rows
from pysiqr._engine.terms import FittedCurve, Index, Linear, Spline, SplineAtRows, Term, select, sums_of
from pysiqr._numerics.arrays import Floats, Ints, block_diagonal
from pysiqr._numerics.links import Curve, Domain, Link
from pysiqr._numerics.matrices import add_by_group, project, stacked
from pysiqr._numerics.response import Response, Support, bounds_of, mean_of, mean_slope

_ANY_VALUE, _ZERO = Support(), Linear.flat()
_GRID_ROWS = 50_000  # are enough to place a grid along the index


class Place(NamedTuple):
    """A spline, and where among a model's parameters are its link, that link's bends, and its direction."""

    term: Spline
    link: slice
    bends: slice
    turn: slice


@dataclass(frozen=True)
class Model:
    """η = constant + X @ linear + Σₖ gₖ(Xβₖ), held to the `support` of y.

    In a finished model the first link holds the intercept, unless it is multiplied by something. The methods that
    change its parameters return the solver's plain sum of `terms` and `line`, without the other attributes.

    Attributes
    ----------
    terms
        The indices, the most important first, then the smooth terms.
    line
        The intercept, the linear terms and the offsets.
    response
        The scale of η.
    follow_up
        For a censored response, where follow-up ends.
    local_fit
        A kernel method's own curve, which gives its training rows their published values. It is never saved.
    unit_effects
        Any absorbed fixed effects, which have mean zero and are added to the sum.
    """

    terms: tuple[Term, ...] = ()
    line: Linear = _ZERO
    support: Support = _ANY_VALUE
    response: Response = "identity"
    follow_up: FollowUp | None = None
    local_fit: Curve | None = None
    unit_effects: UnitEffects | None = None

    @classmethod
    def of(cls, terms: tuple[Term, ...], linear: Floats | None = None, constant: float = 0.0, **rest: Any) -> Model:
        """Return a model whose `linear` coefficients are given in the user's units."""
        return cls(terms, **rest).with_linear(linear, constant)

    @classmethod
    def of_curve(cls, beta: Floats, curve: Curve, rows: Rows) -> Model:
        """Return the model g(Xβ) for a kernel method's fit to some rows."""
        some = rows.thinned(_GRID_ROWS)
        term = FittedCurve(beta, curve.tabulated(project(some.X, beta), some.weights))
        return cls((term,), support=Support(bounds_of(rows.X, rows.y, rows.weights)), local_fit=curve)

    # The model as a function of X, in the user's units.

    @property
    def constant(self) -> float:
        """The part of the intercept that no link holds."""
        return self.line.in_user_units[0]

    @property
    def linear(self) -> Floats | None:
        """A coefficient for each column of X; None without linear terms and offsets."""
        return self.line.in_user_units[1]

    def with_linear(self, linear: Floats | None, constant: float | None = None) -> Model:
        """Replace `linear`, and the `constant` if one is given."""
        coefficients = np.append(self.constant if constant is None else constant, () if linear is None else linear)
        line = Linear(np.arange(len(coefficients)), coefficients, scaling=Scaling.none(len(coefficients) - 1))
        return replace(self, line=line)

    @property
    def at_rows(self) -> Model:
        """The model as it was fitted, for the training rows."""
        return self if self.local_fit is None else Model((FittedCurve(self.terms[0].beta, self.local_fit),))

    def unbounded(self) -> Model:
        """Return the plain sum of the terms, which is held at no bound or mass point."""
        return replace(self, support=_ANY_VALUE)

    def indexes(self, X: Floats) -> list[Floats]:
        """Return each Xβₖ."""
        return [project(X, term.beta) for term in self.terms]

    @property
    def is_link_alone(self) -> bool:
        """Whether the first link is the whole model."""
        return len(self.terms) == 1 and self.linear is None and self.unit_effects is None

    @property
    def link(self) -> Link:
        """The first link: on the scale of y if it is the whole model, and otherwise on that of η."""
        link = self.terms[0].link
        is_mapped = self.response != "identity" or self.support != _ANY_VALUE
        return _WholeModel(link, self.support, self.response) if self.is_link_alone and is_mapped else link

    def constant_of(self, term: Term) -> float:
        """Return the part of a varying coefficient that is a linear term; zero for any other term."""
        by = term.by
        return 0.0 if by is None or by.is_level or self.linear is None else float(self.linear[by.columns[0]])

    def eta(self, X: Floats, indexes: list[Floats] | None = None) -> Floats:
        """Return the sum of the terms as the support holds it, from the `indexes` if they are at hand."""
        parts = [term.values(X, u) for term, u in zip(self.terms, indexes or self.indexes(X), strict=True)]
        parts += [] if self.linear is None else [project(X, self.linear)]
        parts += [] if self.unit_effects is None else [self.unit_effects.at(X)]
        eta = sum(parts[1:], parts[0])
        return self.support.hold(eta + self.constant if self.constant else eta)

    def at(self, X: Floats, indexes: list[Floats] | None = None) -> Floats:
        """Predict."""
        return mean_of(self.response, self.eta(X, indexes))

    def sensitivity(self, X: Floats) -> Floats | float:
        """Return the derivative of each row's prediction in the sum of the terms. It is zero where a row is held."""
        if self.response != "identity":
            return mean_slope(self.response, self.eta(X))
        return 1.0 if self.support == _ANY_VALUE else self.support.slope(self.unbounded().eta(X))

    # The model as a function of its parameters, on standardised columns: those of the line, then of each spline.

    @cached_property
    def splines(self) -> tuple[Spline, ...]:
        """The terms that have parameters. A linear regression has none."""
        return tuple(term for term in self.terms if isinstance(term, Spline))

    @cached_property
    def places(self) -> list[Place]:
        """The place of each spline."""
        start, places = self.line.size, []
        for term in self.splines:
            turn = start + len(term.theta)
            end = turn + term.tangent.shape[1]
            places.append(Place(term, slice(start, turn), slice(start + term.free, turn), slice(turn, end)))
            start = end
        return places

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.places[-1].turn.stop if self.splines else self.line.size

    @property
    def turning(self) -> np.ndarray:
        """Marks the parameters of the directions."""
        mask = np.zeros(self.size, dtype=bool)
        for place in self.places:
            mask[place.turn] = True
        return mask

    @property
    def is_constrained(self) -> bool:
        """Whether some link is monotone, or some weights have given signs."""
        return any(term.monotone or (isinstance(term, Index) and term.signs is not None) for term in self.splines)

    @property
    def df(self) -> float:
        """The degrees of freedom. The constant in each link is the line's."""
        return self.line.size + sum(term.n_turns + term.df - 1 - term.df_saved for term in self.splines)

    @cached_property
    def penalised(self) -> Floats:
        """θ and P, for the penalty ½ΣPⱼθⱼ²."""
        return np.concatenate([self.line.penalty(), *(term.penalty() for term in self.splines)], axis=1)

    def penalty(self) -> tuple[Floats, Floats]:
        """Return the penalty's gradient, and its Hessian, which is diagonal."""
        parameters, weights = self.penalised
        return weights * parameters, weights.copy()

    def roughness(self) -> float:
        """Return the penalty."""
        parameters, weights = self.penalised
        return float(weights * parameters @ parameters) / 2

    def moved(self, step: Floats) -> Model:
        """Add a step in the parameters."""
        splines = tuple(term.moved(step[link.start : turn.stop]) for term, link, _, turn in self.places)
        return Model(splines, self.line.moved(step[: self.line.size]))

    def step_to(self, other: Model) -> Floats:
        """Invert `moved`."""
        steps = (ours.step_to(theirs) for ours, theirs in zip(self.splines, other.splines, strict=True))
        return np.concatenate([other.line.coefficients - self.line.coefficients, *steps])

    def shifted(self, constant: float) -> Model:
        """Add a constant to η."""
        return Model(self.terms, self.line.moved(constant * (self.line.columns == 0)))

    def with_terms(self, terms: Iterable[Spline]) -> Model:
        """Replace all terms."""
        return Model(tuple(terms), self.line)

    def with_term(self, new: Spline) -> Model:
        """Replace the term of the same origin."""
        return self.with_terms(new if term.origin == new.origin else term for term in self.splines)

    def term(self, origin: int) -> Spline:
        """Return the term of this origin."""
        return next(term for term in self.splines if term.origin == origin)

    def held(self) -> Model:
        """Fix every direction."""
        return self.with_terms(term.held() for term in self.splines)

    def place_knots(self, batch: Batch) -> Model:
        """Apply `Spline.place_knots` to every term."""
        pairs = [term.place_knots(batch) for term in self.splines]
        return self.with_terms(term for term, _ in pairs).shifted(sum(constant for _, constant in pairs))

    def linearise(self, columns: Floats) -> Linearisation:
        """Evaluate the model at the rows of `Batch.columns`."""
        splines = [term.linearise(columns) for term in self.splines]
        return Linearisation(self, columns, sum((at.values for at in splines), self.line.values(columns)), splines)

    @cached_property
    def design_starts(self) -> list[int]:
        """The first row of each spline in the design, and then the number of rows."""
        return list(accumulate((term.design_size for term in self.splines), initial=self.line.size))

    def sum_in_parameters(self, sums: Floats) -> Floats:
        """Map derivatives from the rows of the design to the parameters, along the last axis."""
        return np.concatenate([sums[..., : self.line.size], *self._in_spline_parameters(sums)], axis=-1)

    def _in_spline_parameters(self, sums: Floats) -> list[Floats]:
        parts = zip(self.splines, pairwise(self.design_starts), strict=True)
        return [term.in_parameters(sums[..., start:stop]) for term, (start, stop) in parts]

    def in_parameters(self, squares: Floats) -> Floats:
        """Map symmetric `squares` of the design along both axes. A line's parameters are its design's."""
        if not self.splines:
            return squares
        half = self.sum_in_parameters(squares)
        return np.concatenate([half[: self.line.size], *(rows.T for rows in self._in_spline_parameters(half.T))])

    @cached_property
    def to_parameters(self) -> Floats:
        """`sum_in_parameters` as a matrix, with a column for each parameter."""
        return self.sum_in_parameters(np.eye(self.design_starts[-1]))

    def in_design(self, moves: Floats) -> Floats:
        """Return ``to_parameters @ moves``. A factor's many levels are parameters as they are, and need no product."""
        first = self.line.size
        return np.concatenate([moves[:first], self.to_parameters[first:, first:] @ moves[first:]])


@dataclass(frozen=True)
class Linearisation:
    """A model at some rows: the standardised η, and what gives its derivatives in the parameters."""

    model: Model
    columns: Floats
    eta: Floats
    splines: list[SplineAtRows]

    def design(self, factors: Floats | None = None) -> Floats:
        """Return the line's columns above each spline's design, with each row of data times any factor."""
        line = select(self.columns, self.model.line.columns)
        blocks = [line if factors is None else line * factors]
        blocks += [block for spline in self.splines for block in spline.design(factors)]
        return blocks[0] if len(blocks) == 1 and factors is not None else stacked(blocks)  # that one is a copy already

    def jacobian(self) -> Floats:
        """Return ∂η/∂θ, with a column for each row."""
        return self.model.to_parameters.T @ self.design()

    def gradient(self, factors: Floats) -> Floats:
        """Return the gradient of Σfᵢηᵢ, without building the design."""
        line = sums_of(self.columns, self.model.line.columns, factors)
        return self.model.sum_in_parameters(np.concatenate([line, *(spline.sums(factors) for spline in self.splines)]))

    def second_derivatives(self, factors: Floats) -> Floats:
        """Return the Hessian of Σfᵢηᵢ in the splines' parameters. In the line's it is zero."""
        return block_diagonal([spline.second_derivatives(factors) for spline in self.splines])

    def add_by_group(self, factors: Floats, groups: Ints, out: Floats) -> None:
        """Add each row's design times its factor to its group's row of `out`, without building the design."""
        add_by_group(select(self.columns, self.model.line.columns), factors, groups, out, 0)
        for spline, start in zip(self.splines, self.model.design_starts, strict=False):
            spline.add_by_group(factors, groups, out, start)


@dataclass(frozen=True)
class _WholeModel:
    """A link that is the whole model, seen on the scale of y. See `Link` for its members."""

    inner: Link
    support: Support
    response: Response

    @property
    def domain(self) -> Domain:
        return self.inner.domain

    def grid(self) -> Floats:
        return self.inner.grid()

    def value(self, u: Floats) -> Floats:
        return mean_of(self.response, self.support.hold(self.inner.value(u)))

    def slope(self, u: Floats) -> Floats:
        eta = self.inner.value(u)
        return mean_slope(self.response, eta) * self.support.slope(eta) * self.inner.slope(u)
