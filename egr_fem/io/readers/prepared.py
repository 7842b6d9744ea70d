"""The text of a PQR file for atoms that came from elsewhere."""

from collections.abc import Iterable

from egr_fem.model.atoms import Atoms


def pqr_text(atoms: Atoms, remarks: Iterable[str]) -> bytes:
    """Return a file of fields between blanks. A chain's name of several letters has no place in it."""
    lines = [f"REMARK   1 {remark}" for remark in remarks]
    labels = zip(atoms.names, atoms.residues, atoms.chains, atoms.residue_ids, strict=True)
    numbers = zip(atoms.positions.tolist(), atoms.charges.tolist(), atoms.radii.tolist(), strict=True)
    for serial, (words, ((x, y, z), charge, radius)) in enumerate(zip(labels, numbers, strict=True), 1):
        name, residue, chain, number = ("_".join(word.split()) for word in words)
        chain = chain if len(chain) == 1 else " "
        lines.append(
            f"ATOM {serial:6} {name or 'X':4} {residue or 'X':4} {chain} {number or 1:>5} "
            f"{x:12.6f} {y:12.6f} {z:12.6f} {charge:10.7f} {radius:7.4f}"
        )
    return "\n".join([*lines, "END\n"]).encode()
