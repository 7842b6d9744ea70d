"""The Poisson-Boltzmann equation in DOLFINx."""
