"""Check the matrices that a user gives to `KalmanFilter`, and bring them to one shape.

A sweep builds a model for every run, so the checks are compiled.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from kalmanbt import InputError
from kalmanbt.numerics import Floats, compiled

# As shares of the largest entry: how far rounding may move a covariance, and a variance below zero.
_COVARIANCE_ROUNDING = 1e-10
_VARIANCE_ROUNDING = 1e-14
# A matrix with no entry above this is all zeros, and so a valid covariance.
_NEGLIGIBLE = 1e-290

_COVARIANCE_NAMES = ("Q", "R", "P0")
_NO_FLAW, _NOT_FINITE, _NOT_COVARIANCE = range(3)
_REQUIREMENTS = {
    _NOT_FINITE: "hold finite numbers only",
    _NOT_COVARIANCE: "be symmetric and positive semi-definite",
}


@compiled
def _is_covariance(matrix: Floats, largest: float) -> bool:
    """Whether a matrix is symmetric and positive semi-definite, but for rounding.

    With a little added to its diagonal, elimination must find only positive pivots. `largest` is
    the size of the largest entry, which sets the scale of rounding.
    """
    reduced = matrix.copy()
    slack = _COVARIANCE_ROUNDING * largest
    for k in range(len(reduced)):
        pivot = reduced[k, k] + slack
        if matrix[k, k] < -_VARIANCE_ROUNDING * largest or not pivot > 0:
            return False
        for i in range(k + 1, len(reduced)):
            if abs(matrix[i, k] - matrix[k, i]) > slack:
                return False
            for j in range(k + 1, i + 1):
                reduced[i, j] -= reduced[i, k] / pivot * reduced[j, k]
    return True


@compiled
def _find_flaw(stack: Floats, must_be_covariances: bool) -> int:
    """Check a (time, rows, columns) array, and return a key of `_REQUIREMENTS` or `_NO_FLAW`."""
    largest = 0.0
    for value in stack.flat:
        if not math.isfinite(value):
            return _NOT_FINITE
        largest = max(largest, abs(value))

    if must_be_covariances and largest > _NEGLIGIBLE:
        for time in range(len(stack)):
            if not _is_covariance(stack[time], largest):
                return _NOT_COVARIANCE
    return _NO_FLAW


@cache
def identity_stack(size: int) -> Floats:
    """Give the identity matrix as (1, size, size). Callers share the array, so do not change it."""
    return np.eye(size)[np.newaxis]


def as_float_array(name: str, value: ArrayLike) -> Floats:
    """Copy a user's value into an array of floats, or refuse it by its `name`."""
    try:
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None


def checked_stack(name: str, value: ArrayLike, rows: int | None, columns: int | None) -> Floats:
    """Check the model's matrix called `name`, and return it as (time, rows, columns).

    A constant matrix has one time. A vector is taken as a column for G, and otherwise as a row.
    None for `rows` or `columns` allows any number.
    """
    array = as_float_array(name, value)
    given_shape = array.shape
    if len(given_shape) < 2:
        array = array.reshape(1, -1, 1) if name == "G" else array.reshape(1, 1, -1)
    elif len(given_shape) == 2:
        array = array[np.newaxis]

    wanted_shape = (rows or array.shape[1], columns or array.shape[2])
    if array.shape[1:] != wanted_shape or not array.size:
        raise InputError(
            f"{name} must have shape {wanted_shape}, with time as an extra first axis if it "
            f"varies; got {given_shape}."
        )

    flaw = _find_flaw(array, name in _COVARIANCE_NAMES)
    if flaw != _NO_FLAW:
        raise InputError(f"{name} must {_REQUIREMENTS[flaw]}.")
    return array
