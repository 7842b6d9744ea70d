"""Each demo in demos/own_code at its small size, judged by the tables that it saves."""


def test_recovery_in_a_plain_dolfinx_solver_agrees_with_our_own_solve(demo):
    table = demo("own_solver")["own_solver"]
    # The bounds allow for the whole discretization error of either solver.
    assert table["energy"] < 0.02
    assert table["gradient"] < 0.1
    assert table["forces"] < 0.1
