"""Recovery of the surface field from nodal values, by local least squares."""
