"""The energies, forces and fields that a solve returns.

Lengths are in Å, charges in e, energies in kcal/mol, and potentials in kcal/(mol e). φ is the total
potential, and φ_c is the Coulomb potential of the charges in a uniform medium with the solute's permittivity.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from egr_fem.model.diagnostics import Effort, ErrorEstimate, MeshReport

if TYPE_CHECKING:
    from mpi4py import MPI

    from dolfinx.fem import Function
    from dolfinx.mesh import MeshTags

    from egr_fem.model.atoms import Atoms
    from egr_fem.model.field import SurfaceField
    from egr_fem.model.medium import Medium
    from egr_fem.model.settings import Settings
    from egr_fem.runtime.arrays import Floats, Indices

UNCANCELLED = 0.1
"""The fraction of a complex's energy error that is taken not to cancel in a binding energy.

The errors of the complex and its partners have the same sign and mostly cancel, but their meshes differ.
"""


@dataclass(frozen=True, eq=False)
class Forces:
    """The electrostatic forces on the atoms. Each array is (atoms, 3) in kcal/(mol Å), on every rank.

    Attributes:
        reaction: The force −q ∇(φ − φ_c) of the reaction field on the atom's charge.
        dielectric: The force of the dielectric pressure on the part of the surface that moves with the atom.
        ionic: The force of the ions' osmotic pressure on the part of the surface that moves with the atom.
        coulomb: The direct force of the other charges, in the solute's permittivity. It is not part of
            `total`.
    """

    reaction: Floats
    dielectric: Floats
    ionic: Floats
    coulomb: Floats

    @property
    def total(self) -> Floats:
        """The solvation force (atoms, 3), which is minus the gradient of the solvation energy."""
        return self.reaction + self.dielectric + self.ionic


@dataclass(frozen=True, eq=False)
class AtomTerms:
    """The per-atom decomposition of the energies. Each array is (atoms,), and the same on every rank.

    Attributes:
        reaction_potential: The potential φ − φ_c at each atom, in kcal/(mol e). It is NaN for an atom outside
            the solute.
        energy: The term ½ q (φ − φ_c) of each atom, in kcal/mol. These terms and `ion_energy` add up to the
            solvation energy.
        coulomb_energy: Half of each atom's Coulomb energy with the other charges, in kcal/mol. These terms
            add up to the Coulomb energy.
        ion_energy: The part of the solvation energy that comes from nonlinear ions and belongs to no atom, in
            kcal/mol. It is zero for the linear equation.
    """

    reaction_potential: Floats
    energy: Floats
    coulomb_energy: Floats
    ion_energy: float


@dataclass(frozen=True, eq=False)
class Nonpolar:
    """The nonpolar term γ A + b, with the solvent-accessible area A. It is the same on every rank.

    Attributes:
        energy: The nonpolar energy, in kcal/mol. It is not part of the solvation energy.
        areas: The accessible area (atoms,) of each atom, in Å².
        forces: Minus the gradient (atoms, 3) of `energy`, in kcal/(mol Å). It is not part of `Forces.total`.
    """

    energy: float
    areas: Floats
    forces: Floats

    @property
    def area(self) -> float:
        """The total solvent-accessible area A, in Å²."""
        return float(self.areas.sum())


@dataclass(frozen=True, eq=False)
class MembraneTerms:
    """The quantities that a membrane adds to a result. They are the same on every rank.

    Attributes:
        water_volume: The volume of the water between the slab's faces, in pores and cavities, in Å³.
        voltage_fraction: The fraction (atoms,) of the voltage at each atom, which is 1 in the bath below
            and 0 in the bath above. It is None without a voltage.
        voltage_energy: The charges' energy in the voltage V, Σ q V × that fraction, in kcal/mol. It is not
            part of the solvation energy, and is None without a voltage.
    """

    water_volume: float
    voltage_fraction: Floats | None = None
    voltage_energy: float | None = None


@dataclass(frozen=True, eq=False)
class SternField:
    """The field on the outer surface of the Stern layer, at this rank's n facets.

    Attributes:
        points: The centres (n, 3) of the facets, in Å.
        normals: The unit normals (n, 3) there, which point into the solvent.
        areas: The areas (n,) of the facets, in Å².
        potential: The total potential (n,) at the centres, in kcal/(mol e).
        ionic_pressure: The ions' pressure (n,), positive outward, in kcal/(mol Å³).
        corners: The corners (n, 3, 3) of the facets, in Å.
    """

    points: Floats
    normals: Floats
    areas: Floats
    potential: Floats
    ionic_pressure: Floats
    corners: Floats


@dataclass(frozen=True, eq=False)
class PointField:
    """The field at the n points that were asked for, in their order. It is the same on every rank.

    Attributes:
        points: The points (n, 3), in Å.
        potential: The total potential (n,), in kcal/(mol e).
        gradient: Its gradient (n, 3), in kcal/(mol e Å). The electric field is minus this.
    """

    points: Floats
    potential: Floats
    gradient: Floats


@dataclass(frozen=True, eq=False)
class GridField:
    """The potential at the points origin + spacing × (i, j, k). It is the same on every rank.

    Attributes:
        origin: The position (3,) of the first point, in Å.
        spacing: The distance between neighbouring points, in Å.
        potential: The total potential (nx, ny, nz), in kcal/(mol e).
    """

    origin: Floats
    spacing: float
    potential: Floats


@dataclass(frozen=True, eq=False)
class VolumeField:
    """The potential on the m cells that this rank owns. There are no ghost cells.

    Attributes:
        points: The positions (n, 3) of the nodes, in Å.
        cells: The nodes of each cell, as rows of `points` in VTK's order. The shape is (m, 4) for flat cells
            and (m, 10) for curved ones.
        regions: The tag (m,) of each cell: 1 in the solute, 2 in the solvent, 3 in the Stern layer, and 4 in
            a membrane's lipid.
        potential: The total potential (n,) at the nodes, in kcal/(mol e).
    """

    points: Floats
    cells: Indices
    regions: Indices
    potential: Floats


@dataclass(frozen=True, eq=False)
class Result:
    """The solution for one molecule. The optional parts are None unless they were asked for.

    Attributes:
        atoms: The molecule that was solved.
        medium: The permittivities and the ions.
        settings: The options that were used.
        solvation_energy: The electrostatic solvation energy, in kcal/mol. The reference state is a uniform
            medium with the solute's permittivity and no salt.
        coulomb_energy: The energy of the charges with each other in that medium, in kcal/mol.
        field: The potential, its gradients and the pressures at this rank's n facets of the molecular
            surface.
        corners: The corners (n, 3, 3) of those facets in Å, anticlockwise as seen from the solvent.
        mesh: The size and the quality of the mesh.
        effort: The time, memory and iterations that the solve took.
        warnings: Any reasons why the result may be inaccurate.
        comm: The ranks over which `field`, `corners`, `stern` and `volume` are distributed.
        forces: The forces on the atoms.
        stern: The field on the outer surface of the Stern layer, if the medium has one.
        points: The field at the points that were asked for.
        grid: The potential on a regular grid.
        volume: The potential on this rank's cells.
        error_estimate: The errors as estimated from a second solve.
        energy_error: The a posteriori estimate of the error in `solvation_energy`, in kcal/mol. Every solve
            has it, and it is None only in stored results of format 1.
        per_atom: The per-atom decomposition of the energies.
        nonpolar: The nonpolar energy, areas and forces.
        membrane: The water in a membrane's slab, and the fraction of its voltage at each atom.
    """

    atoms: Atoms
    medium: Medium
    settings: Settings
    solvation_energy: float
    coulomb_energy: float
    field: SurfaceField
    corners: Floats
    mesh: MeshReport
    effort: Effort
    warnings: tuple[str, ...]
    comm: MPI.Comm
    forces: Forces | None = None
    stern: SternField | None = None
    points: PointField | None = None
    grid: GridField | None = None
    volume: VolumeField | None = None
    error_estimate: ErrorEstimate | None = None
    energy_error: float | None = None
    per_atom: AtomTerms | None = None
    nonpolar: Nonpolar | None = None
    membrane: MembraneTerms | None = None


@dataclass(frozen=True, eq=False)
class Binding:
    """The three solves of a binding energy.

    Attributes:
        complex: The result for the complex, whose atoms are the first partner's followed by the second's.
        first: The result for the first partner alone.
        second: The result for the second partner alone.
    """

    complex: Result
    first: Result
    second: Result

    @property
    def solvation_energy(self) -> float:
        """The change of the solvation energy on binding, in kcal/mol."""
        return self.complex.solvation_energy - self.first.solvation_energy - self.second.solvation_energy

    @property
    def coulomb_energy(self) -> float:
        """The Coulomb energy between the partners, in kcal/mol."""
        return self.complex.coulomb_energy - self.first.coulomb_energy - self.second.coulomb_energy

    @property
    def energy(self) -> float:
        """The electrostatic binding energy in kcal/mol, which is negative if it favours binding."""
        return self.solvation_energy + self.coulomb_energy

    @property
    def energy_error(self) -> float | None:
        """The estimated error of `energy` in kcal/mol, or None in stored results of format 1."""
        whole, first, second = (part.energy_error for part in (self.complex, self.first, self.second))
        if whole is None or first is None or second is None:
            return None
        return abs(whole - first - second) + UNCANCELLED * whole


@dataclass(frozen=True, eq=False)
class Functions:
    """The finite element solution as DOLFINx functions, in kcal/(mol e), on a mesh without ghost cells.

    The mesh belongs to the Solver, so its nodes move if a later solve morphs it.

    Attributes:
        solvent: The total potential φ. Only its values outside the solute have a meaning.
        solute: The reaction potential φ − φ_c, in the same space. Only its values in the solute have a
            meaning.
        cell_tags: The region of each cell: 1 in the solute, 2 in the solvent, 3 in the Stern layer, and 4 in
            a membrane's lipid.
    """

    solvent: Function
    solute: Function
    cell_tags: MeshTags
