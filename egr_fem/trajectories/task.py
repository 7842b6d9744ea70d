"""What is asked of a trajectory."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from egr_fem.io.readers.options import MoleculeSettings
from egr_fem.model.medium import Medium


@dataclass(frozen=True)
class Task:
    """All that a user asks of a trajectory.

    Attributes:
        partners: No selections, or two.
        options: Those of `solve`.
        checkpoint: The folder of the journal, if one is kept.
    """

    topology: Path
    coordinates: tuple[Path, ...]
    reading: MoleculeSettings
    partners: tuple[str, ...]
    frames: slice
    medium: Medium
    options: dict[str, Any]
    checkpoint: Path | None
