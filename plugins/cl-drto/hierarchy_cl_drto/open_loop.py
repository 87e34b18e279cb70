"""Open-loop DRTO: the best input trajectory, handed down as references."""

from collections.abc import Mapping

import numpy as np

import hierarchy_core as hc
from hierarchy_cl_drto.optimizer import DynamicOptimizer, Ranges
from hierarchy_cl_drto.rollout import Trajectory
from hierarchy_cl_drto.simultaneous import Simultaneous, count_variables
from hierarchy_cl_drto.table import Kind, Table
from hierarchy_cl_drto.wiring import Wiring
from hierarchy_core.toolkit import Array, check_size, gather, scales


class OpenLoopDRTO(DynamicOptimizer):
    """Dynamic RTO that takes control to be perfect (Jamaludin's eq. 2.5).

    It optimises the inputs at every sample. For each interval between plans, an output's
    reference is its value at the end, and an input's is its mean. It works above any controller.

    Args:
        horizon: The samples predicted, N.
        every: The samples between plans.
        reference_bounds: (low, high) that references are clipped to. By default a signal's own
            limits and bounds.
        degree: For a nonlinear model, the Radau collocation points per sample. 1 is backward Euler.
        replan_beyond: Plan early when an output departs from the prediction by more than this.
        model: A model of its own. ``model.linearize()`` gives linear prediction.
    """

    name = "ol-drto"

    def __init__(
        self,
        *,
        horizon: int,
        every: int,
        reference_bounds: Ranges | None = None,
        degree: int = 3,
        replan_beyond: Mapping[str, float] | None = None,
        model: hc.Model | None = None,
    ) -> None:
        super().__init__(
            horizon=horizon,
            every=every,
            reference_bounds=reference_bounds,
            degree=degree,
            replan_beyond=replan_beyond,
            model=model,
        )

    def start(self, context: hc.Context) -> None:
        """Build the NLP over the inputs that the controllers move."""
        horizon = self.horizon
        check_size(
            5000 * horizon * len(context.model.variables),
            f"A horizon of {horizon} samples over {len(context.model.states)} states",
            "Shorten horizon.",
        )
        super().start(context)
        model, table = self._model, Table(horizon)
        self._inputs = {name: model.inputs[name] for name in context.moved if name in model.inputs}
        self._wiring = Wiring(
            model,
            self._step,
            [],
            table,
            horizon=horizon,
            watched=self._objective.economics.signals,
            planned=self._inputs,
        )
        self._stages = self._wiring.stages(0, np.zeros((0, horizon)))
        slots = [table.index((Kind.PLANNED, name), range(horizon)) for name in self._inputs]
        self._scale = np.repeat(scales(self._inputs), horizon)
        self._program = Simultaneous(
            self._wiring,
            self._stages,
            self._objective,
            slots=np.concatenate(slots),
            columns=np.arange(len(self._scale)),
            scale=self._scale,
            move_limits={
                name: limit / each.every
                for each in context.controllers.values()
                for name, limit in each.move_limits.items()
                if name in self._inputs and np.isfinite(limit)
            },
        )

    def step(self, estimate: hc.Estimate, plan: hc.Plan) -> hc.Plan:
        """Return the references that the best open-loop trajectory implies."""
        objective, wiring = self._foresee(estimate.time), self._wiring
        start = self._steady_guess(estimate, plan)
        rows = [wiring.rows[name] for name in self._inputs]
        status, _, found, iterations, _ = self._program.solve(
            start.states[1:, rows].T.ravel() / self._scale,
            start,
            self._input_bounds(estimate),
            size=objective.size(objective.value(start.signals[..., 0])) or 1.0,
        )
        if not status.usable:
            note = "IPOPT found no best trajectory of the model"
            if free := [u for u, each in self._inputs.items() if np.isinf(each.high - each.low)]:
                note += f". The profit may grow without end: give {free} bounds at both ends"
            return hc.Plan(status=status, notes=(note,))
        valuation = objective.value(found.signals[..., 0])
        notes, count = objective.breaches(valuation), len(self._scale)
        return hc.Plan(
            {
                name: self._reference(name, found.states[1:, wiring.rows[name]])
                for name in self._tracked
            },
            prediction=self._prediction(wiring, found.states),
            status=hc.Status.SOFTENED if notes else status,
            objective=objective.dt * float(valuation.rates.sum()),
            notes=notes,
            details={
                "decisions": count,
                "variables": count_variables(wiring, self._stages, count, objective),
                "iterations": iterations,
            },
        )

    def _steady_guess(self, estimate: hc.Estimate, plan: hc.Plan) -> Trajectory:
        """Return a jump to the best steady state. No simulation is needed, so none can diverge."""
        wiring, model, step = self._wiring, self._model, self._step
        initial = self._initial_state(wiring, estimate)
        names = [*model.states, *model.algebraics, *model.outputs, *model.inputs]
        present = dict(zip(names, initial, strict=True))
        later = np.array([gather(present | state, names) for state in self._steady_states()])
        states, table = (
            np.vstack([initial, later]),
            self._table_values(wiring.table, estimate, plan),
        )
        signals = np.hstack([states[:-1], table[wiring.reads], later])[:, wiring.watch]
        solved = later[:, : len(model.states) + len(model.algebraics)]
        points = np.array([step.guess(row) for row in solved] if step else [])
        return Trajectory(signals[..., None], states, table, points)

    def _input_bounds(self, estimate: hc.Estimate) -> Array:
        """Return the scaled bounds. An input is frozen until its controller is back in service."""
        bounds = np.repeat(
            [[each.low, each.high] for each in self._inputs.values()], self.horizon, 0
        )
        bounds = bounds.reshape(len(self._inputs), self.horizon, 2).astype(float)
        controllers = self._context.controllers
        for each, serves in zip(controllers.values(), self._serving(estimate.time), strict=True):
            for row, name in enumerate(self._inputs):
                if name in each.inputs:
                    bounds[row, np.cumsum(serves) == 0] = estimate.values[name]
        return bounds.reshape(-1, 2).T / self._scale

    def _reference(self, name: str, per_step: Array) -> Array:
        intervals = self._intervals(self.horizon + 1)
        counts = np.bincount(intervals[:-1])
        lasts = np.cumsum(counts) - 1
        levels = (
            np.bincount(intervals[:-1], per_step) / counts
            if name in self._model.inputs
            else per_step[lasts]
        )
        return self._per_sample(
            name, np.clip(levels, *self._reference_range(name, lasts))[intervals]
        )
