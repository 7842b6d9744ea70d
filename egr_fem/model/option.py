"""The declaration of one option: its default, its type, its help, and the calls that take it."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

from egr_fem.runtime.errors import require_choice

Call = Literal["solve", "binding", "trajectory", "mmpbsa", "openmm_force", "mesh"]
"""The public calls that take options. "solve" includes `Solver`, and "mesh" means those that make a mesh."""

SINGLE_CALLS: tuple[Call, ...] = ("solve", "binding")
SERIES_CALLS: tuple[Call, ...] = ("trajectory", "mmpbsa")
SOLVING_CALLS: tuple[Call, ...] = (*SINGLE_CALLS, *SERIES_CALLS, "openmm_force")
ALL_CALLS: tuple[Call, ...] = (*SOLVING_CALLS, "mesh")


@dataclass(frozen=True)
class Option:
    """The declaration of an option.

    Attributes:
        default: Its value if the user gives none.
        purpose: The help of its flag.
        kind: `bool` for a switch, `int` or `float` for a number, or a `Literal` of the choices.
        metavar: The name of a number in the help.
        calls: The calls and commands that take it.
    """

    default: Any
    purpose: str
    kind: Any
    metavar: str | None
    calls: tuple[Call, ...]

    @property
    def choices(self) -> tuple[Any, ...]:
        """The values that it may have, or nothing for a switch or a number."""
        return get_args(self.kind)


def declare(
    default: Any,
    purpose: str,
    kind: Any = bool,
    metavar: str | None = None,
    calls: tuple[Call, ...] = SINGLE_CALLS,
) -> Any:
    """Return a dataclass field that carries the `Option` with these attributes."""
    return field(default=default, metadata={"option": Option(default, purpose, kind, metavar, calls)})


def options_in(stage: Any) -> dict[str, Option]:
    """Return the declarations of the options in a stage's record, by name."""
    return {member.name: member.metadata["option"] for member in fields(stage)}


def require_choices(stage: Any, *, may_be_none: str = "") -> None:
    """Refuse a record in which an option is not one of its choices. The option `may_be_none` may be None."""
    for name, option in options_in(stage).items():
        value = getattr(stage, name)
        if option.choices and not (name == may_be_none and value is None):
            require_choice(name, value, option.choices)
