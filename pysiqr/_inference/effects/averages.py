"""Averages of corrected models over all rows, and their covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import Parts, Rows, ways_of
from pysiqr._inference.bootstrap import Bootstrap, covariance_of
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.dependence.clustered import ClusterSums, group_sums
from pysiqr._inference.effects.correction import Correction
from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.population import Pass, Population
from pysiqr._inference.effects.scenarios import CorrectedRows, Quantities
from pysiqr._numerics.arrays import Floats, Ints, block_diagonal
from pysiqr._numerics.matrices import stacked

# A contrast that rests on so few effective clusters, and on under half of them all, has no usable error.
_FEWEST_CLUSTERS = 3.5
_ENOUGH_ROWS = 10_000  # of the sample show a mean's gradient well enough for its error
_LEAST_WIDTH = 50  # a curve has about so many quantities
_SLICE_CELLS = 500_000  # stay in the cache
_ALL_ROWS = 1 - 1e-9  # a greater share differs from one by rounding


@dataclass(frozen=True)
class Question:
    """What to average over a corrected model.

    The levels of a large factor are `sampled`: they rest on all rows, but are averaged over the sample alone. Each
    level has so few rows that this adds nothing to its error.
    """

    correction: Correction
    quantities: Callable[[CorrectedRows], Sequence[Quantities]]
    sampled: bool = False


@dataclass(frozen=True)
class Means:
    """Weighted means of a question's quantities.

    Attributes
    ----------
    gradients : ndarray of shape (k, features)
        In the coefficients of the correction.
    weights, shares, rows : ndarray
        The weight that was counted in each; Kish's effective share of the eligible rows; and his number of rows
        behind each gradient.
    """

    question: Question
    values: Floats
    gradients: Floats
    weights: Floats
    shares: Floats
    rows: Floats
    are_contrasts: np.ndarray

    @staticmethod
    def sums(quantities: Sequence[Quantities], weights: Floats) -> Floats:
        """Return a row of sums for each quantity, from which `of` takes the means."""
        blocks = []
        for each in quantities:
            counted = weights * each.counted
            totals = each.values @ counted if each.values.shape[1] > 1 else each.values[:, 0] * counted.sum()
            loads = np.abs(each.loads).sum(), each.loads @ each.loads
            shared = np.array([counted.sum(), counted @ each.counted, each.eligible, each.is_contrast, *loads])
            blocks.append(np.column_stack([totals, np.tile(shared, (len(each), 1)), each.gradients]))
        return np.vstack(blocks)

    @classmethod
    def of(cls, question: Question, sums: Floats) -> Means:
        """Divide. A quantity that no row shows is NaN."""
        totals, weights, squares, eligible, contrasts, loads, squared_loads = sums[:, :7].T
        is_known = weights > 0
        weights, squares = np.where(is_known, weights, np.inf), np.where(is_known, squares, 1.0)
        shares = np.where(is_known, weights / squares * weights / np.where(is_known, eligible, 1.0), 0.0)
        values, shares = np.where(is_known, totals / weights, np.nan), np.where(shares > _ALL_ROWS, 1.0, shares)
        rows = _ratio(loads**2, squared_loads, 0.0)
        return cls(question, values, sums[:, 7:] / weights[:, None], weights, shares, rows, contrasts > 0)

    @cached_property
    def moves(self) -> list[Floats]:
        """For each regression, how a score of each feature moves the means: shape (k, features)."""
        unit, regressions = self.question.correction.scaling.y_scale, self.question.correction.regressions
        return [factor * unit * each.solve(self.gradients.T).T for factor, each in regressions]

    @property
    def keeps_scores(self) -> bool:
        """Whether the scores are summed as they are, which keeps those of many levels compact."""
        return self.question.sampled and bool(self.moves)

    def direct_influences(self, quantities: Sequence[Quantities], n: int) -> Floats:
        """Return what each unit of a row's weight adds to the means by its own values."""
        influences, start = np.empty((len(self.values), n)), 0
        for each in quantities:
            place = slice(start, start := start + len(each))
            np.subtract(each.values, np.nan_to_num(self.values[place, None]), out=influences[place])
            influences[place] *= each.counted / self.weights[place.start]
        return influences

    def variance_parts(
        self, pulls: Floats, noise: Floats, batch: Batch, chosen: slice = slice(None)
    ) -> Floats | ClusterSums:
        """Sum what each row would add to the variances of some means, which its score moves by `pulls`."""
        parts = pulls / np.abs(self.moves[0][chosen]).max(axis=1, keepdims=True, initial=1e-300)
        parts *= parts
        weights = batch.row_weights
        if batch.clusters is not None:
            return ClusterSums.of(parts * (noise if batch.frequency else noise * weights), batch)
        noise, copies = (noise, weights) if batch.frequency else (noise * weights**2, 1.0)
        return np.array([parts @ (noise * copies), parts**2 @ (noise**2 * copies)])

    def effective_n(self, parts: Floats | ClusterSums | None, chosen: slice = slice(None)) -> Floats:
        """Return how many equal parts would give each variance as precisely (Satterthwaite 1946)."""
        if parts is None:  # nothing was regressed, so only what the model holds still is known
            return np.where(self.values != 0, np.nan, np.inf)
        if not isinstance(parts, ClusterSums):  # a density enters an error whole, and a sum of squares only by its root
            return _ratio(parts[0] ** 2, parts[1], np.inf) * self.question.correction.regressions[0][1].loss.power / 2
        found = np.full(parts.sums.shape[1], np.inf)
        for way in ways_of(np.arange(len(parts.ids)), parts.ids):
            sums = group_sums(parts.sums, way)
            count = _ratio(sums.sum(axis=0) ** 2, (sums**2).sum(axis=0), np.inf)
            is_confined = self.are_contrasts[chosen] & (count < min(_FEWEST_CLUSTERS, len(sums) / 2))
            found = np.minimum(found, np.where(is_confined, np.nan, count))
        return found

    def sampled_effective_n(self, population: Population) -> Floats:
        """Return `effective_n` of very many means, a few at a time and from the sample."""
        evaluated = _evaluate([self.question], False, False, population.sample)[1][0]
        assert evaluated is not None
        batch, found = evaluated.rows.batch, []
        noise = evaluated.rows.regressions[0].derivatives[2] * (batch.row_weights > 0)
        for start in range(0, len(self.values), step := max(_SLICE_CELLS // len(batch), 1)):
            chosen = slice(start, start + step)
            parts = self.variance_parts(self.moves[0][chosen] @ evaluated.rows.design, noise, batch, chosen)
            found.append(self.effective_n(parts, chosen))
        return np.concatenate(found) * (population.multiple if batch.clusters is None else 1.0)


def _ratio(top: Floats, bottom: Floats, otherwise: float) -> Floats:
    return np.divide(top, bottom, out=np.full(len(top), otherwise), where=bottom > 0)


class _Evaluated(NamedTuple):
    """A question's quantities at those rows of a chunk that its correction was fitted to, which have these `places`."""

    places: Ints | slice
    rows: CorrectedRows
    quantities: Sequence[Quantities]


Chunk = tuple[Rows, list[_Evaluated | None]]  # None where it has none of a question's rows


def _evaluate(questions: Sequence[Question], is_sample: bool, has_gradients: bool, rows: Rows) -> Chunk:
    found: list[_Evaluated | None] = []
    at_rows: dict[Correction, CorrectedRows] = {}
    for question in questions:
        correction = question.correction
        places = slice(None) if correction.members is None else np.flatnonzero(correction.members(rows))
        if not len(members := rows if correction.members is None else rows.take(places)):
            found.append(None)
            continue
        at = at_rows[correction] = at_rows.get(correction) or CorrectedRows.of(correction, members, has_gradients)
        found.append(_Evaluated(places, at, question.quantities(at) if is_sample or not question.sampled else ()))
    return rows, found


def _passes(questions: Sequence[Question], population: Population, is_sample: bool, has_gradients: bool) -> Pass[Any]:
    """Return a way to add up a function of each `Chunk`."""
    width = sum(each.dictionary.width for each in {question.correction for question in questions})
    return population.passes(partial(_evaluate, questions, is_sample, has_gradients), max(width, _LEAST_WIDTH))


def _sum_means(chunk: Chunk) -> Parts:
    return Parts(
        Means.sums(each.quantities, each.rows.rows.row_weights) if each and each.quantities else None
        for each in chunk[1]
    )


def means_of(questions: Sequence[Question], population: Population) -> list[Means]:
    """Take the means alone."""
    in_sample = _passes(questions, population.of_sample, is_sample=True, has_gradients=True)(_sum_means)
    return _over_all_rows(questions, population, in_sample)


def _over_all_rows(questions: Sequence[Question], population: Population, in_sample: Parts) -> list[Means]:
    on_all = None if population.is_whole else _passes(questions, population, is_sample=False, has_gradients=True)
    sums = in_sample if on_all is None else on_all(_sum_means)
    return [Means.of(q, some if q.sampled else each) for q, some, each in zip(questions, in_sample, sums, strict=True)]


def average(
    questions: Sequence[Question], population: Population, dependence: Dependence, bootstrap: Bootstrap | None = None
) -> Estimates:
    """Return the means of the questions' quantities, in their order, with their joint covariance.

    A row moves a mean by its score in the correction, and by its own value. Both go into one influence, since they are
    correlated where the model is wrong. The influences need the means and their gradients only roughly. Where the
    sample shows those, one pass over all rows gives both the means and their errors.

    A `bootstrap` needs the whole population in its sample.
    """
    on_sample = _passes(questions, population.of_sample, is_sample=True, has_gradients=True)
    on_all = on_sample if population.is_whole else _passes(questions, population, is_sample=False, has_gradients=False)
    with np.errstate(over="ignore", invalid="ignore"):  # in extreme units an effect can exist without its square
        in_sample = on_sample(_sum_means)
        rough = [Means.of(*each) for each in zip(questions, in_sample, strict=True) if each[1] is not None]
        is_enough = len(rough) == len(questions) and min(each.rows.min() for each in rough) >= _ENOUGH_ROWS
        if is_enough and population.is_shown_by_sample(dependence):
            rough = [replace(each, weights=each.weights * population.multiple) for each in rough]
        else:
            rough = _over_all_rows(questions, population, in_sample)

        influences, parts, sums = on_all(partial(_sum_influences, rough, dependence))
        means = [m if total is None else Means.of(m.question, total) for m, total in zip(rough, sums, strict=True)]
        values, shares = np.concatenate([m.values for m in means]), np.concatenate([m.shares for m in means])
        sizes = [
            each.sampled_effective_n(population) if each.keeps_scores else each.effective_n(part)
            for each, part in zip(rough, parts, strict=True)
        ]
        covariances, replicates = dependence.variances(influences), np.inf
        if any(each.keeps_scores for each in rough):
            to_means = block_diagonal([np.hstack(m.moves) if m.keeps_scores else np.eye(len(m.values)) for m in rough])
            covariances = [to_means @ cov @ to_means.T for cov in covariances]
        if bootstrap is not None:
            draws = bootstrap.of_weights(population.sample, partial(_replicate, rough, on_sample(lambda chunk: chunk)))
            covariances, replicates = [covariance_of(draws)], np.isfinite(draws).all(axis=1).sum()
        bias, effective_n = _shrinkage_bias(rough), np.where(np.isnan(values), np.nan, np.concatenate(sizes))
        cov, *one_way = (each + bias for each in covariances)
        return Estimates(values, cov, effective_n, shares, tuple(one_way), replicates - 1)


def _sum_influences(means: Sequence[Means], dependence: Dependence, chunk: Chunk) -> Parts:
    """Return `Dependence.influence_sums` of all questions, and each one's `Means.variance_parts` and `Means.sums`."""
    rows, blocks, parts = chunk[0], [], []
    scores: dict[Correction, list[tuple[Floats, Floats]]] = {}
    for each, evaluated in zip(means, chunk[1], strict=True):
        size = sum(moves.shape[1] for moves in each.moves) if each.keeps_scores else len(each.values)
        influences, part = np.zeros((size, 0)), None
        if evaluated is not None:
            batch, correction = evaluated.rows.batch, each.question.correction
            if correction not in scores:
                scores[correction] = [one.left_out_scores() for one in evaluated.rows.regressions]
            unit = correction.scaling.weight_unit
            if each.keeps_scores:
                influences = stacked([evaluated.rows.design * (score / unit) for score, _ in scores[correction]])
            else:
                influences = each.direct_influences(evaluated.quantities, len(batch))
                for k, (moves, (score, noise)) in enumerate(zip(each.moves, scores[correction], strict=True)):
                    pulls = evaluated.rows.times_design(moves)
                    part = part if k else each.variance_parts(pulls, noise, batch)
                    pulls *= score / unit
                    influences += pulls
        if influences.shape[1] < len(rows):
            members, influences = influences, np.zeros((size, len(rows)))
            influences[:, evaluated.places if evaluated else []] = members
        blocks.append(influences)
        parts.append(part)
    influences = blocks[0] if len(blocks) == 1 else stacked(blocks)
    return Parts([dependence.influence_sums(influences, rows), Parts(parts), _sum_means(chunk)])


def _shrinkage_bias(means: Sequence[Means]) -> Floats:
    """Return the covariance of the biases of shrinking, under the prior that the ridge stands for (Nychka 1988)."""
    ends = np.cumsum([0, *(len(each.values) for each in means)])
    roots: dict[int, Floats] = {}  # the biases of different regressions are independent
    for each, start, stop in zip(means, ends, ends[1:], strict=False):
        for (_, regression), moves in zip(each.question.correction.regressions, each.moves, strict=True):
            root = roots.setdefault(id(regression), np.zeros((ends[-1], moves.shape[1])))
            root[start:stop] = moves * np.sqrt(regression.term.weights * regression.dispersion * regression.mean_weight)
    return sum((root @ root.T for root in roots.values()), np.zeros((ends[-1],) * 2))


def _replicate(means: Sequence[Means], chunk: Chunk, weights: Floats) -> Floats:
    """Return the means in a resample, with the corrections fitted again."""
    steps: dict[Correction, Floats] = {}
    found = []
    for each, evaluated in zip(means, chunk[1], strict=True):
        assert evaluated is not None
        correction, drawn = each.question.correction, weights[evaluated.places]
        if correction not in steps:
            steps[correction] = correction.step_for(evaluated.rows.batch, evaluated.rows.rows, drawn)
        values = Means.of(each.question, Means.sums(evaluated.quantities, drawn)).values
        found.append(
            np.where(np.isnan(values), np.nan_to_num(each.values), values) + each.gradients @ steps[correction]
        )
    return np.concatenate(found)
