"""Compiled kernels on disk. All use of Numba's private parts is here, and pyproject.toml bounds its version.

Numba's public ``cache=True`` will not read a folder that it cannot write, raises when a disk is full or a file
is cut short, and lets two processors that share a folder take the same file name.
"""

import hashlib
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

_KEY_DIGITS = 16


def cache_on_disk(kernel: Any, fingerprint: str) -> None:
    """Keep a kernel's machine code for later processes, while its source has this `fingerprint`."""
    if numba.extending.is_jitted(kernel):  # not under NUMBA_DISABLE_JIT
        kernel._cache = _Cache(kernel.py_func, fingerprint)


class _Cache(caching.NullCache):  # type: ignore[misc]
    """Reads from any of Numba's usual folders, and writes to the first that lets it."""

    def __init__(self, function: Any, fingerprint: str) -> None:
        self._source, self._name = Path(function.__globals__["__file__"]), function.__name__
        self._fingerprint = fingerprint

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # and not the whole compiler, which takes a third of a new process's time
        for folder in self._folders():
            with suppress(Exception):  # a damaged pickle can raise anything; the kernel is then compiled again
                if parts := self._file(folder, signature, context.codegen()).load(self._name):
                    return CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        for folder in self._folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                file = self._file(folder, signature, compiled.codegen)
                file.flush()  # its index may be damaged
                file.save(self._name, compiled._reduce())
                return

    def _folders(self) -> list[Path]:
        subpath = caching._CacheLocator.get_suitable_cache_subpath(str(self._source))
        if numba.config.CACHE_DIR:
            return [Path(numba.config.CACHE_DIR, subpath)]
        return [self._source.with_name("__pycache__"), Path(AppDirs("numba", False).user_cache_dir, subpath)]

    def _file(self, folder: Path, signature: Any, generator: Any) -> Any:
        """Name a file after all that its code depends on, the processor included."""
        key = self._fingerprint, signature, generator.magic_tuple(), numba.__version__, sys.implementation.cache_tag
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:_KEY_DIGITS]
        return caching.IndexDataCacheFile(str(folder), f"{self._source.stem}.{self._name}-{digest}", digest)
