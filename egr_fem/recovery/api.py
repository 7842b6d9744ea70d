"""Recovery on the interface, from a user's own DOLFINx functions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Never

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from egr_fem.model.atoms import Atoms
from egr_fem.model.docstrings import shares_arguments
from egr_fem.model.field import SurfaceField
from egr_fem.model.medium import Medium
from egr_fem.model.regions import Region
from egr_fem.model.settings import Method, Procedure, RecoverySettings
from egr_fem.recovery.arguments import (
    by_side,
    checked_interface,
    nodal_values,
    require_enclosed_charges,
    require_space,
    require_two_functions,
    spaces_of,
)
from egr_fem.recovery.diagnosis import equation_doubt, interface_doubt, warn_of
from egr_fem.recovery.fitter import Fitter, Recovered
from egr_fem.recovery.jumps import Coefficient, Jumps
from egr_fem.recovery.problem import Problem, Splitting, Tags
from egr_fem.recovery.sides import SideOperator
from egr_fem.recovery.units import LengthUnit, Unit
from egr_fem.recovery.vertex_fits import RegionValues
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.collective import together
from egr_fem.runtime.errors import InputError

RISE = 2.0
"""A `Recovery` tests its first solution against the model, and a later one if the residual rose this much."""


def recover(
    u: fem.Function,
    cell_tags: MeshTags,
    atoms: Atoms | None,
    medium: Medium,
    *,
    solute: fem.Function | None = None,
    harmonic: fem.Function | None = None,
    solute_tag: Tags = 1,
    solvent_tag: Tags = 2,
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
) -> SurfaceField:
    """Recover the total potential, its gradients and the pressures on the solute's surface. Collective.

    Each function is read on its own side only, and each value is read from the rank that owns it.

    Args:
        u: The potential, as a scalar Lagrange function of degree 1 to 3 on tetrahedra. It serves both sides
            of the interface unless `solute` is given.
        cell_tags: The MeshTags of the cells.
        atoms: The point charges, in Å and e. With None there are none, and the functions hold φ itself.
        medium: The permittivities of the solute and the solvent, and the ions.
        solute: The function to read in the solute, if that is not `u`.
        harmonic: The harmonic part φ_h, in the solute's space. Only regularization="harmonic" takes it.
        solute_tag: The tag of the solute's cells, or several tags.
        solvent_tag: The tag of the solvent's cells, or several tags. If the medium has a Stern layer, give
            the tag of the layer, since that is what touches the solute.
        mesh: The mesh that `cell_tags` belong to. It is needed only if all functions are on submeshes.
        regularization: What the functions hold. With "none" it is φ, and with "global" φ − φ_c. "solute"
            means φ − φ_c in the solute and φ outside it, and "harmonic" means φ − φ_c − φ_h in the solute.
        jumps: For any other splitting, the functions g(points) and h(points, normals) that give the jumps
            u_s − u_p and ε_s ∂ₙu_s − ε_p ∂ₙu_p. Their lengths are in Å.
        unit: The unit of the functions, the jumps and the regions' bulk potentials: "kcal/mol/e", "kT/e",
            "V" or "mV".
        length_unit: The unit of the mesh's coordinates: "Å", "nm", "m", or a number of Å. Every other length,
            given or returned, is in Å.
        surface_charge: The charge density on the interface in e/Å², as a number or as a function from
            points (n, 3) in Å to values (n,).
        regions: Further materials outside the solute, as a `Region` for each of their cell tags.
        method: The basis of the fits: quadratics ("ppr"), quadratics with the Green's functions of nearby
            charges ("enriched"), or local solutions of the equation with those functions ("harmonic"). Only
            the last assumes that the functions solve the model's equation.
        procedure: The sides that are fitted: both under the interface conditions ("coupled"), each by itself
            ("independent"), or only the "solvent" or the "solute".
        layers: The number of layers of cells in a patch. The default is 2 for degree 1, and else 1.
        neighbors: The number of nearest nodes to take as the patch, in place of layers of cells.
        charges: The number of nearest charges that enrich a fit, with one function each. By default
            "enriched" takes 5 within 8 Å, and "harmonic" takes the nearest 8 together as one function.
        cutoff: The greatest distance of those charges, in Å.
        solute_weight: The weight of the solute's rows in a coupled fit. The default is 2ε_p/(ε_p + ε_s), or 1
            without point charges.

    Returns:
        The field at the facets of the solute cells that this rank owns, in Å and kcal/mol.

    Raises:
        InputError: On every rank, for a mesh, function or option that cannot be used.

    Warns:
        UserWarning: On every rank, if the functions do not fit the stated model or units.

    Examples:
        The potential on the surface of a Born ion is K q/(ε a) = 2.08 kcal/(mol e).

        >>> ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
        >>> medium = egr_fem.Medium(eps_solute=2, eps_solvent=80)
        >>> with egr_fem.Solver(h=0.5) as solver:  # Your own solver would stand here.
        ...     result = solver.solve(ion, medium)
        ...     own = solver.functions()
        >>> field = egr_fem.recover(own.solvent, own.cell_tags, ion, medium, solute=own.solute)
        >>> print(f"{field.potential.mean():.1f}")
        2.1
    """
    arguments = dict(locals())
    problem = Problem.from_arguments(arguments)
    functions = by_side(problem, u, solute)
    spaces = spaces_of(functions, harmonic)
    interface = checked_interface(problem, spaces, arguments, needed=True)
    require_two_functions(problem, functions)
    fitter = Fitter(interface, spaces, problem.settings)
    with together(interface.tagged.mesh.comm):
        values = nodal_values(problem, functions, harmonic)
    recovered = fitter.recover(problem, values)
    warn_of(_doubt(problem, fitter, recovered, values))
    return recovered.field


@shares_arguments(recover)
class Recovery:
    """A recovery that is set up once for many solutions on one mesh. All its calls are collective.

    It takes the options of `recover`. It keeps the patches and the factorized fits, which hold for the mesh's
    present coordinates. Call `update` after the mesh's nodes have moved.

    Args:
        space: The function space of `u`.
        cell_tags: The MeshTags of the cells.
        atoms: The point charges, or None if there are none.
        medium: The permittivities of the solute and the solvent, and the ions.
        solute: The space of the solute's function, if that is not `space`.

    Examples:
        >>> ion = egr_fem.Atoms([[0, 0, 0]], [1], [2])
        >>> medium = egr_fem.Medium(eps_solute=2, eps_solvent=80)
        >>> with egr_fem.Solver(h=0.5) as solver:  # Your own solver would stand here.
        ...     result = solver.solve(ion, medium)
        ...     own = solver.functions()
        >>> recovery = egr_fem.Recovery(own.solvent.function_space, own.cell_tags, ion, medium)
        >>> field = recovery(own.solvent, solute=own.solute)  # Call it again for each new solution.
        >>> print(f"{field.potential.mean():.1f}")
        2.1
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        cell_tags: MeshTags,
        atoms: Atoms | None,
        medium: Medium,
        *,
        solute: fem.FunctionSpace | None = None,
        solute_tag: Tags = 1,
        solvent_tag: Tags = 2,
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
    ) -> None:
        arguments = dict(locals())
        self._problem = Problem.from_arguments(arguments)
        self._spaces = by_side(self._problem, space, solute)
        if not all(hasattr(given, "dofmap") for given in self._spaces.values()):
            raise InputError("Recovery takes DOLFINx function spaces; the functions come with each call")
        interface = checked_interface(self._problem, self._spaces, arguments, needed=True)
        self._mesh = interface.tagged.mesh
        self._fitter = Fitter(interface, self._spaces, self._problem.settings)
        self._fitted_nodes: Floats | None = None
        self._tested_misfit = -1.0
        self._factorize()

    def __call__(
        self, u: fem.Function, *, solute: fem.Function | None = None, harmonic: fem.Function | None = None
    ) -> SurfaceField:
        """Return the field of one solution, as `recover` would.

        Args:
            u: The potential, in the space that this was made for.
            solute: The function to read in the solute, if that is not `u`.
            harmonic: The harmonic part φ_h. Only regularization="harmonic" takes it.

        Raises:
            InputError: On every rank, if the mesh has moved since the last `update`.
        """
        functions = by_side(self._problem, u, solute)
        with together(self._mesh.comm):
            if self._fitted_nodes is None or not np.array_equal(self._mesh.geometry.x, self._fitted_nodes):
                raise InputError("the mesh has moved since this Recovery was set up: call its update() first")
            for name, function in functions.items():
                require_space(f"the {name}'s function", function, self._spaces[name])
            require_two_functions(self._problem, functions)
            values = nodal_values(self._problem, functions, harmonic)
        fits = [{name: operator(values[name]) for name, operator in part.items()} for part in self._operators]
        recovered = self._fitter.join(self._parts, fits)
        misfit = self._mesh.comm.allreduce(recovered.field.residual @ recovered.field.residual)
        if misfit > RISE**2 * self._tested_misfit:
            warn_of(_doubt(self._problem, self._fitter, recovered, values))
            self._tested_misfit = misfit
        return recovered.field

    def update(self, atoms: Atoms | None = None) -> None:
        """Set the fits up again for the mesh's present coordinates. The cells and tags must be the same.

        Args:
            atoms: The point charges, if they have moved or changed too. By default they stay as they were.
        """
        problem = self._problem if atoms is None else replace(self._problem, atoms=atoms)
        # If a step below fails, calls are refused until an update succeeds.
        self._fitted_nodes = None
        self._fitter.update_geometry()
        require_enclosed_charges(self._fitter.interface, problem.atoms)
        self._problem = problem
        self._factorize()

    def _factorize(self) -> None:
        # The old factors are freed first, since they are most of the memory.
        self._operators: list[dict[str, SideOperator]] = []
        self._parts = self._fitter.parts(self._problem)
        for part in self._parts:
            self._operators.append({name: SideOperator(side) for name, side in part.sides.items()})
        self._tested_misfit = -1.0
        self._fitted_nodes = self._mesh.geometry.x.copy()


def _doubt(problem: Problem, fitter: Fitter, recovered: Recovered, values: dict[str, Floats]) -> str | None:
    """Return why the functions do not fit the model in the regions at the interface, or None. Collective."""
    vertices = fitter.interface.tagged.vertices
    parts, fits, _ = map(list, zip(*recovered.parts, strict=True))
    regions: dict[int | None, RegionValues] = {}
    for (tag, name), dofs in fitter.dofs.items():
        if name == "solute":
            regions[None] = RegionValues(None, dofs, values[name])
        elif not problem.medium.stern:
            # Otherwise `solvent_tag` may name a Stern layer together with the solvent beyond it, and then no
            # single equation holds in its cells.
            regions[tag] = RegionValues(problem.region(tag), dofs, values[name])
    cause = interface_doubt(vertices.comm, problem, parts, fits)
    return cause or equation_doubt(problem, vertices, list(regions.values()))
