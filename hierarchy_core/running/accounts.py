"""What a run earned, and which limits it broke."""

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd

from hierarchy_core.modelling.economics import BoundEconomics
from hierarchy_core.modelling.signals import Array

# An optimizer rides a limit to about this share of the quantity's size.
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Accounts:
    """The economic columns of a ``Result``."""

    earnings: pd.Series
    derived: pd.DataFrame
    limits: pd.DataFrame
    bands: pd.DataFrame
    violations: pd.DataFrame


def settle(frame: pd.DataFrame, economics: BoundEconomics, dt: float) -> Accounts:
    """Price a run. A step earns dt * profit(inputs at its start, outputs at its end)."""
    times = frame.index.to_numpy()
    rows = frame[list(economics.signals)].to_numpy().T
    prices = economics.prices(times)
    # Column k of these is the step that ends at row k. Row 0 stands for itself.
    before = np.maximum(np.arange(len(times)) - 1, 0)
    responds = np.array([economics.responds(name) for name in economics.signals], dtype=bool)
    steps, step_prices = np.where(responds[:, None], rows, rows[:, before]), prices[:, before]

    derived_now, lows, highs = _evaluate(economics.details, rows, prices)
    derived_after, _, _ = _evaluate(economics.details, steps, step_prices)
    derived = {
        name: (derived_after if economics.responds(name) else derived_now)[row]
        for row, name in enumerate(economics.economics.derived)
    }
    profit, _ = _evaluate(economics.function, steps, step_prices)

    limits, violations = {}, {}
    for name, low, high, scale in zip(
        economics.limited, *economics.limits(times), economics.scales, strict=True
    ):
        values = derived[name] if name in derived else frame[name].to_numpy()
        excess = np.maximum(low - values, values - high)
        violations[name] = np.where(excess > _TOLERANCE * scale, excess, 0.0)
        # No layer answers for the first outputs, and the last inputs are never applied.
        violations[name][0 if economics.responds(name) else -1] = 0
        limits[name, "low"], limits[name, "high"] = low, high
    bands = {}
    for number, name in enumerate(economics.banded):
        bands[name, number, "low"], bands[name, number, "high"] = lows[number], highs[number]
    return Accounts(
        earnings=pd.Series(dt * profit[0, 1:], index=frame.index[:-1], name="earnings"),
        derived=pd.DataFrame(derived, index=frame.index),
        limits=pd.DataFrame(limits, index=frame.index),
        bands=pd.DataFrame(bands, index=frame.index),
        violations=pd.DataFrame(violations, index=frame.index),
    )


def broken_limits(frame: pd.DataFrame, violations: pd.DataFrame) -> Iterator[tuple[float, str]]:
    """Yield the first time and a description of each unbroken spell outside a limit."""
    times = frame.index.to_numpy()
    for name in violations:
        excess, values = violations[name].to_numpy(), frame[name].to_numpy()
        edges = np.flatnonzero(np.diff(excess > 0, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2):
            worst = first + excess[first:end].argmax()
            yield (
                times[first],
                f"{name!r} breaks its limit from time {times[first]:g} to {times[end - 1]:g}, "
                f"by {excess[worst]:.3g} at worst ({values[worst]:.6g} at time {times[worst]:g})",
            )


def _evaluate(function: ca.Function, signals: Array, prices: Array) -> list[Array]:
    count = signals.shape[1]
    results = function.map(count).call([signals, prices])
    return [result.full().reshape(-1, count) for result in results]
