"""The solver's iterate: η = linear part + Σₖ gₖ(uₖ) on standardised columns, and its derivatives in the parameters.

Only the solver and its sandwich see it. `Solution.model` gives everything else a `Model`, in the user's units.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.terms import CurveAtRows, CurveTerm, Index, Linear, Term, TermAtRows
from pysiqr._numerics.arrays import Floats, Ints, block_diagonal
from pysiqr._numerics.matrices import stacked


class Place(NamedTuple):
    """A curve, and where among a model's parameters are its link, that link's bends, and its direction."""

    term: CurveTerm
    link: slice
    bends: slice
    turn: slice


@dataclass(frozen=True)
class WorkingModel:
    """A sum of terms, whose parameters follow each other. A linear regression is a model without curves."""

    linear: Linear
    curves: tuple[CurveTerm, ...] = ()

    @property
    def terms(self) -> tuple[Term, ...]:
        """The linear term, then the curves."""
        return (self.linear, *self.curves)

    @cached_property
    def places(self) -> list[Place]:
        """The place of each curve."""
        start, places = self.linear.df, []
        for term in self.curves:
            turn = start + len(term.link)
            end = turn + term.tangent.shape[1]
            places.append(Place(term, slice(start, turn), slice(start + term.free, turn), slice(turn, end)))
            start = end
        return places

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.places[-1].turn.stop if self.curves else self.linear.df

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
        return any(term.monotone or (isinstance(term, Index) and term.signs is not None) for term in self.curves)

    @property
    def df(self) -> float:
        """The degrees of freedom."""
        return sum(term.df for term in self.terms)

    @cached_property
    def penalised(self) -> Floats:
        """θ and P, for the penalty ½ΣPⱼθⱼ²."""
        return np.concatenate([term.penalty() for term in self.terms], axis=1)

    def penalty(self) -> tuple[Floats, Floats]:
        """Return the penalty's gradient, and its Hessian, which is diagonal."""
        parameters, weights = self.penalised
        return weights * parameters, weights.copy()

    def roughness(self) -> float:
        """Return the penalty."""
        parameters, weights = self.penalised
        return float(weights * parameters @ parameters) / 2

    def moved(self, step: Floats) -> WorkingModel:
        """Add a step in the parameters."""
        curves = tuple(term.moved(step[link.start : turn.stop]) for term, link, _, turn in self.places)
        return WorkingModel(self.linear.moved(step[: self.linear.df]), curves)

    def step_to(self, other: WorkingModel) -> Floats:
        """Invert `moved`."""
        return np.concatenate([ours.step_to(theirs) for ours, theirs in zip(self.terms, other.terms, strict=True)])

    def shifted(self, constant: float) -> WorkingModel:
        """Add a constant to η."""
        return WorkingModel(self.linear.moved(constant * (self.linear.columns == 0)), self.curves)

    def with_curves(self, curves: Iterable[CurveTerm]) -> WorkingModel:
        """Replace all curves."""
        return WorkingModel(self.linear, tuple(curves))

    def with_curve(self, new: CurveTerm) -> WorkingModel:
        """Replace the curve of the same origin."""
        return self.with_curves(new if term.origin == new.origin else term for term in self.curves)

    def curve(self, origin: int) -> CurveTerm:
        """Return the curve of this origin."""
        return next(term for term in self.curves if term.origin == origin)

    def held(self) -> WorkingModel:
        """Fix every direction."""
        return self.with_curves(term.held() for term in self.curves)

    def place_knots(self, batch: Batch) -> WorkingModel:
        """Apply `CurveTerm.place_knots` to every curve."""
        pairs = [term.place_knots(batch) for term in self.curves]
        return self.with_curves(term for term, _ in pairs).shifted(sum(constant for _, constant in pairs))

    def linearise(self, columns: Floats) -> Linearisation:
        """Evaluate the model at some rows."""
        linear, curves = self.linear.at(columns), [term.at(columns) for term in self.curves]
        return Linearisation(self, sum((at.values for at in curves), linear.values), linear, curves)

    def predict(self, columns: Floats) -> Floats:
        """Return η."""
        return self.linearise(columns).eta

    @cached_property
    def design_starts(self) -> list[int]:
        """The first row of each term in the design, and then the number of rows."""
        return list(accumulate((term.design_size for term in self.terms), initial=0))

    def sum_in_parameters(self, sums: Floats) -> Floats:
        """Apply each `Term.in_parameters`."""
        parts = zip(self.terms, pairwise(self.design_starts), strict=True)
        return np.concatenate([term.in_parameters(sums[..., start:stop]) for term, (start, stop) in parts], axis=-1)

    def in_parameters(self, squares: Floats) -> Floats:
        """Map symmetric `squares` of the design along both axes."""
        if not self.curves:  # a line's parameters are its design's
            return squares
        half, parts = self.sum_in_parameters(squares), zip(self.terms, pairwise(self.design_starts), strict=True)
        return np.concatenate([term.in_parameters(half[start:stop].T).T for term, (start, stop) in parts])

    @cached_property
    def to_parameters(self) -> Floats:
        """`sum_in_parameters` as a matrix, with a column for each parameter."""
        return self.sum_in_parameters(np.eye(self.design_starts[-1]))

    def in_design(self, moves: Floats) -> Floats:
        """Return ``to_parameters @ moves``. A factor's many levels are parameters as they are, and need no product."""
        first = self.linear.df
        return np.concatenate([moves[:first], self.to_parameters[first:, first:] @ moves[first:]])


@dataclass(frozen=True)
class Linearisation:
    """A model at some rows: η, and each term there."""

    model: WorkingModel
    eta: Floats
    linear: TermAtRows
    curves: list[CurveAtRows]

    @property
    def _terms(self) -> list[TermAtRows]:
        return [self.linear, *self.curves]

    def design(self, factors: Floats | None = None) -> Floats:
        """Return the terms' designs, one above the other, with each row of data times any factor."""
        blocks = [block for term in self._terms for block in term.design(factors)]
        return blocks[0] if len(blocks) == 1 and factors is not None else stacked(blocks)  # that one is a copy already

    def jacobian(self) -> Floats:
        """Return ∂η/∂θ, with a column for each row."""
        return self.model.to_parameters.T @ self.design()

    def gradient(self, factors: Floats) -> Floats:
        """Return the gradient of Σfᵢηᵢ, without building the design."""
        return self.model.sum_in_parameters(np.concatenate([term.sums(factors) for term in self._terms]))

    def second_derivatives(self, factors: Floats) -> Floats:
        """Return the Hessian of Σfᵢηᵢ in the curves' parameters. In the linear term's it is zero."""
        return block_diagonal([curve.second_derivatives(factors) for curve in self.curves])

    def add_by_group(self, factors: Floats, groups: Ints, out: Floats) -> None:
        """Add each row's design times its factor to its group's row of `out`, without building the design."""
        for term, start in zip(self._terms, self.model.design_starts, strict=False):
            term.add_by_group(factors, groups, out, start)
