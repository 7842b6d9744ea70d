"""Recognize a file that was given to the wrong reader, so that the error can name its format."""

import re

from egr_fem.io.formats.text import PathLike
from egr_fem.runtime.errors import InputError

_CONVERT = "convert it to MOL2 with all its hydrogens, for instance with Open Babel or antechamber"

# Each format has the pattern of a line that only its files hold, and advice for the user.
_FORMATS = {
    "PDBQT": (
        r"(?:ROOT|TORSDOF +\d+|BEGIN_RES .*)\s*$"
        # The PDB's columns up to the B-factor are followed by a charge and AutoDock's type.
        r"|(?:ATOM  |HETATM).{24}(?:[-\d ]{4}\.\d{3}){3}(?:[-+\d ]{3}\.\d\d){2}"
        r" +[-+]?\d\.\d+ +[A-Za-z]\w*\s*$",
        "AutoDock's format has no radii, and merges nonpolar hydrogens into their carbons. Give a receptor "
        f"as a PDB file. For a ligand, {_CONVERT}",
    ),
    "MOL2": (r"\s*@<TRIPOS>", "Give it to egr-fem with a name that ends in .mol2"),
    "SDF or MDL molfile": (r"M  END\s*$", f"It has no partial charges or radii; {_CONVERT}"),
    "mmCIF": (r"\s*_atom_site\.", "Give it to egr-fem as a molecule, with a name that ends in .cif"),
}
_PATTERNS = {name: re.compile(pattern) for name, (pattern, _) in _FORMATS.items()}


def refuse_other_format(lines: list[str], path: PathLike, expected: str) -> None:
    """Raise an InputError that names the format of a file, if it is a known one other than `expected`.

    A reader calls this after it has failed, so a file that can be read pays nothing for it.

    Args:
        lines: The lines of the file.
        path: The file, which the message names.
        expected: The formats that the reader takes, such as "PQR" or "PDB or mmCIF".
    """
    for name, pattern in _PATTERNS.items():
        if name not in expected and any(map(pattern.match, lines)):
            _, advice = _FORMATS[name]
            raise InputError(f"{path} is in the {name} format, not {expected}. {advice}") from None
