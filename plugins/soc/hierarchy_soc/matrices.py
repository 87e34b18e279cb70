"""Checks of the matrices that users give, whose errors name the culprit."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, check_names, check_positive

# Rows or columns, by name or by index.
Selection = Iterable[str | int] | str | int


def matrix(
    value: ArrayLike, name: str, rows: int | None = None, columns: int | None = None
) -> Array:
    """Return a finite matrix of that shape. A flat list is a column, unless it must be a row."""
    array = _numbers(value, name)
    if array.ndim < 2:
        array = array.reshape((1, -1) if rows == 1 else (-1, 1))
    wanted = (rows, columns)
    if array.ndim > 2 or any(n not in (None, m) for n, m in zip(wanted, array.shape, strict=True)):
        shape = ", ".join("any" if each is None else str(each) for each in wanted)
        raise hc.SetupError(f"{name} has the shape {array.shape}; it must be ({shape}).")
    return array


def magnitudes(value: ArrayLike, name: str, count: int) -> Array:
    """Return a scaling matrix, from one number, its diagonal, or the matrix itself."""
    array = _numbers(value, name)
    if array.ndim > 1:
        return matrix(array, name, count)
    if array.size not in (1, count):
        raise hc.SetupError(f"{name} has {array.size} entries; it must have 1 or {count}.")
    return np.eye(count) * array


def errors(value: ArrayLike, names: Sequence[str]) -> Array:
    """Return the magnitude of each measurement's error."""
    wn = magnitudes(value, "wn", len(names))
    if wn.shape[0] != wn.shape[1] or np.any(wn != np.diag(np.diag(wn))):
        raise hc.SetupError("wn must be diagonal. Model a shared error as a further disturbance.")
    for name, error in zip(names, np.diag(wn), strict=True):
        check_positive(error, f"wn, the error of {name!r} (small, if it is exact),")
    return np.diag(wn)


def labels(names: Sequence[str] | None, letter: str, count: int, what: str) -> tuple[str, ...]:
    """Return the given names, or else numbered ones."""
    if names is None:
        return tuple(f"{letter}{number}" for number in range(1, count + 1))
    if not len(names) == len(set(names)) == count:
        raise hc.SetupError(f"{what} must be {count} different names, to match gy; got {names!r}.")
    return tuple(names)


def positions(selection: Selection, names: Sequence[str], what: str) -> list[int]:
    """Return the index of each chosen name or index."""
    chosen = [selection] if isinstance(selection, str | int | np.integer) else list(selection)
    found = []
    for each in chosen:
        if isinstance(each, str):
            found.append(names.index(check_names(each, names, what)[0]))
        elif isinstance(each, int | np.integer) and 0 <= each < len(names):
            found.append(int(each))
        else:
            raise hc.SetupError(f"{what}: {each!r} is no name, nor an index below {len(names)}.")
    if len(set(found)) < len(found):
        raise hc.SetupError(f"{what}: {chosen} names one twice.")
    return found


def hessian_root(juu: Array, inputs: Sequence[str]) -> Array:
    """Return R with R' R = Juu, or name the inputs along which the cost does not curve upward."""
    size = np.sqrt(np.abs(np.diag(juu)))
    size[size == 0] = 1
    balanced = juu / np.outer(size, size)
    if not np.allclose(balanced, balanced.T, rtol=1e-3, atol=1e-3):
        raise hc.SetupError("juu is not symmetric. Give the Hessian of the cost in the inputs.")
    balanced = (balanced + balanced.T) / 2
    values, vectors = np.linalg.eigh(balanced)
    if values.min(initial=1) <= 1e-11:
        along = [name for name, part in zip(inputs, vectors[:, 0], strict=True) if abs(part) > 0.1]
        fault, remedy = (
            ("indefinite: the cost curves downward", "This point is no minimum of the cost")
            if values[0] < -1e-8
            else ("singular: the cost is flat", "Hold one of them with equal limits, or price it")
        )
        raise hc.SetupError(f"The reduced Hessian Juu is {fault} along {along}. {remedy}.")
    return np.linalg.cholesky(balanced).T * size


def _numbers(value: ArrayLike, name: str) -> Array:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise hc.SetupError(f"{name} must be an array of numbers, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise hc.SetupError(f"{name} holds a value that is not finite.")
    return array
