"""Choosing the index's columns: forward by score statistics, then backward, under an extended BIC."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.batch import Batch, Scaling, root
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.data import SAMPLE_ROWS
from pysiqr._engine.fitting.driver import fit_linear
from pysiqr._engine.fitting.model_choice import advantage
from pysiqr._engine.fitting.tuning import NOTABLE, Stop, refine, repeats_of
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._engine.smooths import Smooth
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import Index, Linear, Spline
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints, spread_positions
from pysiqr._numerics.work import checkpoint

# Finding a few columns, among very many, along which the response curves.
# No single column shows a symmetric link such as u² well, and no linear score shows it at all. So several columns each
# start a power iteration on E[y·xxᵀ] that keeps only its largest entries (Yuan and Zhang 2013).

_SEARCHED_ROWS = 2000
_SEEDS = 100  # the columns whose squares follow the response best
_SIZES = (2, 3, 4, 5, 5, 5)  # the entries kept in each iteration
_CLIPPED_TAIL = 0.02
_FARTHEST = 3.0  # standard deviations; a rare dummy's square would otherwise be all that counts


def curved_starts(batch: Batch, residuals: Floats, candidates: Ints, count: int) -> list[tuple[Ints, Floats]]:
    """Return up to `count` sets of `candidates`, which are rows of ``batch.columns``, with coefficients on them."""
    rows = spread_positions(len(batch), _SEARCHED_ROWS)
    shares = batch.row_weights[rows]
    shares, X = shares / shares.sum(), batch.columns[np.ix_(candidates, rows)]
    X -= (X @ shares)[:, None]
    sd = np.sqrt(np.einsum("ij,ij,j->i", X, X, shares))
    if not (sd > 0).any():
        return []
    X /= np.where(sd > 0, sd, np.inf)[:, None]
    np.clip(X, -_FARTHEST, _FARTHEST, out=X)
    y = residuals[rows].clip(
        *weighted.Distribution(residuals[rows], shares).quantiles([_CLIPPED_TAIL, 1 - _CLIPPED_TAIL])
    )
    y = (y - y @ shares) * shares

    curvatures = np.einsum("ij,ij,j->i", X, X, y)
    seeds = np.argsort(-np.abs(curvatures), kind="stable")[: min(_SEEDS, np.count_nonzero(sd))]
    u = X[seeds]
    for size in _SIZES:
        products = (u * y) @ X.T
        chosen = np.argsort(-np.abs(products), axis=1, kind="stable")[:, : min(size, np.count_nonzero(sd))]
        values = np.take_along_axis(products, chosen, axis=1)
        u = np.einsum("sk,skn->sn", values, X[chosen])
        u /= np.maximum(np.sqrt(u**2 @ shares), 1e-300)[:, None]
    strengths = (u**2 @ y) ** 2 / np.maximum(u**4 @ shares - 1, 1e-12)
    found: dict[frozenset[int], tuple[Ints, Floats]] = {}
    for k in np.argsort(-strengths, kind="stable"):
        if len(found) < count and values[k].all() and not any(len(earlier & set(chosen[k])) > 1 for earlier in found):
            found[frozenset(chosen[k])] = candidates[chosen[k]], values[k] / sd[chosen[k]]
    return list(found.values())


# Score statistics for terms that might join an index, and Wald statistics for those that might leave it.
# Terms are given by their places in ``batch.columns``.

_DEPENDENT = 1e-8  # a column with less of its variance left by the others adds nothing
_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix that is only rounding
_TINY = 1e-300  # keeps a constant column from dividing by zero


class ScoreTest:
    """Rao's test of adding any of a batch's columns to a fit's last index, or linearly if it has none.

    Each column enters as x·g′(u), less its regression on the fit's Jacobian. All are scored in a few
    products with the batch, which is never copied.
    """

    def __init__(self, batch: Batch, fit: Candidate, has_index: bool) -> None:
        at, weights = fit.model.linearise(fit.batch.columns), batch.row_weights
        score = fit.loss.evaluate(fit.residuals, batch)[1]
        # So a rare dummy's statistic does not hang on where its few residuals fall.
        curvature = fit.loss.expected_curvature(fit.residuals, batch)
        factors = np.sqrt(weights * curvature)
        self._batch, self._basis = batch, _hat_basis(at.jacobian() * factors, fit.model.penalty()[1])
        self._slopes = factors * at.splines[-1].slopes if has_index else factors
        score = score * weights / factors
        self._score = score - self._basis.T @ (self._basis @ score)

        self._explained = batch.columns @ (self._basis * self._slopes).T
        self._totals = batch.columns @ (self._slopes * self._score)
        self._squares = _row_squares(batch.columns, self._slopes**2)
        variances = self._score**2 / weights if batch.frequency else self._score**2
        observed = _row_squares(batch.columns, self._slopes**2 * variances) / np.maximum(self._squares, _TINY)
        # The observed variance keeps one wild residual from choosing its row's dummy.
        self._dispersions = np.maximum(fit.dispersion, batch.repeats * observed)
        left = self._squares - np.einsum("ij,ij->i", self._explained, self._explained)
        singles = self._totals**2 / np.maximum(self._dispersions * left, _TINY)
        self._singles = np.where(left > _DEPENDENT * self._squares, singles, -np.inf)

    def statistic(self, term: Ints) -> tuple[float, int]:
        """Return a term's χ² and its degrees of freedom. It is −∞ if the fit already spans the term."""
        if len(term) == 1:
            return self._singles[term[0]], 1
        rows, explained = self._batch.columns[term] * self._slopes, self._explained[term]
        values, axes = np.linalg.eigh(rows @ rows.T - explained @ explained.T)
        known = values > _DEPENDENT * self._squares[term].max()
        totals = self._totals[term] / np.sqrt(self._dispersions[term]) @ axes[:, known]
        return np.sum(totals**2 / values[known]) if known.any() else -np.inf, int(known.sum())

    def design_effect(self, term: Ints) -> float:
        """Return how many times the clusters multiply the variance of a term's score, beyond what copies do."""
        batch = self._batch
        if batch.clusters is None:
            return 1.0
        rows = batch.columns[term] * self._slopes
        scores = (rows - rows @ self._basis.T @ self._basis) * self._score
        by_row = np.sum(scores**2 / batch.weights if batch.frequency and batch.weights is not None else scores**2)
        by_cluster = max(sum(np.sum(np.bincount(way, row) ** 2) for row in scores) for way in batch.ways)
        return max(float(by_cluster / (batch.repeats * by_row or 1.0)), 1.0)


