"""The economics over a horizon, with limits that give way only when they cannot be kept."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, column, gather

# What it costs to break a limit by its own size, beside an objective of order one.
_PENALTY = 1e4


class SoftLimits:
    """The economics' limits and the model's bounds, under an exact penalty: the sum of slacks.

    Attributes:
        prices: Symbols for each step's prices.
        profits: The profit rate of each step.
        rows: The limited quantities plus their slacks, and then minus them.
    """

    def __init__(
        self,
        economics: hc.Economics | None,
        model: hc.Model,
        signals: Mapping[str, ca.SX],
        sizes: Mapping[str, float],
    ) -> None:
        self._horizon = horizon = next(iter(signals.values())).shape[1]
        self.economics = None if economics is None else economics.bind(model)
        self.prices = self.slacks = self.rows = column([])
        if self.economics is None:
            return
        prices = ca.SX.sym("prices", len(self.economics.economics.prices), horizon)
        self.arguments = [
            ca.vertcat(ca.SX(0, horizon), *(signals[name] for name in self.economics.signals)),
            prices,
        ]
        self.profits, limited = self.economics.function.map(horizon).call(self.arguments)
        self._inner = {
            name: signal.bounds
            for name, signal in (model.states | model.algebraics).items()
            if name not in model.outputs and np.isfinite([signal.low, signal.high]).any()
        }
        self._sizes = np.concatenate([self.economics.scales, gather(sizes, self._inner)])[:, None]
        limited = ca.vertcat(limited, *(signals[name] for name in self._inner))
        limited = ca.vec(limited / np.tile(self._sizes, horizon))
        self.prices, self.slacks = ca.vec(prices), ca.SX.sym("slacks", limited.shape[0])
        self.rows = ca.vertcat(limited + self.slacks / _PENALTY, limited - self.slacks / _PENALTY)

    def numbers(self, now: float, dt: float) -> tuple[Array, Array, Array]:
        """Return the prices as foreseen now, and the two ends of ``rows``."""
        if self.economics is None:
            return np.zeros(0), np.zeros(0), np.zeros(0)
        times = now + dt * np.arange(self._horizon)
        inner = np.array(list(self._inner.values()), dtype=float).reshape(-1, 2).T
        low, high = (
            (np.vstack([ends, np.tile(bounds[:, None], self._horizon)]) / self._sizes).ravel("F")
            for ends, bounds in zip(
                self.economics.limits(times, now=now, dt=dt), inner, strict=True
            )
        )
        open_end = np.full(len(low), np.inf)
        prices = self.economics.prices(times, now=now).ravel("F")
        return prices, np.concatenate([low, -open_end]), np.concatenate([open_end, high])

    def broken(self, slacks: Array) -> bool:
        """Tell whether a solution breaks a limit."""
        return bool(slacks.max(initial=0) > 1e-6 * _PENALTY)
