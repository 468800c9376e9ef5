"""Several fits to the same rows, in step, so that one reading of the data serves them all."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from operator import add
from queue import SimpleQueue
from threading import Semaphore
from typing import Any, TypeVar

from pysiqr._engine.rows import Blocks, LocalBlocks, Rows
from pysiqr._numerics.arrays import Ints

S = TypeVar("S")
T = TypeVar("T")

FITS_IN_STEP = 32  # each has a thread, and its own sums from every partition


class SharedPasses:
    """`Blocks` for fits that run in `map`. A pass waits until every unfinished fit has asked for its sums."""

    def __init__(self, blocks: Blocks, n_jobs: int) -> None:
        self._blocks, self._cores = blocks, Semaphore(n_jobs)
        # A fit puts here what it wants summed, or None when it has ended.
        self._requests: SimpleQueue[tuple[Callable[[Rows], Any], Future[Any]] | None] = SimpleQueue()

    def take(self, positions: Ints) -> Rows:
        """See `Blocks.take`."""
        return self._blocks.take(positions)

    def total(self, function: Callable[[Rows], S]) -> S:
        """See `Blocks.total`."""
        answer: Future[S] = Future()
        self._requests.put((function, answer))
        self._cores.release()
        try:
            return answer.result()
        finally:
            self._cores.acquire()

    def map(self, fit: Callable[[T], S], items: Sequence[T]) -> list[S]:
        """Return ``fit(item)`` for each item. The passes run in the caller's thread, and so on its scheduler."""
        groups = (items[k : k + FITS_IN_STEP] for k in range(0, len(items), FITS_IN_STEP))
        return [result for group in groups for result in self._in_step(fit, group)]

    def _in_step(self, fit: Callable[[T], S], items: Sequence[T]) -> list[S]:
        def run(item: T) -> S:
            try:
                with self._cores:
                    return fit(item)
            finally:
                self._requests.put(None)

        asked: list[tuple[Callable[[Rows], Any], Future[Any]]] = []
        running = len(items)
        with ThreadPoolExecutor(running) as pool:
            results = [pool.submit(run, item) for item in items]
            try:
                while running:
                    if len(asked) == running:
                        sums = self._blocks.total(partial(_Several.of, [function for function, _ in asked]))
                        while asked:
                            asked.pop()[1].set_result(sums.values[len(asked)])
                    elif request := self._requests.get():
                        asked.append(request)
                    else:
                        running -= 1
            finally:  # after an error or Ctrl-C, no fit may be left waiting
                while running:
                    if request := asked.pop() if asked else self._requests.get():
                        request[1].cancel()
                    else:
                        running -= 1
        return [result.result() for result in results]


class _LocalSharedPasses(SharedPasses):
    def in_turn(self) -> Iterator[Rows]:
        """See `LocalBlocks.in_turn`. This reading is the fit's own."""
        assert isinstance(self._blocks, LocalBlocks)
        return self._blocks.in_turn()


def shared_passes(blocks: Blocks, n_jobs: int) -> SharedPasses:
    """Share the passes over `blocks`. The result is `LocalBlocks` if they are."""
    return (_LocalSharedPasses if isinstance(blocks, LocalBlocks) else SharedPasses)(blocks, n_jobs)


@dataclass(frozen=True)
class _Several:
    values: tuple[Any, ...]

    @classmethod
    def of(cls, functions: list[Callable[[Rows], Any]], block: Rows) -> _Several:
        return cls(tuple(function(block) for function in functions))

    def __add__(self, other: _Several) -> _Several:
        return _Several(tuple(map(add, self.values, other.values)))
