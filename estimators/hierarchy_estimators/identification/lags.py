"""Transfer functions of first or second order plus dead time, one for each output and input."""

import cmath
import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np
from scipy.signal import correlate, lfilter

from hierarchy_core.toolkit import Array
from hierarchy_estimators.identification.fitting import Fit, slowness
from hierarchy_estimators.identification.record import Record

_STEP = 1e-6
_MOST_ROUNDS = 4
# The limits of a lag: it is over within a sample, or it acts as an integrator would.
_SHORTEST_LAG, _LONGEST_LAG_IN_RECORDS = 0.05, 30
_LONGEST_DELAY_IN_RECORDS = 0.2


@dataclasses.dataclass(frozen=True)
class Channel:
    """The path from one input, with times counted in samples.

    It is exp(-delay s) over either (lag s + 1) or (lag^2 s^2 + 2 damping lag s + 1).

    Attributes:
        theta: The dead time, the logarithm of the lag and, at second order, that of the damping.
        lead: Whether the numerator has a term in s, for an overshoot or an inverse response.
    """

    source: int
    theta: tuple[float, ...]
    lead: bool = False

    @property
    def order(self) -> int:
        """The degree of the denominator."""
        return len(self.theta) - 1

    def bounds(self, length: int) -> list[tuple[float, float]]:
        """Return the limits of each entry of ``theta``, for a record of this length."""
        lag = math.log(_SHORTEST_LAG), math.log(_LONGEST_LAG_IN_RECORDS * length)
        damping = math.log(0.02), math.log(300)
        return [(0, _LONGEST_DELAY_IN_RECORDS * length), lag, damping][: len(self.theta)]

    def columns(self, record: Record) -> tuple[Array, Array]:
        """Return the response for each term of the numerator, and the free responses.

        A segment starts at rest with its first input. The free responses correct that: they are
        what an earlier step leaves still to come.
        """
        forced = np.empty((len(record), 1 + self.lead))
        free = np.zeros((len(record), len(record.starts), self.order))
        for index, rows in enumerate(record.segments):
            u = record.u[rows, self.source]
            responses = self._respond(np.column_stack([u - u[0], np.ones(len(u))]))
            rest = np.eye(self.order)[0]
            forced[rows] = (responses[:, 0] + u[0] * rest)[:, : 1 + self.lead]
            free[rows, index] = responses[:, 1] - rest
        return forced, free

    def polynomials(self, coefficients: Array, dt: float) -> tuple[list[float], list[float], float]:
        """Return the numerator, the denominator and the dead time, in the user's time unit."""
        lag = math.exp(self.theta[1]) * dt
        numerator = [coefficients[1] * lag, coefficients[0]] if self.lead else [coefficients[0]]
        rest = [lag] if self.order == 1 else [lag**2, 2 * math.exp(self.theta[2]) * lag]
        # The search never quite reaches its bound, and a dead time costs a controller a state.
        return numerator, [*rest, 1.0], self.theta[0] * dt if self.theta[0] > 1e-3 else 0.0

    def _respond(self, signals: Array) -> Array:
        """Return the response to each held signal and, at second order, lag times its rate."""
        delay, lag = self.theta[0], math.exp(self.theta[1])
        if self.order == 1:
            return _first_order(signals, 1 / lag, delay)[..., None]
        damping = math.exp(self.theta[2])
        # Partial fractions need two different poles.
        root = cmath.sqrt(damping**2 - 1) if abs(damping - 1) > 1e-9 else 4e-5
        fast = damping + (root if root.imag else root.real)
        slow = 1 / fast
        first, second = (_first_order(signals, rate / lag, delay) for rate in (slow, fast))
        return (np.stack([fast * first - slow * second, second - first], -1) / (fast - slow)).real


def _first_order(signals: Array, rate: complex, delay: float) -> Array:
    """Return the samples of exp(-delay s) / (s / rate + 1), driven by held signals."""
    whole, fraction = divmod(delay, 1)
    pole, partial = np.exp(-rate), np.exp(-rate * (1 - fraction))
    response = lfilter([0, 1 - partial, partial - pole], [1, -pole], signals, axis=0)
    delayed = np.zeros_like(response)
    delayed[int(whole) :] = response[: max(len(response) - int(whole), 0)]
    return delayed


