"""The function that OpenMM calls in each step for the solvation energy and forces."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from egr_fem.dynamics.system import ChargeOffset
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.model.units import KILOJOULES, NANOMETRE
from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.errors import InputError, NumericalError
from egr_fem.solver.solver import Solver

if TYPE_CHECKING:
    from mpi4py import MPI

    import openmm

LONGEST_DYNAMICS_STEP = 0.3
"""No time step moves an atom this far, in Å. A longer move is a trial step of a minimizer."""

PENALTY = 1e3
"""The spring constant, in kcal/(mol Å²), that pulls the atoms back from a trial step that cannot be solved.

It is stiffer than a chemical bond, so that the minimizer rejects the step.
"""

MOST_PENALTIES = 30
"""After this many such steps in a row, the error is raised. No line search needs more."""


class _Solved(NamedTuple):
    """The input of a solve in Å and e, with its energy in kcal/mol and forces in kcal/(mol Å)."""

    positions: Floats
    charges: Floats
    energy: float
    forces: Floats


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

        positions = NANOMETRE * np.array(state.getPositions(asNumpy=True).value_in_unit(unit.nanometer))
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
        return KILOJOULES * energy, KILOJOULES * NANOMETRE * forces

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
