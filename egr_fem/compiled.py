"""Decorators for compiled kernels, and the array type of every signature."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy.typing as npt

type Array = npt.NDArray[Any]


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile with numba on first use, and keep the machine code on disk."""
    return cast(F, numba.njit(cache=True, error_model="numpy", nogil=True)(function))


def vector_kernel[F: Callable[..., Any]](function: F) -> F:
    """Like `kernel`, but sums may be reordered, which lets them use SIMD. NaN still propagates."""
    flags = {"reassoc", "contract", "nsz", "arcp"}
    return cast(F, numba.njit(cache=True, error_model="numpy", nogil=True, fastmath=flags)(function))


def inner_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile code that only kernels call and that makes no array; it skips reference counting."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(cache=True, error_model="numpy", **options)(function))
