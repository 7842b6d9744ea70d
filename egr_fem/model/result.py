"""What a solve returns. Units are Å, e and kcal/mol."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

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
"""The errors of a complex and of its partners have one sign. This share of them differs by chance."""


@dataclass(frozen=True, eq=False)
class Forces:
    """Forces on all atoms, each (atoms, 3) in kcal/(mol Å), the same on every rank.

    Attributes:
        reaction: From the reaction field at the charge.
        dielectric: From the dielectric pressure on the surface that the atom moves.
        ionic: From the ionic pressure on the surface that the atom moves.
        coulomb: From the other charges directly, in the solute's dielectric; no part of `total`.
    """

    reaction: Floats
    dielectric: Floats
    ionic: Floats
    coulomb: Floats

    @property
    def total(self) -> Floats:
        """The solvation force: minus the slope of the solvation energy."""
        return self.reaction + self.dielectric + self.ionic


@dataclass(frozen=True, eq=False)
class AtomTerms:
    """Each atom's part in the energies; arrays are (atoms,), and the same on every rank.

    Attributes:
        reaction_potential: φ − φ_c, kcal/(mol e); NaN for an atom outside the solute.
        energy: ½ q (φ − φ_c), kcal/mol. With `ion_energy`, these add up to the solvation energy.
        coulomb_energy: Half of its energy with the other charges. These add up to the Coulomb energy.
        ion_energy: What nonlinear ions add and no atom has a share of; else zero.
    """

    reaction_potential: Floats
    energy: Floats
    coulomb_energy: Floats
    ion_energy: float


@dataclass(frozen=True, eq=False)
class Nonpolar:
    """The term γ A + b of the solvent-accessible area, the same on every rank.

    Attributes:
        energy: kcal/mol; no part of the solvation energy.
        areas: (atoms,), Å².
        forces: (atoms, 3), kcal/(mol Å): minus the slope of `energy`; no part of `Forces.total`.
    """

    energy: float
    areas: Floats
    forces: Floats

    @property
    def area(self) -> float:
        """A, Å²."""
        return float(self.areas.sum())


@dataclass(frozen=True, eq=False)
class SternField:
    """The outer surface of the Stern layer at this rank's n facets; arrays as in `SurfaceField`."""

    points: Floats
    normals: Floats
    areas: Floats
    potential: Floats
    ionic_pressure: Floats
    corners: Floats


@dataclass(frozen=True, eq=False)
class PointField:
    """Total potential (n,) and gradient (n, 3) at (n, 3) points, in input order, on every rank."""

    points: Floats
    potential: Floats
    gradient: Floats


@dataclass(frozen=True, eq=False)
class GridField:
    """Total potential (nx, ny, nz) at origin + spacing × index, on every rank."""

    origin: Floats
    spacing: float
    potential: Floats


@dataclass(frozen=True, eq=False)
class VolumeField:
    """This rank's part of the mesh.

    Attributes:
        points: (n, 3).
        cells: (m, 4) or (m, 10) rows of `points` in VTK's order; owned cells only.
        regions: (m,): 1 in the solute, 2 in the solvent, 3 in the Stern layer.
        potential: (n,), total.
    """

    points: Floats
    cells: Indices
    regions: Indices
    potential: Floats


@dataclass(frozen=True)
class MeshReport:
    """Counts and quality of a whole mesh.

    Attributes:
        cells: Tetrahedra.
        facets: Triangles on the molecular surface.
        components: Separate pieces of solute.
        cavities: Enclosed pockets of solvent.
        far_radius: Mean distance of the outer boundary from its centre.
        smallest_angle: Of the surface's triangles, in degrees.
        worst_quality: Of the cells: 3 × inradius / circumradius, which is 1 for a regular one.
        mean_quality: The mean of the same.
        worst_jacobian: Least ratio of a curved cell's Jacobian to the flat cell's; positive.
        relaxed_edges: Nodes of the surface, corners and middles of edges, that do not lie on the exact one.
    """

    cells: int
    facets: int
    components: int
    cavities: int
    far_radius: float
    smallest_angle: float
    worst_quality: float
    mean_quality: float
    worst_jacobian: float
    relaxed_edges: int


