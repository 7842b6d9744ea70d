from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.model.units import COULOMB

EXAMPLES = Path("/usr/share/apbs/examples")
ION = Atoms([[0, 0, 0]], [1], [2])


def test_a_peptide_has_one_energy_in_any_pose_and_balanced_forces():
    atoms = egr_fem.read_pqr(Path(__file__).parents[2] / "meshes/peptide.pqr")
    turned = Atoms(Rotation.random(random_state=1).apply(atoms.positions) + 300, atoms.charges, atoms.radii)
    first, second = (egr_fem.solve(pose, Medium(salt=0.15), forces=True) for pose in (atoms, turned))
    assert first.solvation_energy == pytest.approx(second.solvation_energy, rel=1e-3)
    forces = first.forces.total
    assert np.linalg.norm(forces.sum(axis=0)) < 5e-3 * np.linalg.norm(forces, axis=1).sum()


def test_a_protein_agrees_with_apbs():
    # APBS on a grid of 0.18 Å, with sdens 200.
    result = egr_fem.solve(egr_fem.read_pqr(EXAMPLES / "bem/test_proteins/1ajj.pqr"), Medium(1, 80))
    assert result.solvation_energy == pytest.approx(-1135.3, rel=2e-3)
    assert not result.warnings


@pytest.mark.parallel
def test_distant_ions_bind_as_point_charges_in_the_solvent():
    stages = []
    bound = egr_fem.binding(ION, Atoms([[10, 0, 0]], [-1], [2]), progress=stages.append)
    assert bound.coulomb_energy == pytest.approx(-COULOMB / 20)
    assert bound.energy == pytest.approx(-COULOMB / 800, rel=0.03)
    assert stages == ["mesh", "solve", "recover"] * 3


@pytest.mark.parametrize("medium", [Medium(), Medium(salt=0.1, nonlinear=True)])
def test_a_molecule_without_charge_has_no_energy(medium):
    result = egr_fem.solve(Atoms([[0, 0, 0]], [0], [2]), medium, h=1.2, forces=True)
    assert result.solvation_energy == 0
    assert not result.forces.total.any()


def test_coincident_charges_act_as_their_sum_and_are_warned_of():
    result = egr_fem.solve(Atoms(np.zeros((2, 3)), [0.5, 0.5], [2, 1]), h=1.0)
    assert result.solvation_energy == pytest.approx(egr_fem.solve(ION, h=1.0).solvation_energy, rel=1e-4)
    assert any("exactly on others" in warning for warning in result.warnings)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("atoms", "options", "cause"),
    [
        (ION, {"h": -1}, "h must be"),
        (ION, {"probe": 140}, "at most 20"),
        (ION, {"degree": 4}, "degree must be"),
        (ION, {"salt": 0.1}, "unknown option 'salt'"),
        (ION, {"mesh": "any.msh", "estimate_error": True}, "second mesh"),
        (Atoms([[0, 0, 0]], [1], [0]), {}, "no atom has a radius"),
        (ION + Atoms([[5, 0, 0]], [1], [0]), {}, "atom 2.*outside"),
        ("ion.pqr", {}, "as Atoms"),
    ],
)
def test_bad_input_is_refused_on_every_rank(atoms, options, cause):
    with pytest.raises(InputError, match=cause):
        egr_fem.solve(atoms, **options)


def test_a_partner_given_twice_is_refused():
    with pytest.raises(InputError, match="partners overlap"):
        egr_fem.binding(ION, ION)
