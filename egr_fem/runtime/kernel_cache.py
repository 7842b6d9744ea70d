"""numba's disk cache, with two changes: it loads a second sooner, and it notices edits to callees.

Both reach into numba, so they apply only to the series that the tests have run on.
"""

from __future__ import annotations

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.compiler import CompileResult
    from numba.core.dispatcher import Dispatcher
    from numba.core.types import Type

TESTED_SERIES = ("0.68.",)

log = logging.getLogger(__name__)
log.addHandler(logging.NullHandler())

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (egr_fem[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def enable_cache(dispatcher: Dispatcher) -> None:
    """Keep the machine code of the compiled function `dispatcher` on disk."""
    if numba.__version__.startswith(TESTED_SERIES):
        dispatcher._cache = _Cache(dispatcher.py_func)  # type: ignore[attr-defined]
    else:
        dispatcher.enable_caching()


class _Contents(CompileResultCacheImpl):
    def reduce(self, cres: CompileResult) -> tuple[object, ...]:
        """Leave out the callees' empty environments, which would import their modules, and so SciPy."""
        *contents, environments = super().reduce(cres)
        return *contents, tuple(environment for environment in environments if environment.consts)


class _Cache(FunctionCache):
    _impl_class = _Contents

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba's own stamp covers the function's file alone, but its callees are compiled into it.
        self._cache_file._source_stamp = fingerprint(Path(function.__code__.co_filename), _ROOT)

    def load_overload(self, sig: tuple[Type, ...], target_context: BaseContext) -> CompileResult | None:
        """Load without importing the whole compiler, which only a miss needs."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            loaded = self._load_overload(sig, target_context)
            if loaded is not None:
                return loaded
        _announce()
        target_context.refresh()
        return None


@cache
def _announce() -> None:
    log.warning("compiling kernels for this machine; that takes a minute or two, once")


@cache
def fingerprint(path: Path, root: Path) -> str:
    """Hash the module at `path`, and all that it imports from the package under `root`."""
    text = path.read_text(encoding="utf-8")
    parts = [text]
    for module, names in _IMPORT.findall(text):
        # In `from a.b import c`, the file is either a/b.py or a/b/c.py.
        parent = root.joinpath(*module.split("."))
        for place in (parent, *(parent / name for name in re.findall(r"\w+", names))):
            source = place.with_suffix(".py")
            if source.is_file():
                parts.append(fingerprint(source, root))
    return hashlib.sha256("".join(parts).encode()).hexdigest()
