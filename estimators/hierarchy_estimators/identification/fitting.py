"""Fits a model structure to a record, by least squares on its filtered simulation errors.

Every structure is linear in most of its unknowns: gains, offsets and initial states. Those are
solved for exactly, and only the rest are searched (variable projection, in Kaufman's form).
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import least_squares

from hierarchy_core.toolkit import Array
from hierarchy_estimators.identification.noise import Noise
from hierarchy_estimators.identification.record import Record

# Keeps unknowns that the data cannot tell apart finite. It is relative to each one's own weight.
_RIDGE = 1e-11
_MOST_EVALUATIONS = 40
_STEP = 1e-7


class Structure(Protocol):
    """A family of models for some outputs, with values for the unknowns that enter nonlinearly.

    Its linear coefficients are the input terms, then one offset for each output, then the
    initial state of each segment in turn.
    """

    @property
    def outputs(self) -> Sequence[int]:
        """The columns of the record's ``y`` that it explains."""

    @property
    def theta(self) -> Array:
        """The nonlinear unknowns."""

    @property
    def terms(self) -> int:
        """The number of coefficients that multiply a filtered input."""

    @property
    def size(self) -> int:
        """The number of independent unknowns, without offsets and initial states."""

    @property
    def runs_free(self) -> bool:
        """Whether it is stable, so that it can be simulated from its initial state alone."""

    def penalty(self, theta: Array, record: Record) -> Array:
        """Return what each row of ``theta`` adds to twice the negative log-likelihood."""

    def bounds(self, record: Record) -> tuple[Array, Array]:
        """Return the limits of ``theta``."""

    def at(self, theta: Array) -> Self:
        """Return the same structure with other values."""

    def basis(self, record: Record) -> list[Array]:
        """Return for each output the matrix that turns the coefficients into its simulation."""

    def slopes(self, record: Record, coefficients: Array) -> list[Array]:
        """Return for each output the derivative of its simulation with respect to ``theta``."""

    def gains(self, coefficients: Array) -> Array:
        """Return the steady-state gains, with one row for each output."""


