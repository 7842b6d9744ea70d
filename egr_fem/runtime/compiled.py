"""Decorators for compiled kernels."""

from collections.abc import Callable
from typing import Any, cast

import numba

from egr_fem.runtime.kernel_cache import enable_cache


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile with numba on first use, and keep the machine code on disk."""
    return _compiled(function, nogil=True)


def vector_kernel[F: Callable[..., Any]](function: F) -> F:
    """Like `kernel`, but sums may be reordered, which lets them use SIMD. NaN still propagates."""
    return _compiled(function, nogil=True, fastmath={"reassoc", "contract", "nsz", "arcp"})


def inner_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile code that only kernels call and that makes no array; it skips reference counting."""
    return _compiled(function, _nrt=False, no_cpython_wrapper=True)


def _compiled[F: Callable[..., Any]](function: F, **options: Any) -> F:
    # NumPy's error model divides by zero without raising, which spares a check at each division.
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    enable_cache(dispatcher)
    return cast(F, dispatcher)
