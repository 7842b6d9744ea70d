"""Build the atoms of the caps ACE, NME and NHE, for which pdb2pqr has charges but no templates."""

import numpy as np

from egr_fem.io.structures.monomers import Monomer
from egr_fem.io.structures.sites import Point

METHYL = (1.09, 109.5)
"""The length of a methyl group's C-H bond, in Å, and its angle with the bond before it, in degrees."""

AMIDE = (1.01, 119.5)
"""The length of an amide's N-H bond, in Å, and its angle with the bond before it, in degrees."""

_STAGGERED = {"HH31": 180.0, "HH32": 60.0, "HH33": -60.0}


def cap_atoms(cap: Monomer) -> dict[str, Point]:
    """Return the positions of the atoms of a `cap` that is bonded to its chain, in Å, by their names.

    If a methyl or amide group lacks any hydrogen, all of its hydrogens are placed anew.
    """
    names = {"ACE": ("CH3", "C", "O"), "NME": ("N", "CH3"), "NHE": ("N",)}[cap.kind]
    atoms = {name: cap.heavy[name].position for name in names}
    if cap.kind == "ACE":
        return atoms | _hydrogens(cap, "CH3", (atoms["O"], atoms["C"]), _STAGGERED)
    assert cap.previous is not None
    carbonyl = cap.previous.heavy
    carbon = carbonyl["C"].position
    if cap.kind == "NHE":
        in_plane = carbonyl["CA" if "CA" in carbonyl else "CH3"].position
        return atoms | _hydrogens(cap, "N", (in_plane, carbon), {"HN1": 180.0, "HN2": 0.0})
    amide = _hydrogens(cap, "N", (atoms["CH3"], carbon), {"H": 180.0})
    return atoms | amide | _hydrogens(cap, "CH3", (carbon, atoms["N"]), _STAGGERED)


def _hydrogens(
    cap: Monomer, bearer: str, before: tuple[Point, Point], torsions: dict[str, float]
) -> dict[str, Point]:
    """Return the hydrogens of the atom `bearer`: those of the file, or else new ones.

    A new hydrogen has the dihedral angle before[0]-before[1]-bearer-H that `torsions` gives it, in degrees.
    """
    stated = cap.hydrogens.get(bearer, [])
    if len(stated) >= len(torsions):
        return {name: site.position for name, site in zip(torsions, stated, strict=False)}
    first, second, third = np.array([*before, cap.heavy[bearer].position])
    axis = (third - second) / np.linalg.norm(third - second)
    inward = first - second - axis * ((first - second) @ axis)
    inward /= np.linalg.norm(inward)
    length, degrees = AMIDE if bearer == "N" else METHYL
    angle = np.radians(degrees)
    placed = {}
    for name, torsion in torsions.items():
        turn = np.radians(torsion)
        across = np.cos(turn) * inward + np.sin(turn) * np.cross(axis, inward)
        placed[name] = tuple(third + length * (np.sin(angle) * across - np.cos(angle) * axis))
    return placed
