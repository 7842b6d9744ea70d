"""The stages in order: mesh, solve, recover, and what follows from the field.

DOLFINx and the stages load when they are first needed, so that rank 0 can start meshing at once.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from egr_fem.model.atoms import Atoms
from egr_fem.model.grid import grid_around
from egr_fem.model.medium import Medium
from egr_fem.model.result import Binding, Effort, MeshReport, Result
from egr_fem.model.settings import Settings
from egr_fem.runtime.environment import require_dolfinx, require_mpi, require_petsc
from egr_fem.runtime.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

    from egr_fem.model.mesh import Domain
    from egr_fem.pbe.potential import Potential
    from egr_fem.recovery.solution import Recovered
    from egr_fem.runtime.stopwatch import Stopwatch

type Progress = Callable[[str], None]

CLASH = 0.05
"""Å. Charges of two partners that are this near are the same atom, given twice."""


@dataclass(frozen=True, eq=False)
class _Job:
    """What the stages of one solve share."""

    atoms: Atoms
    medium: Medium
    settings: Settings
    comm: MPI.Comm
    progress: Progress | None
    mesh: Path | None = None
    points: npt.NDArray[np.float64] | None = None


def solve(
    atoms: Atoms,
    medium: Medium | None = None,
    *,
    mesh: str | os.PathLike[str] | None = None,
    points: npt.ArrayLike | None = None,
    comm: MPI.Comm | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Solve for a molecule's potential, energy and surface field. Collective.

    Args:
        atoms: The same on every rank.
        medium: By default ε 2 in ε 80, with no salt.
        mesh: A .msh or .xdmf file to use instead of meshing.
        points: (n, 3) positions, the same on every rank, at which to give potential and gradient.
        comm: By default all ranks.
        progress: Called on every rank with the name of each stage as it starts.
        **options: h, surface, probe, cavities, degree, regularization, method, procedure, layers,
            neighbors, charges, cutoff, solute_weight, forces, volume, dx and estimate_error.

    Raises:
        InputError: On every rank, for a molecule, mesh or option that cannot be used.
        NumericalError: On every rank, if a stage fails.
    """
    job = _job(atoms, medium, comm, progress, options)
    job = replace(job, mesh=None if mesh is None else Path(mesh), points=_checked_points(points))
    if job.settings.output.estimate_error and mesh is not None:
        raise InputError("estimating the error needs a second mesh, and so cannot be done on a given one")
    return _run(job)


