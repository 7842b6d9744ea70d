"""The Poisson-Boltzmann solvation force inside OpenMM, for minimization and dynamics."""
