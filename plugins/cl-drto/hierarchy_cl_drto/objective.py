"""The profit and the limits over the horizon, with their derivatives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

import hierarchy_core as hc
from hierarchy_cl_drto.buffered import Buffered
from hierarchy_core.toolkit import Array, BoundEconomics

# Breaking a limit by 1 % of the quantity's size, for one sample, costs 100 samples of profit.
LIMIT_PENALTY = 1e4
# Less than this share of its size is no breach.
LIMIT_TOLERANCE = 1e-7
REPORTED_BREACH = 10 * LIMIT_TOLERANCE


@dataclass(frozen=True, eq=False)
class Valuation:
    """The economics along one prediction. Each array has a row per sample.

    Attributes:
        limited: Each limited quantity over its size.
        excess: How far that is outside its limits.
        gradients, hessians, jacobians: Of the profit rate and of ``limited``, by the signals.
    """

    signals: Array
    rates: Array
    gradients: Array
    hessians: Array
    limited: Array
    jacobians: Array
    excess: Array

    def cost(self, size: float, samples: int | None = None) -> float:
        """Return the profit forgone, in samples of the rate ``size``, plus the penalty.

        ``samples`` counts only the breaches that come that soon.
        """
        breaches = np.maximum(self.excess[:samples] - LIMIT_TOLERANCE, 0).sum()
        return float(LIMIT_PENALTY * breaches - self.rates.sum() / size)


class Objective:
    """Economics over a horizon, with the prices and limits last foreseen.

    Attributes:
        prices, low, high: A row per sample. The limits are divided by their sizes.
    """

    def __init__(self, economics: BoundEconomics, model: hc.Model, horizon: int, dt: float) -> None:
        self.economics, self.horizon, self.dt = economics, horizon, dt
        self._input_bounds = _bounds(model.inputs, economics.signals)
        self._state_bounds = _bounds(model.states | model.algebraics, economics.limited)
        signals, prices = economics.function.sx_in()
        profit, limited = economics.function(signals, prices)
        limited = limited / economics.scales
        switches = economics.switches
        self._switches = switches.map(horizon)
        self.has_switches = switches.size1_out(0) > 0
        self._aims = np.zeros((horizon, switches.size1_out(0)))
        pull, aims = ca.SX.sym("pull"), ca.SX.sym("aims", switches.size1_out(0))
        distances = (switches(signals, prices) - aims) / ca.fmax(ca.fabs(aims), 1)
        profit -= ca.if_else(pull, pull * ca.sum1(ca.sqrt(1 + distances**2)), 0)
        hessian, gradient = ca.hessian(profit, signals)
        results = [profit, gradient, hessian, limited, ca.jacobian(limited, signals).T]
        terms = ca.Function(
            "terms", [signals, prices, pull, aims], [ca.densify(ca.vec(r)) for r in results]
        )
        self._terms = Buffered(terms.map(horizon))

    def foresee(self, now: float) -> None:
        """Read the prices and limits, as far as they are known now."""
        economics = self.economics
        self.times = now + self.dt * np.arange(self.horizon)
        self.prices = economics.prices(self.times, now=now).T
        low, high = economics.limits(self.times, now=now, dt=self.dt)
        self.low, self.high = np.clip([low.T, high.T], *self._state_bounds) / economics.scales

    def value(self, signals: Array, *, pull: float = 0.0) -> Valuation:
        """Return the economics of the watched signals, a row per sample.

        ``pull`` is a cost on each switch's distance from its aim: in a band, for each half-width.
        """
        count = len(self.economics.signals)
        # Rounding can leave an input just past its bound, where a square root has no value.
        signals = signals[:, :count].clip(*self._input_bounds)
        terms = self._terms(signals, self.prices, np.array(pull), self._aims)
        rates, gradients, hessians, limited, jacobians = (each.copy() for each in terms)
        if not np.isfinite(rates.sum() + limited.sum()):
            raise hc.SolveError(
                "The profit or a limited quantity is not finite in the prediction. Keep the "
                "argument of each logarithm and square root above zero."
            )
        for derivatives in (gradients, hessians, jacobians):
            derivatives[~np.isfinite(derivatives)] = 0
        return Valuation(
            signals,
            rates[:, 0],
            gradients,
            hessians.reshape(self.horizon, count, count),
            limited,
            jacobians.reshape(*limited.shape, count),
            np.maximum(np.maximum(self.low - limited, limited - self.high), 0),
        )

    def size(self, valuation: Valuation) -> float:
        """Return a typical profit rate: the largest, or what 1 % of a signal changes it by."""
        nudge = np.abs(valuation.signals).max(axis=0) / 100
        change = abs(valuation.gradients) @ nudge + abs(valuation.hessians) @ nudge @ nudge / 2
        return float(max(abs(valuation.rates).max(), change.max()))

    def aim(self, signals: Array) -> None:
        """Aim the pull at the state of the switches under these signals, a row per sample."""
        self._aims = self._switched(signals)

    def arrived(self, valuation: Valuation, sample: int) -> bool:
        """Tell whether every switch is on the side of its aim at a sample."""
        return bool(np.all((self._switched(valuation.signals) * self._aims)[sample] >= 0))

    def _switched(self, signals: Array) -> Array:
        return np.nan_to_num(self._switches(signals.T, self.prices.T).full().T)

    def breaches(self, valuation: Valuation) -> tuple[str, ...]:
        """Describe each limit that is not kept: its name, when, and by how much."""
        notes, economics = [], self.economics
        for name, scale, excess in zip(
            economics.limited, economics.scales, valuation.excess.T, strict=True
        ):
            times = self.times + self.dt * economics.responds(name)
            broken = times[excess > REPORTED_BREACH]
            if len(broken):
                notes.append(
                    f"the limit on {name!r} cannot be met from time {broken[0]:g} to "
                    f"{broken[-1]:g}, and is softened by {scale * excess.max():.3g} at worst "
                    f"(time {times[excess.argmax()]:g})"
                )
        return tuple(notes)


def _bounds(signals: Mapping[str, hc.Signal], names: Sequence[str]) -> Array:
    """Return a row of low ends and a row of high ends, which are open for other names."""
    chosen = [signals.get(name, hc.Signal()) for name in names]
    return np.array([[each.low for each in chosen], [each.high for each in chosen]])
