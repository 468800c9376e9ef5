"""Where a Dask collection's rows come from, which Dask has no public way to ask.

All use of its expressions and of its tasks' names is here, and pyproject.toml bounds its version.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.tables import is_dask_array

# Shuffles that leave rows in their order of arrival, on disk or between workers; and steps that hide their inputs.
_UNORDERED_TASKS = ("zpartd", "shuffle-transfer", "hash-join-transfer")
_UNORDERED_STEPS = ("Shuffle", "P2P", "FromGraph", "FromDelayed")


def ordering_steps(frame: Any) -> frozenset[str]:
    """Name the steps that may order a frame's rows anew in each run. Those behind a scalar do not count."""
    found, seen, stack = set(), set(), [frame.expr.lower_completely()]
    while stack:
        step = stack.pop()
        if step._name not in seen and step.ndim:
            seen.add(step._name)
            if type(step).__name__.endswith(_UNORDERED_STEPS):
                found.add(step._name)
            stack += () if type(step).__name__ == "FromDelayed" else step.dependencies()
    return frozenset(found)


def ordering_tasks(collection: Any, piece: Any) -> frozenset[str]:
    """As `ordering_steps`, for any collection and one of its pieces. Only rows that were in a frame can move."""
    from dask.core import get_dependencies, istask

    graph = dict(piece.__dask_graph__())
    names = {key: str(key[0] if isinstance(key, tuple) else key) for key in graph}
    if is_dask_array(collection) and not any("values" in name.split("-") for name in names.values()):
        return frozenset()

    def is_persisted(key: Any) -> bool:
        is_data = not istask(graph[key]) and not get_dependencies(graph, key) - {key}
        return is_data and not names[key].startswith("frompandas")

    return frozenset(name for key, name in names.items() if name.startswith(_UNORDERED_TASKS) or is_persisted(key))


def no_rows(collection: Any) -> Any:
    """Return a collection's meta: an empty array or frame with its columns and index. No rows are read."""
    return np.empty((0, *collection.shape[1:])) if is_dask_array(collection) else collection._meta


def unoptimised_pieces(frame: Any) -> list[Any]:
    """Return a lazy object for each partition, which reads only the columns in use but joins no files."""
    return frame.simplify().to_delayed(optimize_graph=False)


def without_categorize(collection: Any) -> Any:
    """Restate each ``categorize()`` as ``astype()``. Dask's optimiser fails to select columns through the first."""
    if is_dask_array(collection):
        return collection
    from dask.dataframe.dask_expr import new_collection

    expr = collection.expr
    while (step := next((step for step in expr.walk() if type(step).__name__ == "Categorize"), None)) is not None:
        frame, categories = new_collection(step.frame), step.operand("categories")
        if step.operand("index") is None:
            restated = frame.astype({name: step._meta[name].dtype for name in categories})
        else:
            restated = frame.map_partitions(step.operation, categories, step.operand("index"), meta=step._meta)
        expr = expr.substitute(step, restated.expr)
    return new_collection(expr)


def _unchanged(frame: pd.DataFrame) -> pd.DataFrame:
    return frame


def through_common_frame(frames: list[Any]) -> list[Any]:
    """Route frames through one selection of columns from the last frame that they share.

    A function mapped over partitions is a step that Dask's optimiser moves nothing across.
    """
    from dask.dataframe.dask_expr import new_collection

    steps = [step for frame in frames for step in frame.expr.walk() if step.ndim == 2]
    users = Counter(step._name for step in steps)
    if max(users.values(), default=0) < 2:
        return frames
    common = max(steps, key=lambda step: (users[step._name], _size(step)))

    def fenced(frame: Any) -> Any:
        return frame.map_partitions(_unchanged, meta=frame._meta, enforce_metadata=False).expr

    def is_fence(step: Any) -> bool:
        return type(step).__name__ == "MapPartitions" and step.func is _unchanged

    # Simplified, each frame asks the fence for just the columns that it needs.
    whole = new_collection(common)
    simplified = [frame.expr.substitute(common, fenced(whole)).simplify() for frame in frames]
    needed = set()
    for step in (step for expr in simplified for step in expr.walk()):
        if any(map(is_fence, step.dependencies())):
            needed |= set(step.columns if type(step).__name__ == "Projection" else whole.columns)
    narrow = whole if any(map(is_fence, simplified)) else whole[[name for name in whole.columns if name in needed]]
    routed = []
    for expr in simplified:
        fence = next(filter(is_fence, expr.walk()), None)
        routed.append(new_collection(expr if fence is None else expr.substitute(fence, fenced(narrow))))
    return routed


def _size(step: Any) -> int:
    return sum(1 for _ in step.walk())
