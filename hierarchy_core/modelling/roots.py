"""Solves model equations for some of their variables."""

from collections.abc import Callable

import numpy as np

from hierarchy_core.modelling.signals import Array

TOLERANCE = 1e-9

# Returns scaled residuals and their Jacobian, at scaled unknowns.
Equations = Callable[[Array], tuple[Array, Array]]


def solve(equations: Equations, guess: Array, inertia: Array) -> tuple[Array, Array]:
    """Return the best root found and its residuals, which the caller must judge.

    Damped Newton goes first, because it finds unstable steady states too. If it stalls, the
    process is followed through time in ever longer implicit steps. ``inertia`` is the
    coefficient of each unknown's rate of change in each residual.
    """
    root, residuals = _newton(equations, guess)
    if np.abs(residuals).max(initial=0) <= TOLERANCE or not inertia.any():
        return root, residuals
    retry = _newton(equations, _settle(equations, guess, inertia))
    return retry if _size(retry[1]) < _size(residuals) else (root, residuals)


def _newton(equations: Equations, point: Array) -> tuple[Array, Array]:
    residuals, jacobian = equations(point)
    for _ in range(60):
        if _size(residuals) < 1e-15 or not np.isfinite(jacobian.sum() + residuals.sum()):
            break
        step = np.linalg.lstsq(jacobian, -residuals, rcond=1e-13)[0]
        if _size(residuals + jacobian @ step) > (1 - 1e-9) * _size(residuals):
            break  # This is the least-squares point of equations that conflict.
        for length in 0.5 ** np.arange(20):
            trial = equations(point + length * step)
            if _size(trial[0]) < (1 - 1e-4 * length) * _size(residuals):
                point, (residuals, jacobian) = point + length * step, trial
                break
        else:
            break
    return point, residuals


def _settle(equations: Equations, point: Array, inertia: Array) -> Array:
    """Pseudo-transient continuation, moving no unknown by more than a tenth of its size."""
    duration = 0.1 * inertia[inertia > 0].min()
    residuals, jacobian = equations(point)
    for _ in range(500):
        if _size(residuals) < 1e-6 or not np.isfinite(jacobian.sum() + residuals.sum()):
            break
        step = np.linalg.lstsq(inertia / duration - jacobian, residuals, rcond=1e-13)[0]
        trial = equations(point + step)
        if np.isfinite(_size(trial[0])) and np.all(np.abs(step) <= 0.1 * (1 + np.abs(point))):
            point, (residuals, jacobian) = point + step, trial
            duration *= 1.5
        else:
            duration /= 4
    return point


def _size(residuals: Array) -> float:
    finite = np.all(np.abs(residuals) < 1e100)
    return float(np.linalg.norm(residuals)) if finite else np.inf
