"""The fit after a selection that chose nothing: a constant and the linear terms.

Designs and results need an index, so one column stands in, with a coefficient of zero and a flat link.
"""

from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Scaling
from pysiqr._engine.fitting.all_rows import on_all_rows
from pysiqr._engine.fitting.data import SAMPLE_ROWS
from pysiqr._engine.fitting.linear_fit import fit_linear
from pysiqr._engine.fitting.term_statistics import independent_columns
from pysiqr._engine.fitting.tuning import Stop
from pysiqr._engine.predictor import Component
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._engine.units import held_to_support, linear_part
from pysiqr._inference.estimate import Estimate
from pysiqr._numerics.links import SplineLink
from pysiqr._numerics.spline import SplineBasis

_ENDS = (-1.0, 1.0)  # of the flat link, around an index that is always zero


def stand_in(rows: Rows, structure: Structure) -> int:
    """Return a column of the index that the linear terms do not span; if possible, not a dummy."""
    rows = rows.thinned(SAMPLE_ROWS)
    batch, columns = Scaling.of_ranges(rows, structure).batch(rows), np.array(structure.indices[0])
    known = batch.columns[np.add([-1, *structure.linear], 1)]
    # New rows must still have this column, and a factor's could have levels that were not seen.
    is_dummy = ((rows.X.min(axis=0) == rows.X) | (rows.X.max(axis=0) == rows.X)).all(axis=0)[columns]
    for column in columns[np.argsort(is_dummy, kind="stable")]:
        if len(independent_columns(known, batch, np.array([column + 1]))):
            return int(column)
    raise ValueError("The linear terms span every column of the index, so there is nothing to select. Drop some.")


def without_index(estimate: Estimate) -> Estimate:
    """Fit the same rows and loss without the index. The `solution` then has no link."""
    data, structure = estimate.data, estimate.data.problem.structure
    fit = fit_linear(data.problem.batch, structure.linear, estimate.loss)
    solution = on_all_rows(data, fit, Stop.maxiter)
    fit = solution.fit
    linear, level = linear_part(fit.model, data.scaling, structure)
    level += fit.offset
    basis = SplineBasis(np.array(_ENDS))
    link = SplineLink(basis, np.full(basis.size, data.scaling.y_centre + data.scaling.y_scale * level), _ENDS)
    flat = Component(0 * estimate.beta, link, df=1.0, share=0.0)
    predictor = held_to_support(replace(estimate.predictor, components=(flat,), linear=linear), data, solution)
    return replace(estimate, predictor=predictor, solved=(data, solution), warnings=(), converged=fit.converged)
