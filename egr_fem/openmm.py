"""The Poisson-Boltzmann solvation force as an OpenMM force, for minimization and dynamics."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple, Never

import numpy as np

from egr_fem.io.options import DEFAULT_RADII, RADII, RadiusSet
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_medium
from egr_fem.model.settings import Cavities, Degree, SolverSettings, SurfaceKind, named_options
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.environment import started_comm
from egr_fem.runtime.errors import InputError, NumericalError, require_choice
from egr_fem.solver.solver import Solver

if TYPE_CHECKING:
    from mpi4py import MPI

    import openmm
    from openmm import app

KILOJOULES = 4.184
"""The number of kJ in one kcal."""

ANGSTROMS = 10.0
"""The number of Å in one nm."""

LONGEST_DYNAMICS_STEP = 0.3
"""No time step moves an atom this far, in Å. A longer move is a trial step of a minimizer."""

PENALTY = 1e3
"""The spring constant, in kcal/(mol Å²), that pulls the atoms back from a trial step that cannot be solved.

It is stiffer than a chemical bond, so that the minimizer rejects the step.
"""

MOST_PENALTIES = 30
"""After this many such steps in a row, the error is raised. No line search needs more."""


class ChargeOffset(NamedTuple):
    """The dependence of the charges on one global parameter λ of a System.

    Attributes:
        default: The value of λ in a new Context.
        charges: Each atom's charge grows by λ times its entry (atoms,), in e.
    """

    default: float
    charges: Floats


class _Solved(NamedTuple):
    """The input of a solve in Å and e, with its energy in kcal/mol and forces in kcal/(mol Å)."""

    positions: Floats
    charges: Floats
    energy: float
    forces: Floats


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
        h: The edge length on the surface, in Å. This and the following options are described in `Solver`.
        tolerance: The relative error of the energy to stay within, in place of `h`.
        refine: How many times every edge is halved.
        surface: The kind of molecular surface.
        probe: The radius of the solvent probe, in Å.
        cavities: Whether enclosed pockets stay solvent or are filled.
        degree: The degree of the finite elements.
        nonpolar: Whether to add the nonpolar energy γ A + b and its force.
        surface_tension: The factor γ, in kcal/(mol Å²).
        nonpolar_offset: The constant b, in kcal/mol.

    Raises:
        InputError: If OpenMM is not installed, or if the arguments are inconsistent.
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
        atoms = _from_system(system, topology, indices, radii)
        offsets = _charge_offsets(system, indices)
    elif system and (ignored := _charge_offsets(system, indices)):
        warnings.warn(
            f"the system's charges depend on the parameter {min(ignored)!r}, but those of Atoms are fixed; "
            "give the System itself in place of the Atoms",
            stacklevel=2,
        )
    medium = checked_medium(atoms, Medium(eps_solute=1.0) if medium is None else medium)
    if indices is not None and not len(atoms) == len(indices) == len(set(indices)):
        raise InputError(f"particles must be {len(atoms)} different indices, one for each atom")
    for text in _mismatches(system, medium):
        warnings.warn(text, stacklevel=2)
    evaluator = Evaluator(atoms, offsets, medium, started_comm(comm), options)
    force = openmm.PythonForce(evaluator, {name: offset.default for name, offset in offsets.items()})
    force.setParticles(indices or [])
    force.setName("PoissonBoltzmannForce")
    return force


def _from_system(
    system: openmm.System, topology: app.Topology | None, indices: list[int] | None, radii: RadiusSet
) -> Atoms:
    """Return the System's particles as atoms with named radii, and with their charges before any offsets."""
    from egr_fem.io.simulations.openmm_system import read_system

    atoms, radius_warnings = read_system(system, topology, indices, radii)
    for text in radius_warnings:
        warnings.warn(text, stacklevel=3)
    return atoms


def _charge_offsets(system: openmm.System, indices: list[int] | None) -> dict[str, ChargeOffset]:
    """Return, by the parameter's name, the offsets that change the charge of any of these particles."""
    import openmm

    atom_of = {particle: atom for atom, particle in enumerate(indices or range(system.getNumParticles()))}
    offsets: dict[str, ChargeOffset] = {}
    for force in system.getForces():
        if not isinstance(force, openmm.NonbondedForce):
            continue
        defaults = {
            force.getGlobalParameterName(n): force.getGlobalParameterDefaultValue(n)
            for n in range(force.getNumGlobalParameters())
        }
        for n in range(force.getNumParticleParameterOffsets()):
            name, particle, charge, _, _ = force.getParticleParameterOffset(n)
            if charge and particle in atom_of:
                if name not in offsets:
                    offsets[name] = ChargeOffset(defaults[name], np.zeros(len(atom_of)))
                offsets[name].charges[atom_of[particle]] += charge
    return offsets