@dataclasses.dataclass(frozen=True)
class Lags:
    """The ``Structure`` of channels that add up to one output."""

    output: int
    sources: int
    channels: tuple[Channel, ...] = ()

    @property
    def outputs(self) -> list[int]:
        """The columns of the record's ``y`` that it explains."""
        return [self.output]

    @property
    def theta(self) -> Array:
        """That of each channel in turn."""
        return np.array([value for channel in self.channels for value in channel.theta])

    @property
    def terms(self) -> int:
        """The number of coefficients that multiply a filtered input."""
        return sum(1 + channel.lead for channel in self.channels)

    @property
    def size(self) -> int:
        """The number of independent unknowns."""
        return self.terms + sum(channel.order for channel in self.channels)

    @property
    def runs_free(self) -> bool:
        """Whether it is stable."""
        return True

    def penalty(self, theta: Array, record: Record) -> Array:
        """Return the price of long dead times and lags."""
        total = np.zeros(theta.shape[:-1])
        for delay, lag, *damping in _split(theta.T, (len(each.theta) for each in self.channels)):
            if damping:
                lag = lag + np.maximum(math.log(2) + damping[0], -damping[0])
            # Among many long dead times, one always fits a little by chance.
            total += 2 * np.log(2 + delay) + slowness(np.exp(lag)[..., None], record)
        return total

    def bounds(self, record: Record) -> tuple[Array, Array]:
        """Return the limits of ``theta``."""
        pairs = np.array([pair for each in self.channels for pair in each.bounds(len(record))])
        return pairs[:, 0], pairs[:, 1]

    def at(self, theta: Array) -> Self:
        """Return the same structure with other values of ``theta``."""
        parts = _split(theta, (len(channel.theta) for channel in self.channels))
        pairs = zip(self.channels, parts, strict=True)
        channels = tuple(dataclasses.replace(each, theta=tuple(part)) for each, part in pairs)
        return dataclasses.replace(self, channels=channels)

    def basis(self, record: Record) -> list[Array]:
        """Return the matrices that turn the coefficients into a simulation."""
        parts = [channel.columns(record) for channel in self.channels]
        free = np.dstack([np.empty((len(record), len(record.starts), 0)), *(p[1] for p in parts)])
        forced = [part[0] for part in parts]
        return [np.column_stack([*forced, np.ones(len(record)), free.reshape(len(record), -1)])]

    def slopes(self, record: Record, coefficients: Array) -> list[Array]:
        """Return the derivatives of the simulation with respect to ``theta``."""
        states = coefficients[self.terms + 1 :].reshape(len(record.starts), -1)
        starts = _split(states.T, (channel.order for channel in self.channels))
        slopes = [np.empty((len(record), 0))]
        for (channel, numerator), start in zip(self.numerators(coefficients), starts, strict=True):
            responses = []
            for shift in np.vstack([np.zeros(len(channel.theta)), np.eye(len(channel.theta))]):
                moved = dataclasses.replace(channel, theta=tuple(channel.theta + _STEP * shift))
                forced, free = moved.columns(record)
                responses.append(forced @ numerator + np.tensordot(free, start.T))
            slopes += [(response - responses[0]) / _STEP for response in responses[1:]]
        return [np.column_stack(slopes)]

    def gains(self, coefficients: Array) -> Array:
        """Return the steady-state gains."""
        gains = np.zeros((1, self.sources))
        for channel, numerator in self.numerators(coefficients):
            gains[0, channel.source] += numerator[0]
        return gains

    def numerators(self, coefficients: Array) -> Iterator[tuple[Channel, Array]]:
        """Pair each channel with its gain and any lead term."""
        parts = _split(coefficients, (1 + channel.lead for channel in self.channels))
        return zip(self.channels, parts, strict=True)

    def channel(self, source: int) -> Channel | None:
        """Return the channel from an input, if it has one."""
        return next((each for each in self.channels if each.source == source), None)

    def changed(self, source: int, channel: Channel | None) -> Self:
        """Return the structure with another channel from one input, or with none."""
        others = tuple(each for each in self.channels if each.source != source)
        return dataclasses.replace(self, channels=(*others, channel) if channel else others)


def _split(values: Array, sizes: Iterable[int]) -> list[Array]:
    return np.split(values, np.cumsum(list(sizes), dtype=int))[:-1]