def wald_statistics(fit: Candidate, terms: Sequence[Ints]) -> Floats:
    """Return the χ² of dropping each term from a fit's last index."""
    batch, model, index = fit.batch, fit.model, fit.model.splines[-1]
    at, turn = model.linearise(batch.columns), model.places[-1].turn
    design = at.jacobian() * np.sqrt(fit.loss.evaluate(batch.y - at.eta, batch)[2]) * root(batch.weights)
    inverse = np.linalg.pinv(design @ design.T + np.diag(model.penalty()[1]), hermitian=True)
    cov = fit.dispersion * index.tangent @ inverse[turn, turn] @ index.tangent.T
    return np.array(
        [
            index.alpha[term] @ np.linalg.lstsq(cov[np.ix_(term, term)], index.alpha[term], rcond=None)[0]
            for term in terms
        ]
    )


def independent_columns(known: Floats, batch: Batch, term: Ints) -> Ints:
    """Return the columns of a term that add to the span of the `known` ones, and of each other."""
    basis, found = np.linalg.qr(known.T)[0].T, []
    for column in term:
        values = batch.columns[column]
        rest = values - basis.T @ (basis @ values)
        if rest @ rest > _DEPENDENT * (values @ values) > 0:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            found.append(column)
    return np.array(found, dtype=np.int64)


