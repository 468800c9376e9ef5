"""Passes over all rows, and how one pass serves several fits.

Work that reads all rows is a generator. It yields a function of a block, and is sent that function's total over the
blocks. So the fits of several levels of τ are a list of generators, and each reading of the data answers them all.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, TypeVar

from pysiqr._engine.rows import Blocks, Rows
from pysiqr._numerics.work import thread_map

T = TypeVar("T")
Passes = Generator[Callable[[Rows], Any], Any, T]


class Parts(tuple[Any, ...]):
    """Several sums, which are added one by one. None is a sum over no rows."""

    def __add__(self, other: Any) -> Parts:
        return Parts(b if a is None else a if b is None else a + b for a, b in zip(self, other, strict=True))


def without_pass(result: T) -> Passes[T]:
    """Return a result that needs no reading of the rows, where `Passes` are expected."""
    yield from ()
    return result


def run_passes(blocks: Blocks | None, work: Passes[T]) -> T:
    """Return the result of one piece of work. `blocks` may be None if it reads no rows."""
    total = None
    while True:
        try:
            function = work.send(total)
        except StopIteration as end:
            return end.value
        assert blocks is not None
        total = blocks.total(function)


def share_passes(blocks: Blocks, works: Sequence[Passes[T]], n_jobs: int, label: str) -> list[T]:
    """Return the result of each piece of work, with as many passes as the longest needs.

    Between passes they run on `n_jobs` threads. The passes run in the caller's thread, and so on its Dask scheduler.
    """
    results: dict[int, T] = {}
    totals: dict[int, Any] = dict.fromkeys(range(len(works)))

    def advance(k: int) -> Callable[[Rows], Any] | None:
        try:
            return works[k].send(totals[k])
        except StopIteration as end:
            results[k] = end.value
            return None

    while totals:
        asked = zip(totals, list(thread_map(advance, list(totals), n_jobs, label)), strict=True)
        wanted = {k: function for k, function in asked if function is not None}
        sums = blocks.total(partial(_apply_each, list(wanted.values()))) if wanted else ()
        totals = dict(zip(wanted, sums, strict=True))
    return [results[k] for k in range(len(works))]


def _apply_each(functions: list[Callable[[Rows], Any]], block: Rows) -> Parts:
    return Parts(function(block) for function in functions)
