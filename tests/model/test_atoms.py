import numpy as np
import pytest

from egr_fem import Atoms, InputError


def test_joined_atoms_keep_order_and_names():
    first = Atoms([[0, 0, 0]], [1], [2], names=["NA"], residues=["ION"], residue_ids=["7"])
    both = first + Atoms([[4, 0, 0]], [-1], [1])
    assert both.charges.tolist() == [1, -1]
    assert [both.describe(0), both.describe(1)] == ["atom 1 (NA ION 7)", "atom 2"]


def test_the_center_ignores_atoms_that_do_nothing():
    assert Atoms([[0, 0, 0], [2, 4, 6], [99, 0, 0]], [1, 0, 0], [0, 1, 0]).center.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.zeros((0, 3)), [], []), "positions"),
        (([[0, 0]], [1], [1]), "positions"),
        (([[0, 0, 0]], [1, 2], [1]), "charges"),
        (([[0, 0, np.inf]], [1], [1]), "atom 1 .* finite"),
        (([[0, 0, 0]], [1], [-1]), "negative radius"),
        (([[0, 0, 0]], ["one"], [1]), "numbers"),
    ],
)
def test_impossible_atoms_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Atoms(*arguments)