def _mismatches(system: openmm.System | None, medium: Medium) -> list[str]:
    """Return a warning for each way in which the medium or the System conflicts with this force."""
    texts = []
    if medium.eps_solute != 1:
        texts.append(
            f"the solute's permittivity is {medium.eps_solute:g}, but a force field's Coulomb term has 1, "
            "so the two do not add up to the energy in this medium; give Medium(eps_solute=1)"
        )
    if system and system.usesPeriodicBoundaryConditions():
        texts.append(
            "the system is periodic, but this force is that of one molecule in endless solvent, and does "
            "not match a periodic Coulomb term; create the system with NoCutoff"
        )
    if system and any("GB" in type(force).__name__ for force in system.getForces()):
        texts.append("the system has a generalized Born force already, so solvation would count twice")
    return texts


class Evaluator:
    """The function that OpenMM calls for the energy and forces. One Solver serves all its calls.

    Args:
        atoms: The radii, and the charges before any offsets.
        offsets: The charge offsets, by the name of their global parameter.
        medium: The permittivities and ions.
        comm: The ranks that share each solve.
        options: The keyword options of the Solver.
    """

    def __init__(
        self,
        atoms: Atoms,
        offsets: dict[str, ChargeOffset],
        medium: Medium,
        comm: MPI.Comm,
        options: dict[str, Any],
    ) -> None:
        self._atoms = atoms
        self._offsets = offsets
        self._options = options
        self._medium = medium
        self._comm = comm
        self._solver = Solver(comm=comm, forces=True, **options)
        self._last: _Solved | None = None
        self._penalties = 0
        self._warned: set[str] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arguments alone, for OpenMM's XmlSerializer. A copy makes a mesh of its own."""
        return Evaluator, (self._atoms, self._offsets, self._medium, self._comm, self._options)

    def __call__(self, state: openmm.State) -> tuple[float, Floats]:
        """Return the energy in kJ/mol and the forces (n, 3) in kJ/(mol nm) in this state. Collective."""
        from openmm import unit

        positions = ANGSTROMS * np.array(state.getPositions(asNumpy=True).value_in_unit(unit.nanometer))
        charges = self._atoms.charges.copy()
        for name, offset in self._offsets.items():
            charges += state.getParameters()[name] * offset.charges
        inputs = np.r_[positions.ravel(), charges]
        if self._comm.allreduce(not np.array_equal(inputs, self._comm.bcast(inputs), equal_nan=True)):
            raise InputError(
                "the ranks' simulations have drifted apart. They need the same seeds, and the Reference "
                "platform or the CPU platform with one thread; or give each rank comm=MPI.COMM_SELF"
            )
        if len(positions) != len(self._atoms):
            raise InputError(
                f"the force has {len(self._atoms)} atoms for {len(positions)} particles; "
                "give their indices as particles="
            )
        energy, forces = self._evaluate(positions, charges)
        return KILOJOULES * energy, KILOJOULES * ANGSTROMS * forces

    def _evaluate(self, positions: Floats, charges: Floats) -> tuple[float, Floats]:
        """Return the energy and forces. OpenMM often asks twice for one state, so the last are kept."""
        if self._last and not np.array_equal(charges, self._last.charges):
            self._last = None
        if self._last is None or not np.array_equal(positions, self._last.positions):
            try:
                self._last = _Solved(positions, charges, *self._solve(positions, charges))
            except (InputError, NumericalError) as problem:
                return self._penalty(positions, problem)
            self._penalties = 0
        return self._last.energy, self._last.forces

    def _solve(self, positions: Floats, charges: Floats) -> tuple[float, Floats]:
        """Return the energy in kcal/mol and the forces in kcal/(mol Å), including any nonpolar term."""
        atoms = replace(self._atoms, positions=positions.astype(float), charges=charges.astype(float))
        result = self._solver.solve(atoms, self._medium)
        assert result.forces
        for text in result.warnings:
            self._warn_once(text)
        energy = result.solvation_energy
        forces = result.forces.total
        if result.nonpolar:
            energy += result.nonpolar.energy
            forces += result.nonpolar.forces
        # Every rank gets rank 0's numbers, since a difference in rounding would make the simulations diverge.
        return self._comm.bcast((energy, forces))

    def _penalty(self, positions: Floats, problem: Exception) -> tuple[float, Floats]:
        """Return an energy that rises steeply from the last solved positions, to turn a line search back.

        If the positions do not look like a minimizer's trial step, raise `problem` instead.
        """
        self._penalties += 1
        if self._last is None or self._penalties > MOST_PENALTIES:
            raise problem
        start, _, energy, forces = self._last
        steps = positions - start
        if not LONGEST_DYNAMICS_STEP < np.linalg.norm(steps, axis=1).max() < np.inf:
            raise problem
        self._warn_once(f"a long step could not be solved, and was given a high energy instead: {problem}")
        return energy + float(np.sum(steps * (PENALTY * steps - forces))), forces - 2 * PENALTY * steps

    def _warn_once(self, text: str) -> None:
        """Issue a warning on rank 0, unless one with the same opening words has been issued before."""
        kind = "".join(letter for letter in text if letter.isalpha())[:40]
        if kind not in self._warned and self._comm.rank == 0:
            warnings.warn(text, stacklevel=1)
        self._warned.add(kind)
