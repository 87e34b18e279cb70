"""What open-loop and closed-loop DRTO share: the model, its feedback, and the starting points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import hierarchy_core as hc
from hierarchy_cl_drto.dynamics import NonlinearStep
from hierarchy_cl_drto.objective import Objective
from hierarchy_cl_drto.table import Indices, Kind, Table
from hierarchy_cl_drto.wiring import Wiring
from hierarchy_core.toolkit import (
    Array,
    Belief,
    Scheduled,
    SteadyProblem,
    Tracker,
    check_count,
    check_names,
    check_weights,
    foresee,
    gather,
)

Ranges = Mapping[str, tuple[Scheduled | None, Scheduled | None]]

# However often the prices change within the horizon, a start needs no more steady optima.
_MOST_STEADY_STATES = 4


class DynamicOptimizer(hc.Optimizer):
    """An optimizer that predicts over a horizon and issues references that step once per plan."""

    def __init__(
        self,
        *,
        horizon: int,
        every: int,
        reference_bounds: Ranges | None,
        degree: int,
        replan_beyond: Mapping[str, float] | None,
        model: hc.Model | None,
    ) -> None:
        self.horizon, self.every = check_count(horizon, "horizon"), check_count(every, "every")
        if self.every > self.horizon:
            raise hc.SetupError(f"every ({every}) must not exceed horizon ({horizon}).")
        self.reference_bounds = checked_ranges(reference_bounds, "reference_bounds")
        self.degree = check_count(degree, "degree")
        self.replan_beyond = check_weights(replan_beyond, "replan_beyond")
        self.model = model

    def _goal(self, context: hc.Context) -> hc.Economics:
        """Return what is maximised, and within which limits."""
        if context.economics.profit is None:
            raise hc.SetupError("There is no profit to maximise. Give the stack hc.Economics(...).")
        return context.economics

    def start(self, context: hc.Context) -> None:
        """Build what does not depend on the kind of prediction."""
        self._context, self._tracker = context, Tracker(context)
        model = self._model = self._tracker.model
        self._tracked = [name for name in context.tracked if name in model.inputs | model.outputs]
        if not self._tracked:
            raise hc.SetupError(
                "No controller follows a reference for an input or output of its model. "
                "Give the controller weights on the signals to be optimised."
            )
        check_names(self.reference_bounds, self._tracked, "reference_bounds (tracked signals)")
        measured = [name for name in model.measured if name in model.outputs]
        check_names(self.replan_beyond, measured, "replan_beyond")
        self._economics = self._bounded_economics()
        self._objective = Objective(self._economics.bind(model), model, self.horizon, context.dt)
        # It only supplies starts, so a hard case is not worth many iterations.
        self._steady = SteadyProblem(context.model, self._economics, options={"max_iter": 100})
        linear = isinstance(model, hc.LinearModel)
        self._step = None if linear else NonlinearStep(model, context.dt, self.degree)

    def initialize(self, estimate: hc.Estimate) -> None:
        """Forget any earlier run."""
        self.memory = {"sample": -1}

    def observe(self, estimate: hc.Estimate) -> bool:
        """Follow the plant. Ask for a plan if it has strayed, or a controller's service changed."""
        memory, context = self.memory, self._context
        now = np.array([estimate.time])
        serving = {name: bool(foresee(each, now)[0]) for name, each in context.in_service.items()}
        out = sorted(name for name in serving if not serving[name])
        self.memory = {
            **memory,
            "sample": memory["sample"] + 1,
            "out of service": out,
            "controllers": {
                name: each.memory["state"] for name, each in context.controllers.items() if each.law
            },
        }
        belief = self._tracker.observe(memory.get("belief"), estimate)
        self.memory = {**self.memory, "belief": belief}
        since = self.memory["sample"] - memory.get("planned at", 0)
        return out != memory.get("out of service", []) or any(
            abs(estimate.values[name] - expected[since]) > self.replan_beyond[name]
            for name, expected in memory.get("expected", {}).items()
            if since < len(expected) and name not in estimate.missing
        )

    def _bounded_economics(self) -> hc.Economics:
        """Return a copy of the economics, in which the bounds of states are limits too."""
        model, economics = self._context.model, self._goal(self._context)
        bounded = {
            name: signal.bounds
            for name, signal in (model.states | model.algebraics).items()
            if np.isfinite([signal.low, signal.high]).any()
            and name not in model.outputs.keys() | economics.limits.keys()
        }
        return economics.replace(limits=bounded)

    def _foresee(self, now: float) -> Objective:
        """Return the objective at the latest prices and limits."""
        latest = self._bounded_economics()
        self._economics.prices, self._economics.limits = latest.prices, latest.limits
        self._objective.foresee(now)
        return self._objective

    def _intervals(self, length: int) -> Indices:
        """Number the interval between plans that each sample lies in. The last one goes on."""
        steps = np.minimum(np.arange(length), self.horizon - 1)
        return (steps + self.memory["sample"] % self.every) // self.every

    def _per_sample(self, name: str, per_step: Any) -> Any:
        """Return a signal's series by sample. An output is aimed for at the end of its step."""
        return (
            per_step
            if name in self._model.inputs
            else np.concatenate([per_step[:1], per_step[:-1]])
        )

    def _reference_range(self, name: str, steps: Indices) -> Array:
        """Return the low and high ends of a reference at some steps: by default its limits."""
        objective, signal = self._objective, self._model.signals[name]
        times, economics = objective.times, objective.economics
        if name in self.reference_bounds:
            return np.array(
                [foresee(end, times[steps], times[0]) for end in self.reference_bounds[name]]
            )
        ends = np.full((len(steps), 2), [signal.low, signal.high]).T
        if name in economics.limited:
            row = economics.limited.index(name)
            limits = np.array([objective.low[steps, row], objective.high[steps, row]])
            ends = np.clip(limits * economics.scales[row], *ends)
        return ends

    def _serving(self, now: float) -> Array:
        """Return, for each controller and step, whether it will be in service."""
        context, times = self._context, self._objective.times
        return np.array(
            [foresee(context.in_service.get(name, 1.0), times, now) for name in context.controllers]
        )

    def _table_values(self, table: Table, estimate: hc.Estimate, plan: hc.Plan) -> Array:
        """Return the table under the plan in force."""
        belief, model, ahead = self.memory["belief"], self._model, range(table.length)
        own = dict(zip(model.variables, belief["variables"], strict=True))
        constants: dict[Kind, Mapping[str, float]] = {
            Kind.ONE: {"": 1.0},
            Kind.VALUE: estimate.values,
            Kind.ESTIMATE: {name: x - own.get(name, 0) for name, x in estimate.states.items()},
            Kind.PARAMETER: own,
            Kind.BIAS: dict(zip(model.outputs, belief["bias"], strict=True)),
            Kind.INPUT_BIAS: dict(zip(model.inputs, belief["input_bias"], strict=True)),
        }
        values = np.zeros(table.size)
        for (kind, name), place in table:
            if kind in constants:
                values[place] = constants[kind][name]
            elif kind is Kind.REFERENCE:
                values[place] = plan.reference(name, estimate.time, ahead)
            elif kind is Kind.DISTURBANCE:
                values[place] = self._context.forecast(name, estimate, ahead)
        return values

    def _initial_state(self, wiring: Wiring, estimate: hc.Estimate) -> Array:
        belief, model = self.memory["belief"], self._model
        state = np.concatenate(
            [
                belief["variables"][: len(model.states) + len(model.algebraics)],
                belief["outputs"],
                gather(estimate.values, model.inputs),
                *(self.memory["controllers"][each.name] for each in wiring.controllers),
            ]
        )
        # The controllers' first moves answer the readings, and not what the model makes of them.
        for name in model.measured:
            if name in model.outputs and name not in estimate.missing:
                state[wiring.rows[name]] = estimate.values[name]
        return state

    def _market(self) -> Array:
        """Return the prices and limits, a row per step."""
        objective = self._objective
        return np.hstack([objective.prices, objective.low, objective.high])

    def _steady_states(self) -> list[dict[str, float]]:
        """Return the best steady state for the prices and limits of each step."""
        belief: Belief = self.memory["belief"]
        model, market, times = self._model, self._market(), self._objective.times
        values = dict(zip(model.variables, belief["variables"].tolist(), strict=True))
        values = {name: values[name] for name in self._context.model.variables}
        bias = dict(zip(model.outputs, belief["bias"], strict=True))
        bias |= zip(model.inputs, belief["input_bias"], strict=True)
        changes = np.flatnonzero(np.any(market[1:] != market[:-1], axis=1)) + 1
        firsts = np.concatenate([[0], changes])
        firsts = firsts[
            np.unique(np.linspace(0, len(firsts) - 1, _MOST_STEADY_STATES).round()).astype(int)
        ]
        # A profit that is flat for reasons of its own needs scattered starts to find its peak.
        starts = 0 if self._objective.has_switches else 3
        found = [
            self._steady.solve(values, time=times[step], now=times[0], bias=bias, starts=starts)
            for step in firsts
        ]
        present = values | dict(zip(model.outputs, belief["outputs"].tolist(), strict=True))
        optima = [present if each.status is hc.Status.FAILED else each.values for each in found]
        return [optima[index - 1] for index in firsts.searchsorted(range(self.horizon), "right")]

    def _prediction(self, wiring: Wiring, states: Array) -> dict[str, Array]:
        """Return the predicted signals, as the rows of a result's frame would hold them."""
        inputs = np.vstack([states[1:], states[-1:]])
        model = self._model
        prediction = {name: states[:, wiring.rows[name]].copy() for name in model.outputs}
        prediction |= {name: inputs[:, wiring.rows[name]].copy() for name in model.inputs}
        expected = {name: prediction[name][: self.every] for name in self.replan_beyond}
        self.memory = {**self.memory, "planned at": self.memory["sample"], "expected": expected}
        return prediction


def checked_ranges(ranges: Ranges | None, what: str) -> dict[str, tuple[Scheduled, Scheduled]]:
    """Return ranges whose ends are numbers or schedules, checked as limits are."""
    try:
        return hc.Economics(limits=ranges).limits
    except hc.SetupError as error:
        raise hc.SetupError(f"{what}: {error}") from None
