"""The share ψ of a transmembrane voltage, which is 1 in the bath below the slab and 0 in the bath above.

With b = 1 below the slab's middle and 0 above it, the linear equation is −∇·(ε∇ψ) + εκ² (ψ − b) = 0 (Roux,
Biophys. J. 73, 2980, 1997). The bare slab's solution ψ₀ depends on z alone. The difference δ = ψ − ψ₀ decays
away from the molecule, and so takes the usual outer boundary condition and the usual matrix:

    a(δ, v) = −∫ (ε − ε₀) ∇ψ₀·∇v − ∫ (εκ² − ε₀κ₀²) (ψ₀ − b) v.
"""

import numpy as np

from egr_fem.geometry.mapping import centroids
from egr_fem.model.medium import Medium
from egr_fem.model.mesh import MEMBRANE, SOLVENT, Domain
from egr_fem.pbe import matrix_free
from egr_fem.pbe.multigrid import LinearSolver
from egr_fem.pbe.operator import Coefficients, Operator
from egr_fem.pbe.vectors import summed
from egr_fem.runtime.arrays import Floats


def bare_share(heights: Floats, medium: Medium) -> Floats:
    """Return ψ₀ at these heights z. It is linear in the slab, and decays as exp(−κ |z|) in each bath."""
    assert medium.membrane
    low, high = medium.membrane.faces
    # The flux is continuous, so each bath takes as much of the voltage as this thickness of lipid would.
    bath = medium.membrane.eps / (medium.eps_solvent * medium.kappa)
    above = bath * np.exp(-medium.kappa * np.maximum(heights - high, 0))
    below = bath * -np.expm1(-medium.kappa * np.maximum(low - heights, 0))
    return (above + high - np.clip(heights, low, high) + below) / (high - low + 2 * bath)


def voltage_share(domain: Domain, operator: Operator, solver: LinearSolver, medium: Medium) -> Floats:
    """Return ψ at this rank's DOFs and ghosts, given the `solver` of the medium's matrix. Collective."""
    assert medium.membrane
    low, high = medium.membrane.faces
    heights = centroids(domain.mesh)[:, 2]
    coefficients = Coefficients.of(medium)
    bare_regions = np.where((low < heights) & (heights < high), MEMBRANE, SOLVENT)
    eps, screening = np.subtract(coefficients.by_cell(domain.regions), coefficients.by_cell(bare_regions))
    bare = bare_share(operator.space.tabulate_dof_coordinates()[:, 2], medium)
    image, _ = matrix_free.action(
        operator.cells, eps, screening, bare, (heights < (low + high) / 2, bare - 1)
    )
    return bare + solver.solve(-summed(operator.space, image))[0]
