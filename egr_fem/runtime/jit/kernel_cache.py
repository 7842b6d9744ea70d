"""The folders and the file names of the disk cache for the kernels' machine code.

A file's name holds a hash of all the source code that went into it, and a hash of the kernel's signature and
the processor, so no file is ever stale. Each file is written atomically, so ranks may compile at once.
"""

from __future__ import annotations

import hashlib
import logging
import os
import re
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

log = logging.getLogger(__name__)
log.addHandler(logging.NullHandler())

ROOT = str(Path(__file__).parents[3])
_IMPORT = re.compile(r"^from (egr_fem[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class KernelFiles:
    """The cache files of the kernel called `name`, which is defined in the file `source`."""

    def __init__(self, name: str, source: str) -> None:
        self._name = name
        self._source = source
        # The hash is taken now, since the source may be edited while this process runs.
        self._version = fingerprint(source, ROOT)[:16]

    def read(self, key: str) -> bytes | None:
        """Return what was written under this key, if anything."""
        for folder in folders(self._source):
            with suppress(OSError):
                return (folder / self._file(key)).read_bytes()
        return None

    def write(self, key: str, content: bytes) -> None:
        """Keep the content in the first folder that takes it."""
        for folder in folders(self._source):
            draft = folder / f"{uuid.uuid4().hex}.draft"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(content)
                draft.replace(folder / self._file(key))
            except OSError:
                with suppress(OSError):
                    draft.unlink()
                continue
            if folder.name == "__pycache__":  # Other folders may serve other copies of the package.
                self._remove_older(folder)
            return
        say_once("compiled kernels cannot be kept, so every run compiles; give a writable NUMBA_CACHE_DIR")

    def _file(self, key: str) -> str:
        digest = hashlib.sha256(f"{sys.implementation.cache_tag} {key}".encode()).hexdigest()
        return f"{self._name}.{self._version}.{digest[:16]}.kernel"

    def _remove_older(self, folder: Path) -> None:
        for path in folder.glob(f"{self._name}.*.kernel"):
            if f".{self._version}." not in path.name:
                with suppress(OSError):
                    path.unlink()


def folders(source: str) -> list[Path]:
    """Return where the kernels of a module may be kept, in the order to try."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "egr_fem")]
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(source).with_name("__pycache__"), Path(users, "egr_fem")]


@cache
def say_once(message: str) -> None:
    """Log a warning, unless this process has done so before."""
    log.warning(message)


@cache
def fingerprint(path: str, root: str) -> str:
    """Hash the module at `path`, and all that it imports from the package under `root`."""
    with open(path, encoding="utf-8") as file:
        text = file.read()
    parts = [text]
    for module, names in _IMPORT.findall(text):
        # In `from a.b import c`, the file is either a/b.py or a/b/c.py.
        parent = os.path.join(root, *module.split("."))
        places = (
            [parent]
            if os.path.isfile(f"{parent}.py")
            else [f"{parent}/{name}" for name in re.findall(r"\w+", names)]
        )
        parts += [fingerprint(f"{place}.py", root) for place in places if os.path.isfile(f"{place}.py")]
    return hashlib.sha256("".join(parts).encode()).hexdigest()
