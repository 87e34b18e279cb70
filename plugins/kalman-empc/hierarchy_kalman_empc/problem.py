"""The economic layer's problem: eq. 10 and 11 of Tuan et al."""

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import NLP, Array, BoundEconomics, NLPSolution

# What it costs to break a limit by its own size, beside an objective with slopes of order one.
_PENALTY = 1e4
_TOLERANCE = 1e-6


class Problem:
    """Maximises the gain in profit less the regularisers, over the inputs' scaled departures.

    Limits come first: they give way only if no plan keeps them. The improvement constraint
    gives way if no plan that keeps them so well can meet it.

    Args:
        effects: For each signal, its (sample, variable) response to the departures.
        weights: R1 and R2 by signal.
        steepness: Alpha, as a factor on the squared first change of the ``outputs``.
    """

    def __init__(
        self,
        economics: BoundEconomics,
        effects: Mapping[str, Array],
        weights: Mapping[str, float],
        outputs: Sequence[str],
        steepness: float | None,
    ) -> None:
        horizon, self.size = next(iter(effects.values())).shape
        self._names, self._improves = list(effects), steepness is not None
        # Scalar symbols evaluate faster, but their graph grows with the cube of the horizon.
        kind = ca.SX if self.size <= 40 else ca.MX
        departures = kind.sym("departures", self.size)
        free, still = (kind.sym(name, len(effects), horizon) for name in ("free", "still"))
        prices = kind.sym("prices", len(economics.economics.prices), horizon)
        moved = ca.horzcat(*(ca.sparsify(ca.DM(each)) @ departures for each in effects.values()))
        path, rates = free + moved.T, economics.function.map(horizon)
        paid = [self._names.index(name) for name in economics.signals]
        profits, limited = rates(path[paid, :], prices)
        gain = ca.sum2(profits - rates(still[paid, :], prices)[0])
        change = path - still
        factors = ca.DM([weights.get(name, 0) for name in effects])
        cost = ca.dot(factors, ca.sum2(change**2)) - gain
        first = change[[self._names.index(name) for name in outputs], 0]
        improvement = gain - (steepness or 0) * ca.sumsqr(first)

        self._scales = economics.scales[:, None]
        limited = ca.vec(limited / np.tile(self._scales, horizon))
        slacks, size = kind.sym("slacks", limited.shape[0]), kind.sym("size")
        steps = departures.reshape((-1, horizon))
        known = ca.vertcat(ca.vec(free), ca.vec(still), ca.vec(prices))
        self._slopes = ca.Function("slopes", [departures, known], [ca.gradient(cost, departures)])
        self._nlp = NLP(
            ca.vertcat(departures, slacks),
            cost / size + ca.sum1(slacks),
            ca.vertcat(
                ca.vec(steps[:, 1:] - steps[:, :-1]) if horizon > 1 else kind(0, 1),
                limited + slacks / _PENALTY,
                limited - slacks / _PENALTY,
                improvement / size,
            ),
            ca.vertcat(known, size),
            options={"tol": 1e-9, "mu_init": 1e-4, "max_iter": 300},
        )

    def solve(
        self,
        paths: tuple[Array, Array, Array],
        limits: tuple[Array, Array],
        room: tuple[Array, Array],
        move_limits: Array,
    ) -> tuple[Array, hc.Status, float, str]:
        """Return the departures, the status, J_eco and the solver's message.

        Args:
            paths: With a column per sample: the signals if no input moves, the signals if they
                stood still, and the prices.
            limits: The low and high limits, with a column per sample.
            room: How far each input may depart, down and up.
            move_limits: How far each input may change in a sample.
        """
        known, horizon = np.concatenate([each.ravel("F") for each in paths]), paths[0].shape[1]
        slopes = [self._slopes(np.full(self.size, at), known).full() for at in (0, 0.01)]
        size = float(np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)).max()) or 1.0
        low, high = ((ends / self._scales).ravel("F") for ends in limits)
        later, never = np.tile(move_limits, horizon - 1), np.full(len(low), np.inf)
        # From outside its bounds an input may jump back, whatever its move limit.
        down, up = (
            np.concatenate([np.clip(side * move_limits, *room), np.tile(end, horizon - 1)])
            for side, end in zip((-1, 1), room, strict=True)
        )

        def attempt(guess: Array, slack: Array, least: float) -> NLPSolution:
            return self._nlp.solve(
                guess,
                np.append(known, size),
                bounds=(np.pad(down, (0, len(low))), np.concatenate([up, slack])),
                constraint_bounds=(
                    np.concatenate([-later, low, -never, [least]]),
                    np.concatenate([later, never, high, [np.inf]]),
                ),
            )

        # The improvement constraint seldom binds, so the first attempt goes without it.
        found = attempt(np.zeros(self._nlp.size), never, -np.inf)
        softened = False
        if self._improves and found.status.usable and found.constraints[-1] < -_TOLERANCE:
            better = attempt(found.variables, found.variables[self.size :] + _TOLERANCE, 0)
            found, softened = (better, False) if better.status.usable else (found, True)
        departures, slacks = np.split(found.variables, [self.size])
        softened |= bool(slacks.max(initial=0) > _TOLERANCE * _PENALTY)
        status = (
            hc.Status.SOFTENED if softened and found.status is hc.Status.SOLVED else found.status
        )
        return departures, status, (found.objective - slacks.sum()) * size, found.message
