"""Each demo of recovery at its small size on two ranks, judged by the table that it saves."""

from pathlib import Path

import numpy as np
import pytest

DEMOS = Path(__file__).parents[2] / "demos"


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


def test_five_lines_add_recovery_to_a_plain_solver(demo):
    table = demo("own_solver")["own_solver"]
    # The bounds allow for the whole discretization error of either solver.
    assert table["energy"] < 0.02
    assert table["gradient"] < 0.1
    assert table["forces"] < 0.1
    assert (DEMOS / "own_code/own_solver.py").read_text().count("# recovery, ") == 5


def test_the_benchmarks_compare_equal_results(demo):
    tables = demo("recovery_speed")
    assert tables["fit_speed"]["difference"].max() < 1e-8
    assert tables["reuse_speed"]["difference"].max() < 1e-10


def test_the_tuned_constants_are_near_their_refitted_values(demo):
    table = demo("refit_constants", ranks=1)["refit_constants"]
    assert table["constant"] == ["creases:LEVELLED", "widths:ROUGH_TAPERS:1"]
    assert 0.5 < table["refitted over present"][0] < 2
    assert table["gain"][1] < 0.1
