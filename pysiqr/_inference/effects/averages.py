"""Averages of corrected models over all rows, and their covariance. One pass takes means, and one influences."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import Parts, Rows, ways_of
from pysiqr._inference.bootstrap import Bootstrap, covariance_of
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.dependence.clustered import ClusterSums, group_sums
from pysiqr._inference.effects.correction import Correction
from pysiqr._inference.effects.dictionary import with_matrix
from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.population import Population
from pysiqr._inference.effects.scenarios import CorrectedRows, Quantities
from pysiqr._numerics.arrays import Floats, Ints, block_diagonal
from pysiqr._numerics.compact import DENSE_CELLS
from pysiqr._numerics.matrices import stacked

# A contrast that rests on so few effective clusters, and on under half of them all, has no usable error.
_FEWEST_CLUSTERS = 3.5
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
    """Weighted means, with their gradients in a correction's coefficients, and the weight that was counted in each.

    `shares` are Kish's effective shares of the eligible rows.
    """

    values: Floats
    gradients: Floats
    weights: Floats
    shares: Floats
    are_contrasts: np.ndarray

    @staticmethod
    def sums(quantities: Sequence[Quantities], rows: Rows) -> Floats:
        """Return a row of sums for each quantity, from which `of` takes the means."""
        weights, blocks = rows.row_weights, []
        for each in quantities:
            counted = weights * each.counted
            totals = each.values @ counted if each.values.shape[1] > 1 else each.values[:, 0] * counted.sum()
            shared = np.array([counted.sum(), counted @ each.counted, each.eligible, each.is_contrast])
            blocks.append(np.column_stack([totals, np.tile(shared, (len(each), 1)), each.gradients]))
        return np.vstack(blocks)

    @classmethod
    def of(cls, sums: Floats) -> Means:
        """Divide. A quantity that no row shows is NaN."""
        totals, weights, squares, eligible, contrasts = sums[:, :5].T
        is_known = weights > 0
        weights, squares = np.where(is_known, weights, np.inf), np.where(is_known, squares, 1.0)
        shares = np.where(is_known, weights / squares * weights / np.where(is_known, eligible, 1.0), 0.0)
        values = np.where(is_known, totals / weights, np.nan)
        return cls(
            values, sums[:, 5:] / weights[:, None], weights, np.where(shares > _ALL_ROWS, 1.0, shares), contrasts > 0
        )


@dataclass(frozen=True)
class _Evaluated:
    """A question's quantities at those rows of a chunk that its correction was fitted to, which have these `places`."""

    places: Ints | slice
    rows: Rows
    batch: Batch
    quantities: Sequence[Quantities]


def _evaluate(
    questions: Sequence[Question], is_sample: bool, has_gradients: bool, rows: Rows
) -> tuple[Rows, list[_Evaluated | None]]:
    """Evaluate each question. It is None where a chunk has none of its rows."""
    found: list[_Evaluated | None] = []
    for question in questions:
        correction = question.correction
        places = slice(None) if correction.members is None else np.flatnonzero(correction.members(rows))
        if not len(members := rows if correction.members is None else rows.take(places)):
            found.append(None)
            continue
        earlier = (done for done, other in zip(found, questions, strict=False) if other.correction is correction)
        batch = done.batch if (done := next(earlier, None)) else correction.batch(members)
        at_rows = replace(CorrectedRows.of(correction, members, batch), has_gradients=has_gradients)
        is_wanted = is_sample or not question.sampled
        found.append(_Evaluated(places, members, batch, question.quantities(at_rows) if is_wanted else ()))
    return rows, found


def _sum_means(chunk: tuple[Rows, list[_Evaluated | None]]) -> Parts:
    return Parts(Means.sums(each.quantities, each.rows) if each and each.quantities else None for each in chunk[1])


def means_of(questions: Sequence[Question], population: Population) -> list[Means]:
    """Take the means alone."""
    return _Averaging(questions, population).means


def average(
    questions: Sequence[Question], population: Population, dependence: Dependence, bootstrap: Bootstrap | None = None
) -> Estimates:
    """Return the means of the questions' quantities, in their order, with their joint covariance.

    A row moves a mean by its score in the correction, and by its own value. Both go into one influence, since they are
    correlated where the model is wrong. A `bootstrap` needs the whole population in its sample.
    """
    averaging = _Averaging(questions, population)
    means = averaging.means
    with np.errstate(over="ignore", invalid="ignore"):  # in extreme units an effect can exist without its square
        covariances, effective_n = averaging.sandwich(dependence)
        replicates = np.inf
        if bootstrap is not None:
            draws = averaging.resampled(bootstrap)
            covariances, replicates = [covariance_of(draws)], np.isfinite(draws).all(axis=1).sum()
        bias = averaging.shrinkage_bias()
        values, shares = np.concatenate([m.values for m in means]), np.concatenate([m.shares for m in means])
        effective_n = np.where(np.isnan(values), np.nan, effective_n)
        cov, *one_way = (each + bias for each in covariances)
        return Estimates(values, cov, effective_n, shares, tuple(one_way), replicates - 1)


