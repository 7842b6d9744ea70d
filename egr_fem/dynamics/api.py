"""The public function `openmm_force`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Never

from egr_fem.dynamics.evaluator import Evaluator
from egr_fem.dynamics.system import ChargeOffset, atoms_of, charge_offsets, conflicts
from egr_fem.io.options import DEFAULT_RADII, RADII, RadiusSet
from egr_fem.model.atoms import Atoms
from egr_fem.model.docstrings import shares_arguments
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_medium
from egr_fem.model.settings import Cavities, Degree, SolverSettings, SurfaceKind, named_options
from egr_fem.runtime.environment import started_comm
from egr_fem.runtime.errors import InputError, require_choice
from egr_fem.solver.solver import Solver

if TYPE_CHECKING:
    from mpi4py import MPI

    import openmm
    from openmm import app


@shares_arguments(Solver)
def openmm_force(
    atoms: Atoms | openmm.System,
    medium: Medium | None = None,
    *,
    particles: Sequence[int] | None = None,
    system: openmm.System | None = None,
    topology: app.Topology | None = None,
    radii: RadiusSet = DEFAULT_RADII,
    comm: MPI.Comm | None = None,
    h: float | None = None,
    tolerance: float | None = None,
    refine: int | None = None,
    surface: SurfaceKind | None = None,
    probe: float | None = None,
    cavities: Cavities | None = None,
    degree: Degree = SolverSettings.degree,
    nonpolar: bool = False,
    surface_tension: float | None = None,
    nonpolar_offset: float | None = None,
    **unknown: Never,
) -> openmm.PythonForce:
    """Return the solvation force, to be added to an OpenMM System. Each evaluation of it is collective.

    Under mpirun, all ranks must run the same simulation, with the same seed and on a deterministic platform.
    The options of the mesh and of the nonpolar term are those of `Solver`.

    Args:
        atoms: The charges and radii of the `particles`, whose positions are ignored. It may also be a System,
            whose NonbondedForce then gives the charges. If that has charge offsets, the charges follow the
            Context's global parameters.
        medium: The permittivities and ions. The default is ε = 1 in ε = 80, without salt. Only a solute with
            ε = 1 matches a force field's own Coulomb term.
        particles: The indices in the System of the particles to be solvated. The default is all of them.
        system: If `atoms` is not a System, the System that will get the force. It is checked for anything
            that conflicts with this force.
        topology: If `atoms` is a System, its Topology, which gives the elements and bonds.
        radii: If `atoms` is a System, the set of radii: "bondi", "mbondi2", "mbondi3" or "parse".
        comm: The ranks that share each solve. The default is all of them.
        surface: The molecular surface: solvent-excluded ("ses", the default), solvent-accessible ("sas") or
            van der Waals ("vdw").
        nonpolar: Whether to add the nonpolar energy γ A + b and its force.

    Returns:
        The force, which gives energies and forces in OpenMM's units.

    Raises:
        InputError: If OpenMM is not installed, or if the arguments are inconsistent.

    Examples:
        >>> from openmm import app
        >>> topology = app.PDBFile("meshes/alanine.pdb").topology
        >>> system = app.ForceField("amber14/protein.ff14SB.xml").createSystem(topology)
        >>> force = egr_fem.openmm_force(system, egr_fem.Medium(1, 80, salt=0.15), topology=topology)
        >>> index = system.addForce(force)
    """
    if unknown:
        raise InputError(f"the force takes no option {min(unknown)!r}")
    options = named_options(locals())
    if find_spec("openmm") is None:
        raise InputError("this force needs OpenMM: run `pip install openmm`, or install our extra `openmm`")
    import openmm

    indices = None if particles is None else [int(particle) for particle in particles]
    offsets: dict[str, ChargeOffset] = {}
    if isinstance(atoms, openmm.System):
        system = atoms
        require_choice("radii", radii, RADII)
        atoms = atoms_of(system, topology, indices, radii)
        offsets = charge_offsets(system, indices)
    elif system and (ignored := charge_offsets(system, indices)):
        warnings.warn(
            f"the system's charges depend on the parameter {min(ignored)!r}, but those of Atoms are fixed; "
            "give the System itself in place of the Atoms",
            stacklevel=2,
        )
    medium = checked_medium(atoms, Medium(eps_solute=1.0) if medium is None else medium)
    if indices is not None and not len(atoms) == len(indices) == len(set(indices)):
        raise InputError(f"particles must be {len(atoms)} different indices, one for each atom")
    for text in conflicts(system, medium):
        warnings.warn(text, stacklevel=2)
    evaluator = Evaluator(atoms, offsets, medium, started_comm(comm), options)
    force = openmm.PythonForce(evaluator, {name: offset.default for name, offset in offsets.items()})
    force.setParticles(indices or [])
    force.setName("PoissonBoltzmannForce")
    return force
