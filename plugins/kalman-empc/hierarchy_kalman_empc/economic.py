"""The economic layer of Tuan et al."""

import dataclasses
import math
import warnings
from collections.abc import Mapping

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import (
    Tracker,
    check_count,
    check_names,
    check_number,
    check_size,
    check_weights,
    gather,
)
from hierarchy_kalman_empc.problem import Problem
from hierarchy_kalman_empc.responses import Responses, settling

_NEVER_SETTLES = "; if the plant integrates or is unstable, keep its holdup within limits"


class KalmanEMPC(hc.Optimizer):
    """An economic layer that climbs the profit on a linear model: eq. 10-11 of Tuan et al.

    It plans from the estimator's states, and sends the first step as the set-points. These lie
    where the plant is going anyway, so it takes over without a bump.

    Args:
        horizon: N, in samples.
        output_weights: R1: the profit rate that an output's squared distance from now costs.
        input_weights: R2: the same for an input.
        move_limits: The largest change of an input in one sample. The controllers' apply too.
        improvement: Alpha. A plan must earn more than standing still would, by this factor on
            the outputs' squared first change. ``None`` drops that constraint.
        switch_on: The time of its first plan. Until then the stack's set-points hold.
        send: How many steps of the plan become references. By default ``every``.
        every: It plans once in this many samples.
        model: A model of its own, in place of the stack's. A nonlinear one is linearised.
    """

    name = "kalman-empc"

    def __init__(
        self,
        *,
        horizon: int,
        output_weights: Mapping[str, float] | None = None,
        input_weights: Mapping[str, float] | None = None,
        move_limits: Mapping[str, float] | None = None,
        improvement: float | None = 0.0,
        switch_on: float | None = None,
        send: int | None = None,
        every: int = 1,
        model: hc.Model | None = None,
    ) -> None:
        self.model, self.every = model, check_count(every, "every")
        self.send = self.every if send is None else check_count(send, "send")
        self.horizon = check_count(horizon, "horizon", minimum=max(self.send, self.every))
        self.output_weights = check_weights(output_weights, "output_weights")
        self.input_weights = check_weights(input_weights, "input_weights")
        self.move_limits = check_weights(move_limits, "move_limits")
        self.improvement = (
            None if improvement is None else check_number(improvement, "improvement", minimum=0)
        )
        self.switch_on = None if switch_on is None else check_number(switch_on, "switch_on")

    def start(self, context: hc.Context) -> None:
        """Build the problem, and warn if the horizon is short."""
        if context.economics.profit is None:
            raise hc.SetupError("It needs economics with a profit to climb.")
        # The linearisation shows algebraics as further outputs, which no controller can follow.
        self._led = set(context.model.outputs)
        self._context = context = dataclasses.replace(context, model=context.model.linearize())
        self._tracker = Tracker(context)
        self._model = model = context.model.linearize().discretize(context.dt)
        self._economics = economics = context.economics.bind(model)
        self._moved = moved = [name for name in model.inputs if name in context.moved]
        if not moved:
            raise hc.SetupError("No controller moves an input of its model.")
        check_names(self.output_weights, model.outputs, "output_weights")
        check_names(self.input_weights, moved, "input_weights")
        check_names(self.move_limits, moved, "move_limits")
        states = [name for name in economics.signals if name in model.states]
        self._responses = Responses(model, list(dict.fromkeys([*model.outputs, *states])), moved)
        self._causes = [*model.inputs, *model.disturbances, *model.parameters]
        self._names = [*self._responses.names, *self._causes]
        count = self.horizon * len(moved)
        floats = 20 * count * (count + self.horizon * len(self._names))
        check_size(floats, f"A plan of {count:,} moves", "Shorten the horizon")
        self._check_responses()

        self._sizes = np.array([model.inputs[name].scale for name in moved])
        self._effects = np.zeros((len(self._names), self.horizon, count))
        self._effects[: len(self._responses.names)] = self._responses.forced(self.horizon)
        for name, row in zip(moved, np.diag(self._sizes), strict=True):
            self._effects[self._names.index(name)] = np.kron(np.eye(self.horizon), row)
        self._problem = Problem(
            economics,
            dict(zip(self._names, self._effects, strict=True)),
            self.output_weights | self.input_weights,
            list(model.outputs),
            self.improvement,
        )
        limits = [self.move_limits] + [
            {name: limit / each.every for name, limit in each.move_limits.items()}
            for each in context.controllers.values()
        ]
        self._move_limits = np.array(
            [min(each.get(name, math.inf) for each in limits) for name in moved]
        )

    def initialize(self, estimate: hc.Estimate) -> None:
        """Forget the last run."""
        self.memory = {"belief": None, "on": False}

    def observe(self, estimate: hc.Estimate) -> bool:
        """Keep the model in step, also while it is off. Step at once when it is switched on."""
        was_on, belief = self.memory["on"], self._tracker.observe(self.memory["belief"], estimate)
        on = self.switch_on is None or estimate.time >= self.switch_on - 1e-6 * self._context.dt
        self.memory = {"belief": belief, "on": on}
        return on and not was_on

    def step(self, estimate: hc.Estimate, plan: hc.Plan) -> hc.Plan:
        """Return the first steps of the best plan as references."""
        if not self.memory["on"]:
            return hc.Plan(status=hc.Status.SKIPPED)
        context, model, now = self._context, self._model, estimate.time
        belief = self.memory["belief"]
        values = dict(zip(model.variables, belief["variables"], strict=True))
        causes = np.repeat(gather(values, self._causes)[:, None], self.horizon, axis=1)
        for row, name in enumerate(model.disturbances, len(model.inputs)):
            causes[row] = context.forecast(name, estimate, range(self.horizon))
        drift = self._responses.free(belief, causes[: model.b.shape[1]])
        free = np.vstack([drift[:, 1:], causes])
        still = np.vstack([np.repeat(drift[:, :1], self.horizon, axis=1), causes])
        times = now + context.dt * np.arange(self.horizon)
        bounds = np.array([model.inputs[name].bounds for name in self._moved], dtype=float).T
        departures, status, objective, message = self._problem.solve(
            (free, still, self._economics.prices(times, now=now)),
            self._economics.limits(times, now=now, dt=context.dt),
            tuple((bounds - gather(values, self._moved)) / self._sizes),
            self._move_limits / self._sizes,
        )
        if not status.usable:
            return hc.Plan(status=status, notes=(message,))
        paths = dict(zip(self._names, free + self._effects @ departures, strict=True))
        prediction = {name: paths[name] for name in self._moved}
        references = {name: path[: self.send] for name, path in prediction.items()}
        for name, present in zip(model.outputs, drift[:, 0], strict=False):
            prediction[name] = np.insert(paths[name], 0, present)
            if name in self._led:
                # A controller that reads only the present reference must be led too.
                references[name] = np.insert(paths[name][: self.send], 0, paths[name][0])
        return hc.Plan(references, prediction=prediction, status=status, objective=objective)

    def _check_responses(self) -> None:
        """Refuse references that could lead no controller, and warn of a short horizon."""
        names, tracked = self._responses.names, self._context.tracked
        if not tracked:
            raise hc.SetupError("No controller follows references. Use one that does, such as mpc.")
        steps = self._responses.steps(50 * self.horizon + len(self._model.states))
        led = steps[[name in tracked for name in names], : self.send].any()
        if not led and not set(tracked) & set(self._moved):
            raise hc.SetupError(
                f"The controllers track {list(tracked)}, which no move reaches in the {self.send} "
                "steps that it sends. Let them track the inputs, or raise send past the dead time."
            )
        samples = settling(steps[[name in self._economics.signals for name in names]])
        if samples > 5 * self.horizon:
            settles = samples < steps.shape[1] / 2
            warnings.warn(
                f"The horizon of {self.name} is {self.horizon} samples, and the plant takes "
                f"{samples if settles else f'more than {samples // 2}'} to settle. So short a view "
                "may sell off the plant's holdup and end with less profit. Lengthen the horizon to "
                f"a fifth of the settling time or more{'' if settles else _NEVER_SETTLES}.",
                hc.HierarchyWarning,
                stacklevel=2,
            )
