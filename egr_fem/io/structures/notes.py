"""What was changed in a structure or left out of it, gathered by cause."""

from collections.abc import Sequence

LISTED = 30
"""Residues that a warning names; the remarks of the PQR file name them all."""

NAMED_ATOMS = 8
"""Of more atoms in one residue only the number is told."""


class Notes:
    """Causes, each with the residues that it concerns. What was left out comes first."""

    def __init__(self) -> None:
        self._left_out: dict[str, list[str]] = {}
        self._changed: dict[str, list[str]] = {}

    def add(self, cause: str, residue: object = "", atoms: Sequence[str] = ()) -> None:
        """Note a change to `residue`, or to these `atoms` of it."""
        self._changed.setdefault(cause, []).append(_item(residue, atoms))

    def leave_out(self, cause: str, residue: object, atoms: Sequence[str]) -> None:
        """Note that these `atoms` of `residue` are not solved."""
        self._left_out.setdefault(f"{cause}, so these atoms are left out", []).append(_item(residue, atoms))

    def warnings(self) -> list[str]:
        """Return a line for each cause."""
        lines = []
        for cause, items in (self._left_out | self._changed).items():
            distinct = [item for item in dict.fromkeys(items) if item]
            listing = ", ".join(distinct[:LISTED])
            if len(distinct) > LISTED:
                listing += f" and {len(distinct) - LISTED} more"
            lines.append(f"{cause}: {listing}" if listing else cause)
        return lines

    def remarks(self) -> list[str]:
        """Return a line for each cause, followed by one for each of its residues."""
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
