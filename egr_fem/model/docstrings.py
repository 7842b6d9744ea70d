"""Descriptions of arguments that several public calls share, which are written in one docstring only."""

import inspect
import re
from collections.abc import Callable
from typing import Any

_ARGS = re.compile(r"^Args:\n((?: {4}.*(?:\n|$))+)", re.MULTILINE)
_ENTRY = re.compile(r"^ {4}\**(\w+): .*(?:\n {8}.*)*", re.MULTILINE)


def described_arguments(item: object) -> dict[str, str]:
    """Return the entries of the section "Args" in the docstring of a function or class, by argument."""
    section = _ARGS.search(inspect.getdoc(item) or "")
    return {entry[1]: entry[0] for entry in _ENTRY.finditer(section[1])} if section else {}


def shares_arguments[T: Callable[..., Any]](source: object) -> Callable[[T], T]:
    """Return a decorator that completes the section "Args" of a docstring from that of `source`.

    Each argument that the decorated function or class does not describe itself gets the description that
    `source` has for it. So `help` and the manual list all arguments, in the order of the signature.
    """

    def complete(item: T) -> T:
        text = inspect.getdoc(item) or ""
        if section := _ARGS.search(text):  # There are no docstrings under `python -OO`.
            entries = described_arguments(source) | described_arguments(item)
            ordered = [entries[name] for name in inspect.signature(item).parameters if name in entries]
            item.__doc__ = text[: section.start(1)] + "\n".join(ordered) + "\n" + text[section.end(1) :]
        return item

    return complete
