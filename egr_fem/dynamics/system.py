"""The charges and radii of an OpenMM System, and the ways in which it can conflict with our force."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from egr_fem.io.options import RadiusSet
from egr_fem.model.atoms import Atoms
from egr_fem.model.medium import Medium
from egr_fem.runtime.arrays import Floats

if TYPE_CHECKING:
    import openmm
    from openmm import app


class ChargeOffset(NamedTuple):
    """The dependence of the charges on one global parameter λ of a System.

    Attributes:
        default: The value of λ in a new Context.
        charges: Each atom's charge grows by λ times its entry (atoms,), in e.
    """

    default: float
    charges: Floats


def atoms_of(
    system: openmm.System, topology: app.Topology | None, indices: list[int] | None, radii: RadiusSet
) -> Atoms:
    """Return the System's particles as atoms with named radii, and with their charges before any offsets."""
    from egr_fem.io.simulations.openmm_system import read_system

    atoms, radius_warnings = read_system(system, topology, indices, radii)
    for text in radius_warnings:
        warnings.warn(text, stacklevel=3)
    return atoms


def charge_offsets(system: openmm.System, indices: list[int] | None) -> dict[str, ChargeOffset]:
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


def conflicts(system: openmm.System | None, medium: Medium) -> list[str]:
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
