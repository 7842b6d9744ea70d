"""The names that the PDB, Amber, CHARMM, GROMACS and OpenMM give to standard residues and their atoms."""

import re

AMINO_ACIDS = frozenset(
    ("ALA", "ARG", "ASN", "ASP", "CYS", "GLN", "GLU", "GLY", "HIS", "ILE")
    + ("LEU", "LYS", "MET", "PHE", "PRO", "SER", "THR", "TRP", "TYR", "VAL")
)
NUCLEOTIDES = frozenset(("DA", "DC", "DG", "DT", "RA", "RC", "RG", "RU"))
CAPS = frozenset(("ACE", "NME", "NHE"))

WATERS = frozenset(
    ("HOH", "WAT", "DOD", "H2O", "SOL", "OPC", "OPC3", "SPC", "SPCE", "SWM4", "HO4", "HO5")
    + ("TIP", "TIP3", "TIP4", "TIP5", "TP3", "TP4", "TP5", "T3P", "T4P", "T4E", "T5P")
)

STATES = {
    "ASH": "ASP",
    "GLH": "GLU",
    "HID": "HIS",
    "HIE": "HIS",
    "HIP": "HIS",
    "LYN": "LYS",
    "CYM": "CYS",
    "CYX": "CYS",
    "TYM": "TYR",
    "AR0": "ARG",
}
"""The amino acid that each protonation state belongs to, under pdb2pqr's names."""

_SYNONYMS = {
    "ASH": ("ASPP", "ASPH"),
    "GLH": ("GLUP", "GLUH"),
    "HID": ("HSD", "HISD", "HISA", "HIS1"),
    "HIE": ("HSE", "HISE", "HISB"),
    "HIP": ("HSP", "HISH", "HISP"),
    "LYN": ("LSN", "LYSN"),
    "LYS": ("LYSH", "LYP"),
    "CYS": ("CYSH", "CYN"),
    "CYX": ("CYS2", "CYSS"),
    "AR0": ("ARGN", "ARN"),
    "MET": ("MSE",),
    "NME": ("NMA", "NAC", "CT3"),
    "NHE": ("NH2",),
    "DA": ("ADE",),
    "DC": ("CYT",),
    "DG": ("GUA",),
    "DT": ("THY",),
    "RU": ("URA",),
}

D_AMINO_ACIDS = {"DAL": "ALA", "DAR": "ARG", "DSG": "ASN", "DAS": "ASP", "DCY": "CYS", "DGN": "GLN"}
D_AMINO_ACIDS |= {"DGL": "GLU", "DHI": "HIS", "DIL": "ILE", "DLE": "LEU", "DLY": "LYS", "MED": "MET"}
D_AMINO_ACIDS |= {"DPN": "PHE", "DPR": "PRO", "DSN": "SER", "DTH": "THR", "DTR": "TRP", "DTY": "TYR"}
D_AMINO_ACIDS |= {"DVA": "VAL", "DHSD": "HID", "DHSE": "HIE", "DHSP": "HIP"}
D_AMINO_ACIDS |= {f"D{name}": name for name in AMINO_ACIDS - {"GLY"}}
"""The L form of each D-amino acid, under the names of the PDB and of CHARMM. The two have equal charges.

DGN is also Amber's name for a free deoxyguanosine, so there the atoms must decide.
"""

_NAMES = {name: name for name in (*AMINO_ACIDS, *STATES, *CAPS)} | D_AMINO_ACIDS
_NAMES |= {synonym: name for name, synonyms in _SYNONYMS.items() for synonym in synonyms}
# Amber's libraries, and their ports to GROMACS, mark the ends of a chain in the name.
_NAMES |= {end + name: name for end in "NC" for name in (*AMINO_ACIDS, *STATES)}
_NAMES |= {name + end: name for name in NUCLEOTIDES for end in ("", "5", "3", "N")}
_NAMES |= {base + end: "RU" if base == "U" else f"D{base}" for base in "ACGTU" for end in ("", "5", "3", "N")}

_PHOSPHATE = {"OP1": "O1P", "OP2": "O2P", "O3P": "OP3", "O5T": "OP3"}
_ATOMS = dict.fromkeys(NUCLEOTIDES, _PHOSPHATE) | {
    "DT": _PHOSPHATE | {"C5M": "C7", "C5A": "C7"},
    "ILE": {"CD": "CD1"},
    "MET": {"SE": "SD"},
    "ACE": {"CA": "CH3", "CAY": "CH3", "CY": "C", "OY": "O"},
    "NME": {"C": "CH3", "CA": "CH3", "CT": "CH3", "CAT": "CH3", "NT": "N"},
    "NHE": {"NT": "N"},
}
_CARBOXYL = re.compile(r"O(?:XT|T|[CT]?[12]|CT[12]|''?)?")


def standard_name(residue: str) -> str:
    """Return pdb2pqr's name of a residue or of its state, or "" if it is no standard one.

    A nucleotide whose name does not tell DNA from RNA is given as DNA.
    """
    return _NAMES.get(residue, "")


def heavy_names(kind: str, names: list[str]) -> list[str]:
    """Translate the `names` of the heavy atoms of a residue of this `kind` into those of pdb2pqr."""
    synonyms = _ATOMS.get(kind, {})
    names = [synonyms.get(name, name).replace("*", "'") for name in names]
    if kind in AMINO_ACIDS:
        oxygens = [name for name in names if _CARBOXYL.fullmatch(name)]
        if oxygens != ["OXT"]:
            oxygens.sort(key=lambda name: (name != "O", name == "OXT", name))
            renamed = dict(zip(oxygens, ("O", "OXT"), strict=False))
            names = [renamed.get(name, name) for name in names]
    return names
