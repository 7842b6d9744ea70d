"""The records that describe a solve itself: the quality of its mesh, its cost and its estimated errors."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class MeshReport:
    """The size and the quality of the whole mesh, over all ranks.

    Attributes:
        cells: The number of tetrahedra.
        facets: The number of triangles on the molecular surface.
        components: The number of separate pieces of solute.
        cavities: The number of enclosed pockets of solvent.
        far_radius: The mean distance of the outer boundary from its centre, in Å.
        smallest_angle: The smallest angle in any triangle of the surface, in degrees.
        worst_quality: The least value of 3 × inradius / circumradius among the cells. It is 1 for a regular
            tetrahedron.
        mean_quality: The mean of that ratio over the cells.
        worst_jacobian: The least ratio of a curved cell's Jacobian to that of the flat cell. It is positive
            in a valid mesh.
        relaxed_edges: The number of the surface's nodes, both vertices and midpoints of edges, that do not
            lie on the exact surface.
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
    """The cost of a solve.

    Attributes:
        dofs: The number of unknowns on all ranks together.
        ranks: The number of MPI ranks.
        iterations: The number of conjugate gradient iterations, summed over all Newton steps.
        newton_steps: The number of Newton steps, which is zero for the linear equation.
        seconds: The wall time of each stage on its slowest rank, and the "total".
        memory_gb: The peak resident memory in GB up to the end of each stage, summed over the ranks.
        facets_per_rank: The number of facets at which each rank recovered the field.
        halo_per_rank: The number of nodal values that each rank received from others for its recovery
            patches.
        neighbors_per_rank: The number of ranks from which each rank received them.
        mesh: Where the mesh came from. It was "made", "read" from a file, or "kept" or "moved" from the
            previous solve.
        cpu_seconds: The CPU time of each stage on its busiest rank, gmsh's included, and the "total". It
            includes waiting for other ranks, unless MPI is set to sleep while it waits.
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
    cpu_seconds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class ErrorEstimate:
    """Estimates of the discretization error, from a second solve on another mesh.

    Attributes:
        coarse_h: The edge length of the second mesh after any refinement, in Å. It is usually coarser than
            the first, but finer where a coarser mesh would hardly differ.
        energy: The estimated error of the solvation energy, in kcal/mol.
        forces: The estimated root mean square error of the atoms' forces, in kcal/(mol Å), or None if no
            forces were computed.
    """

    coarse_h: float
    energy: float
    forces: float | None
