"""The solvation force as a force of OpenMM's."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Never

import numpy as np

from egr_fem.io.options import RADII
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.requests import checked_medium
from egr_fem.model.settings import named_options
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.environment import started_comm
from egr_fem.runtime.errors import InputError, NumericalError, require_choice
from egr_fem.solver.solver import Solver

if TYPE_CHECKING:
    from mpi4py import MPI

    import openmm
    from openmm import app

KILOJOULES = 4.184
"""In a kcal."""

ANGSTROMS = 10.0
"""In a nm."""

WILD_STEP = 0.3
"""Å. No step of dynamics moves an atom this far, so a longer one that fails is a minimizer's trial."""

PENALTY = 1e3
"""kcal/(mol Å²): the spring that then pulls the atoms back, which is stiffer than a bond."""

MOST_PENALTIES = 30
"""In a row. No line search needs more."""


def openmm_force(
    atoms: Atoms | openmm.System,
    medium: Medium | None = None,
    *,
    particles: Sequence[int] | None = None,
    system: openmm.System | None = None,
    topology: app.Topology | None = None,
    radii: str = "mbondi2",
    comm: MPI.Comm | None = None,
    h: float | None = None,
    tolerance: float | None = None,
    surface: str | None = None,
    probe: float | None = None,
    cavities: str | None = None,
    degree: int = 2,
    nonpolar: bool = False,
    surface_tension: float | None = None,
    nonpolar_offset: float | None = None,
    **unknown: Never,
) -> openmm.PythonForce:
    """Return the solvation force, to add to a System. Each evaluation is collective.

    Under mpirun, all ranks must run the same simulation, with one seed and on a platform that repeats itself.

    Args:
        atoms: The charges and radii of the `particles`, whose positions do not matter. Or a System, whose
            NonbondedForce gives the charges.
        medium: By default ε 1 in ε 80, with no salt. Only ε 1 matches a force field's own Coulomb term.
        particles: Their indices in the System; by default all.
        system: With Atoms: the System, to be checked for what does not match this force.
        topology: With a System: its Topology, for the elements and bonds.
        radii: With a System: "bondi", "mbondi2", "mbondi3" or "parse".
        comm: The ranks that share each solve; by default all.
        nonpolar: Whether to add γ A + b, with its force. This and the other options are as for `Solver`.

    Raises:
        InputError: If OpenMM is missing, or the arguments do not fit each other.
    """
    if unknown:
        raise InputError(f"the force takes no option {min(unknown)!r}")
    options = named_options(locals())
    if find_spec("openmm") is None:
        raise InputError("this force needs OpenMM: run `pip install openmm`, or install our extra `openmm`")
    import openmm

    rows = None if particles is None else [int(particle) for particle in particles]
    if isinstance(atoms, openmm.System):
        system = atoms
        require_choice("radii", radii, RADII)
        atoms = _from_system(system, topology, rows, radii)
    medium = checked_medium(atoms, Medium(eps_solute=1.0) if medium is None else medium)
    if rows is not None and not len(atoms) == len(rows) == len(set(rows)):
        raise InputError(f"particles must be {len(atoms)} different indices, one for each atom")
    for text in _mismatches(system, medium):
        warnings.warn(text, stacklevel=2)
    force = openmm.PythonForce(Evaluator(atoms, medium, started_comm(comm), options))
    force.setParticles(rows or [])
    force.setName("PoissonBoltzmannForce")
    return force


def _from_system(
    system: openmm.System, topology: app.Topology | None, rows: list[int] | None, radii: str
) -> Atoms:
    from egr_fem.io.simulations.openmm_system import read_system

    atoms, lacking = read_system(system, topology, rows, radii)
    for text in lacking:
        warnings.warn(text, stacklevel=3)
    return atoms


def _mismatches(system: openmm.System | None, medium: Medium) -> list[str]:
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
    """Gives OpenMM the energy and forces at a State's positions, from one Solver."""

    def __init__(self, atoms: Atoms, medium: Medium, comm: MPI.Comm, options: dict[str, Any]) -> None:
        self._atoms = atoms
        self._medium = medium
        self._comm = comm
        self._solver = Solver(comm=comm, forces=True, **options)
        self._last: tuple[Floats, float, Floats] | None = None
        self._penalties = 0
        self._said: set[str] = set()

    def __call__(self, state: openmm.State) -> tuple[float, Floats]:
        """Return kJ/mol, and (n, 3) kJ/(mol nm)."""
        from openmm import unit

        positions = ANGSTROMS * np.array(state.getPositions(asNumpy=True).value_in_unit(unit.nanometer))
        if self._comm.allreduce(not np.array_equal(positions, self._comm.bcast(positions), equal_nan=True)):
            raise InputError(
                "the ranks' simulations have drifted apart. They need the same seeds, and the Reference "
                "platform or the CPU platform with one thread; or give each rank comm=MPI.COMM_SELF"
            )
        if len(positions) != len(self._atoms):
            raise InputError(
                f"the force has {len(self._atoms)} atoms for {len(positions)} particles; name its own"
            )
        energy, forces = self._at(positions)
        return KILOJOULES * energy, KILOJOULES * ANGSTROMS * forces

    def _at(self, positions: Floats) -> tuple[float, Floats]:
        if self._last is None or not np.array_equal(positions, self._last[0]):
            try:
                self._last = positions, *self._solve(positions)
            except (InputError, NumericalError) as problem:
                return self._penalty(positions, problem)
            self._penalties = 0
        return self._last[1:]

    def _solve(self, positions: Floats) -> tuple[float, Floats]:
        result = self._solver.solve(replace(self._atoms, positions=positions.astype(float)), self._medium)
        assert result.forces
        for text in result.warnings:
            self._warn_once(text)
        energy = result.solvation_energy
        forces = result.forces.total
        if result.nonpolar:
            energy += result.nonpolar.energy
            forces += result.nonpolar.forces
        # The same bits on every rank keep their simulations in step.
        return self._comm.bcast((energy, forces))

    def _penalty(self, positions: Floats, problem: Exception) -> tuple[float, Floats]:
        """Return a steep rise from the last solved positions, which makes a line search turn back."""
        self._penalties += 1
        if self._last is None or self._penalties > MOST_PENALTIES:
            raise problem
        start, energy, forces = self._last
        steps = positions - start
        if not WILD_STEP < np.linalg.norm(steps, axis=1).max() < np.inf:
            raise problem
        self._warn_once(f"a long step could not be solved, and was given a high energy instead: {problem}")
        return energy + float(np.sum(steps * (PENALTY * steps - forces))), forces - 2 * PENALTY * steps

    def _warn_once(self, text: str) -> None:
        kind = "".join(letter for letter in text if letter.isalpha())[:40]
        if kind not in self._said and self._comm.rank == 0:
            warnings.warn(text, stacklevel=1)
        self._said.add(kind)
