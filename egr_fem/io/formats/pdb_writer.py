"""A PDB file with a value for each atom in its B-factor column, by which a viewer can colour the molecule."""

from collections.abc import Iterator
from string import ascii_letters, ascii_uppercase, digits

import numpy as np

from egr_fem.model.atoms import Atoms
from egr_fem.model.residues import residue_numbers
from egr_fem.runtime.arrays import Floats

SERIALS = 100_000
RESIDUE_NUMBERS = 10_000
"""The columns for serials and for residue numbers hold this many values, after which they start again."""

_CHAIN_LETTERS = "".join(dict.fromkeys(ascii_uppercase + ascii_letters + digits))


def pdb_text(atoms: Atoms, values: Floats, first: int, remark: str) -> Iterator[bytes]:
    """Yield the lines of a PDB file of two partners, whose segments are called FST and SND.

    Args:
        atoms: The complex.
        values: The number (n,) for each atom's B-factor column.
        first: The number of atoms of the first partner, which come first.
        remark: The text of a REMARK record, which says what the values are.
    """
    segments = ["FST"] * first + ["SND"] * (len(atoms) - first)
    chains = _chain_letters(list(zip(segments, atoms.chains.tolist(), strict=True)))
    residues = residue_numbers(atoms)
    is_ion = np.bincount(residues)[residues] == 1
    yield f"REMARK   1 {remark}\n".encode()
    for row, (name, residue, label) in enumerate(
        zip(atoms.names, atoms.residues, atoms.residue_ids, strict=True)
    ):
        # Viewers take an element of one letter from the name's second column, and one of two from its first.
        starts_left = len(name) > 3 or is_ion[row] and name[:2].isalpha() and len(name) > 1
        starts_left = starts_left or name[:2].upper() in ("CL", "BR")
        name = name[:4] if starts_left else f" {name}"
        position = "".join(_fitted(value, 8, 3) for value in atoms.positions[row])
        line = (
            f"ATOM  {(row + 1) % SERIALS:5} {name:4} {residue[:4].rjust(3):4}{chains[row]}{_place(label)}   "
            f"{position}  1.00{_fitted(values[row], 6, 2)}      {segments[row]}\n"
        )
        yield line.encode("ascii", errors="replace")
        if chains[row + 1 : row + 2] != [chains[row]]:
            yield b"TER\n"
    yield b"END\n"


def _chain_letters(keys: list[tuple[str, str]]) -> list[str]:
    """Return a letter for each pair of partner and chain. A chain keeps its own if that is free."""
    letters: dict[tuple[str, str], str] = {}
    for key in dict.fromkeys(keys):
        if len(key[1]) == 1 and key[1] not in letters.values():
            letters[key] = key[1]
    for key in dict.fromkeys(keys):
        free = (letter for letter in _CHAIN_LETTERS if letter not in letters.values())
        letters.setdefault(key, next(free, " "))
    return [letters[key] for key in keys]


def _place(label: str) -> str:
    """Return the five columns of a residue's number and insertion code."""
    number = label.rstrip(ascii_letters)
    if len(number) > 4:
        number = str(int(number) % RESIDUE_NUMBERS)
    return f"{number:>4}{label.lstrip('-' + digits)[:1]:1}"


def _fitted(value: float, width: int, decimals: int) -> str:
    """Return a number in `width` columns, with fewer `decimals` if it would not fit otherwise."""
    texts = (f"{value:{width}.{places}f}" for places in range(decimals, -1, -1))
    return next((text for text in texts if len(text) == width), f"{value:{width}.0e}")
