"""What the solves of a complex, of its partners and of its mutants share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from egr_fem.meshing.precedent import Precedent
    from egr_fem.pbe.guess import Guess


@dataclass(eq=False)
class Related:
    """The work of one molecule's solve, for others that differ from it in a few places.

    The first `Engine.solve` that is given this object fills it, and all later ones read it. Their engines
    need the same ranks.

    Attributes:
        meshing: The results of the first mesh's jobs. It may come from an earlier `Related`.
        solution: The first solution, from which later iterations start, or None until there is one.
    """

    meshing: Precedent
    solution: Guess | None = None
