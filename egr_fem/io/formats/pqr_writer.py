"""Write the text of a PQR file for atoms that were read from another format."""

from collections.abc import Iterable

from egr_fem.model.atoms import Atoms

LAST_SERIAL = 99_999
"""The largest serial number that fits its five columns. After it, the numbers start again at 1."""


def pqr_in_columns(atoms: Atoms, remarks: Iterable[str]) -> bytes:
    """Return a PQR file in the fixed columns of the PDB format, with positions to three decimals.

    Args:
        atoms: The atoms to write.
        remarks: The lines of text that go into REMARK records at the top.
    """
    return _file(remarks, [_record(atoms, index) for index in range(len(atoms))])


def pqr_in_words(atoms: Atoms, remarks: Iterable[str]) -> bytes:
    """Return a PQR file whose fields are separated by spaces, with positions to six decimals.

    Args:
        atoms: The atoms to write. A chain is left blank unless its name has one character.
        remarks: The lines of text that go into REMARK records at the top.
    """
    lines = []
    labels = zip(atoms.names, atoms.residues, atoms.chains, atoms.residue_ids, strict=True)
    numbers = zip(atoms.positions.tolist(), atoms.charges.tolist(), atoms.radii.tolist(), strict=True)
    for serial, (words, ((x, y, z), charge, radius)) in enumerate(zip(labels, numbers, strict=True), 1):
        name, residue, chain, number = ("_".join(word.split()) for word in words)
        chain = chain if len(chain) == 1 else " "
        lines.append(
            f"ATOM {serial:6} {name or 'X':4} {residue or 'X':4} {chain} {number or 1:>5} "
            f"{x:12.6f} {y:12.6f} {z:12.6f} {charge:10.7f} {radius:7.4f}"
        )
    return _file(remarks, lines)


def _file(remarks: Iterable[str], records: list[str]) -> bytes:
    lines = [f"REMARK   1 {remark}" for remark in remarks]
    return "\n".join([*lines, *records, "END\n"]).encode()


def _record(atoms: Atoms, index: int) -> str:
    """Return an atom's line. It leaves the PDB's columns only where two fields would otherwise touch."""
    name = str(atoms.names[index])
    residue = str(atoms.residues[index])
    number = str(atoms.residue_ids[index])
    code = number[-1] if number[-1].isalpha() and not number[0].isalpha() else ""
    place = f"{number.removesuffix(code):>4}{code:1}"
    chain = str(atoms.chains[index])
    if len(chain) > 1 or place[0] != " ":
        chain += " "
    position = "".join(f" {value:7.3f}" for value in atoms.positions[index])
    charge = f"{atoms.charges[index]:.6f}".removesuffix("00")
    labels = f"{name if len(name) > 3 else ' ' + name:4} {residue:>3} {chain:1}{place}"
    return f"ATOM  {index % LAST_SERIAL + 1:5} {labels}   {position} {charge:>7} {atoms.radii[index]:.4f}"
