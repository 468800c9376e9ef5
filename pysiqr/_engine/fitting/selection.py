"""Choosing the index's columns: forward by score statistics, then backward, under an extended BIC."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.batch import Batch, Scaling
from pysiqr._engine.fitting.curved_starts import curved_starts
from pysiqr._engine.fitting.data import SAMPLE_ROWS
from pysiqr._engine.fitting.term_statistics import ScoreTest, independent_columns, wald_statistics
from pysiqr._engine.fitting.tuning import Fit, Schedule, refine
from pysiqr._engine.losses import Family, SmoothedCheck
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Block
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import Term, default_size
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.work import checkpoint

# A term costs log n a column, as in the BIC, and this many times the log of the number of candidates
# (Chen and Chen 2008). A degree of freedom of the link costs as much as a column.
_SEARCH_COST = 2.0
_PATIENCE = 3  # terms added past the least criterion, and terms tried for each drop
_CURVED_STARTS = 2
_ROWS_A_COLUMN, _MOST_TERMS = 4, 100  # the limits of a model's size
_SHARPNESS = 0.5  # a smoother check loss tells columns apart better
_ROUNDS, _SETTLED = 3, 0.5  # a step of the path need only be fitted roughly
_NUDGE = 1e-8  # gives an index a direction when all its non-zero coefficients were dropped


@dataclass(frozen=True)
class Step:
    """A term that was added or dropped, by its place among the groups, and the criterion after that."""

    group: int
    added: bool
    criterion: float


@dataclass(frozen=True)
class Selection:
    """The chosen groups, the columns of theirs that are independent, those columns' coefficients, and the path."""

    groups: tuple[int, ...]
    columns: tuple[int, ...]
    beta: Floats
    path: tuple[Step, ...]


@dataclass(frozen=True)
class _Member:
    """A chosen group, its independent columns by their places in the whole batch, and its score's design effect."""

    group: int
    places: tuple[int, ...]
    effect: float = 1.0


@dataclass(frozen=True)
class _Subset:
    """A fit to the columns that are always kept, followed by the members'. Any index is its last term."""

    members: tuple[_Member, ...]
    batch: Batch
    fit: Fit
    path: tuple[Step, ...] = ()

    @property
    def criterion(self) -> float:
        return self.path[-1].criterion if self.path else 0.0

    @property
    def places(self) -> list[int]:
        return _places(self.members)

    @property
    def beta(self) -> Floats:
        """The members' coefficients."""
        return self.fit.model.terms[-1].beta[-len(self.places) :] if self.members else np.empty(0)

    def loss(self, family: Family) -> float:
        return weighted.total(family.evaluate(self.fit.residuals(self.batch), self.batch)[0], self.batch.weights)


def select_columns(rows: Block, structure: Structure, groups: Sequence[Sequence[int]], family: Family) -> Selection:
    """Choose among the `groups` of the index's columns, on a sample of many rows."""
    rows = rows.thinned(SAMPLE_ROWS)
    scaling = Scaling.of_ranges(rows, structure)
    search = _Search(scaling.batch(rows), structure, groups, family)
    best, paths = search.empty, []
    for start in search.starts():
        if not {*start.places} & {*best.places}:  # otherwise it leads to the same place
            rival = search.backward(search.forward(start))
            best = rival if search.change(best, rival) < 0 else best
            paths.append(_emptied(rival))
    columns = np.array(best.places, dtype=np.int64) - 1  # the batch starts with a column of ones
    order = np.argsort(columns)
    return Selection(
        tuple(sorted(member.group for member in best.members)),
        tuple(columns[order].tolist()),
        (best.beta / scaling.scale[columns])[order],
        best.path or next(iter(paths), ()),
    )


