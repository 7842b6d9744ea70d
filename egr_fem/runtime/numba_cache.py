"""A stand-in for numba's disk cache, which loads a second sooner and keeps its files on a `Shelf`.

It reaches into numba, so `compiled` imports it only under the series that the tests have run on.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from egr_fem.runtime.kernel_cache import Shelf, say_once

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.types import Type


class KernelCache(NullCache):
    """The machine code of one function, for each signature and processor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._shelf = Shelf(f"{function.__module__}.{function.__name__}", function.__code__.co_filename)

    def load_overload(self, sig: tuple[Type, ...], target_context: BaseContext) -> CompileResult | None:
        """Load without importing the whole compiler, which only a miss needs."""
        rtsys.initialize(target_context)
        content = self._shelf.read(_key(sig, target_context))
        if content:
            return CompileResult._rebuild(target_context, *pickle.loads(content))
        say_once(
            "compiling kernels for this machine; that takes a minute or two, once (see `egr-fem compile`)"
        )
        target_context.refresh()
        return None

    def save_overload(self, sig: tuple[Type, ...], cres: Any) -> None:
        """Leave out the callees' empty environments, which would import their modules, and so SciPy."""
        if cres.library.has_dynamic_globals:
            return
        *contents, environments = cres._reduce()
        needed = tuple(environment for environment in environments if environment.consts)
        self._shelf.write(_key(sig, cres.target_context), dumps((*contents, needed)))


def _key(signature: tuple[Type, ...], context: Any) -> str:
    return f"{numba.__version__} {context.codegen().magic_tuple()} {signature}"
