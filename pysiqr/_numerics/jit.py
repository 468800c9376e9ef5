"""The one Numba decorator: serial, GIL-free, and cached wherever a cache can be written."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Marks an integer constant as a plain integer. Numba would compile a callee again for each literal.
whole = cast(Callable[[int], int], np.int64)

_fingerprints: dict[str, str] = {}


def _fingerprint(function: Callable[..., Any]) -> str:
    """Hash a kernel's file with the files of the kernels it imports.

    Numba's own cache key misses a change to a callee in another file, and would serve stale code.
    """
    module = function.__module__
    if module not in _fingerprints:
        imported = {
            _fingerprints.get(value.py_func.__module__, "")
            for value in function.__globals__.values()
            if numba.extending.is_jitted(value)
        }
        source = Path(function.__code__.co_filename).read_bytes() + Path(__file__).read_bytes()
        _fingerprints[module] = hashlib.sha256(source + "".join(sorted(imported)).encode()).hexdigest()
    return _fingerprints[module][:10]


def _compile(function: F, fastmath: set[str] | bool) -> F:
    function.__qualname__ += "_" + _fingerprint(function)  # names the cache file
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install folder nor home is writable
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first use, with strict IEEE arithmetic."""
    return _compile(function, False)


def vector_kernel(function: F) -> F:
    """Compile on first use, letting sums be reordered so that loops vectorise.

    NaN, infinities and comparisons keep their meaning, which blanket ``fastmath`` would break.
    """
    return _compile(function, {"reassoc", "contract"})


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the pause, once a process, when a kernel is not in the cache."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__ in _fingerprints:
            self.said = True
            print("pysiqr: compiling for this machine; later runs use the cache.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