def _row_squares(rows: Floats, weights: Floats) -> Floats:
    return np.einsum("ij,ij,j->i", rows, rows, weights)


def _hat_basis(design: Floats, penalty: Floats) -> Floats:
    """Return rows B such that BᵀB is the hat matrix of a penalised regression on the rows of `design`."""
    information = design @ design.T + np.diag(penalty)
    size = np.sqrt(np.maximum(information.diagonal(), _TINY))
    values, axes = np.linalg.eigh(information / np.outer(size, size))
    known = values > _SINGULAR
    return (axes[:, known] / np.sqrt(values[known])).T / size @ design


# The search over subsets.

# A term costs log n a column, as in the BIC, and this many times the log of the number of candidates
# (Chen and Chen 2008). A degree of freedom of the link costs as much as a column.
_SEARCH_COST = 2.0
_PATIENCE = 3  # terms added past the least criterion, and terms tried for each drop
_CURVED_STARTS = 2
_ROWS_PER_COLUMN, _MOST_TERMS = 4, 100  # the limits of a model's size
_SHARPNESS = 0.5  # a smoother check loss tells columns apart better
_ROUGHLY = Stop(maxiter=3, settled=0.5)  # a step of the path need only be fitted roughly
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
    fit: Candidate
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
        return self.fit.model.splines[-1].alpha[-len(self.places) :] if self.members else np.empty(0)


def select_columns(rows: Rows, structure: Structure, groups: Sequence[Sequence[int]], loss: Loss) -> Selection:
    """Choose among the `groups` of the index's columns, on a sample of many rows."""
    rows = rows.thinned(SAMPLE_ROWS)
    scaling = Scaling.of_ranges(rows, structure)
    batch = scaling.batch(rows)
    if loss.is_robust:  # as in `Data.winsorised_for`
        limit = weighted.far_limit(np.abs(batch.y))
        batch = replace(batch, y=batch.y.clip(-limit, limit))
    # What a model misses passes for copies, so count those again whenever a better one has been found.
    repeats = _repeats(fit_linear(batch, (), loss), batch)
    while True:
        batch = replace(batch, repeats=repeats, design_effect=repeats)
        best, path = _Search(batch, structure, groups, loss).best()
        if repeats == 1 or NOTABLE * (repeats := _repeats(best.fit, batch)) > batch.repeats:
            break
    columns = np.array(best.places, dtype=np.int64) - 1  # the batch starts with a column of ones
    order = np.argsort(columns)
    return Selection(
        tuple(sorted(member.group for member in best.members)),
        tuple(columns[order].tolist()),
        (best.beta / scaling.scale[columns])[order],
        path,
    )


def stand_in(rows: Rows, structure: Structure) -> int:
    """Return a column of the index that the linear terms do not span; if possible, not a dummy.

    Designs and results need an index. So after a selection that chose nothing this column stands in, with a
    coefficient of zero and a flat link.
    """
    rows = rows.thinned(SAMPLE_ROWS)
    batch, columns = Scaling.of_ranges(rows, structure).batch(rows), np.array(structure.indices[0])
    known = batch.columns[np.add([-1, *structure.linear], 1)]
    # New rows must still have this column, and a factor's could have levels that were not seen.
    is_dummy = ((rows.X.min(axis=0) == rows.X) | (rows.X.max(axis=0) == rows.X)).all(axis=0)[columns]
    for column in columns[np.argsort(is_dummy, kind="stable")]:
        if len(independent_columns(known, batch, np.array([column + 1]))):
            return int(column)
    raise ValueError("The linear terms span every column of the index, so there is nothing to select. Drop some.")


def _repeats(fit: Candidate, whole: Batch) -> float:
    repeats = repeats_of(whole, fit.loss.evaluate(fit.residuals, fit.batch)[1], fit.model.df)
    return repeats if repeats > NOTABLE else 1.0


