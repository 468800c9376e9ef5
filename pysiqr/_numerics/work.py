"""Running long work: threads, interruption and the progress bar."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

QUIET_SECONDS = 2.0
THREAD_ROWS = 10_000  # on fewer rows the engine mostly holds Python's global lock, and threads only slow it down
_WAKE_SECONDS = 0.1

_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)
_sharing: ContextVar[int] = ContextVar("sharing", default=1)  # how many threads run work like this one's
_bar_after: ContextVar[float | None] = ContextVar("bar_after", default=None)


def checkpoint() -> None:
    """End a worker thread whose caller has given up. Only the main thread sees Ctrl-C itself."""
    stop = _stop.get()
    if stop is not None and stop.is_set():
        raise KeyboardInterrupt


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    try:
        return in_notebook or sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):  # stderr may be None, closed, or a logger with only write()
        return False


@contextmanager
def _setting_bar(after: float | None) -> Iterator[None]:
    token = _bar_after.set(after)
    try:
        yield
    finally:
        _bar_after.reset(token)


@contextmanager
def reporting(progress: bool | None) -> Iterator[None]:
    """Let loops in this block draw a bar once it has run for QUIET_SECONDS."""
    can_write = sys.stderr is not None and not getattr(sys.stderr, "closed", False)
    wanted = _someone_is_watching() if progress is None else progress and can_write
    with _setting_bar(time.monotonic() + QUIET_SECONDS if wanted else None):
        yield


def track(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield `items`, with a checkpoint before each and a progress bar when one is due."""
    bar_after = _bar_after.get()
    bar = None
    try:
        for done, item in enumerate(items):
            checkpoint()
            if bar is None and bar_after is not None and time.monotonic() > bar_after:
                from tqdm import tqdm

                bar = tqdm(total=total, initial=done, desc=label, leave=False)
            yield item
            if bar is not None:
                bar.update()
    finally:
        if bar is not None:
            bar.close()


def _results(futures: deque[Future[R]]) -> Iterator[R]:
    """Yield the results in order. To wake for each would take Python's global lock from the workers.

    It still wakes often: on Windows, Ctrl-C does not end a wait.
    """
    while futures:
        wait(futures, _WAKE_SECONDS)
        while futures and futures[0].done():
            yield futures.popleft().result()


def _start_worker(stop: threading.Event, sharing: int) -> None:
    _stop.set(stop)
    _sharing.set(sharing)


def thread_map(function: Callable[[T], R], items: Sequence[T], n_jobs: int, label: str) -> Iterator[R]:
    """Yield ``function(item)`` in order, computed by up to `n_jobs` threads. Nested calls share those."""
    n_jobs = max(min(n_jobs // _sharing.get(), len(items)), 1)
    if len(items) == 1:
        yield function(items[0])
    elif n_jobs == 1:
        for item in track(items, len(items), label):
            with _setting_bar(None):  # one bar at a time
                result = function(item)
            yield result
    else:
        stop = threading.Event()
        with ThreadPoolExecutor(n_jobs, initializer=_start_worker, initargs=(stop, n_jobs * _sharing.get())) as pool:
            try:
                yield from track(_results(deque(pool.submit(function, item) for item in items)), len(items), label)
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)
