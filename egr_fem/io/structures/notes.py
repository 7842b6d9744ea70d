"""A record of what was changed in a structure or left out of it, grouped by cause."""

from collections.abc import Sequence

from egr_fem.io.formats.text import listing

LISTED = 30
"""The largest number of residues that a warning names. The remarks of the PQR file name them all."""

NAMED_ATOMS = 8
"""The largest number of atoms of one residue that are named. More are only counted."""


class Notes:
    """A list of causes, each with the residues that it concerns. Atoms that were left out come first."""

    def __init__(self) -> None:
        self._left_out: dict[str, list[str]] = {}
        self._changed: dict[str, list[str]] = {}

    def add(self, cause: str, residue: object = "", atoms: Sequence[str] = ()) -> None:
        """Note that `cause` changed a `residue`, or these `atoms` of it, or else the whole molecule."""
        self._changed.setdefault(cause, []).append(_item(residue, atoms))

    def leave_out(self, cause: str, residue: object, atoms: Sequence[str]) -> None:
        """Note that these `atoms` of `residue` are not solved, because of `cause`."""
        self._left_out.setdefault(f"{cause}, so these atoms are left out", []).append(_item(residue, atoms))

    def warnings(self) -> list[str]:
        """Return one warning for each cause, which lists its residues."""
        lines = []
        for cause, items in (self._left_out | self._changed).items():
            distinct = [item for item in dict.fromkeys(items) if item]
            lines.append(f"{cause}: {listing(distinct, LISTED)}" if distinct else cause)
        return lines

    def remarks(self) -> list[str]:
        """Return the remarks of a PQR file: a line for each cause, and then one for each of its residues."""
        lines = []
        for verb, causes in (("Left out", self._left_out), ("Concerns", self._changed)):
            for cause, items in causes.items():
                lines.append(cause)
                lines += [f"  {verb}: {item}" for item in dict.fromkeys(items) if item]
        return lines


def _item(residue: object, atoms: Sequence[str]) -> str:
    if len(atoms) > NAMED_ATOMS:
        return f"{residue} ({len(atoms)} atoms)"
    return f"{residue} ({' '.join(atoms)})" if atoms else str(residue)
