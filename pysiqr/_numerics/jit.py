"""The one Numba decorator: serial, GIL-free, and cached wherever a cache can be written."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from pysiqr._numerics.kernel_cache import cache_on_disk

F = TypeVar("F", bound=Callable[..., Any])

# Marks an integer constant as a plain integer. Numba would compile a callee again for each literal.
whole = cast(Callable[[int], int], np.int64)

_fingerprints: dict[str, str] = {}


def _source(namespace: dict[str, Any]) -> bytes:
    """Read a module's file through its loader, which can also read from a zip archive."""
    return namespace["__spec__"].loader.get_data(namespace["__file__"])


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
        source = _source(function.__globals__) + _source(globals())
        _fingerprints[module] = hashlib.sha256(source + "".join(sorted(imported)).encode()).hexdigest()
    return _fingerprints[module]


def _compile(function: F, fastmath: set[str] | bool) -> F:
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, _nrt=False, no_cfunc_wrapper=True)(
        function
    )
    cache_on_disk(compiled, _fingerprint(function))
    return cast(F, compiled)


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
            with suppress(AttributeError, OSError, ValueError):  # stderr may be None, full or closed
                sys.stderr.write("pysiqr: compiling for this machine; later runs use the cache.\n")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
