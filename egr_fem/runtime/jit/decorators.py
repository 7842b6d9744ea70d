"""Decorators for compiled kernels."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import numba

from egr_fem.runtime.jit.interrupts import InterruptSafeDispatcher
from egr_fem.runtime.jit.kernel_cache import ROOT, fingerprint, folders

TESTED_SERIES = ("0.68.",)
"""The series of numba with which `KernelCache` is tested. Any other series uses numba's own cache."""


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile with numba on first use, and keep the machine code on disk."""
    return _compiled(function, nogil=True)


def vector_kernel[F: Callable[..., Any]](function: F) -> F:
    """Like `kernel`, but sums may be reordered, which lets them use SIMD. NaN still propagates."""
    return _compiled(function, nogil=True, fastmath={"reassoc", "contract", "nsz", "arcp"})


def inner_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile without reference counting. Only kernels may call the function, and it may not allocate."""
    return _compiled(function, _nrt=False, no_cpython_wrapper=True)


def _compiled[F: Callable[..., Any]](function: F, **options: Any) -> F:
    # NumPy's error model divides by zero without raising, which spares a check at each division.
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set.
        return function
    dispatcher.__class__ = InterruptSafeDispatcher
    if numba.__version__.startswith(TESTED_SERIES):
        from egr_fem.runtime.jit.numba_cache import KernelCache

        dispatcher._cache = KernelCache(function)
        # numba would search all packages for extensions, which no kernel of ours uses.
        dispatcher._compilation_chain_init_hook = lambda: None
    else:
        _use_numbas_cache(dispatcher, function.__code__.co_filename)
    return cast(F, dispatcher)


def _use_numbas_cache(dispatcher: Any, source: str) -> None:
    """Turn on numba's own cache, in a folder that is named by the fingerprint of the module `source`.

    By itself, numba notices edits to a kernel's own file, but not to the files of the kernels that it calls.
    """
    before = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folders(source)[-1] / fingerprint(source, ROOT)[:16])  # type: ignore[attr-defined]
    with suppress(RuntimeError):  # No folder can be written.
        dispatcher.enable_caching()
    numba.config.CACHE_DIR = before  # type: ignore[attr-defined]
