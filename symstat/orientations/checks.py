"""Checks of arguments, made once at the public functions."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any, Sequence

import numpy as np

from symstat.errors import InputError

METRICS = ("arithmetic", "geometric")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Use one of: {', '.join(choices)}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_fraction(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def refuse_unused(reason: str, **options: object) -> None:
    """Refuse the options that were given (are not None) where they would have no effect."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} has no effect with {reason}. Leave it out.")


def real_array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"The {name} must form a regular array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"The {name} must be real numbers, not {array.dtype}.")
    return array.astype(float, copy=False)


def normalised_weights(weights: Any, count: int) -> np.ndarray:
    """(count,) weights that add up to one; equal ones for None."""
    if weights is None:
        return np.full(count, 1 / count)
    array = real_array("weights", weights)
    if array.shape != (count,):
        raise InputError(f"Expected one weight for each of {count} orientations, but got the shape {array.shape}.")
    if not np.isfinite(array).all() or array.min() < 0 or array.max() == 0:
        raise InputError("The weights must be finite and not negative, and at least one must be above zero.")
    array = array / array.max()
    return array / array.sum()
