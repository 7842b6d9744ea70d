"""Readers and writers of plain text formats: PQR files, PDB records and tables of points."""
