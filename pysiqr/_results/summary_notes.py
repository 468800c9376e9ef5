"""A summary's closing lines about the selection of columns and about censoring."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pysiqr._engine.losses.censoring import Split
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import labels_of
from pysiqr._results.record import Fit

_MOST_NAMES = 30
_OFTEN = 0.25  # a column that this share of the replicates chose is worth a mention


def selection_notes(fit: Fit) -> Iterator[str]:
    """Say what was selected, and what the standard errors make of that."""
    if not (columns := fit.columns).has_selection:
        return
    terms: dict[Any, bool] = {}
    for term, added, _ in columns.path:  # in the order of each term's last step
        terms.pop(term, None)
        terms[term] = added
    names = [fit.candidate_label(term) for term, added in terms.items() if added]
    count = f"Selected {len(columns.selected)} of {len(fit.beta)} columns"
    yield f"{count}: {_joined(names)}" if names else count
    if fit.se_method == "sandwich":
        yield "Standard errors take the selection as given, so they are too small where it was a close call"
    elif fit.se_method == "bootstrap":
        yield "The index coefficients' errors repeat the selection in each replicate; the effects' take it as given"
        shares = pd.Series(columns.frequency, columns.candidate_names)
        shares = shares.drop(shares.index[list(columns.selected)]).sort_values(ascending=False, kind="stable")
        if often := [f"{fit.candidate_label(name)} {share:.0%}" for name, share in shares[shares >= _OFTEN].items()]:
            yield f"Left out, but often chosen in the replicates: {_joined(often)}"


def censoring_notes(fit: Fit) -> Iterator[str]:
    """Say how many rows are censored, and what that depends on."""
    if fit.estimate.predictor.follow_up is None:
        return
    n, count = fit.n_obs, fit.estimate.predictor.follow_up.n_censored
    yield "Censored on the right" + ("" if count is None else f": {count} of {n} rows ({count / n:.0%})")
    causes = " and ".join(_cause(fit, split) for split in fit.estimate.predictor.follow_up.splits)
    yield f"The censoring was found to depend on {causes or 'neither a factor nor the index'}"


def _cause(fit: Fit, split: Split) -> str:
    if split.is_index:
        return "the index"
    columns, coding = np.flatnonzero(split.beta), fit.coding
    if coding.formula is None or len(columns) == 1:
        return fit.label(labels_of(coding)[columns[0]])
    return next(term.label for term, own in zip(coding.formula.terms, coding.groups, strict=True) if columns[0] in own)


def _joined(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more
