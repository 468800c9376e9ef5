from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.descent import descend, sum_batch
from pysiqr._engine.losses import SquaredError
from pysiqr._engine.model import Model
from pysiqr._engine.terms import Linear


def test_a_failed_line_search_is_convergence_only_at_the_minimum():
    x = np.linspace(-1, 1, 50)
    batch, start = Batch(np.array([x**0, x]), 2 * x + np.cos(9 * x)), Model(line=Linear.flat(0.0, [0]))

    def total(model):
        return sum_batch(model, SquaredError(), batch)

    uphill = replace(total(start), score=-total(start).score)
    stuck = descend(total, start, uphill, 10)
    assert (stuck.converged, stuck.model) == (False, start)
    assert descend(total, start, total(start), 100, 0.0).converged
