"""Nonlinear MPC: one controller that tracks references, and one that maximises profit."""

from collections.abc import Iterable, Mapping

import casadi as ca
import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, NLPSolution, check_names, check_weights, column, gather
from hierarchy_do_mpc.predictive import NonlinearController, Sample


class NMPC(NonlinearController):
    """Nonlinear MPC that tracks references, with the objective of the linear controller mpc.

    Args:
        horizon: The prediction horizon, in its own samples.
        moves: The control horizon, after which the inputs are held. By default the horizon.
        output_weights: On each output's squared distance from its reference.
        move_weights: On each input's squared change.
        input_weights: On each input's squared distance from its reference.
        move_limits: The largest change of an input in one move.
        keep_limits: Whether to keep the economics' limits and the bounds of states and outputs.
        scale: True divides each signal by its nominal value before it is weighted. A dictionary
            gives other divisors for the signals that it names.
        degree: The number of Radau collocation points in an element.
        elements: The number of finite elements in a sample.
        inputs: The inputs to move, by default all.
        every: It steps once in this many samples of the stack.
        model: A model of its own, in place of the stack's.
    """

    name = "nmpc"

    def __init__(
        self,
        *,
        horizon: int,
        moves: int | None = None,
        output_weights: Mapping[str, float] | None = None,
        move_weights: Mapping[str, float] | None = None,
        input_weights: Mapping[str, float] | None = None,
        move_limits: Mapping[str, float] | None = None,
        keep_limits: bool = True,
        scale: bool | Mapping[str, float] = False,
        degree: int = 3,
        elements: int = 1,
        inputs: Iterable[str] | None = None,
        every: int = 1,
        model: hc.Model | None = None,
    ) -> None:
        super().__init__(
            horizon=horizon,
            moves=moves,
            move_weights=move_weights,
            move_limits=move_limits,
            scale=scale,
            degree=degree,
            elements=elements,
            inputs=inputs,
            every=every,
            model=model,
        )
        self.keep_limits = keep_limits
        self.input_weights = check_weights(input_weights, "input_weights")
        self.output_weights = check_weights(output_weights, "output_weights")

    def economics_of(self, context: hc.Context) -> hc.Economics | None:
        """Return the stack's economics, if it is to keep their limits."""
        if not self.keep_limits:
            return None
        try:
            context.economics.bind(context.model)
        except hc.SetupError as error:
            raise hc.SetupError(
                f"{error} To ignore the economics, set keep_limits=False."
            ) from None
        return context.economics

    def objective(self, signals: Mapping[str, ca.SX], effort: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the weighted squares of errors and moves, and the references."""
        check_names(self.input_weights, self.inputs, "input_weights")
        check_names(self.output_weights, self.believed.outputs, "output_weights")
        weights = self.output_weights | self.input_weights
        self.tracks = tuple(name for name in weights if weights[name])
        if not self.tracks:
            raise hc.SetupError("Give output_weights or input_weights, or it tracks nothing.")
        self._size = sum(self.weight(name, weights) * self.reach[name] ** 2 for name in self.tracks)
        if not self._size and isinstance(self.believed, hc.LinearModel):
            raise hc.SetupError(_too_short(self.tracks, self.horizon))
        self._size = self._size or sum(
            self.weight(n, weights) * self.sizes[n] ** 2 for n in weights
        )
        self._ahead = {
            name: (range(self.moves) if name in self.inputs else range(1, self.horizon + 1))
            for name in self.tracks
        }
        references = {name: ca.SX.sym(name, len(ahead)) for name, ahead in self._ahead.items()}
        for name, reference in references.items():
            errors = signals[name][: reference.shape[0]].T - reference
            effort += self.weight(name, weights) * ca.sumsqr(errors)
        return effort / self._size, column(references.values())

    def search(
        self, sample: Sample, guess: Array, estimate: hc.Estimate, plan: hc.Plan
    ) -> tuple[NLPSolution, float]:
        """Solve once, for the references as far ahead as they are known."""
        every = self.every
        references = [
            plan.reference(
                name, estimate.time, range(ahead.start * every, ahead.stop * every, every)
            )
            for name, ahead in self._ahead.items()
        ]
        return sample.solve(guess, np.concatenate(references)), self._size


class EconomicNMPC(NonlinearController):
    """Single-layer economic MPC: it maximises the money earned over its horizon, within limits.

    It needs no optimizer, and follows no reference. The options are those of ``NMPC``.

    Args:
        move_weights: The money that each input's squared change costs.
    """

    name = "economic-nmpc"
    tracks = ()

    def economics_of(self, context: hc.Context) -> hc.Economics:
        """Return the stack's economics."""
        if context.economics.profit is None:
            raise hc.SetupError("It has no profit to maximise. Give hc.Economics(profit=...).")
        return context.economics

    def objective(self, signals: Mapping[str, ca.SX], effort: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the money lost or, in its place, the distance from the middle of a band."""
        assert self.limits.economics is not None
        self._economics = economics = self.limits.economics
        responding = [name for name in economics.signals if economics.responds(name)]
        linear = isinstance(self.believed, hc.LinearModel)
        if linear and responding and not any(self.reach[name] for name in responding):
            raise hc.SetupError(_too_short(responding, self.horizon))
        _, lows, highs = economics.details.map(self.horizon).call(self.limits.arguments)
        offsets = [
            (2 * signals[name] - lows[band, :] - highs[band, :]) / (highs[band, :] - lows[band, :])
            for band, name in enumerate(economics.banded)
        ]
        worth, pulls = ca.SX.sym("worth"), ca.SX.sym("pulls", len(offsets))
        distances = column(ca.sum2(ca.sqrt(1 + each**2)) / self.horizon for each in offsets)
        loss = effort - self.interval * ca.sum2(self.limits.profits)
        return worth * loss + ca.dot(pulls, distances), column([worth, pulls])

    def search(
        self, sample: Sample, guess: Array, estimate: hc.Estimate, plan: hc.Plan
    ) -> tuple[NLPSolution, float]:
        """Solve, and solve again from inside each ``in_band`` that the plan never enters.

        Far from its band such a profit is flat, so a local solver would never find it.
        """
        economics, now = self._economics, estimate.time
        prices = economics.prices(now + self.interval * np.arange(self.horizon), now=now)
        nominal = np.array([self.believed.signals[name].nominal for name in economics.signals])
        _, lows, highs = (each.full().ravel() for each in economics.details(nominal, prices[:, -1]))
        size = self.interval * self._stake(nominal, prices, (lows + highs) / 2)
        earning, *pulling = np.diag([1 / size, *np.ones(len(lows))])
        best = sample.solve(guess, earning)
        for name, low, high, pull in zip(economics.banded, lows, highs, pulling, strict=True):
            path = sample.path(name, best)[self.horizon // 2 :]
            if not np.any((low <= path) & (path <= high)):
                other = sample.solve(sample.solve(guess, pull).variables, earning)
                if other.status.usable and (
                    other.objective < best.objective or not best.status.usable
                ):
                    best = other
        return best, size

    def _stake(self, nominal: Array, prices: Array, centres: Array) -> float:
        """Return how much the profit rate varies: as signals move, and as they enter bands."""
        economics = self._economics
        steps = np.diag(0.1 * gather(self.sizes, economics.signals))
        points = [nominal, *(nominal + steps), *(nominal - steps)]
        for name, centre in zip(economics.banded, centres, strict=True):
            points.append(np.where([each == name for each in economics.signals], centre, nominal))
        function = economics.function.map(len(points))
        rates = np.array([function(np.transpose(points), at)[0].full() for at in prices.T[[0, -1]]])
        changes = np.abs(rates - rates[..., :1])
        return float(changes[np.isfinite(changes)].max(initial=0)) or 1.0


def _too_short(names: Iterable[str], horizon: int) -> str:
    return f"horizon={horizon} ends before any move reaches {list(names)}. Outlast the dead time."
