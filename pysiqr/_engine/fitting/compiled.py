"""`sum_batch` and `descend` as compiled calls, for work that repeats them often enough to repay the compilation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.descent import Descent
from pysiqr._engine.fitting.sums import Sums, sum_batch
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._numerics.arrays import Floats, frozen
from pysiqr._numerics.loops import in_blocks
from pysiqr._numerics.matrices import is_compact
from pysiqr._numerics.model_descent import Rules, State, descend_rows
from pysiqr._numerics.model_sums import LossForm, ModelForm, Room, RowsForm, sum_rows
from pysiqr._numerics.spline import ORDER
from pysiqr._numerics.work import checkpoint

MOST_DESIGN_ROWS = 240  # beyond these, BLAS sums the Hessian sooner


@dataclass(frozen=True)
class Compiled:
    """A model and a loss, as plain arrays."""

    model: Model
    loss: Loss
    loss_form: LossForm
    form: ModelForm
    coefficients: Floats

    @classmethod
    def of(cls, model: Model, loss: Loss, batch: Batch) -> Compiled | None:
        """Return None unless the loss has a compiled form, and every curve is a plain spline that may rise or fall.

        It serves any rows that are stored like the `batch`.
        """
        loss_form = loss.compiled_form()
        if loss_form is None or not all(term.is_plain and not term.monotone for term in model.curves):
            return None
        if (design_size := model.design_starts[-1]) > MOST_DESIGN_ROWS or is_compact(batch.columns):
            return None
        return cls(model, loss, loss_form, *_form_of(model, design_size))

    def sums(self, batch: Batch, with_hessian: bool = True) -> Sums:
        """Return `sum_batch`."""
        checkpoint()
        state = self._state()
        sum_rows(
            _rows_of(batch), self.loss_form, self.form, self.coefficients, Room.of(self.form), with_hessian, *state[1:]
        )
        return self._sums(state, batch, with_hessian)

    def descend(self, batch: Batch, sums: Sums | None, max_steps: int, tolerance: float) -> Descent:
        """Return `descend`, from any `sums` that are at hand, with a `tolerance` for the whole step."""
        checkpoint()
        model, size, state = self.model, self.model.size, self._state()
        if sums is not None:
            state.totals[:3] = sums.value, sums.score_variance, sums.curvature
            state.totals[3::2], state.totals[4::2] = sums.low, sums.high
            state.score[:], state.hessian[:size, :size] = sums.score, sums.hessian
        turns = np.array([(place.turn.start, place.turn.stop) for place in model.places], dtype=np.int64).reshape(-1, 2)
        limits = int(max_steps), float(tolerance), float(self.loss.least_dispersion), float(batch.design_effect)
        steps, converged = descend_rows(
            _rows_of(batch),
            self.loss_form,
            self.form,
            self.coefficients,
            Room.of(self.form),
            Rules(model.penalised[0], model.penalised[1], turns, *limits),
            state,
            sums is not None,
            self._state(),
            np.empty((4, max(size, len(self.coefficients)))),
            np.empty((2, size, size)),
        )
        return Descent(model.moved(state.moves) if steps else model, self._sums(state, batch, True), steps, converged)

    def _state(self) -> State:
        size, padded = self.model.size, len(self.form.to_design)
        return State(
            np.zeros(size), np.empty(3 + 2 * len(self.model.curves)), np.empty(size), np.empty((padded, padded))
        )

    def _sums(self, state: State, batch: Batch, with_hessian: bool) -> Sums:
        size, totals = len(state.score) * with_hessian, state.totals
        value, variance, curvature = totals[:3].tolist()
        hessian, dispersion = state.hessian[:size, :size], (self.loss.least_dispersion, batch.design_effect)
        return Sums(value, state.score, hessian, variance, curvature, totals[3::2], totals[4::2], *dispersion)


def sum_compiled(model: Model, loss: Loss, batch: Batch, with_hessian: bool = True) -> Sums:
    """Return `sum_batch`, by the compiled pass where there is one."""
    compiled = Compiled.of(model, loss, batch) if len(batch) else None
    return compiled.sums(batch, with_hessian) if compiled else sum_batch(model, loss, batch, with_hessian)


def _rows_of(batch: Batch) -> RowsForm:
    weights = frozen(batch.row_weights)
    variance_weights = weights if batch.variance_weights is None else frozen(batch.variance_weights)
    if batch.spread is None:
        precisions = weights if batch.weights is None else frozen(np.ones(len(batch)))
    else:
        precisions = frozen(1 / batch.spread)
    return RowsForm(frozen(batch.columns), frozen(batch.y), weights, variance_weights, precisions)


def _form_of(model: Model, design_size: int) -> tuple[ModelForm, Floats]:
    count = model.linear.df + sum(term.basis.size + len(term.columns) for term in model.curves)
    coefficients, sources = np.empty(count), np.empty(count, dtype=np.int64)
    knots, pieces = np.empty(count), np.empty((count, ORDER, ORDER))
    to_design = np.zeros((in_blocks(model.size), in_blocks(design_size)))
    first, held = model.linear.df, design_size
    coefficients[:first], sources[:first] = model.linear.coefficients, model.linear.columns
    to_design[:first, :first] = np.eye(first)
    places = [(0, 0, 0, first)]
    for term, link, _, turn in model.places:
        stop = first + term.basis.size
        start = stop if term.tangent.size else held
        own = slice(start, start + len(term.columns))
        places.append((first, stop, own.start, own.stop))
        coefficients[first:stop], coefficients[own], sources[own] = (
            term.coefficients,
            term.beta[term.columns],
            term.columns,
        )
        knots[first : stop - 2], pieces[first : stop - 1] = term.basis.knots, term.basis.pieces
        to_design[link, first:stop] = term.shapes.T
        if term.tangent.size:
            to_design[turn, own], first = term.tangent[term.columns].T, own.stop
        else:
            first, held = stop, own.stop
    return ModelForm(np.array(places, dtype=np.int64), sources, knots, pieces, to_design, design_size), coefficients