class _Search:
    """The moves between subsets, and the criterion that judges them."""

    def __init__(self, batch: Batch, structure: Structure, groups: Sequence[Sequence[int]], family: Family) -> None:
        n, index = batch.effective_rows, set(structure.indices[0])
        self._batch, self._monotone = batch, structure.monotone
        self._groups = {k: np.add(group, 1) for k, group in enumerate(groups) if group[0] in index}
        self._kept = [0, *(column + 1 for column in (*structure.linear, *structure.smooths))]
        self._schedule = Schedule(default_size(n), maxiter=_ROUNDS, settled=_SETTLED)
        self._column_cost, self._term_cost = np.log(n), _SEARCH_COST * np.log(len(self._groups))
        self._most_columns = max(int(n / _ROWS_A_COLUMN) - len(self._kept) + 1, 1)
        family = replace(family, sharpness=_SHARPNESS) if isinstance(family, SmoothedCheck) else family
        self.empty = self._without_index(len(structure.linear) + 1, family)

    def starts(self) -> Iterator[_Subset]:
        """Yield fits of the best linear term, then of a few sets of columns along which the residuals curve."""
        empty = self.empty
        if member := self._best_addition(empty):
            yield self._moved(empty, (member,))
        single = {int(group[0]): k for k, group in self._groups.items() if len(group) == 1}
        if not single or self._monotone:
            return
        residuals, test = empty.fit.residuals(empty.batch), self._score_test(empty)
        for places, beta in curved_starts(self._batch, residuals, np.array(list(single)), _CURVED_STARTS):
            if own := self._independent(empty, places)[: self._most_columns]:
                members = tuple(
                    _Member(single[place], (place,), test.design_effect(np.array([place]))) for place in own
                )
                yield self._moved(empty, members, beta[np.isin(places, own)])

    def forward(self, start: _Subset) -> _Subset:
        """Add the most promising term until the criterion has not fallen for a while; return the best subset."""
        current = best = start
        while len(current.members) < min(len(best.members) + _PATIENCE, _MOST_TERMS):
            member = self._best_addition(current)
            if member is None:
                break
            current = self._moved(current, (*current.members, member))
            best = current if current.criterion < best.criterion else best
        # The path shows the terms that were tried past the best, and their removal.
        beyond = current.path[len(best.path) :]
        criteria = [best.criterion, *(step.criterion for step in beyond)]
        undone = [Step(step.group, False, before) for step, before in zip(beyond, criteria, strict=False)][::-1]
        return replace(best, path=(*current.path, *undone))

    def backward(self, current: _Subset) -> _Subset:
        """Drop terms for as long as that lowers the criterion."""
        while len(current.members) > 1:
            rivals = (
                self._moved(current, tuple(m for m in current.members if m is not member))
                for member in self._weakest(current)
            )
            rival = min(rivals, key=lambda rival: rival.criterion)
            if rival.criterion >= current.criterion:
                break
            current = rival
        return current

    def change(self, old: _Subset, new: _Subset) -> float:
        """Return the change in the criterion, under the loss and the dispersion of the closer fit."""
        closer = min(old, new, key=lambda subset: (not subset.members, subset.fit.dispersion)).fit
        effect = float(np.mean([member.effect for member in _differing(old, new)] or [1.0]))
        deviance = 2 * (new.loss(closer.family) - old.loss(closer.family)) / (closer.dispersion * effect)
        return deviance + self._cost(new) - self._cost(old)

    def _cost(self, subset: _Subset) -> float:
        return self._column_cost * subset.fit.df + self._term_cost * len(subset.members)

    def _score_test(self, subset: _Subset) -> ScoreTest:
        return ScoreTest(self._batch, subset.fit, subset.batch.columns, bool(subset.members))

    def _best_addition(self, subset: _Subset) -> _Member | None:
        """Return the group with the greatest score statistic, net of its cost."""
        test = self._score_test(subset)
        taken = {member.group for member in subset.members}
        scores = {k: test.statistic(group) for k, group in self._groups.items() if k not in taken}
        margins = {k: value - self._column_cost * df for k, (value, df) in scores.items() if value > -np.inf}
        for k in sorted(margins, key=lambda k: -margins[k]):
            places = self._independent(subset, self._groups[k])
            if places and len(subset.places) + len(places) <= self._most_columns:
                return _Member(k, places, test.design_effect(np.array(places)))
        return None

    def _weakest(self, subset: _Subset) -> list[_Member]:
        """Return the few members whose Wald statistics, net of their cost, are least."""
        sizes = np.array([len(member.places) for member in subset.members])
        terms = np.split(len(self._kept) + np.arange(sizes.sum()), np.cumsum(sizes)[:-1])
        statistics = wald_statistics(subset.batch, subset.fit, terms) / [member.effect for member in subset.members]
        return [subset.members[k] for k in np.argsort(statistics - self._column_cost * sizes)[:_PATIENCE]]

    def _independent(self, subset: _Subset, places: Ints) -> tuple[int, ...]:
        return tuple(independent_columns(subset.batch.columns, self._batch, places).tolist())

    def _batch_of(self, members: tuple[_Member, ...]) -> Batch:
        return replace(self._batch, columns=self._batch.columns[[*self._kept, *_places(members)]])

    def _without_index(self, n_linear: int, family: Family) -> _Subset:
        """Fit the kept columns, of which the first are linear and the rest smooth."""
        batch, unit = self._batch_of(()), np.eye(len(self._kept))
        smooths = tuple(Term.line(np.array([0, k]), unit[k], unit[:, [k]], 0.0) for k in range(n_linear, len(unit)))
        model = Model(np.arange(n_linear), np.zeros(n_linear), smooths).shifted(family.offset(batch.y, batch))
        return _Subset((), batch, refine(batch, Fit(model, family), Schedule(self._schedule.size)))

    def _moved(self, old: _Subset, members: tuple[_Member, ...], start: Floats | None = None) -> _Subset:
        """Fit other members, starting from the old fit; the first members may have a `start` for their index."""
        checkpoint()
        batch, model = self._batch_of(members), old.fit.model
        resize = np.eye(len(batch.columns), len(old.batch.columns))
        resize[len(self._kept) :] = 0.0
        smooths = (
            replace(term, beta=resize @ term.beta, whitening=resize @ term.whitening)
            for term in (model.terms[:-1] if old.members else model.terms)
        )
        model = replace(model, terms=(*smooths, self._index(old, members, batch, start)))
        # The link must not follow the noise of clusters. The criterion then applies each member's own effect.
        effect = float(np.mean([member.effect for member in members]))
        fit = refine(batch, Fit(model, old.fit.family), replace(self._schedule, design_effect=effect))
        new = _Subset(members, batch, replace(fit, dispersion=fit.dispersion / effect))
        criterion = old.criterion + self.change(old, new)
        return replace(new, path=(*old.path, *(Step(m.group, m in members, criterion) for m in _differing(old, new))))

    def _index(self, old: _Subset, members: tuple[_Member, ...], batch: Batch, start: Floats | None) -> Term:
        """Return the old index on the new members' columns, or else a flat link along `start` or the gradient."""
        fixed, size = len(self._kept), len(batch.columns)
        cov = np.atleast_2d(np.cov(batch.columns[fixed:], aweights=batch.weights))
        whitening = np.vstack([np.zeros((fixed, size - fixed)), np.linalg.inv(np.linalg.cholesky(cov)).T])
        columns = np.append(0, np.arange(fixed, size))
        if old.members:
            index, known = old.fit.model.terms[-1], dict(zip(old.places, old.beta, strict=True))
            own = np.array([known.get(place, 0.0) for place in _places(members)])
            beta = np.append(index.beta[:fixed], own if own.any() else _NUDGE * whitening[fixed:, 0])
            return replace(index, columns=columns, beta=beta, whitening=whitening)
        if start is not None:
            return Term.line(columns, np.append(np.zeros(fixed), start), whitening, 0.0, 1, self._monotone)
        score = old.fit.family.evaluate(old.fit.residuals(old.batch), old.batch)[1]
        slopes = whitening.T @ batch.columns @ (score if batch.weights is None else score * batch.weights)
        beta = whitening @ (slopes / np.linalg.norm(slopes) if slopes.any() else np.ones(size - fixed))
        return Term.line(columns, beta, whitening, 0.0, 1, self._monotone)


def _places(members: Sequence[_Member]) -> list[int]:
    return [place for member in members for place in member.places]


def _differing(one: _Subset, other: _Subset) -> list[_Member]:
    return [m for a, b in ((one, other), (other, one)) for m in a.members if m not in b.members]


def _emptied(subset: _Subset) -> tuple[Step, ...]:
    """Return a subset's path, ended by the removal of all its members."""
    return (*subset.path, *(Step(member.group, False, 0.0) for member in subset.members))