class _Averaging:
    """The means of some questions, and what their errors need."""

    def __init__(self, questions: Sequence[Question], population: Population) -> None:
        self.questions, self.population = questions, population
        self.passes = population.passes(partial(_evaluate, questions, population.is_whole, True))
        sums = self.passes(_sum_means)
        self.sample = self.passes(lambda chunk: chunk)[1] if population.is_whole else []
        if not population.is_whole and any(question.sampled for question in questions):
            for question in questions:
                self.sample += _evaluate([question], True, True, population.sample)[1] if question.sampled else [None]
            sums += _sum_means((population.sample, self.sample))
        self.means = [Means.of(each) for each in sums]
        # For each question and regression, how a score of each feature moves the means: shape (k, features).
        self.moves = [
            [
                factor * question.correction.residuals.scaling.y_scale * each.solve(means.gradients.T).T
                for factor, each in question.correction.regressions
            ]
            for question, means in zip(questions, self.means, strict=True)
        ]

    def sandwich(self, dependence: Dependence) -> tuple[list[Floats], Floats]:
        """Return `Dependence.variances` of the means, and `Estimates.effective_n`."""
        moves, questions, is_whole = self.moves, self.questions, self.population.is_whole
        inverses = {
            correction: [
                each.inverses(correction.dictionary, len(each.score), is_whole) for _, each in correction.regressions
            ]
            for correction in dict.fromkeys(question.correction for question in questions)
        }
        plans = [_Plan(*each, inverses[each[0].correction]) for each in zip(questions, self.means, moves, strict=True)]
        passes = self.passes if is_whole else self.population.passes(partial(_evaluate, questions, False, False))
        sums, *parts = passes(partial(_sum_influences, plans, dependence))
        # The scores behind many levels were summed as they are, which keeps them compact, and are mapped only now.
        maps = [np.hstack(p.moves) if p.keeps_scores else np.eye(len(p.means.values)) for p in plans]
        covariances = dependence.variances(sums)
        if any(plan.keeps_scores for plan in plans):
            to_means = block_diagonal(maps)
            covariances = [to_means @ cov @ to_means.T for cov in covariances]
        sizes = []
        for k, (plan, found) in enumerate(zip(plans, parts, strict=True)):
            if plan.keeps_scores:
                sizes.append(_sampled_effective_n(plan, self.sample[k], self.population.multiple))
            else:
                sizes.append(plan.effective_n(found))
        return covariances, np.concatenate(sizes)

    def shrinkage_bias(self) -> Floats:
        """Return the covariance of the biases of shrinking, under the prior that the ridge stands for (Nychka 1988)."""
        ends = np.cumsum([0, *(len(means.values) for means in self.means)])
        roots: dict[int, Floats] = {}  # the biases of different regressions are independent
        for question, moves, start, stop in zip(self.questions, self.moves, ends, ends[1:], strict=False):
            for (_, regression), each in zip(question.correction.regressions, moves, strict=True):
                root = roots.setdefault(id(regression), np.zeros((ends[-1], each.shape[1])))
                root[start:stop] = each * np.sqrt(
                    regression.term.weights * regression.dispersion * regression.mean_weight
                )
        return sum((root @ root.T for root in roots.values()), np.zeros((ends[-1],) * 2))

    def resampled(self, bootstrap: Bootstrap) -> Floats:
        """Return the means in each resample, with the corrections fitted again."""

        def replicate(weights: Floats) -> Floats:
            steps: dict[Correction, Floats] = {}
            found = []
            for question, means, evaluated in zip(self.questions, self.means, self.sample, strict=True):
                assert evaluated is not None
                correction, drawn = question.correction, weights[evaluated.places]
                if correction not in steps:
                    steps[correction] = correction.step_for(evaluated.batch, evaluated.rows, drawn)
                values = Means.of(Means.sums(evaluated.quantities, replace(evaluated.rows, weights=drawn))).values
                found.append(
                    np.where(np.isnan(values), np.nan_to_num(means.values), values)
                    + means.gradients @ steps[correction]
                )
            return np.concatenate(found)

        return bootstrap.of_weights(self.population.sample, replicate)


