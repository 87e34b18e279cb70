"""The lexicographic problem in closed loop, above the controllers of a stack."""

from collections.abc import Iterable

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, Tracker, check_count, foresee
from hierarchy_lexicographic.instance import Instance, Situation
from hierarchy_lexicographic.objectives import Cost, Objective, ranked
from hierarchy_lexicographic.orders import Due, by_signal
from hierarchy_lexicographic.references import references
from hierarchy_lexicographic.solution import Solution
from hierarchy_lexicographic.stages import Stages
from hierarchy_lexicographic.transcription import Transcription

_OBJECTIVES = (Objective("economic", slack=0.001), "steadiest")


class Lexicographic(hc.Optimizer):
    """Economic dynamic optimisation with ranked objectives, repeated from the present state.

    It plans the inputs that the controllers move, within their move limits, and gives them the
    result as references. What cannot be met is relaxed, and reported as an event.

    Args:
        horizon: How many samples it plans ahead. It does not see what is due beyond them.
        objectives: In order of rank, each an ``Objective`` or just its cost. By default the
            profit, and then the steadiest operation that gives up at most 0.1 % of it.
        due: The schedule, as for ``LexicographicProblem``.
        shrinking: End the horizon at the last due time, from when that comes into view until it
            has passed.
        every: The number of samples between plans.
        degree: Of the Radau collocation. A ``LinearModel`` is sampled exactly instead.
        starts: How many local searches to make. The first begins at the last plan.
        seed: Of the random inputs at which the others begin.
        model: A model of its own, in place of the stack's.
    """

    name = "lexicographic"

    def __init__(
        self,
        *,
        horizon: int,
        objectives: Iterable[Objective | Cost] = _OBJECTIVES,
        due: Due | None = None,
        shrinking: bool = False,
        every: int = 1,
        degree: int = 3,
        starts: int = 1,
        seed: int = 0,
        model: hc.Model | None = None,
    ) -> None:
        self.horizon, self.every = check_count(horizon, "horizon"), check_count(every, "every")
        self.objectives, self.orders = ranked(objectives), by_signal(due)
        self.shrinking, self.degree = shrinking, check_count(degree, "degree")
        self.starts, self.seed = check_count(starts, "starts"), check_count(seed, "seed", minimum=0)
        self.model = model
        if self.every > self.horizon:
            raise hc.SetupError(
                f"every={every} is more than horizon={horizon}, so each plan would run out. "
                "Plan further ahead, or more often."
            )
        if shrinking and not self.orders:
            raise hc.SetupError("A shrinking horizon ends at the last due time. Give due=.")

    def start(self, context: hc.Context) -> None:
        """Build the stages."""
        if not context.model.signals.keys() & set(context.tracked):
            raise hc.SetupError("No controller follows a reference for a signal of its model.")
        self._context, self._tracker = context, Tracker(context)
        move_limits = {
            name: limit / controller.every
            for controller in context.controllers.values()
            for name, limit in controller.move_limits.items()
            if name in context.model.inputs and limit < np.inf
        }
        self._program = Transcription(
            self._tracker.model,
            context.economics,
            dt=context.dt,
            horizon=self.horizon,
            degree=self.degree,
            objectives=self.objectives,
            orders=self.orders,
            move_limits=move_limits,
        )
        self._stages = Stages(self._program)

    def initialize(self, estimate: hc.Estimate) -> None:
        """Forget any earlier run."""
        self.memory = {"sample": -1, "belief": None, "last": None}

    def observe(self, estimate: hc.Estimate) -> bool:
        """Keep the model in step, and ask to plan at once if the last plan has just run out."""
        sample, last = self.memory["sample"] + 1, self.memory["last"]
        self.memory = {**self.memory, "sample": sample}
        belief = self._tracker.observe(self.memory["belief"], estimate)
        self.memory = {**self.memory, "belief": belief}
        return last is not None and sample == last["sample"] + len(last["unknowns"])

    def step(self, estimate: hc.Estimate, plan: hc.Plan) -> hc.Plan:
        """Solve the stages from the present state."""
        sample, last = self.memory["sample"], self.memory["last"]
        instance = Instance(self._program, self._situation(estimate))
        guess = instance.resting if last is None else self._shifted(last["unknowns"], 0)
        first = self._stages.first(instance, guess, starts=self.starts, seed=self.seed)
        chain = self._stages.later(first, list(self.objectives.values()))
        try:
            solution = Solution(chain)
        except hc.SolveError as error:
            return hc.Plan(status=hc.Status.FAILED, notes=(str(error),))
        unknowns = next(stage for stage in reversed(chain) if stage.usable).best.unknowns
        prediction = instance.trajectories(unknowns)
        last = {"sample": sample, "unknowns": unknowns[: instance.steps], "prediction": prediction}
        self.memory = {**self.memory, "last": last}

        issued = references(self._context, prediction, estimate, sample)
        if instance.steps == self.horizon:
            # The end of a receding plan sells off the plant's inventory. Nobody should follow it.
            kept = max(self.every, self.horizon // 2) + 1
            issued = {name: row[:kept] for name, row in issued.items()}
        name, leading = next(iter(self.objectives.items()))
        return hc.Plan(
            issued,
            prediction=prediction,
            details=solution.values,
            status=solution.status,
            objective=solution.values[name] * (-1 if leading.cost == "economic" else 1),
            notes=tuple(solution.notes),
        )

    def _situation(self, estimate: hc.Estimate) -> Situation:
        context, program, model = self._context, self._program, self._program.model
        belief, last, now = self.memory["belief"], self.memory["last"], estimate.time
        values = dict(zip(model.variables, belief["variables"].tolist(), strict=True))
        values.update(zip(model.outputs, belief["outputs"].tolist(), strict=True))
        for name, signal in model.inputs.items():
            values[name] = min(max(values[name], signal.low), signal.high)
        biases = [*belief["input_bias"].tolist(), *belief["bias"].tolist()]
        moved = [
            name
            for label, controller in context.controllers.items()
            if foresee(context.in_service.get(label, 1), np.array([now]))[0]
            for name in controller.inputs
        ]
        steps = self.horizon
        if self.shrinking:
            final = max(orders.steps(now, context.dt)[0][-1] for orders in self.orders.values())
            steps = min(steps, int(final) + 1) if final >= 0 else steps
        planned = last["prediction"] if last else {}
        return Situation(
            time=now,
            values=values,
            steps=steps,
            foresight=False,
            forecasts={
                name: context.forecast(name, estimate, range(self.horizon))
                for name in model.disturbances.keys() & context.forecasts.keys()
            },
            biases=dict(zip([*model.inputs, *model.outputs], biases, strict=True)),
            fixed=model.inputs.keys() - moved,
            # Counting from the last plan, and not from the plant, keeps noise out of steadiness.
            previous={
                name: self._shifted(planned[name], program.responds(name) - 1)[0]
                for name in planned.keys() & program.costs.steadied
            },
            last={
                name: self._shifted(planned[name], program.responds(name))
                for name in planned.keys() & program.costs.anchored
            },
        )

    def _shifted(self, rows: Array, offset: int) -> Array:
        """Return a horizon's worth of the last plan's rows, from ``offset`` samples after now."""
        elapsed = self.memory["sample"] - self.memory["last"]["sample"]
        return rows.take(np.arange(self.horizon) + elapsed + offset, axis=0, mode="clip")