@dataclass(frozen=True)
class Effort:
    """What a run cost.

    Attributes:
        dofs: Unknowns on all ranks.
        ranks: MPI ranks.
        iterations: Of conjugate gradients, over all Newton steps.
        newton_steps: Zero for the linear equation.
        seconds: Wall time of each stage on its slowest rank, and their "total".
        memory_gb: Peak resident memory by the end of each stage, summed over ranks.
        facets_per_rank: Facets that each rank fitted.
        halo_per_rank: Nodal values that each rank received for its patches.
        neighbors_per_rank: Ranks that it received them from.
        mesh: Whether it was "made", "read" from a file, or "kept" or "moved" from the solve before.
    """

    dofs: int
    ranks: int
    iterations: int
    newton_steps: int
    seconds: dict[str, float]
    memory_gb: dict[str, float]
    facets_per_rank: list[int]
    halo_per_rank: list[int]
    neighbors_per_rank: list[int]
    mesh: str = "made"


@dataclass(frozen=True)
class ErrorEstimate:
    """Estimated discretization errors, from a second solve at `coarse_h`.

    Attributes:
        coarse_h: Å, after any refinement. It is the finer of the two where a coarser would hardly differ.
        energy: Of the solvation energy, kcal/mol.
        forces: Root mean square over atoms, kcal/(mol Å); None without forces.
    """

    coarse_h: float
    energy: float
    forces: float | None


@dataclass(frozen=True, eq=False)
class Result:
    """One molecule's solution. Parts that were not asked for are None.

    Attributes:
        solvation_energy: kcal/mol, against a uniform medium with the solute's dielectric and no salt.
        coulomb_energy: Of the charges with each other in that medium.
        field: At this rank's facets.
        corners: (n, 3, 3): the corners of those facets, anticlockwise from the solvent.
        warnings: Reasons why the result may be poor.
        comm: The ranks over which `field`, `corners`, `stern` and `volume` are spread.
        energy_error: The estimated error of `solvation_energy`, kcal/mol; None in stored results of format 1.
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


@dataclass(frozen=True, eq=False)
class Binding:
    """Two partners alone, and their complex, whose atoms are the first's followed by the second's."""

    complex: Result
    first: Result
    second: Result

    @property
    def solvation_energy(self) -> float:
        """The change of solvation energy on binding, kcal/mol."""
        return self.complex.solvation_energy - self.first.solvation_energy - self.second.solvation_energy

    @property
    def coulomb_energy(self) -> float:
        """The Coulomb energy between the partners, kcal/mol."""
        return self.complex.coulomb_energy - self.first.coulomb_energy - self.second.coulomb_energy

    @property
    def energy(self) -> float:
        """The electrostatic binding energy, kcal/mol; negative where electrostatics favours binding."""
        return self.solvation_energy + self.coulomb_energy

    @property
    def energy_error(self) -> float | None:
        """The estimated error of `energy`, kcal/mol; None in stored results of format 1."""
        whole, first, second = (part.energy_error for part in (self.complex, self.first, self.second))
        if whole is None or first is None or second is None:
            return None
        return abs(whole - first - second) + UNCANCELLED * whole


@dataclass(frozen=True, eq=False)
class Functions:
    """A finite element solution in DOLFINx, in kcal/(mol e), on a mesh without ghost cells.

    The mesh is the Solver's own, and moves if a later solve moves it.

    Attributes:
        solvent: φ. Only its values in the solvent and the Stern layer have a meaning.
        solute: φ − φ_c, in the same space. Only its values in the solute have a meaning.
        cell_tags: 1 solute, 2 solvent, 3 Stern layer.
    """

    solvent: Function
    solute: Function
    cell_tags: MeshTags
