"""One closed-loop DRTO problem, solved from each of its starts by either route."""

import contextlib
import functools
from typing import Any, NamedTuple

import hierarchy_core as hc
from hierarchy_cl_drto.decisions import Decisions
from hierarchy_cl_drto.objective import REPORTED_BREACH, Objective, Valuation
from hierarchy_cl_drto.rollout import Rollout, Trajectory
from hierarchy_cl_drto.search import search
from hierarchy_cl_drto.simultaneous import Simultaneous
from hierarchy_cl_drto.trial import Trial
from hierarchy_core.toolkit import Array


class Answer(NamedTuple):
    """The decisions found, and what the optimizer's own prediction makes of them."""

    status: hc.Status
    decisions: Array
    trajectory: Trajectory
    valuation: Valuation
    details: dict[str, float]


class Problem:
    """The prediction, the economics and the decisions of one solve.

    Args:
        table: The table's values, of which the decisions replace some.
        programs: Keeps the KKT route's NLP from one solve to the next.

    Attributes:
        size: A typical profit rate along the starts.
    """

    def __init__(
        self,
        rollout: Rollout,
        objective: Objective,
        decisions: Decisions,
        table: Array,
        programs: dict[Any, Any],
    ) -> None:
        self._rollout, self._objective, self._decisions = rollout, objective, decisions
        self._table, self._programs = table, programs
        self.starts: list[Trial] = []
        self.size = 1.0
        self._failure = hc.SolveError()

    def predict(self, decisions: Array, *, pull: float = 0.0) -> Trial:
        """Return the prediction under some decisions."""
        trajectory = self._rollout(self._decisions.table(self._table, decisions, derivatives=True))
        valuation = self._objective.value(trajectory.signals[..., 0], pull=pull)
        return Trial(decisions, trajectory, valuation)

    def add_start(self, decisions: Array) -> None:
        """Add a start, unless the prediction from it fails."""
        try:
            self.starts.append(self.predict(decisions))
        except hc.SolveError as error:
            self._failure = error
        else:
            self.size = max(self._objective.size(each.valuation) for each in self.starts) or 1.0

    def hasten(self) -> None:
        """Replace the last start by one that reaches the bands sooner.

        A sample outside a sharp band feels no gradient, so each time of entry is a local optimum.
        A rough search under a pull toward the bands passes over the late ones. If it does not end
        in them, as when a jump makes a reactor run away, it is only added, and the other is tried.
        """
        objective, bounds = self._objective, self._decisions.bounds
        predict = functools.partial(self.predict, pull=self.size / 8)
        for index in reversed(range(len(self.starts))):
            start = predict(self.starts[index].decisions)
            found = search(predict, start, objective, bounds, size=self.size, tolerance=1e-3)
            hastened = self.predict(found.trial.decisions)
            if objective.arrived(hastened.valuation, 3 * objective.horizon // 4):
                self.starts[index] = hastened
                return
            self.starts.append(hastened)

    def solve(self, route: str, *, scattered: int = 0) -> Answer:
        """Return the best answer from the starts, and from some scattered about the best."""
        if not self.starts:
            raise self._failure
        solve = self._reduced if route == "reduced" else self._simultaneous

        def rank(answer: Answer) -> tuple[bool, float]:
            return not answer.status.usable, answer.valuation.cost(self.size)

        answers = [solve(start) for start in self.starts]
        for decisions in self._decisions.scattered(min(answers, key=rank).decisions, scattered):
            with contextlib.suppress(hc.SolveError):
                answers.append(solve(self.predict(decisions)))
        best = min(answers, key=rank)
        best.details["iterations"] = sum(each.details["iterations"] for each in answers)
        return best

    def replay(self, answer: Answer, exact: Rollout, every: int, *, stale: bool) -> Answer:
        """Judge an answer by the real laws. Return what to issue, with its true prediction.

        Its details say if the plan in force was ``kept``, or if the answer was ``repaired``.
        ``stale`` says that the plan in force was not made for what lies ahead.
        """

        def replayed(table: Array, **flags: float) -> Answer:
            trajectory = exact(table)
            valuation = self._objective.value(trajectory.signals[..., 0])
            details = answer.details | {"kept": 0.0, "repaired": 0.0} | flags
            return answer._replace(trajectory=trajectory, valuation=valuation, details=details)

        def table_of(decisions: Array) -> Array:
            return self._decisions.table(self._table, decisions, derivatives=False)

        def beats(one: Answer, other: Answer, samples: int | None = None) -> bool:
            return one.valuation.cost(self.size, samples) < other.valuation.cost(self.size, samples)

        new = replayed(table_of(answer.decisions))
        old = new
        with contextlib.suppress(hc.SolveError):
            old = replayed(self._table[:, None], kept=1.0)
        if exact is not self._rollout:
            breaks = new.valuation.excess[:every].max(initial=0) > REPORTED_BREACH
            loses = beats(old, new) and beats(old, new, every)
            if not breaks and not loses:
                # Later plans will mend the breaches that an approximation leaves far ahead.
                return new
            # If the approximation's error barred every new plan, the plant would never move.
            if breaks or stale:
                rigorous = Problem(exact, self._objective, self._decisions, self._table, {})
                rigorous.add_start(answer.decisions if breaks else self.starts[0].decisions)
                repaired = rigorous.solve("reduced").decisions
                new = replayed(table_of(repaired), repaired=1.0)._replace(decisions=repaired)
        return old if beats(old, new) else new

    def _reduced(self, start: Trial) -> Answer:
        trial, converged, trials = search(
            self.predict,
            start,
            self._objective,
            self._decisions.bounds,
            size=self.size,
        )
        status = hc.Status.SOLVED if converged else hc.Status.SUBOPTIMAL
        details = {"iterations": float(trials)}
        return Answer(status, trial.decisions, trial.trajectory, trial.valuation, details)

    def _simultaneous(self, start: Trial) -> Answer:
        rollout, decisions = self._rollout, self._decisions
        key = (*rollout.stages, decisions.columns.tobytes(), decisions.scale.tobytes())
        if key not in self._programs:
            self._programs.clear()
            self._programs[key] = Simultaneous(
                rollout.wiring,
                rollout.stages,
                self._objective,
                slots=decisions.slots,
                columns=decisions.columns,
                scale=decisions.scale,
            )
        status, chosen, trajectory, iterations, penalty = self._programs[key].solve(
            start.decisions, start.trajectory, decisions.bounds, size=self.size
        )
        details = {"iterations": iterations, "penalty": penalty}
        if not status.usable:
            return Answer(status, start.decisions, start.trajectory, start.valuation, details)
        valuation = self._objective.value(trajectory.signals[..., 0])
        return Answer(status, chosen, trajectory, valuation, details)