def binding(
    first: Atoms,
    second: Atoms,
    medium: Medium | None = None,
    *,
    comm: MPI.Comm | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Binding:
    """Solve for a complex and for each partner alone, in its place. Collective.

    The arguments are those of `solve`. Forces, volume and grid are computed for the complex only.
    """
    job = _job(first + second, medium, comm, progress, options)
    _require_apart(first, second)
    alone = replace(job.settings, output=replace(job.settings.output, forces=False, volume=False, dx=None))
    return Binding(_run(job), *(_run(replace(job, atoms=part, settings=alone)) for part in (first, second)))


def make_mesh(
    atoms: Atoms,
    path: str | os.PathLike[str],
    medium: Medium | None = None,
    *,
    comm: MPI.Comm | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> MeshReport:
    """Write the mesh that `solve` would make, as .msh or .xdmf, whole or not at all. Collective."""
    job = _job(atoms, medium, comm, progress, options)
    from egr_fem.meshing.domain import store_mesh

    if progress:
        progress("mesh")
    return store_mesh(job.comm, Path(path), atoms, job.medium, job.settings)


def _job(
    atoms: Atoms,
    medium: Medium | None,
    comm: MPI.Comm | None,
    progress: Progress | None,
    options: dict[str, Any],
) -> _Job:
    require_petsc()  # It needs all ranks, which rank 0 is about to leave for meshing.
    world = require_mpi()
    if not isinstance(atoms, Atoms) or not isinstance(medium, Medium | None):
        raise InputError("give the molecule as Atoms, from read_pqr for example, and the medium as a Medium")
    return _Job(
        atoms, medium or Medium(), Settings.from_options(**options), world if comm is None else comm, progress
    )


def _require_apart(first: Atoms, second: Atoms) -> None:
    from egr_fem.geometry.bins import nearest

    partner = nearest(second.positions, first.positions, CLASH)[0]
    if (clash := (partner >= 0) & (first.charges != 0) & (second.charges[partner] != 0)).any():
        atom = int(clash.argmax())
        raise InputError(
            f"the partners overlap: {first.describe(atom)} of the first lies on "
            f"{second.describe(int(partner[atom]))} of the second; give each in its place in the complex"
        )


def _checked_points(points: npt.ArrayLike | None) -> npt.NDArray[np.float64] | None:
    if points is None:
        return None
    array = np.array(points, dtype=float, order="C")
    if array.ndim != 2 or array.shape[1] != 3 or not np.isfinite(array).all():
        raise InputError(f"points must be finite numbers of shape (n, 3); their shape is {array.shape}")
    return array


def _run(job: _Job) -> Result:
    """Run the stages, and time them."""
    from egr_fem.analysis.extrapolation import coarser, estimate_error
    from egr_fem.analysis.warnings import find_warnings
    from egr_fem.runtime.stopwatch import Stopwatch

    watch = Stopwatch(job.comm, job.progress)
    result = _stages(job, watch)
    if job.settings.output.estimate_error:
        with watch.stage("estimate"):
            coarse = _stages(
                replace(job, settings=coarser(job.settings), points=None), Stopwatch(job.comm, None)
            )
        result = replace(result, error_estimate=estimate_error(result, coarse))
    warnings = find_warnings(result)
    (seconds, memory) = watch.read()
    return replace(
        result, warnings=warnings, effort=replace(result.effort, seconds=seconds, memory_gb=memory)
    )


def _load_stages() -> None:
    """Load what every solve needs after meshing; it takes a second, which a waiting rank can spare."""
    require_dolfinx()
    for stage in ("meshing.distribute", "pbe.potential"):
        import_module(f"egr_fem.{stage}")
    import_module("egr_fem.recovery.solution").load_kernels()


def _stages(job: _Job, watch: Stopwatch) -> Result:
    atoms = job.atoms
    medium = job.medium
    settings = job.settings
    comm = job.comm
    output = settings.output
    shape = settings.mesh
    scheme = settings.solver.regularization
    grid = grid_around(atoms, output.dx) if output.dx else None
    with watch.stage("mesh"):
        from egr_fem.meshing.domain import make_domain, read_domain

        domain, report = (
            read_domain(comm, job.mesh, atoms, medium)
            if job.mesh
            else make_domain(comm, atoms, medium, settings, _load_stages)
        )
        _load_stages()
    with watch.stage("solve"):
        from egr_fem.pbe.potential import solve_potential

        potential = solve_potential(domain, atoms, medium, settings.solver)
    with watch.stage("recover"):
        from egr_fem.recovery.solution import recover_solution

        solvent, solute, harmonic = potential.as_stored(scheme)
        recovered = recover_solution(
            solvent,
            solute,
            domain.cell_tags,
            atoms,
            medium,
            settings.recovery,
            regularization=scheme,
            harmonic=harmonic,
        )
    result = _result(job, domain, report, potential, recovered)
    if output.forces:
        with watch.stage("forces"):
            from egr_fem.analysis.forces import atom_forces

            forces = atom_forces(
                result.field,
                atoms,
                medium,
                surface=shape.surface,
                probe=shape.probe,
                stern=result.stern,
                comm=comm,
            )
        result = replace(result, forces=forces)
    if job.points is not None or grid or output.volume:
        with watch.stage("sample"):
            from egr_fem.analysis.sampling import Sampler

            sampler = Sampler(domain, potential, atoms, medium, result.field, recovered.near)
            points = None if job.points is None else sampler.at_points(job.points)
            volume = sampler.on_mesh() if output.volume else None
            result = replace(
                result, points=points, volume=volume, grid=sampler.on_grid(grid) if grid else None
            )
    return result


def _result(
    job: _Job, domain: Domain, report: MeshReport, potential: Potential, recovered: Recovered
) -> Result:
    """Put together what every solve gives; times and warnings follow at the end."""
    from egr_fem.geometry.facets import facet_corners
    from egr_fem.model.coulomb import coulomb_energy
    from egr_fem.pbe.potential import stern_field

    counts = job.comm.allgather((len(recovered.facets), recovered.halo, recovered.neighbors))
    facets, halos, neighbors = map(list, zip(*counts, strict=True))
    dofs = potential.space.dofmap.index_map.size_global
    work = (potential.iterations, potential.newton_steps)
    return Result(
        atoms=job.atoms,
        medium=job.medium,
        settings=job.settings,
        solvation_energy=potential.energy,
        coulomb_energy=coulomb_energy(job.atoms, job.medium.eps_solute),
        field=recovered.field,
        corners=facet_corners(domain.mesh, recovered.facets),
        mesh=report,
        effort=Effort(dofs, job.comm.size, *work, {}, {}, facets, halos, neighbors),
        warnings=(),
        comm=job.comm,
        stern=stern_field(domain, potential, job.medium) if job.medium.stern else None,
    )