def fit_lags(record: Record, output: int, order: int | None) -> Fit[Lags]:
    """Return the transfer functions to one output that Schwarz's criterion prefers.

    A search over lags and dead times and an output-error fit give the start. Then each channel
    in turn may take another dead time or order, or go, until no change helps.
    """
    sources = range(record.u.shape[1])
    fit = Fit.plain(Lags(output, len(sources)), record)
    for source in [*sources, *sources]:
        fit = _with(fit, source, _search(fit, source))
    fit = fit.refined(1e-3)
    # Weighing the errors of too simple a model leads the search astray, so it starts rich.
    if order != 1:
        for channel in fit.structure.channels:
            fit = _with(fit, channel.source, _second_order(channel))
    fit = fit.refined(1e-3).polished()
    for _ in range(_MOST_ROUNDS):
        before, size = fit.score, fit.structure.size
        for source in sources:
            options = _alternatives(fit, source, order)
            trials = [_with(fit, source, channel).refined(1e-3) for channel in options]
            fit = min([fit, *trials], key=lambda each: each.score).reweighted()
        fit = fit.polished()
        if fit.structure.size == size and fit.score > before - 5:
            break
    return fit


def gain_errors(fit: Fit[Lags]) -> Array:
    """Return the gains' standard errors.

    A channel that is absent, or quick, says little of a slow effect that it may have missed. So
    each error also covers a trial with one more path from each input, as slow as the slowest.
    """
    fit, structure = fit.reweighted(), fit.structure
    lags = [_simplified(channel).theta[1] for channel in structure.channels]
    lag = min(max(lags, default=math.log(len(fit.record) / 20)), math.log(len(fit.record) / 3))
    probes = tuple(Channel(source, (0.0, lag)) for source in range(structure.sources))
    wider = dataclasses.replace(structure, channels=structure.channels + probes)
    trial = dataclasses.replace(fit, structure=wider)
    shift = wider.gains(trial.coefficients) - structure.gains(fit.coefficients)
    return np.maximum(fit.gain_errors(), np.hypot(shift, trial.gain_errors(shape_known=True)))


def _with(fit: Fit[Lags], source: int, channel: Channel | None) -> Fit[Lags]:
    return dataclasses.replace(fit, structure=fit.structure.changed(source, channel))


def _alternatives(fit: Fit[Lags], source: int, order: int | None) -> list[Channel | None]:
    """Return the channels worth trying in place of the present one."""
    present, found = fit.structure.channel(source), _search(fit, source)
    found = _second_order(found) if order == 2 else found
    if present is None:
        return [found]
    simple = _simplified(present)
    options: list[Channel | None] = [None]
    if abs(found.theta[0] - simple.theta[0]) > 1.5 or abs(found.theta[1] - simple.theta[1]) > 1:
        options.append(found)
    if order != 1:
        # An inverse response looks like a dead time to a fit without a lead.
        rich = _second_order(simple) if present.order == 1 else present
        early = Channel(source, (rich.theta[0] / 3, *rich.theta[1:]), lead=True)
        options.append(dataclasses.replace(rich, lead=present.order == 2 and not present.lead))
        options += [early] if rich.theta[0] > 1 and not present.lead else []
    if present.order == 2 and order != 2:
        options.append(simple)
    return options


def _simplified(channel: Channel) -> Channel:
    """Return a first-order channel of like response, by Skogestad's half rule."""
    if channel.order == 1:
        return channel
    lag, damping = math.exp(channel.theta[1]), max(math.exp(channel.theta[2]), 1)
    second = lag / (damping + math.sqrt(damping**2 - 1))
    first = lag**2 / second
    return Channel(channel.source, (channel.theta[0] + second / 2, math.log(first + second / 2)))


def _second_order(channel: Channel) -> Channel:
    """Return a channel of like response, in which part of the dead time is a second lag."""
    delay, first = channel.theta[0], math.exp(channel.theta[1])
    second = max(min(delay / 2, first / 2), first / 8)
    lag = math.sqrt(first * second)
    damping = (first + second) / (2 * lag)
    return Channel(channel.source, (max(delay - second, 0), math.log(lag), math.log(damping)))


def _search(fit: Fit[Lags], source: int) -> Channel:
    """Return the best first-order channel on a grid, with the other channels as they are."""
    record, noise = fit.record, fit.noises[0]
    unexplained = noise.transposed(_with(fit, source, None).residuals, len(record))
    delays = int(_LONGEST_DELAY_IN_RECORDS * len(record))
    options = []
    for lag in np.linspace(math.log(0.5), math.log(len(record) / 2), 7):
        response = Channel(source, (0.0, lag)).columns(record)[0][:, 0]
        matches = correlate(unexplained, response - response.mean(), method="fft")
        delay = np.abs(matches[len(record) - 1 :][: delays + 1]).argmax()
        options += [Channel(source, (float(each), lag)) for each in sorted({0, delay})]
    return min(options, key=lambda each: np.sum(_with(fit, source, each).residuals ** 2))
