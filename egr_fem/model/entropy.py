"""Estimates of a binding's entropy term −TΔS from the fluctuations of the partners' interaction energy.

With E the sum of the Coulomb and van der Waals terms, the interaction entropy is kT ln⟨exp((E − ⟨E⟩)/kT)⟩.
The C2 entropy, var(E)/2kT, is the first term of its expansion in cumulants, and is exact for a Gaussian E.
"""

from typing import NamedTuple

import numpy as np

from egr_fem.model.statistics import standard_error
from egr_fem.runtime.arrays import Floats

WIDEST = {"interaction_entropy": 3.6, "c2_entropy": 6.0}
"""Each estimate fails once the standard deviation of E exceeds this many kcal/mol.

Frames too rare to be sampled then dominate the exponential average, and the C2 entropy is far too large.
"""


class Entropy(NamedTuple):
    """An estimate of −TΔS and its standard error, in kcal/mol. The error is None for two frames."""

    value: float
    standard_error: float | None


def entropies(energies: Floats, kt: float) -> dict[str, Entropy]:
    """Return both estimates by name, or nothing for one frame. `energies` (n,) and `kt` are in kcal/mol."""
    count = len(energies)
    if count < 2:
        return {}
    x = (energies - energies.mean()) / kt
    # These are the sums of exp(x) before and after each frame, as logarithms so that they cannot overflow.
    before = np.logaddexp.accumulate(np.r_[-np.inf, x])
    after = np.logaddexp.accumulate(np.r_[-np.inf, x[::-1]])[::-1]
    others = count - 1
    other_means = -x / others
    interaction_without = np.logaddexp(before[:-1], after[1:]) - np.log(others) - other_means
    c2_without = ((x @ x - x**2) / others - other_means**2) / 2
    return {
        "interaction_entropy": _jackknifed(kt * (before[-1] - np.log(count)), kt * interaction_without),
        "c2_entropy": _jackknifed(kt * x.var() / 2, kt * c2_without),
    }


def _jackknifed(value: float, without: Floats) -> Entropy:
    """Return an estimate with the error that follows from its values `without` (n,) each frame in turn.

    The jackknife's pseudo-values, n × value − (n − 1) × without, form a series whose mean has the error of
    the estimate. They are correlated as the frames are, which `standard_error` allows for.
    """
    count = len(without)
    return Entropy(float(value), standard_error((count - 1) * without) if count > 2 else None)


def entropy_warnings(energies: Floats) -> list[str]:
    """Return a warning if the `energies` (n,), in kcal/mol, vary too much for one or both estimates."""
    spread = float(energies.std())
    if spread <= WIDEST["interaction_entropy"]:
        return []
    verdict = (
        "neither the interaction entropy nor the C2 entropy can be trusted above {c2_entropy:g}"
        if spread > WIDEST["c2_entropy"]
        else "the interaction entropy does not converge above {interaction_entropy:g}"
    ).format(**WIDEST)
    return [
        f"the interaction energy has a standard deviation of {spread:.1f} kcal/mol, and {verdict}; "
        "the total does not include an entropy"
    ]
