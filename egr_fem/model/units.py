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

KILOJOULES = 4.184
"""The number of kJ in one kcal."""

NANOMETRE = 10.0
"""One nanometre, in Å."""

MILLIVOLT = 1.602176634e-19 * 6.02214076e23 / (1e6 * KILOJOULES)
"""One millivolt, in kcal/(mol e)."""
