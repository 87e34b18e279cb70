"""State-space models in modal form, started from N4SID and refined on their simulation error."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from hierarchy_core.toolkit import Array
from hierarchy_estimators.identification.fitting import Fit, slowness
from hierarchy_estimators.identification.record import Record
from hierarchy_estimators.identification.subspace import delayed, n4sid

_HIGHEST_ORDER = 20
_PATIENCE = 3  # the number of orders over which progress is judged


@dataclasses.dataclass(frozen=True, eq=False)
class Modes:
    """z(k + 1) = pole z(k) + b u(k - delay) for each mode, and y = the real part of the sum of c z.

    One complex mode stands for a conjugate pair. An unstable mode is simulated backwards in
    time, which gives its one bounded response.

    Attributes:
        exponents: The logarithm of each pole.
        c: One column for each mode.
        paired: Which modes are complex.
        unstable: Which modes have their pole outside the unit circle.
        delays: The dead time of each input, in samples.
    """

    exponents: np.ndarray
    c: np.ndarray
    paired: np.ndarray
    unstable: np.ndarray
    delays: tuple[int, ...]

    @classmethod
    def of(cls, a: Array, c: Array, delays: Sequence[int], *, stabilise: bool) -> Self:
        """Return the modes of a model, with unstable poles reflected if asked."""
        poles, vectors = np.linalg.eig(a)
        kept = poles.imag >= 0
        exponents, c = np.log(poles[kept] + 1e-9 + 0j), c @ vectors[:, kept] + 0j
        if stabilise:
            exponents.real = -abs(exponents.real)
        c /= np.linalg.norm(c, axis=0) + 1e-12
        return cls(exponents, c, poles[kept].imag > 0, exponents.real > 0, tuple(delays))

    @property
    def order(self) -> int:
        """The number of real states."""
        return len(self.paired) + int(self.paired.sum())

    @property
    def outputs(self) -> range:
        """The columns of the record's ``y`` that it explains."""
        return range(len(self.c))

    @property
    def theta(self) -> Array:
        """The exponents, then each row of ``c``."""
        return self._real(np.vstack([self.exponents, self.c])).ravel()

    @property
    def terms(self) -> int:
        """The number of coefficients that multiply a filtered input."""
        return self.order * len(self.delays)

    @property
    def size(self) -> int:
        """The number of independent unknowns."""
        return self.terms + self.order * len(self.c) + sum(map(bool, self.delays))

    @property
    def runs_free(self) -> bool:
        """Whether it is stable."""
        return not self.unstable.any()

    def penalty(self, theta: Array, record: Record) -> Array:
        """Return the price of unstable and of very slow modes."""
        # The errors of an unstable model are causal only after an all-pass filter of this gain:
        # Forssell and Ljung, "Identification of unstable systems using output error and
        # Box-Jenkins model structures".
        rates = theta[..., : len(self.paired)]
        growth = rates @ (self.unstable * (1.0 + self.paired))
        return 2 * len(record) * growth + slowness(1 / rates, record)

    def bounds(self, record: Record) -> tuple[Array, Array]:
        """Return the limits of ``theta``."""
        low, high = np.full((2, len(self.theta)), [[-np.inf], [np.inf]])
        slowest = 1 / (30 * len(record))
        low[: len(self.paired)] = np.where(self.unstable, slowest, -7)
        high[: len(self.paired)] = np.where(self.unstable, 3, -slowest)
        return low, high

    def at(self, theta: Array) -> Self:
        """Return the same structure with other values of ``theta``."""
        values = self._complex(theta)
        # A real pole keeps its sign.
        exponents = np.where(self.paired, values[0], values[0].real + 1j * self.exponents.imag)
        return dataclasses.replace(self, exponents=exponents, c=values[1:])

    def basis(self, record: Record) -> list[Array]:
        """Return the matrices that turn the coefficients into a simulation."""
        forced, free = self._responses(record)
        offsets = np.eye(len(self.c))[:, None].repeat(len(record), axis=1)
        return [
            np.hstack([self._columns(forced * c), offset, self._columns(free * c)])
            for c, offset in zip(self.c, offsets, strict=True)
        ]

    def slopes(self, record: Record, coefficients: Array) -> list[Array]:
        """Return the derivatives of the simulation with respect to ``theta``."""
        forced, free = self._responses(record)
        b = self._complex(coefficients[: self.terms])
        starts = self._complex(coefficients[self.terms + len(self.c) :])
        states = np.einsum("tjk,jk->tk", forced, b) + np.einsum("tjk,jk->tk", free, starts)
        rates = np.empty_like(states)
        for mode, pole in enumerate(np.exp(self.exponents)):
            for rows in record.segments:
                rates[rows, mode] = _run(pole, pole * states[rows, mode])
        slopes = []
        for output, c in enumerate(self.c):
            parts = np.zeros((len(record), 1 + len(self.c), len(c)), dtype=complex)
            parts[:, 0], parts[:, 1 + output] = rates * c, states
            slopes.append(self._columns(parts))
        return slopes

    def gains(self, coefficients: Array) -> Array:
        """Return the steady-state gains."""
        b = self._complex(coefficients[: self.terms])
        return (self.c / (1 - np.exp(self.exponents)) @ b.T).real

    def without(self, mode: int) -> Self:
        """Return the structure less one mode."""
        kept = np.arange(len(self.paired)) != mode
        fields = self.exponents[kept], self.c[:, kept], self.paired[kept], self.unstable[kept]
        return type(self)(*fields, self.delays)

    def matrices(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """Return the real A, B and C, with states of about the size of the scaled outputs."""
        sizes = np.linalg.norm(self.c, axis=0)
        parts = zip(
            np.exp(self.exponents),
            (self._complex(coefficients[: self.terms]) * sizes).T,
            (self.c / sizes).T,
            1 + self.paired,
            strict=True,
        )
        blocks = [
            (
                np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])[:size, :size],
                np.array([b.real, b.imag])[:size],
                np.array([c.real, -c.imag])[:size],
            )
            for pole, b, c, size in parts
        ]
        a, b, c = zip(*blocks, strict=True)
        return block_diag(*a), np.vstack(b), np.vstack(c).T

    def _responses(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """Return each mode's response to each input, and to what came before each segment.

        That is its own state, and an unknown level of the inputs still in a dead time.
        """
        waits = sorted({delay for delay in self.delays if delay > 1})
        count, modes = len(self.delays), len(self.paired)
        forced = np.empty((len(record), count, modes), dtype=complex)
        free = np.zeros((len(record), len(record.starts), 1 + len(waits), modes), dtype=complex)
        for index, rows in enumerate(record.segments):
            steps = np.arange(rows.stop - rows.start)
            drives = np.hstack([delayed(record.u[rows], self.delays), steps[:, None] < waits])
            for mode, exponent in enumerate(self.exponents):
                pole = np.exp(exponent)
                responses = _run(pole if self.paired[mode] else pole.real, drives)
                forced[rows, :, mode], free[rows, index, 1:, mode] = np.hsplit(responses, [count])
                ages = steps - self.unstable[mode] * steps[-1]
                free[rows, index, 0, mode] = np.exp(exponent * ages)
        free[np.abs(free) < 1e-20] = 0  # Subnormal numbers would slow down every later product.
        return forced, free.reshape(len(record), -1, modes)

    def _real(self, values: np.ndarray) -> Array:
        """Return the real parts of values by mode, then the imaginary parts of complex modes."""
        return np.concatenate([values.real, values.imag[..., self.paired]], axis=-1)

    def _complex(self, flat: Array) -> np.ndarray:
        real, imaginary = np.hsplit(flat.reshape(-1, self.order), [len(self.paired)])
        values = real + 0j
        values[:, self.paired] += 1j * imaginary
        return values

    def _columns(self, responses: np.ndarray) -> Array:
        """Return the matrix that gives the real part of the responses times complex unknowns."""
        return self._real(responses.conj()).reshape(len(responses), -1)


def _run(pole: complex, drive: np.ndarray) -> np.ndarray:
    """Return z(k + 1) = pole z(k) + drive(k), from zero at the start (unstable: the end)."""
    if abs(pole) < 1:
        return lfilter([0, 1], [1, -pole], drive, axis=0)
    backwards = drive[::-1].copy()
    backwards[0] = 0
    return lfilter([-1 / pole], [1, -1 / pole], backwards, axis=0)[::-1]


def fit_modes(
    record: Record, delays: Sequence[float], order: int | None, rival: float = math.inf
) -> Fit[Modes] | None:
    """Return the model that Schwarz's criterion prefers, with or without the given dead times.

    The order rises until the score stops falling, or falls too slowly to reach the ``rival``.
    """
    best = None
    for option in dict.fromkeys([tuple(map(int, delays)), (0,) * len(delays)]):
        lowest = [math.inf] * _PATIENCE
        for fit in _rising_orders(record, option, order):
            best = fit if best is None or fit.score < best.score else best
            lowest.append(min(lowest[-1], fit.score))
            progress = lowest[-1 - _PATIENCE] - lowest[-1]
            if 3 * progress <= lowest[-1] - min(rival, best.score):
                break
    return best and _improved(best.polished(), fixed_order=order is not None)


def _improved(fit: Fit[Modes], *, fixed_order: bool) -> Fit[Modes]:
    """Shift dead times by a sample, and drop modes, while that helps.

    N4SID also finds the modes of the disturbances, which here belong in the noise model.
    """
    while True:
        modes, weighted = fit.structure, fit.reweighted()
        shifts = np.vstack([sign * np.eye(len(modes.delays), dtype=int) for sign in (1, -1)])
        options = [
            dataclasses.replace(modes, delays=tuple(delays))
            for delays in (shifts + modes.delays).tolist()
            if min(delays) >= 0
        ]
        if not fixed_order and len(modes.paired) > 1:
            options += [modes.without(mode) for mode in range(len(modes.paired))]
        trials = [dataclasses.replace(weighted, structure=option) for option in options]
        trials.sort(key=lambda each: each.score)
        best = min((each.refined(1e-3) for each in trials[:3]), key=lambda each: each.score)
        if best.score > fit.score - 1:
            return fit
        fit = min(best, best.polished(), key=lambda each: each.score)


def _rising_orders(
    record: Record, delays: Sequence[int], order: int | None
) -> Iterator[Fit[Modes]]:
    """Yield a refined model of each order that the data can support, or of the given one."""
    subspace = n4sid(record, delays, order or _HIGHEST_ORDER)
    if subspace is None or subspace.highest < (order or 1):
        return
    for size in [order] if order else range(1, subspace.highest + 1):
        a, c = subspace.matrices(size)
        starts = [Modes.of(a, c, delays, stabilise=True)]
        if np.abs(np.linalg.eigvals(a)).max() > 1:
            starts.append(Modes.of(a, c, delays, stabilise=False))
        if 3 * starts[0].size > np.isfinite(record.y).sum():
            return
        fits = [Fit.plain(start, record).reweighted().reweighted() for start in starts]
        fits = [fit.refined(1e-3).reweighted().refined(1e-3) for fit in fits]
        yield min(fits, key=lambda fit: fit.score)
