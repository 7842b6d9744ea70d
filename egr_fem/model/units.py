"""Physical constants in Å, e, kcal/mol, mol/L and K."""

import math

COULOMB = 332.063713
"""K = e²/(4πε₀), in kcal Å/(mol e²)."""

POISSON = 4 * math.pi * COULOMB
"""4πK, the factor between charge density and −∇·(ε∇φ)."""

BOLTZMANN = 1.987204259e-3
"""Boltzmann's constant, in kcal/(mol K)."""

MOLAR = 6.02214076e-4
"""The number of particles per Å³ at a concentration of 1 mol/L."""

MILLIVOLT = 0.023060548
"""One millivolt, in kcal/(mol e)."""
