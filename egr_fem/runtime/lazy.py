"""Modules that load on first use, so that work can start before the slow libraries are imported."""

from importlib import import_module
from typing import Any


class LazyModule:
    """A proxy for a module of the package. For type checking, import the real one under `TYPE_CHECKING`."""

    def __init__(self, name: str) -> None:
        self._name = f"egr_fem.{name}"

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self._name), attribute)
