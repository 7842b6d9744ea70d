"""The accessible area against FreeSASA and closed forms, and its slope against differences."""

from dataclasses import replace
from pathlib import Path

import freesasa
import numpy as np
import pytest

import egr_fem
from egr_fem import Atoms, InputError
from egr_fem.analysis.sasa import nonpolar_term
from egr_fem.model.settings import Settings

PEPTIDE = egr_fem.read_pqr(Path(__file__).parents[2] / "meshes/peptide.pqr")


def term(atoms, **options):
    return nonpolar_term(atoms, Settings.from_options(**options), None)


@pytest.mark.parametrize("probe", [1.4, 0.0])
def test_each_atoms_area_is_freesasas(probe):
    solid = PEPTIDE.radii > 0
    parameters = freesasa.Parameters(
        {"algorithm": freesasa.LeeRichards, "n-slices": 1000, "probe-radius": probe}
    )
    peer = freesasa.calcCoord(PEPTIDE.positions[solid].ravel(), PEPTIDE.radii[solid], parameters)
    areas = term(PEPTIDE, probe=probe).areas
    np.testing.assert_allclose(areas[solid], [peer.atomArea(n) for n in range(solid.sum())], atol=0.02)
    assert areas.sum() == pytest.approx(peer.totalArea(), rel=1e-4)
    assert not areas[~solid].any()


@pytest.mark.parametrize("distance", [0.0, 0.3, 0.5, 0.6, 3.0, 6.3 - 1e-7, 6.3, 7.0])
def test_two_balls_from_buried_to_apart(distance):
    reach = np.array([3.4, 2.9])
    heights = reach + (distance**2 + reach**2 - reach[::-1] ** 2) / (2 * distance or 1e-9)
    expected = 2 * np.pi * reach * np.clip(heights, 0, 2 * reach)
    assert term(Atoms([[0, 0, 0], [0, 0, distance]], [0, 0], reach - 1.4)).areas == pytest.approx(
        expected, abs=1e-4
    )


def test_a_lattice_whose_spheres_meet_in_fours_has_the_area_of_a_shaken_one():
    positions = 2.5 * np.indices((3, 3, 3)).reshape(3, -1).T
    shaken = positions + np.random.default_rng(0).normal(scale=1e-5, size=positions.shape)
    exact, near = (term(Atoms(each, np.zeros(27), np.full(27, 1.5))).areas for each in (positions, shaken))
    np.testing.assert_allclose(exact, near, atol=0.01)


def test_the_force_is_minus_the_slope():
    step = np.random.default_rng(0).normal(scale=1e-5, size=PEPTIDE.positions.shape)
    ahead, behind = (term(replace(PEPTIDE, positions=PEPTIDE.positions + s)).energy for s in (step, -step))
    assert np.sum(term(PEPTIDE).forces * step) == pytest.approx((behind - ahead) / 2, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("surface", ["ses", "vdw"])
def test_the_term_stands_apart_from_the_solvation_energy(surface):
    ion = Atoms([[0, 0, 0]], [1], [2])
    result = egr_fem.solve(
        ion, h=1.2, surface=surface, nonpolar=True, surface_tension=0.01, nonpolar_offset=-1
    )
    assert result.nonpolar.energy == pytest.approx(0.01 * 4 * np.pi * 3.4**2 - 1)
    assert result.solvation_energy == pytest.approx(
        egr_fem.solve(ion, h=1.2, surface=surface).solvation_energy, rel=1e-9
    )


def test_its_numbers_are_refused_without_the_term():
    with pytest.raises(InputError, match="--nonpolar"):
        egr_fem.Solver(surface_tension=0.01)


@pytest.mark.parametrize("apart", [0.0, 1e-12, 1e-9, 1e-8, 1e-7, 1e-5])
@pytest.mark.parametrize("copied", [[0], [5, 5, 17], range(len(PEPTIDE))], ids=["one", "three", "all"])
def test_coincident_atoms_share_the_area_and_the_force_of_one(copied, apart):
    originals = np.r_[np.arange(len(PEPTIDE)), copied]
    positions = PEPTIDE.positions[originals]
    positions[len(PEPTIDE) :] += np.random.default_rng(0).normal(scale=apart, size=(len(copied), 3))
    single = term(PEPTIDE)
    doubled = term(Atoms(positions, np.zeros(len(originals)), PEPTIDE.radii[originals]))
    forces = np.zeros_like(single.forces)
    np.add.at(forces, originals, doubled.forces)
    np.testing.assert_allclose(np.bincount(originals, doubled.areas), single.areas, atol=0.005)
    np.testing.assert_allclose(forces, single.forces, atol=1e-3 * np.abs(single.forces).max())


def test_two_coincident_atoms_alone_have_the_area_of_one_sphere():
    assert term(Atoms([[900, 0, 0]] * 2, [0, 0], [1.7, 1.7])).area == pytest.approx(4 * np.pi * 3.1**2)
