"""The cases for fitting and judging the estimates for closed crevices and for the nonlinear equation."""

import re
from dataclasses import replace

import numpy as np

import egr_fem
from study.constants import molecules, replaced
from study.jobs import EXAMPLES

MEDIUM = egr_fem.Medium(salt=0.15)

SURFACES = {
    "vdw": ({"surface": "vdw"}, 0.25),
    "ses, probe 0.3 Å": ({"probe": 0.3}, 0.3),
    "sas": ({"surface": "sas"}, 0.4),
}
"""The options of each surface with crevices, and the h of its reference."""

SIZES = (1.3, 1.0, 0.8, 0.65)

SALTS = {
    "0.15 M": MEDIUM,
    "0.01 M": egr_fem.Medium(salt=0.01),
    "0.1 M and 0.01 M of Mg²⁺": egr_fem.Medium(ions=[(2, 0.01), (1, 0.1), (-1, 0.12)]),
    "0.15 M, Stern layer": egr_fem.Medium(salt=0.15, stern=2.0),
}


def crevice_references():
    """Yield the name and the options of each surface, and a finely meshed result, for each of four pieces."""
    chains = molecules()
    pieces = [chains["piece of 1AJJ"], chains["piece of RNA"]]
    pieces += [_core(name) for name in ("hca-bind/hca.pqr", "protein-rna/model_outBoxB19.pqr")]
    for name, (options, h) in SURFACES.items():
        for atoms in pieces:
            yield name, options, egr_fem.solve(atoms, MEDIUM, h=h, **options)


def nonlinear_cases():
    """Yield a name, the atoms, a linear medium, and the nonlinear energy minus the linear one."""
    cases = {
        "ion of charge 5": egr_fem.Atoms([[0, 0, 0]], [5], [3]),
        "1AJJ": egr_fem.read_pqr(EXAMPLES / "bem/test_proteins/1ajj.pqr"),
        "λ N peptide": egr_fem.read_pqr(EXAMPLES / "protein-rna/model_outNpep.pqr"),
        "box B RNA": egr_fem.read_pqr(EXAMPLES / "protein-rna/model_outBoxB19.pqr"),
    }
    for name, atoms in cases.items():
        for medium in SALTS.values():
            with egr_fem.Solver(h=1.4) as solver:
                linear = solver.solve(atoms, medium)
                full = solver.solve(atoms, replace(medium, nonlinear=True))
            yield name, atoms, medium, full.solvation_energy - linear.solvation_energy


def estimated_change(solver, atoms, medium):
    """Solve the linear equation, and return the change that the warning about it would state."""
    with (
        replaced("solver.warnings:LARGE_CHANGE", 0.0),
        replaced("solver.warnings:LARGE_CHANGE_FRACTION", 0.0),
    ):
        warnings = solver.solve(atoms, medium).warnings
    return float(re.search(r"by roughly (\S+) kcal", " ".join(warnings))[1])


def _core(name, count=70):
    """Return the atoms nearest to a molecule's centre, which are packed as tightly as in the whole."""
    atoms = egr_fem.read_pqr(EXAMPLES / name)
    distances = np.linalg.norm(atoms.positions - atoms.center, axis=1)
    # A small hydrogen whose heavy atom is cut away would be left as a charge just under the surface.
    chosen = np.argsort(np.where(atoms.radii >= 1, distances, np.inf))[:count]
    return egr_fem.Atoms(atoms.positions[chosen], atoms.charges[chosen], atoms.radii[chosen])
