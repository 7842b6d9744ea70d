"""A replacement for numba's disk cache, with which a run starts a second sooner.

It uses numba's private interfaces, so `decorators` imports it only for the series of numba that is tested.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import numba
from llvmlite import binding
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import _nrt_python, rtsys  # type: ignore[attr-defined]
from numba.core.serialize import dumps

from egr_fem.runtime.jit.kernel_cache import KernelFiles, say_once

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.types import Type


LAYOUT = 2
"""The version of the format of a cache file. It is part of every key."""


class KernelCache(NullCache):
    """The machine code of one function, for each signature and processor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._files = KernelFiles(f"{function.__module__}.{function.__name__}", function.__code__.co_filename)

    def load_overload(self, sig: tuple[Type, ...], target_context: BaseContext) -> CompileResult | None:
        """Return the cached kernel for a signature, or None. Only a cache miss imports numba's compiler."""
        content = self._files.read(_key(sig, target_context))
        if content:
            _declare_runtime()
            return _rebuilt(target_context, *pickle.loads(content))
        say_once(
            "compiling kernels for this machine; that takes a minute or two, once (see `egr-fem compile`)"
        )
        rtsys.initialize(target_context)
        target_context.refresh()
        return None

    def save_overload(self, sig: tuple[Type, ...], cres: Any) -> None:
        """Write a compiled kernel to the cache.

        The empty environments of its callees are left out, since loading those would import SciPy.
        """
        if cres.library.has_dynamic_globals:
            return
        *contents, environments = cres._reduce()
        needed = tuple(environment for environment in environments if environment.consts)
        module = cres.library._get_module_for_linking()
        symbols = [
            each.name for each in (*module.functions, *module.global_variables) if not each.is_declaration
        ]
        self._files.write(_key(sig, cres.target_context), dumps((symbols, *contents, needed)))


def _rebuilt(context: Any, symbols: list[str], library: tuple[Any, ...], *rest: Any) -> CompileResult:
    """Load the machine code. The slow LLVM bitcode is parsed only if a caller of the kernel is compiled."""
    name, kind, (machine_code, bitcode) = library
    context.codegen()._engine._defined_symbols.update(symbols)
    result = CompileResult._rebuild(context, (name, kind, (machine_code, _no_bitcode())), *rest)
    result.library._get_module_for_linking = cache(lambda: binding.parse_bitcode(bitcode))
    return result


@cache
def _declare_runtime() -> None:
    """Give the linker the C functions of numba's runtime. Each cached kernel holds the rest of it."""
    for name, address in _nrt_python.c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


@cache
def _no_bitcode() -> bytes:
    return binding.parse_assembly("").as_bitcode()


def _key(signature: tuple[Type, ...], context: Any) -> str:
    return f"{LAYOUT} {numba.__version__} {context.codegen().magic_tuple()} {signature}"
