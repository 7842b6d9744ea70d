"""What a complex's solve passes on to its partners and mutants."""

import numpy as np
import pytest

import egr_fem
from egr_fem import Atoms, Medium
from egr_fem.meshing.gmsh.client import Gmsh
from egr_fem.meshing.precedent import Precedent
from egr_fem.solver.binding import solve_binding
from egr_fem.solver.engine import Engine
from egr_fem.solver.related import Related

RECEPTOR = Atoms([[-2.0 * n, n % 2, 0] for n in range(8)], np.linspace(-1, 1.5, 8), np.full(8, 2.0))
LIGAND = Atoms([[3.5, 0, 0]], [0], [1.5])


@pytest.mark.parallel
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_partner_starts_from_the_complex_and_ends_where_it_would_alone(nonlinear):
    medium = Medium(salt=0.15, nonlinear=nonlinear)
    started = egr_fem.binding(RECEPTOR, LIGAND, medium, h=1.2).first
    alone = egr_fem.solve(RECEPTOR, medium, h=1.2)
    assert started.solvation_energy == pytest.approx(alone.solvation_energy, rel=1e-7)
    assert started.effort.iterations <= alone.effort.iterations


def test_the_same_molecule_again_reuses_its_mesh_and_its_solution():
    related = Related(Precedent(recording=True))
    with Engine({"h": 1.2}, None, None, None, reuse=False, related=related) as engine:
        first = engine.solve(RECEPTOR, Medium(salt=1))
    with Engine({"h": 1.2}, None, None, None, reuse=False, related=related) as engine:
        again = engine.solve(RECEPTOR, Medium(salt=1))
    assert related.meshing.reused > 0
    assert again.effort.iterations <= first.effort.iterations - 2
    assert again.solvation_energy == pytest.approx(first.solvation_energy, rel=1e-9)


def test_the_three_meshes_of_a_binding_share_one_gmsh_which_changes_no_result():
    with Gmsh() as gmsh:
        process = gmsh.process
        precedent = Precedent(recording=True, gmsh=gmsh)
        binding = solve_binding(RECEPTOR, LIGAND, Medium(), {"h": 1.2}, None, precedent=precedent)
        assert gmsh.process is process and process.poll() is None
    assert process.poll() is not None
    assert binding.first.mesh == egr_fem.solve(RECEPTOR, h=1.2).mesh
