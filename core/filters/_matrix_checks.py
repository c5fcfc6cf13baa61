"""Check a model's matrices. A sweep builds a model for every run, so the checks are compiled."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from kalmanbt import InputError
from kalmanbt.numerics import Floats, compiled

# As shares of the largest entry: what rounding may do to a covariance, and to a variance.
_ROUNDING, _BELOW_ZERO = 1e-10, 1e-14
_FLAWS = ("", "hold finite numbers only", "be symmetric and positive semi-definite")


@compiled
def _is_covariance(matrix: Floats, largest: float) -> bool:
    """With a little added to its diagonal, elimination must find only positive pivots."""
    left, slack = matrix.copy(), _ROUNDING * largest
    for k in range(len(left)):
        pivot = left[k, k] + slack
        if matrix[k, k] < -_BELOW_ZERO * largest or not pivot > 0:
            return False
        for i in range(k + 1, len(left)):
            if abs(matrix[i, k] - matrix[k, i]) > slack:
                return False
            for j in range(k + 1, i + 1):
                left[i, j] -= left[i, k] / pivot * left[j, k]
    return True


@compiled
def _flaw(stack: Floats, of_covariances: bool) -> int:
    largest = 0.0
    for value in stack.flat:
        if not math.isfinite(value):
            return 1
        largest = max(largest, abs(value))
    for time in range(len(stack) if of_covariances and largest > 1e-290 else 0):
        if not _is_covariance(stack[time], largest):
            return 2
    return 0


@cache
def identity_stack(size: int) -> Floats:
    return np.eye(size)[np.newaxis]


def as_float_array(name: str, value: ArrayLike) -> Floats:
    try:
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None


def checked_stack(name: str, value: ArrayLike, rows: int | None, columns: int | None) -> Floats:
    """A checked (time, rows, columns) array; a constant matrix has one time."""
    array = as_float_array(name, value)
    given = array.shape
    if len(given) < 2:
        array = array.reshape(1, -1, 1) if name == "G" else array.reshape(1, 1, -1)
    elif len(given) == 2:
        array = array[np.newaxis]
    wanted = (rows or array.shape[1], columns or array.shape[2])
    if array.shape[1:] != wanted or not array.size:
        raise InputError(
            f"{name} must have shape {wanted}, with time as an extra first axis if it varies; "
            f"got {given}."
        )
    if flaw := _FLAWS[_flaw(array, name in ("Q", "R", "P0"))]:
        raise InputError(f"{name} must {flaw}.")
    return array
