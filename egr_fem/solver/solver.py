"""The public solver that is built once and solves many problems."""

from __future__ import annotations

from typing import TYPE_CHECKING, Never, Self

import numpy.typing as npt

from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.result import Functions, Result
from egr_fem.model.settings import (
    Cavities,
    Degree,
    Method,
    Procedure,
    RecoverySettings,
    Regularization,
    SolverSettings,
    SurfaceKind,
    named_options,
)
from egr_fem.solver.engine import Engine, MeshSource, Progress

if TYPE_CHECKING:
    from mpi4py import MPI


class Solver:
    """Solves one problem after another, and reuses the work that stays valid. All calls are collective.

    If only the charges change, it keeps the mesh, the matrix, the preconditioner and the patches of the fits.
    If the medium changes, it assembles the matrix again. If the atoms have moved a little, it morphs the mesh
    to follow them. After a solve that was interrupted, the next one starts afresh.
    Use it in a `with` block, or call `close`, to free what it keeps.

    Args:
        mesh: A mesh to use instead of making one: the path of a .msh or .xdmf file, or a `MolecularMesh`,
            whose nodes you may move between solves. It supplies `h`, `surface`, `probe` and `cavities`.
        comm: The MPI ranks that share the work. By default these are all ranks.
        progress: A function that is called on every rank with the name of each stage as it starts.
        h: The edge length of the triangles on the molecular surface, in Å. The default is 0.65.
        tolerance: The relative error of the solvation energy to stay within. The solver then chooses `h`.
        refine: How many times every edge is halved after meshing, with new nodes put on the exact surface.
            A mesh from `write_mesh` gets the refinements that it still lacks. The default is 0.
        adapt: How many times a new mesh is made again, with shorter edges where the fits are worst.
        surface: The molecular surface: solvent-excluded ("ses"), solvent-accessible ("sas") or van der Waals
            ("vdw"). With "mesh", the interface of a given `mesh` is the true surface, whatever the radii.
            The default is "ses".
        probe: The radius of the solvent probe, in Å. The default is 1.4.
        cavities: Whether enclosed pockets stay "solvent", or become solute ("fill").
            The default is "solvent".
        degree: The polynomial degree of the finite elements. Cells are curved from degree 2.
        regularization: Where the charges' singular potential is taken out of the equation: in the "solute",
            there with a "harmonic" correction, or everywhere ("global").
        method: The basis of the least-squares fits that recover the surface field: "ppr", "enriched" or
            "harmonic", as for `recover`.
        procedure: The sides of the surface that are fitted: "coupled", "independent", "solvent" or "solute".
        layers: The number of layers of cells in the patch of a fit.
        neighbors: The number of nearest nodes that make the patch, in place of `layers`.
        charges: The number of nearest charges whose Green's functions enrich a fit.
        cutoff: The greatest distance of those charges from the facet, in Å.
        solute_weight: The weight of the solute's rows in a coupled fit.
        forces: Whether to compute the force on each atom.
        volume: Whether to return the potential at the nodes of the mesh.
        dx: The spacing of a regular grid on which to return the potential, in Å.
        estimate_error: Whether to solve on a second mesh too, and estimate the errors from the difference.
        per_atom: Whether to compute each atom's reaction potential and its share of the energies.
        nonpolar: Whether to compute the solvent-accessible area A and the nonpolar term γ A + b.
        surface_tension: The coefficient γ of that term, in kcal/(mol Å²). The default is 0.00542.
        nonpolar_offset: Its constant b, in kcal/mol. The default is 0.92.

    Raises:
        InputError: On every rank, for a molecule, mesh or option that cannot be used.
        NumericalError: On every rank, if a stage fails.

    Examples:
        >>> atoms = egr_fem.read_pqr("meshes/amino_acids/ASP.pqr")
        >>> with egr_fem.Solver(h=1.0) as solver:
        ...     for salt in (0.1, 0.5):
        ...         print(solver.solve(atoms, egr_fem.Medium(salt=salt)).effort.mesh)
        made
        kept
    """

    def __init__(
        self,
        *,
        mesh: MeshSource | None = None,
        comm: MPI.Comm | None = None,
        progress: Progress | None = None,
        h: float | None = None,
        tolerance: float | None = None,
        refine: int | None = None,
        adapt: int = SolverSettings.adapt,
        surface: SurfaceKind | None = None,
        probe: float | None = None,
        cavities: Cavities | None = None,
        degree: Degree = SolverSettings.degree,
        regularization: Regularization = SolverSettings.regularization,
        method: Method = RecoverySettings.method,
        procedure: Procedure = RecoverySettings.procedure,
        layers: int | None = None,
        neighbors: int | None = None,
        charges: int | None = None,
        cutoff: float | None = None,
        solute_weight: float | None = None,
        forces: bool = False,
        volume: bool = False,
        dx: float | None = None,
        estimate_error: bool = False,
        per_atom: bool = False,
        nonpolar: bool = False,
        surface_tension: float | None = None,
        nonpolar_offset: float | None = None,
        **unknown: Never,
    ) -> None:
        self._engine = Engine(named_options(locals()), mesh, comm, progress, reuse=True)

    def solve(
        self, atoms: Atoms, medium: Medium | None = None, *, points: npt.ArrayLike | None = None
    ) -> Result:
        """Solve for a molecule's potential, energy and surface field.

        Args:
            atoms: The molecule, which must be the same on every rank.
            medium: The dielectrics and the salt. By default ε is 2 inside and 80 outside, with no salt.
            points: Positions (n, 3) in Å, the same on every rank, at which to return potential and gradient.
        """
        return self._engine.solve(atoms, medium, points)

    def functions(self) -> Functions:
        """Return the last finite element solution as DOLFINx functions, for `recover` or your own forms."""
        return self._engine.functions()

    def close(self) -> None:
        """Free the mesh and the PETSc objects. Results stay valid, and a later `solve` starts afresh."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._engine.__exit__(kind)
