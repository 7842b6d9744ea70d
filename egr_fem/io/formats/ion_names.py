"""The names that force fields give to single-atom ions, where those are not the symbols of their elements."""

CHARMM_IONS = {
    "LIT": "Li",
    "SOD": "Na",
    "POT": "K",
    "RUB": "Rb",
    "CES": "Cs",
    "CAL": "Ca",
    "BAR": "Ba",
    "CLA": "Cl",
}
"""The element of each ion that CHARMM names with three letters. The residue and its atom share the name."""
