"""Each demo in demos/paper at its small size, judged by the tables that it saves."""

import numpy as np
import pytest


def test_born_ion_gives_the_published_table_and_is_exact_once_enriched(demo):
    table = demo("born_ion", ranks=1)["born_ion"]
    for ours, theirs in (("PPR φ", "paper φ"), ("PPR ∇φ", "paper ∇φ"), ("over recovered", "paper relative")):
        assert table[ours] == pytest.approx(table[theirs], rel=0.1)
    assert table["enriched ∇φ"].max() < 1e-10


def test_diatomic_exact_field_gives_the_published_table_within_a_factor_of_two(demo):
    table = demo("diatomic_exact", ranks=1)["diatomic_exact"]
    for name in ("ppr φ", "ppr ∇φ", "enriched φ", "enriched ∇φ"):
        assert np.abs(np.log2(table[name] / table[f"paper {name}"])).max() < 1


def test_more_charges_lower_the_error_on_tyrosine(demo):
    table = demo("amino_acids_exact", ranks=1)["amino_acid_TYR"]
    for errors in (table["h=0.4"], table["h=0.2"]):
        assert (np.diff(errors) < 0).all()
        assert errors[0] > 10 * errors[table["m"] == 5] > 1000 * errors[-1]


def test_the_solved_diatomic_molecule_is_within_a_factor_of_two_of_the_published_errors(demo):
    table = demo("diatomic_solved", ranks=1)["diatomic_solved"]
    assert (table["harmonic"] < 2 * table["paper enriched"]).all()
    assert (table["PPR"] > 2 * table["enriched"]).all()


@pytest.mark.parametrize(
    ("script", "name"), [("amino_acids_solved", "solved_ARG"), ("protein_refinement", "protein_refinement")]
)
def test_each_method_beats_the_one_before_on_real_molecules(demo, script, name):
    table = demo(script)[name]
    assert table["PPR"][0] > 2 * table["enriched"][0] > 2 * table["harmonic"][0]


def test_recovery_beats_the_finite_element_gradient_and_converges(demo):
    table = demo("error_against_dofs")["error_against_dofs"]
    assert (table["finite element"] > 2 * table["enriched"]).all()
    assert (table["enriched"] > 1.5 * table["harmonic"]).all()
    assert (table["PPR"] > 10 * table["harmonic"]).all()
    assert all(np.diff(table[name]) < 0 for name in ("finite element", "PPR", "enriched", "harmonic"))
