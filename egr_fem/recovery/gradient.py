"""The recovered gradient in all cells of a mesh, as a DOLFINx function."""

import warnings
from collections.abc import Mapping
from typing import Never

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from egr_fem.geometry.facets import geometry_element, tabulated
from egr_fem.geometry.mapping import mapped_points
from egr_fem.model.atoms import Atoms
from egr_fem.model.docstrings import shares_arguments
from egr_fem.model.medium import Medium
from egr_fem.model.regions import Region
from egr_fem.model.settings import Method, Procedure, RecoverySettings
from egr_fem.recovery.api import recover
from egr_fem.recovery.arguments import (
    by_side,
    checked_interface,
    nodal_values,
    require_two_functions,
    spaces_of,
)
from egr_fem.recovery.diagnosis import equation_doubt, warn_of
from egr_fem.recovery.jumps import Coefficient, Jumps
from egr_fem.recovery.problem import Problem, Splitting, Tags, tag_numbers
from egr_fem.recovery.units import LengthUnit, Unit
from egr_fem.recovery.vertex_fits import RegionValues, VertexFits, region_values
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.collective import together

ON_FACET = 1e-12
"""A smaller barycentric coordinate of a node is rounding, and is set to zero so that its fit is skipped."""


@shares_arguments(recover)
def recover_gradient(
    u: fem.Function,
    cell_tags: MeshTags | None,
    atoms: Atoms | None,
    medium: Medium,
    *,
    solute: fem.Function | None = None,
    harmonic: fem.Function | None = None,
    solute_tag: Tags = 1,
    solvent_tag: Tags = 2,
    stern_tag: Tags = 3,
    mesh: Mesh | None = None,
    regularization: Splitting = "solute",
    jumps: Jumps | None = None,
    unit: Unit = "kcal/mol/e",
    length_unit: LengthUnit = "Å",
    surface_charge: Coefficient = 0.0,
    regions: Mapping[int, Region] | None = None,
    method: Method = RecoverySettings.method,
    procedure: Procedure = RecoverySettings.procedure,
    layers: int | None = None,
    neighbors: int | None = None,
    charges: int | None = None,
    cutoff: float | None = None,
    solute_weight: float | None = None,
    **unknown: Never,
) -> fem.Function:
    """Recover the gradient of what the functions hold, in every cell. Collective.

    The result stands in for `ufl.grad(u)`, so it is in the functions' unit over the mesh's unit of length.
    In the solute it stands in for the gradient of `solute`, plus that of `harmonic` if that is given. The
    mesh need not have a solute. The options are those of `recover`.

    Args:
        u: The potential, as a scalar Lagrange function of degree 1 to 3 on tetrahedra. It serves the solute
            too, unless `solute` is given.
        cell_tags: The MeshTags of the cells. With None, all cells are solvent.
        atoms: The point charges, in Å and e, or None if there are none.
        medium: The permittivities of the solute and the solvent, and the ions.
        solvent_tag: The tag of the solvent's cells, or several tags.
        stern_tag: The tag or tags of the Stern layer's cells, if the medium has a layer.
        procedure: With "solvent" or "solute", only that side is fitted, and the other side's cells get NaN.
        layers: The number of layers of cells around a vertex in its patch, as for `recover_at`.
        length_unit: The unit of the mesh's coordinates: "Å", "nm", "m", or a number of Å.
        jumps: This has no effect, since no fit spans an interface.
        surface_charge: This has no effect either.
        solute_weight: This has no effect either.

    Returns:
        A vector function in the discontinuous Lagrange space of the functions' degree, on the whole mesh and
        with its ghost cells filled. It is continuous within each region, and jumps between regions. It is
        NaN in cells whose tag no argument names.

    Raises:
        InputError: On every rank, for a mesh, function or option that cannot be used.

    Warns:
        UserWarning: On every rank, if the functions do not fit the stated model or units.

    Examples:
        >>> ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
        >>> medium = egr_fem.Medium(eps_solute=2, eps_solvent=80)
        >>> with egr_fem.Solver(h=0.5) as solver:  # Your own solver would stand here.
        ...     result = solver.solve(ion, medium)
        ...     own = solver.functions()
        >>> gradient = egr_fem.recover_gradient(own.solvent, own.cell_tags, ion, medium, solute=own.solute)
        >>> gradient.ufl_shape
        (3,)
    """
    arguments = dict(locals())
    problem = Problem.from_arguments(arguments)
    functions = by_side(problem, u, solute)
    spaces = spaces_of(functions, harmonic)
    tagged = checked_interface(problem, spaces, arguments, needed=False).tagged
    mesh = tagged.mesh
    solute_tags = tag_numbers("solute_tag", solute_tag)
    if solute_tags.isdisjoint(tagged.tags):
        functions.pop("solute", None)
    with together(mesh.comm):
        require_two_functions(problem, functions)
        values = nodal_values(problem, functions, harmonic)
    if unnamed := sorted(set(tagged.tags) - solute_tags - set(problem.regions or ())):
        text = f"the gradient is NaN in the cells with the tags {unnamed}: name them in regions= to fit them"
        warnings.warn(text, stacklevel=2)
    parts = region_values(problem, tagged, spaces, values)

    degree = max(space.element.basix_element.degree for space in spaces.values())
    continuous = fem.functionspace(mesh, ("Lagrange", degree))
    gradient = fem.Function(fem.functionspace(mesh, ("DG", degree, (3,))), name="recovered_gradient")
    table = gradient.x.array.reshape(-1, 3)
    table[:] = np.nan
    fits = VertexFits(mesh, tagged.vertices, problem)
    for part in parts:
        table[gradient.function_space.dofmap.list[part.dofs.cells]] = _at_nodes(fits, part, continuous)
    warn_of(equation_doubt(problem, tagged.vertices, parts))
    table *= problem.length / problem.scale
    gradient.x.scatter_forward()
    return gradient


def _at_nodes(fits: VertexFits, part: RegionValues, continuous: fem.FunctionSpace) -> Floats:
    """Return the gradient (c, k, 3), in our units, at the k nodes of each of a region's c cells. Collective.

    The DOFs of the space `continuous` tell which nodes the cells share, so that each is evaluated once.
    """
    problem = fits.problem
    reference = np.asarray(continuous.element.basix_element.points)
    dofs = continuous.dofmap.list[part.dofs.cells]
    _, first, places = np.unique(dofs, return_index=True, return_inverse=True)
    rows, slots = np.divmod(first, dofs.shape[1])
    cells = part.dofs.cells[rows]
    shapes = tabulated(geometry_element(fits.mesh), 0, reference)[0]
    points = problem.length * mapped_points(fits.mesh, shapes, cells, slots)
    weights = np.column_stack([1 - reference.sum(axis=1), reference])
    weights[weights < ON_FACET] = 0.0
    jets = fits.blend(part, cells, weights[slots], points)
    if sign := problem.coulomb_sign(part.name):
        jets -= sign * problem.coulomb(points)
    return jets[places.reshape(dofs.shape), 1:]
