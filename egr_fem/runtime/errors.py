"""The two exceptions that egr_fem raises, and checks of single numbers and choices."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """A file, molecule or setting cannot be used. The command exits with code 2."""


class NumericalError(RuntimeError):
    """A stage failed on valid input; the message names it and a remedy. The command exits with code 1."""


def require_number(name: str, value: object, *, zero: bool = False) -> None:
    """Refuse a `value` of the setting `name` unless it is finite and positive; `zero` allows 0 too."""
    if not isinstance(value, Real) or not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        wanted = "zero or a positive number" if zero else "a positive number"
        raise InputError(f"{name} must be {wanted}, not {value!r}")


def require_count(name: str, value: object, least: int) -> None:
    """Refuse a `value` of the setting `name` unless it is a whole number from `least` up."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a `value` of the setting `name` unless it is one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")
