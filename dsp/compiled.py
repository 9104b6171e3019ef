"""The one way that a hot loop is compiled.

Numba optimises a callee again inside each of its callers, so the time to compile grows with the depth of the calls.
Kernels are therefore kept shallow, and what only steers them is `inlined` or `portable`.
"""

import gc
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

# Every fast-math freedom but "no NaN" and "no infinity", which would make comparisons with them undefined.
_OPTIONS = {"fastmath": {"arcp", "afn", "contract", "nsz", "reassoc"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_NOTICE = "Compiling the signal-processing kernels, which may take a minute; later runs reuse them."
_PROGRESS_SECONDS = 3.0


class _CompileProgress(event.Listener):
    """Says why the first call is slow, and how far it has got. Loading from the cache raises no event."""

    def __init__(self) -> None:
        self._depth = self._done = 0
        self._seconds = self._reported = self._started = 0.0
        self._collecting = False
        self.waiting: list[Callable[[], object]] = []

    def on_start(self, compiling: Any) -> None:
        if not self._depth and not _is_ours(compiling):
            return
        if not self._depth:
            if not self._seconds:
                logging.getLogger("dsp").warning(_NOTICE)
            while self.waiting:
                self.waiting.pop()()
            self._started, self._collecting = time.monotonic(), gc.isenabled()
            gc.disable()  # The compiler makes many small objects, and sweeping them takes a tenth of its time.
        self._depth += 1

    def on_end(self, compiling: Any) -> None:
        if not self._depth:
            return
        self._depth -= 1
        seconds = self._seconds + time.monotonic() - self._started
        if _is_ours(compiling):
            self._done += 1
            if seconds > self._reported + _PROGRESS_SECONDS:
                self._reported, module = seconds, compiling.data["dispatcher"].py_func.__module__
                logging.getLogger("dsp").warning("Compiled %d kernels in %.0f s, up to %s", self._done, seconds, module)
        if not self._depth:
            self._seconds = seconds
            if self._collecting:
                gc.enable()


def _is_ours(compiling: Any) -> bool:
    return (compiling.data["dispatcher"].py_func.__module__ or "").startswith("dsp.")


_progress = _CompileProgress()
event.register("numba:compile", _progress)


@contextmanager
def on_compiling(action: Callable[[], object]) -> Iterator[None]:
    """Call `action` once, as soon as a kernel within the block turns out not to be in the cache."""
    _progress.waiting.append(action)
    try:
        yield
    finally:
        if action in _progress.waiting:
            _progress.waiting.remove(action)


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile `function` on first use, release the GIL in it, and cache it on disk.

    A read-only install caches in the user's cache folder. The cache notices edits to the kernel's own file only.
    """
    if function is None:
        return lambda later: kernel(later, **options)
    options = {"nogil": True, **_OPTIONS, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder at all is writable.
        return numba.njit(**options)(function)


# A kernel that only other kernels call. Python must not, as it has no entry point.
subkernel = partial(kernel, no_cpython_wrapper=True)
# Part of a kernel. It allocates nothing, so it needs no reference counts, which cost more than its short loops.
step = partial(subkernel, _nrt=False, forceinline=True)
# What steers other kernels. Its text is put into its one caller, so that it adds nothing to the depth.
inlined = partial(subkernel, inline="always")


def portable(function: Callable[..., Any]) -> Any:
    """A function that runs as plain Python when Python calls it, and is compiled when a kernel does."""
    return register_jitable(**_OPTIONS)(function)
