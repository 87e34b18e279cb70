"""Closed-loop DRTO: references chosen with the controllers' response in view."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

import hierarchy_core as hc
from hierarchy_cl_drto.decisions import Decisions
from hierarchy_cl_drto.laws import embed
from hierarchy_cl_drto.optimizer import DynamicOptimizer, Ranges, checked_ranges
from hierarchy_cl_drto.problem import Answer, Problem
from hierarchy_cl_drto.rollout import Rollout
from hierarchy_cl_drto.simultaneous import count_variables
from hierarchy_cl_drto.table import Kind, Table
from hierarchy_cl_drto.wiring import Wiring
from hierarchy_core.toolkit import Array, check_count, check_names, check_size, foresee, gather

# A reference this many times its usual size is no operating point.
_RUNAWAY = 1e8


class ClosedLoopDRTO(DynamicOptimizer):
    """Dynamic RTO that predicts through the controllers' own laws (Jamaludin's eq. 2.6).

    It chooses the reference of each tracked signal for every interval between plans, to earn the
    most within the limits. Limits that cannot be met are softened and reported. Each plan is
    replayed through the real laws, and the plan in force stays if it is the better.

    Args:
        horizon: The samples predicted, N.
        every: The samples between plans.
        prediction: "rigorous" solves each controller's QP at every sample (eq. 2.6). "hybrid"
            does so until the next plan, then solves one long QP (eq. 3.5). "bilevel" solves one
            long QP alone (eq. 3.6).
        clipping: Predict with unconstrained laws, clipped to the input limits (eq. 3.11).
        feedback: Let each long QP foresee the plant model's outputs (eq. 5.4).
        reference_bounds: (low, high) for references. By default a signal's own limits and bounds.
        final_references: (low, high) for references in the last interval: end-point constraints.
        route: "reduced" searches over the references with exact derivatives. "kkt" solves one NLP
            with the QPs' optimality conditions, which is slower and serves as a check.
        starts: Further searches from scattered references, for the first plan and after a change
            of prices or limits. Saturation can give the problem several local optima.
        degree: For a nonlinear model, the Radau collocation points per sample. 1 is backward Euler.
        replan_beyond: Plan early when an output departs from the prediction by more than this.
        model: A model of its own. ``model.linearize()`` gives linear prediction.
    """

    name = "cl-drto"

    def __init__(
        self,
        *,
        horizon: int,
        every: int,
        prediction: Literal["rigorous", "hybrid", "bilevel"] = "rigorous",
        clipping: bool = False,
        feedback: bool = False,
        reference_bounds: Ranges | None = None,
        final_references: Ranges | None = None,
        route: Literal["reduced", "kkt"] = "reduced",
        starts: int = 0,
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
        check_names([prediction], ("rigorous", "hybrid", "bilevel"), "prediction")
        check_names([route], ("reduced", "kkt"), "route")
        self.prediction, self.route = prediction, route
        self.starts = check_count(starts, "starts", minimum=0)
        self.clipping, self.feedback = clipping, feedback
        self.final_references = checked_ranges(final_references, "final_references")

    def start(self, context: hc.Context) -> None:
        """Wire the controllers' laws to the model."""
        count = len(context.tracked) * (self.horizon // self.every + 1)
        signals = len(context.model.inputs) + len(context.model.outputs)
        check_size(
            30 * self.horizon * count * signals,
            f"A horizon of {self.horizon} samples with {count} references to decide",
            "Shorten horizon, or raise every.",
        )
        for name, controller in context.controllers.items():
            if controller.law is None:
                raise hc.SetupError(
                    f"The controller {name!r} publishes no control law, so its moves cannot be "
                    "predicted. Use one that does, or the optimizer 'ol-drto'."
                )
        super().start(context)
        check_names(context.moved, self._model.inputs, "Its model needs every input that is moved")
        check_names(self.final_references, self._tracked, "final_references (tracked signals)")
        self._wire()

    def observe(self, estimate: hc.Estimate) -> bool:
        """Follow the plant, and any controller that has changed its law."""
        if self._laws != [each.law for each in self._context.controllers.values()]:
            self._wire()
        return super().observe(estimate)

    def step(self, estimate: hc.Estimate, plan: hc.Plan) -> hc.Plan:
        """Return the best references found, or those in force if nothing beats them."""
        objective = self._foresee(estimate.time)
        decisions = self._decisions()
        in_force = self._table_values(self._table, estimate, plan)
        exact = self._rollout(self._exact, estimate)
        rollout = exact if self._wiring is self._exact else self._rollout(self._wiring, estimate)
        problem = Problem(rollout, objective, decisions, in_force, self._programs)
        answer, fresh = self._solve(problem, decisions, in_force)
        memory = self.memory
        stale = fresh or memory["sample"] - memory.get("renewed at", 0) >= self.horizon / 2
        issued = problem.replay(answer, exact, self.every, stale=stale)
        self._check_bounded(issued)
        self.memory = {
            **memory,
            "market": self._market()[-1],
            "rate": float(issued.valuation.rates.max()),
            **({} if issued.details["kept"] and not stale else {"renewed at": memory["sample"]}),
        }

        # A breach that only the replay shows is the approximation's error, and no softened limit.
        replaced = issued.details["kept"] or issued.details["repaired"]
        notes = objective.breaches((issued if replaced else answer).valuation)
        samples, count = range(self.horizon + 1), len(decisions.scale)
        return hc.Plan(
            {
                name: issued.trajectory.table[self._table.index((Kind.REFERENCE, name), samples)]
                for name in self._tracked
            },
            prediction=self._prediction(self._exact, issued.trajectory.states),
            status=hc.Status.SOFTENED if notes else issued.status,
            objective=objective.dt * float(issued.valuation.rates.sum()),
            notes=notes,
            details={
                "promised": objective.dt * float(answer.valuation.rates.sum()),
                "decisions": count,
                "variables": count_variables(self._wiring, rollout.stages, count, objective),
                **issued.details,
            },
        )

    def _wire(self) -> None:
        """Lay the laws over the horizon: exactly for the replay, and as chosen for the search."""
        horizon, controllers = self.horizon, self._context.controllers.values()
        self._laws = [each.law for each in controllers]
        layouts = [law.layout for law in self._laws if law]
        windows = [w for each in layouts for w in {**each.references, **each.forecasts}.values()]
        self._table = Table(horizon + 1 + max(map(max, windows)))
        self._programs: dict[object, object] = {}

        def wiring(until: int, *, clipping: bool) -> Wiring:
            laid = [
                embed(each, self._model, horizon=horizon, until=until, clipping=clipping)
                for each in controllers
            ]
            return Wiring(
                self._model,
                self._step,
                laid,
                self._table,
                horizon=horizon,
                watched=self._objective.economics.signals,
                feedback=self.feedback,
            )

        self._exact = self._wiring = wiring(horizon, clipping=False)
        until = {"rigorous": horizon, "hybrid": self.every, "bilevel": 0}[self.prediction]
        if until < horizon or self.clipping:
            self._wiring = wiring(until, clipping=self.clipping)

    def _rollout(self, wiring: Wiring, estimate: hc.Estimate) -> Rollout:
        stages = wiring.stages(self.memory["sample"], self._serving(estimate.time))
        return Rollout(wiring, stages, self._initial_state(wiring, estimate))

    def _decisions(self) -> Decisions:
        """Return one decision for each tracked signal in each interval."""
        samples, times = range(self._table.length), self._objective.times
        intervals = self._intervals(len(samples))
        count = intervals[-1] + 1
        lasts = np.minimum(intervals.searchsorted(range(count), "right"), self.horizon) - 1
        slots, columns, ranges, scale = [], [], [], []
        for index, name in enumerate(self._tracked):
            slots.append(self._table.index((Kind.REFERENCE, name), samples))
            columns.append(index * count + self._per_sample(name, intervals))
            ends = self._reference_range(name, lasts)
            if name in self.final_references:
                final = [
                    foresee(end, times[-1:], times[0])[0] for end in self.final_references[name]
                ]
                ends[:, -1] = np.clip(ends[:, -1], *final)
            span, signal = (ends[1] - ends[0]).max(), self._model.signals[name]
            ranges.append(ends)
            # Beside a known nominal value, a far-off end stands for "none".
            widest = 100 * signal.scale if signal.nominal else np.inf
            scale += [span if 0 < span < widest else signal.scale] * count
        bounds = np.hstack(ranges) / scale
        first = count * np.arange(len(self._tracked))
        return Decisions(
            np.concatenate(slots), np.concatenate(columns), np.array(scale), bounds, first
        )

    def _solve(
        self, problem: Problem, decisions: Decisions, in_force: Array
    ) -> tuple[Answer, bool]:
        """Return the best answer, and whether it took a fresh start besides the plan in force."""
        objective, memory = self._objective, self.memory
        problem.add_start(decisions.nearest(in_force))
        if not self._needs_fresh_start(problem):
            answer = problem.solve(self.route)
            earned, rate = float(answer.valuation.rates.sum()), abs(answer.valuation.rates).max()
            # A plan's ending leaves the band, and no gradient tells the next plan to stay longer.
            if not objective.has_switches or earned > memory["earned"] - rate:
                self.memory = {**memory, "earned": max(earned, memory["earned"])}
                return answer, False
            problem.starts = [problem.predict(answer.decisions)]
        steady = self._steady_states()
        problem.add_start(decisions.nearest(self._steady_table(in_force, steady)))
        if objective.has_switches:
            objective.aim(np.array([gather(at, objective.economics.signals) for at in steady]))
            problem.hasten()
        answer = problem.solve(self.route, scattered=self.starts)
        self.memory = {**memory, "earned": float(answer.valuation.rates.sum())}
        return answer, True

    def _check_bounded(self, issued: Answer) -> None:
        sizes = np.abs(issued.decisions).reshape(len(self._tracked), -1).max(axis=1)
        if sizes.max() > _RUNAWAY and not issued.details["kept"]:
            raise hc.SolveError(
                f"The profit grows without end with the reference of "
                f"{self._tracked[sizes.argmax()]!r}. Give it limits, or reference_bounds."
            )

    def _needs_fresh_start(self, problem: Problem) -> bool:
        """Tell whether the plan in force may be far from the best: at first, or after a change."""
        market = self.memory.get("market", [np.nan])
        if not problem.starts or not np.array_equal(market, self._market()[-1]):
            return True
        # An upset may have thrown the plant so far that the plan no longer reaches its band.
        rate = self.memory["rate"]
        return bool(problem.starts[0].valuation.rates.max() < rate - abs(rate) / 2)

    def _steady_table(self, in_force: Array, states: list[dict[str, float]]) -> Array:
        """Return the table with each reference at the best steady state."""
        table, samples = in_force.copy(), range(self._table.length)
        for name in self._tracked:
            series = np.array([state[name] for state in states]).take(samples, mode="clip")
            table[self._table.index((Kind.REFERENCE, name), samples)] = self._per_sample(
                name, series
            )
        return table
