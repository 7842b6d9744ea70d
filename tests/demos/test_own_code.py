"""Each demo in demos/own_code at its small size, judged by the tables that it saves."""

import numpy as np


def test_recovery_in_a_plain_dolfinx_solver_agrees_with_our_own_solve(demo):
    table = demo("own_solver")["own_solver"]
    # The bounds allow for the whole discretization error of either solver.
    assert table["energy"] < 0.02
    assert table["gradient"] < 0.1
    assert table["forces"] < 0.1


def test_adaptive_refinement_beats_uniform_refinement_with_an_honest_indicator(demo):
    tables = demo("adaptive_refinement")
    errors = tables["adaptive_refinement"]
    _, uniform = np.flatnonzero(np.isfinite(errors["uniform"]))
    cheaper = errors["unknowns"] < errors["unknowns"][uniform]
    assert np.nanmin(errors["adaptive"][cheaper]) < 0.7 * errors["uniform"][uniform]
    np.testing.assert_allclose(tables["effectivity"]["effectivity"][1:], 1, atol=0.25)
