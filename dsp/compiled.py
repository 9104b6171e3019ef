"""The one way that a hot loop is compiled."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba.core import event

# Every fast-math freedom but "no NaN" and "no infinity", which would make comparisons with them undefined.
_FAST_MATH = {"arcp", "afn", "contract", "nsz", "reassoc"}
_NOTICE = "Compiling the signal-processing kernels, which takes up to a minute; later runs reuse them."


class _CompileNotice(event.Listener):
    """Says once why the first call is slow. Loading from the cache raises no event."""

    said = False

    def on_start(self, compiling: Any) -> None:
        if not self.said and compiling.data["dispatcher"].py_func.__module__.startswith("dsp."):
            self.said = True
            logging.getLogger("dsp").warning(_NOTICE)

    def on_end(self, compiling: Any) -> None:
        """Nothing to say."""


event.register("numba:compile", _CompileNotice())


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile `function` on first use, release the GIL in it, and cache it on disk.

    A read-only install caches in the user's cache folder. The cache notices edits to the kernel's own file only.
    """
    if function is None:
        return lambda later: kernel(later, **options)
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder at all is writable.
        return numba.njit(**options)(function)


# Part of a kernel. It allocates nothing, so it needs no reference counts, which cost more than its short loops.
step = partial(kernel, _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
