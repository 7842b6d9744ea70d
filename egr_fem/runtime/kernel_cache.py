"""numba's disk cache, with two changes: it loads a second sooner, and it notices edits to callees.

Both reach into numba, so they apply only to the series that the tests have run on.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

TESTED_SERIES = ("0.68.",)

log = logging.getLogger(__name__)
log.addHandler(logging.NullHandler())

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (egr_fem[\w.]*) import (\w+)", re.MULTILINE)


def enable_cache(dispatcher: Any) -> None:
    """Keep a compiled function's machine code on disk."""
    if numba.__version__.startswith(TESTED_SERIES):
        dispatcher._cache = _Cache(dispatcher.py_func)
    else:
        dispatcher.enable_caching()


class _Contents(CompileResultCacheImpl):
    def reduce(self, cres: Any) -> Any:
        """Leave out the callees' empty environments, which would import their modules, and so SciPy."""
        *contents, environments = super().reduce(cres)
        return *contents, tuple(environment for environment in environments if environment.consts)


class _Cache(FunctionCache):
    _impl_class = _Contents

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = fingerprint(Path(function.__code__.co_filename), _ROOT)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load without importing the whole compiler, which only a miss needs."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            if (loaded := self._load_overload(sig, target_context)) is not None:
                return loaded
        _announce()
        target_context.refresh()
        return None


@cache
def _announce() -> None:
    log.warning("compiling kernels for this machine; that takes a minute or two, once")


@cache
def fingerprint(path: Path, root: Path) -> str:
    """Hash a module, and all that it imports from the package under `root`."""
    text = path.read_text(encoding="utf-8")
    places = [
        root.joinpath(*module.split("."), part)
        for module, name in _IMPORT.findall(text)
        for part in ("", name)
    ]
    sources = [source for place in places if (source := place.with_suffix(".py")).is_file()]
    return hashlib.sha256(
        "".join([text, *(fingerprint(source, root) for source in sources)]).encode()
    ).hexdigest()
