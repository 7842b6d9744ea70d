"""GROMACS's index files, whose groups of atoms a selection can name."""

import re
from pathlib import Path

import numpy as np

from egr_fem.io.formats.text import line_error, listing, read_lines
from egr_fem.runtime.arrays import Indices
from egr_fem.runtime.errors import InputError

LISTED = 30
"""A message names at most this many groups."""

_HEADER = re.compile(r"\[\s*(\S.*?)\s*\]")
_NUMBERS = re.compile(r"(?:\s*+0*+[1-9][0-9]{0,9}+(?![0-9]))*+")
_WORD = re.compile(r"[^\s()]+")
_KEYWORD = re.compile(r"(?<![^\s(])group\s+")


class IndexGroups:
    """The groups of the index file at `path`, in their order."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._names: list[str] = []
        self._lines: list[list[str]] = []
        for number, line in enumerate(read_lines(path), 1):
            text = line.partition(";")[0].strip()
            if header := _HEADER.fullmatch(text):
                self._names.append(header[1])
                self._lines.append([])
            elif text and not self._names:
                raise line_error(path, number, "an index file starts with a name such as [ Protein ]", line)
            elif not _NUMBERS.fullmatch(text):
                raise line_error(path, number, "a group lists its atoms by numbers from 1", line)
            elif text:
                self._lines[-1].append(text)
        if not self._names:
            raise InputError(f"{path} holds no index groups")

    def resolved(self, text: str, count: int) -> tuple[str, dict[str, Indices]]:
        """Return a selection with a plain key in place of each group's name, and the atoms of each key.

        GROMACS's names may hold characters that the selection language does not allow in a word.

        Args:
            text: The selection, in which `group NAME` or `group NUMBER` names a group.
            count: The number of atoms of the topology.
        """
        groups: dict[str, Indices] = {}
        done = ""
        while keyword := _KEYWORD.search(text):
            rest = text[keyword.end() :]
            name = self._leading_name(rest)
            key = f"index{len(groups)}"
            groups[key] = self._atoms(name, count)
            done += text[: keyword.end()] + key
            text = rest[len(name) :]
        return done + text, groups

    def _leading_name(self, text: str) -> str:
        """Return the longest name of a group with which `text` starts, or else its first word."""
        patterns = (re.escape(name) + r"(?![^\s)])" for name in sorted(self._names, key=len, reverse=True))
        found = re.match("|".join(patterns), text, re.IGNORECASE) or _WORD.match(text)
        return found[0] if found else ""

    def _atoms(self, name: str, count: int) -> Indices:
        """Find a group by its exact name, or else regardless of case, or else by its number from 0."""
        known = list(enumerate(self._names))
        places = (
            [place for place, each in known if each == name]
            or [place for place, each in known if each.lower() == name.lower()]
            or [place for place, _ in known if str(place) == name]
        )
        if not places:
            listed = listing([f"{place} {each}" for place, each in known], LISTED)
            raise InputError(f"{self._path} has no group {name!r}; its groups are {listed}")
        rows, *others = (np.unique(np.array(" ".join(self._lines[at]).split(), int)) - 1 for at in places)
        if not all(np.array_equal(rows, other) for other in others):
            choices = " or ".join(f"`group {place}`" for place in places)
            raise InputError(f"{self._path} has different groups that are named {name!r}; choose {choices}")
        if not len(rows):
            raise InputError(f"the group {name!r} of {self._path} has no atoms")
        if rows[-1] >= count:
            raise InputError(
                f"the group {name!r} of {self._path} lists atom {rows[-1] + 1:,}, but the topology has only "
                f"{count:,}; the index file belongs to another system"
            )
        return rows


def names_a_group(text: str) -> bool:
    """Tell whether a selection has the keyword `group`."""
    return bool(_KEYWORD.search(text))
