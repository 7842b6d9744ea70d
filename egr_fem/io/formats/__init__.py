"""Plain text formats: PQR files, PDB records and tables of points."""