@dataclass(frozen=True)
class _Plan:
    """All that the pass of influences needs to know of a question."""

    question: Question
    means: Means
    moves: list[Floats]
    inverses: list[tuple[Floats, Floats]]

    @property
    def keeps_scores(self) -> bool:
        return self.question.sampled and bool(self.moves)

    def scores(self, batch: Batch) -> list[tuple[Floats, Floats]]:
        """Return `Regression.left_out_scores` of each regression. A row without weight in them has none."""
        is_free, regressions = batch.row_weights > 0, self.question.correction.regressions
        found = (
            each.left_out_scores(batch, inverses)
            for (_, each), inverses in zip(regressions, self.inverses, strict=True)
        )
        return [(scores * is_free, noise * is_free) for scores, noise in found]

    def variance_parts(
        self, pulls: Floats, noise: Floats, batch: Batch, chosen: slice = slice(None)
    ) -> Floats | ClusterSums:
        """Sum what each row would add to the variances of some means, which its score moves by `pulls`."""
        parts = (pulls / np.abs(self.moves[0][chosen]).max(axis=1, keepdims=True, initial=1e-300)) ** 2 * noise
        weights = batch.row_weights
        if batch.clusters is not None:
            return ClusterSums.of(parts if batch.frequency else parts * weights, batch)
        parts, copies = (parts, weights) if batch.frequency else (parts * weights**2, np.ones(len(batch)))
        return np.array([parts @ copies, parts**2 @ copies])

    def effective_n(self, parts: Floats | ClusterSums | None, chosen: slice = slice(None)) -> Floats:
        """Return how many equal parts would give each variance as precisely (Satterthwaite 1946)."""
        if parts is None:  # nothing was regressed, so only what the model holds still is known
            return np.where(self.means.values != 0, np.nan, np.inf)
        if not isinstance(parts, ClusterSums):  # a density enters an error whole, and a sum of squares only by its root
            return _ratio(parts[0] ** 2, parts[1]) * self.question.correction.regressions[0][1].loss.power / 2
        found = np.full(parts.sums.shape[1], np.inf)
        for way in ways_of(np.arange(len(parts.ids)), parts.ids):
            sums = group_sums(parts.sums, way)
            count = _ratio(sums.sum(axis=0) ** 2, (sums**2).sum(axis=0))
            is_confined = self.means.are_contrasts[chosen] & (count < min(_FEWEST_CLUSTERS, len(sums) / 2))
            found = np.minimum(found, np.where(is_confined, np.nan, count))
        return found


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.full(len(top), np.inf), where=bottom > 0)


def _sampled_effective_n(plan: _Plan, sample: _Evaluated | None, multiple: float) -> Floats:
    assert sample is not None
    batch, found = with_matrix(sample.batch), []
    noise, step = plan.scores(batch)[0][1], max(DENSE_CELLS // len(batch), 1)
    for start in range(0, len(plan.means.values), step):
        chosen = slice(start, start + step)
        parts = plan.variance_parts(plan.moves[0][chosen] @ batch.columns, noise, batch, chosen)
        found.append(plan.effective_n(parts, chosen))
    return np.concatenate(found) * (multiple if batch.clusters is None else 1.0)


def _sum_influences(plans: list[_Plan], dependence: Dependence, chunk: tuple[Rows, list[_Evaluated | None]]) -> Parts:
    """Return `Dependence.influence_sums` of all questions, and then each one's `_Plan.variance_parts`."""
    rows, blocks, parts = chunk[0], [], []
    scores: dict[Correction, list[tuple[Floats, Floats]]] = {}
    for plan, evaluated in zip(plans, chunk[1], strict=True):
        size = sum(each.shape[1] for each in plan.moves) if plan.keeps_scores else len(plan.means.values)
        influences, part = np.zeros((size, 0)), None
        if evaluated is not None:
            batch, correction = with_matrix(evaluated.batch), plan.question.correction
            scored = scores[correction] = scores.get(correction) or plan.scores(batch)
            unit = correction.residuals.scaling.weight_unit
            if plan.keeps_scores:
                influences = stacked([batch.columns * (score / unit) for score, _ in scored])
            else:
                influences = _own_influences(evaluated.quantities, plan.means, len(batch))
                for k, (moves, (score, noise)) in enumerate(zip(plan.moves, scored, strict=True)):
                    pulls = moves @ batch.columns
                    part = part if k else plan.variance_parts(pulls, noise, batch)
                    influences += pulls * (score / unit)
        if influences.shape[1] < len(rows):
            members, influences = influences, np.zeros((size, len(rows)))
            influences[:, evaluated.places if evaluated else []] = members
        blocks.append(influences)
        parts.append(part)
    return Parts([dependence.influence_sums(stacked(blocks), rows), *parts])


def _own_influences(quantities: Sequence[Quantities], means: Means, n: int) -> Floats:
    """Return what each unit of a row's weight adds to the means by its own values."""
    influences, start = np.zeros((len(means.values), n)), 0
    for each in quantities:
        place = slice(start, start := start + len(each))
        influences[place] = (each.values - np.nan_to_num(means.values[place, None])) * (
            each.counted / means.weights[place.start]
        )
    return influences
