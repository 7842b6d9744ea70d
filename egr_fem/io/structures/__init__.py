"""The steps that give charges and radii to the atoms of a PDB or mmCIF structure."""
