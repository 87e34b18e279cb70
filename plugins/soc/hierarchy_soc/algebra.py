"""The algebra of H, with each measurement in units of its error and Juu scaled to the identity.

``gain`` is then Gy, and ``drift`` is F Wd.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from hierarchy_core.toolkit import Array


def loss_matrix(h: Array, gain: Array, drift: Array) -> Array | None:
    """Return M = (H Gy)^-1 H [drift, I], or None if H Gy is singular."""
    h = unit_rows(h)
    square = h @ gain
    smallest = np.linalg.svd(square, compute_uv=False).min(initial=math.inf)
    if smallest <= 1e-14 * np.linalg.norm(gain):
        return None
    return np.linalg.solve(square, np.hstack([h @ drift, h]))


def exact_local(gain: Array, drift: Array) -> Array:
    """Return Gy' (Y Y')^-1 for Y = [drift, I], without squaring the condition number."""
    root = np.linalg.qr(np.vstack([drift.T, np.eye(len(drift))]), mode="r")
    return solve_triangular(root, solve_triangular(root, gain, trans="T")).T


def refined(h: Array, allowed: Any, gain: Array, drift: Array) -> Array:
    """Return a local minimum of the average loss, changing only the allowed entries of H."""
    from scipy.optimize import least_squares

    def filled(entries: Array) -> Array:
        full = np.zeros(h.shape)
        full[allowed] = entries
        return full

    def residuals(entries: Array) -> Array:
        loss = loss_matrix(filled(entries), gain, drift)
        return np.full(start.size, math.inf) if loss is None else (loss / size).ravel()

    start: Any = loss_matrix(h, gain, drift)
    size = np.linalg.norm(start)
    found = least_squares(residuals, h[allowed], "3-point", ftol=1e-12, gtol=1e-12)
    return unit_rows(filled(found.x))


def orthonormal(h: Array) -> Array:
    """Return orthonormal rows with the same span, each with its largest entry positive.

    Any basis holds the same steady state, until a limit forces a compromise in least squares.
    """
    rows = np.linalg.qr(h.T)[0].T
    return rows * np.sign([row[np.abs(row).argmax()] for row in rows])[:, None]


def unit_rows(rows: Array) -> Array:
    """Return the rows at length one. A row of zeros stays so."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