Form = TypeVar("Form", bound=Structure)


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Generic[Form]):
    """A structure with the best linear coefficients for a record, under given noise models."""

    structure: Form
    record: Record
    noises: Sequence[Noise]

    @staticmethod
    def plain(structure: Form, record: Record) -> "Fit[Form]":
        """Return the fit that weighs all errors alike: the output-error fit."""
        return Fit(structure, record, [Noise.white(record, index) for index in structure.outputs])

    @cached_property
    def basis(self) -> list[Array]:
        """The structure's basis on this record."""
        return self.structure.basis(self.record)

    @cached_property
    def coefficients(self) -> Array:
        """The linear unknowns."""
        return solve(self._gram, self._white_basis.T @ self._whiten(self.measured))

    @property
    def measured(self) -> list[Array]:
        """The readings of each output."""
        return [self.record.y[:, index] for index in self.structure.outputs]

    @cached_property
    def errors(self) -> list[Array]:
        """Measured minus simulated, for each output."""
        pairs = zip(self.measured, self.basis, strict=True)
        return [measured - basis @ self.coefficients for measured, basis in pairs]

    @cached_property
    def residuals(self) -> Array:
        """The filtered errors of all outputs."""
        return self._whiten(self.errors)

    @cached_property
    def score(self) -> float:
        """Schwarz's criterion, with the noise model that suits these errors: lower is better."""
        structure, count = self.structure, len(self.residuals) / len(self.noises)
        fitness = sum(Noise.fitted(self.record, errors).score(errors) for errors in self.errors)
        # More data does not pin down an initial state further, so it gets Akaike's price.
        prices = structure.size * math.log(count) + 2 * (len(self.coefficients) - structure.terms)
        return fitness + prices + float(structure.penalty(structure.theta, self.record))

    def reweighted(self) -> Self:
        """Return the fit under noise models of the present errors."""
        noises = [Noise.fitted(self.record, errors) for errors in self.errors]
        return dataclasses.replace(self, noises=noises)

    def refined(self, tolerance: float = 1e-4) -> "Fit[Form]":
        """Return the nearest local optimum of ``theta``."""
        if not len(self.structure.theta):
            return self
        latest = self

        def fit_at(theta: Array) -> Fit[Form]:
            nonlocal latest
            if not np.array_equal(theta, latest.structure.theta):
                latest = dataclasses.replace(self, structure=self.structure.at(theta))
            return latest

        low, high = self.structure.bounds(self.record)
        solution = least_squares(
            lambda theta: fit_at(theta)._condensed_residuals(),
            np.clip(self.structure.theta, low, high),
            lambda theta: fit_at(theta)._condensed_jacobian(),
            bounds=(low, high),
            ftol=tolerance,
            max_nfev=_MOST_EVALUATIONS,
        )
        return fit_at(solution.x)

    def polished(self) -> "Fit[Form]":
        """Fit noise models and plant in turn: a prediction-error fit of a Box-Jenkins model."""
        fit = self
        for _ in range(6):
            before, fit = fit.score, fit.reweighted().refined()
            if fit.score > before - 2:
                break
        return fit

    def gain_errors(self, *, shape_known: bool = False) -> Array:
        """Return the standard error of each gain, with ``theta`` uncertain or taken as known."""
        structure, theta = self.structure, self.structure.theta
        gains = structure.gains(self.coefficients)
        moved = [
            structure.gains(self.coefficients + unit) - gains
            for unit in np.eye(len(self.coefficients))
        ]
        jacobian = self._white_basis
        if not shape_known:
            jacobian = np.hstack([jacobian, self._white_slopes()])
            moved += [
                (structure.at(theta + _STEP * unit).gains(self.coefficients) - gains) / _STEP
                for unit in np.eye(len(theta))
            ]
        gradient = np.reshape(moved, (len(moved), -1))
        variances = np.sum(gradient * solve(jacobian.T @ jacobian, gradient), axis=0)
        return np.sqrt(variances).reshape(gains.shape)

    @cached_property
    def _white_basis(self) -> Array:
        return self._whiten(self.basis)

    @cached_property
    def _gram(self) -> Array:
        return self._white_basis.T @ self._white_basis

    def _white_slopes(self) -> Array:
        return self._whiten(self.structure.slopes(self.record, self.coefficients))

    def _whiten(self, parts: Sequence[Array]) -> Array:
        pairs = zip(self.noises, parts, strict=True)
        return np.concatenate([noise.whiten(part) for noise, part in pairs])

    # The solver needs only the inner products of the residuals and their slopes. So it gets them
    # rotated into len(theta) + 1 rows, and its own work does not grow with the record.

    def _condensed_residuals(self) -> Array:
        length = math.exp(self._surcharge(self.structure.theta)) * np.linalg.norm(self.residuals)
        return np.append(length, np.zeros(len(self.structure.theta)))

    def _condensed_jacobian(self) -> Array:
        theta, slopes = self.structure.theta, self._white_slopes()
        shared = self._white_basis.T @ slopes
        length = np.linalg.norm(self.residuals) or 1.0
        along = -self.residuals @ slopes / length
        across = slopes.T @ slopes - shared.T @ solve(self._gram, shared) - np.outer(along, along)
        values, vectors = np.linalg.eigh(across)
        surcharge = self._surcharge(theta)
        along += length * (self._surcharge(theta + _STEP * np.eye(len(theta))) - surcharge) / _STEP
        rows = np.vstack([along, (vectors * np.sqrt(values.clip(0))).T])
        return math.exp(surcharge) * rows

    def _surcharge(self, theta: Array) -> Array:
        """Return the penalty as the logarithm of a factor on the residuals."""
        return self.structure.penalty(theta, self.record) / (2 * len(self.residuals))


def slowness(lags: Array, record: Record) -> Array:
    """Return a penalty on lags near the record's length, which would else serve to fit a drift."""
    return 3 * np.log1p((10 * lags / len(record)) ** 2).sum(axis=-1)


def solve(gram: Array, right: Array) -> Array:
    """Solve normal equations that may be singular and badly scaled."""
    scale = np.sqrt(np.diag(gram))
    scale = np.maximum(scale, 1e-6 * np.median(scale) + 1e-100)
    factor = cho_factor(gram / np.outer(scale, scale) + _RIDGE * np.eye(len(gram)))
    return (cho_solve(factor, (right.T / scale).T).T / scale).T


def simulate(fit: Fit, record: Record) -> tuple[Array, Array]:
    """Return the offsets, and a free run over a record that begins with the one that was fitted.

    Offsets and initial states are those of least output error on the fitted rows. Later readings
    decide only the initial state of a segment that starts after those rows, or the final state
    of an unstable mode, which runs backwards.
    """
    structure = fit.structure
    basis, measured = np.array(structure.basis(record)), record.y[:, structure.outputs].T
    coefficients = np.pad(fit.coefficients, (0, basis.shape[2] - len(fit.coefficients)))
    offsets = slice(structure.terms, structure.terms + len(measured))

    def adjust(columns: slice, rows: int) -> None:
        good = np.isfinite(measured) & (np.arange(len(record)) < rows)
        matrix, errors = basis[:, :, columns][good], (measured - basis @ coefficients)[good]
        if matrix.size:
            coefficients[columns] += solve(matrix.T @ matrix, matrix.T @ errors)

    adjust(slice(offsets.start, len(fit.coefficients)), len(fit.record))
    first = len(fit.coefficients) if structure.runs_free else offsets.stop
    adjust(slice(first, None), len(record))
    return coefficients[offsets], (basis @ coefficients).T
