"""The decorator for hot loops."""

from __future__ import annotations

from typing import Any, Callable, TypeVar

import numba

from symstat.sources import module_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops use vector instructions. Infinities and NaN keep their meaning.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}


def _compile(function: Function, fastmath: Any) -> Function:
    # Numba names its cache by this, and by itself notices no change in the loops and constants of other files.
    function.__qualname__ += "_" + module_digest(function.__module__)
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the installation nor the home folder can hold the cache.
        return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk and release the GIL, with strict floating-point arithmetic."""
    return _compile(function, False)


def fast_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered."""
    return _compile(function, _REORDER)