class _Search:
    """The moves between subsets, and the criterion that judges them."""

    def __init__(self, batch: Batch, structure: Structure, groups: Sequence[Sequence[int]], loss: Loss) -> None:
        n, index = batch.effective_rows, set(structure.indices[0])
        self._batch, self._monotone = batch, structure.monotone
        self._groups = {k: np.add(group, 1) for k, group in enumerate(groups) if group[0] in index}
        self._kept = [0, *(column + 1 for column in (*structure.linear, *structure.smooths))]
        self._column_cost, self._term_cost = np.log(n), _SEARCH_COST * np.log(len(self._groups))
        self._most_columns = max(int(n / _ROWS_PER_COLUMN) - len(self._kept) + 1, 1)
        self.empty = self._without_index(len(structure.linear) + 1, loss.sharpened(_SHARPNESS))

    def best(self) -> tuple[_Subset, tuple[Step, ...]]:
        """Go forward and backward from each start. Return the best subset, and the path to show for it."""
        best, paths = self.empty, []
        for start in self.starts():
            if not {*start.places} & {*best.places}:  # otherwise it leads to the same place
                rival = self.backward(self.forward(start))
                best = rival if self.change(best, rival) < 0 else best
                paths.append(_emptied(rival))
        return best, best.path or next(iter(paths), ())

    def starts(self) -> Iterator[_Subset]:
        """Yield fits of the best linear term, then of a few sets of columns along which the residuals curve."""
        empty = self.empty
        if member := self._best_addition(empty):
            yield self._moved(empty, (member,))
        single = {int(group[0]): k for k, group in self._groups.items() if len(group) == 1}
        if not single or self._monotone:
            return
        residuals, test = empty.fit.residuals, self._score_test(empty)
        for places, beta in curved_starts(self._batch, residuals, np.array(list(single)), _CURVED_STARTS):
            if independent := self._independent(empty, places)[: self._most_columns]:
                members = tuple(
                    _Member(single[place], (place,), test.design_effect(np.array([place]))) for place in independent
                )
                yield self._moved(empty, members, beta[np.isin(places, independent)])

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
        judge = replace(closer, dispersion=effect * closer.dispersion)
        searching = self._term_cost * (len(new.members) - len(old.members))
        return searching - advantage(new.fit, old.fit, None, self._column_cost, judge=judge)

    def _score_test(self, subset: _Subset) -> ScoreTest:
        return ScoreTest(self._batch, subset.fit, bool(subset.members))

    def _best_addition(self, subset: _Subset) -> _Member | None:
        """Return the group with the greatest score statistic, net of its cost."""
        test = self._score_test(subset)
        taken = {member.group for member in subset.members}
        scores = {k: test.statistic(group) for k, group in self._groups.items() if k not in taken}
        margins = {k: value - self._column_cost * df for k, (value, df) in scores.items() if value > -np.inf}
        # In single precision, terms that differ only by rounding tie, and the first is taken.
        for k in sorted(margins, key=lambda k: -np.float32(margins[k])):
            places = self._independent(subset, self._groups[k])
            if places and len(subset.places) + len(places) <= self._most_columns:
                return _Member(k, places, test.design_effect(np.array(places)))
        return None

    def _weakest(self, subset: _Subset) -> list[_Member]:
        """Return the few members whose Wald statistics, net of their cost, are least."""
        sizes = np.array([len(member.places) for member in subset.members])
        terms = np.split(len(self._kept) + np.arange(sizes.sum()), np.cumsum(sizes)[:-1])
        statistics = wald_statistics(subset.fit, terms) / [member.effect for member in subset.members]
        return [subset.members[k] for k in np.argsort(statistics - self._column_cost * sizes)[:_PATIENCE]]

    def _independent(self, subset: _Subset, places: Ints) -> tuple[int, ...]:
        return tuple(independent_columns(subset.fit.batch.columns, self._batch, places).tolist())

    def _batch_of(self, members: tuple[_Member, ...]) -> Batch:
        return replace(self._batch, columns=self._batch.columns[[*self._kept, *_places(members)]])

    def _without_index(self, n_linear: int, loss: Loss) -> _Subset:
        """Fit the kept columns, of which the first are linear and the rest smooth."""
        batch, unit = self._batch_of(()), np.eye(len(self._kept))
        smooths = (
            Smooth.line(np.array([0, k]), unit[k], unit[:, [k]], 0.0, origin=k) for k in range(n_linear, len(unit))
        )
        model = Model(tuple(smooths), Linear.flat(loss.offset(batch.y, batch), range(n_linear - 1)))
        return _Subset((), refine(Candidate(model, loss, batch)))

    def _moved(self, old: _Subset, members: tuple[_Member, ...], start: Floats | None = None) -> _Subset:
        """Fit other members, starting from the old fit; the first members may have a `start` for their index."""
        checkpoint()
        batch, model = self._batch_of(members), old.fit.model
        resize = np.eye(len(batch.columns), len(old.fit.batch.columns))
        resize[len(self._kept) :] = 0.0
        smooths = (
            replace(term, alpha=resize @ term.alpha, whitening=resize @ term.whitening)
            for term in (model.splines[:-1] if old.members else model.splines)
        )
        model = model.with_terms((*smooths, self._index(old, members, batch, start)))
        # The link must not follow the noise of clusters. The criterion then applies each member's own effect.
        effect = float(np.mean([member.effect for member in members]))
        fit = refine(Candidate(model, old.fit.loss, replace(batch, design_effect=effect * batch.repeats)), _ROUGHLY)
        new = _Subset(members, replace(fit, dispersion=fit.dispersion / effect))
        criterion = old.criterion + self.change(old, new)
        return replace(new, path=(*old.path, *(Step(m.group, m in members, criterion) for m in _differing(old, new))))

    def _index(self, old: _Subset, members: tuple[_Member, ...], batch: Batch, start: Floats | None) -> Spline:
        """Return the old index on the new members' columns, or else a flat link along `start` or the gradient."""
        fixed, size = len(self._kept), len(batch.columns)
        cov = np.atleast_2d(np.cov(batch.columns[fixed:], aweights=batch.weights))
        whitening = np.vstack([np.zeros((fixed, size - fixed)), np.linalg.inv(np.linalg.cholesky(cov)).T])
        columns = np.append(0, np.arange(fixed, size))
        if old.members:
            index, known = old.fit.model.splines[-1], dict(zip(old.places, old.beta, strict=True))
            kept = np.array([known.get(place, 0.0) for place in _places(members)])
            beta = np.append(index.alpha[:fixed], kept if kept.any() else _NUDGE * whitening[fixed:, 0])
            return replace(index, columns=columns, alpha=beta, whitening=whitening)
        if start is not None:
            return Index.line(columns, np.append(np.zeros(fixed), start), whitening, 0.0, monotone=self._monotone)
        score = old.fit.loss.evaluate(old.fit.residuals, old.fit.batch)[1]
        slopes = whitening.T @ batch.columns @ batch.weigh(score)
        beta = whitening @ (slopes / np.linalg.norm(slopes) if slopes.any() else np.ones(size - fixed))
        return Index.line(columns, beta, whitening, 0.0, monotone=self._monotone)


def _places(members: Sequence[_Member]) -> list[int]:
    return [place for member in members for place in member.places]


def _differing(one: _Subset, other: _Subset) -> list[_Member]:
    return [m for a, b in ((one, other), (other, one)) for m in a.members if m not in b.members]


def _emptied(subset: _Subset) -> tuple[Step, ...]:
    """Return a subset's path, ended by the removal of all its members."""
    return (*subset.path, *(Step(member.group, False, 0.0) for member in subset.members))
