"""The steps that give charges and radii to the atoms of a PDB, mmCIF or MOL2 file."""
