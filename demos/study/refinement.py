"""Several recoveries on one solve, and their errors against a finer solve."""

import numpy as np
from scipy.spatial import KDTree

from egr_fem.meshing.domain import make_domain
from egr_fem.model.settings import RecoverySettings, Settings
from egr_fem.pbe.potential import solve_potential
from egr_fem.recovery.solution import recover_solution
from study.tables import WORLD

FITS = {
    "PPR": RecoverySettings("ppr", "solvent"),
    "enriched": RecoverySettings("enriched", "solvent"),
    "harmonic": RecoverySettings(),
}


class Solved:
    """A molecule's finite element solution, with the options of `egr_fem.solve`."""

    def __init__(self, atoms, medium, **options):
        settings = Settings.from_options(**options)
        self.atoms, self.medium = atoms, medium
        self.domain = make_domain(WORLD, atoms, medium, settings, lambda: None)[0]
        self.potential = solve_potential(self.domain, atoms, medium, settings.solver)
        self.dofs = self.potential.space.dofmap.index_map.size_global

    def recover(self, fit):
        solvent, solute, _ = self.potential.as_stored("solute")
        model = self.domain.cell_tags, self.atoms, self.medium
        return recover_solution(solvent, solute, *model, FITS[fit], regularization="solute")


def at_points(reference, points):
    """Return the gradient at this rank's points, from the reference's nearest fit on any rank."""
    shares = WORLD.allgather(points)
    everywhere = np.vstack(shares)
    distances, rows = KDTree(reference.field.points).query(everywhere)
    mine = np.argmin(WORLD.allgather(distances), axis=0) == WORLD.rank
    gradient = np.zeros_like(everywhere)
    gradient[mine] = reference.near(rows[mine], everywhere[mine], in_solvent=True)[1]
    return np.split(WORLD.allreduce(gradient), np.cumsum([len(share) for share in shares]))[WORLD.rank]


def refinement_rows(atoms, medium, sizes, degree, finest):
    """Return a row of relative gradient errors for each h; `finest` has the reference's options."""
    reference, rows = Solved(atoms, medium, **finest).recover("harmonic"), []
    for h in sizes:
        solved = Solved(atoms, medium, h=h, degree=degree)
        fields = {fit: solved.recover(fit).field for fit in FITS}
        exact = at_points(reference, fields["PPR"].points)
        errors = {fit: field.error("grad_solvent", exact, WORLD).relative for fit, field in fields.items()}
        rows.append({"h (Å)": h, "DOFs": solved.dofs, **errors})
    return rows


def with_paper(rows, paper):
    """Add the published errors of PPR and of enrichment, which are listed by h."""
    names = "paper PPR", "paper enriched"
    return [row | dict(zip(names, paper.get(row["h (Å)"], (None, None)), strict=True)) for row in rows]
