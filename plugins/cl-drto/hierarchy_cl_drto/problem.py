"""One closed-loop DRTO problem, solved from each of its starts by either route."""

from typing import Any, NamedTuple

import numpy as np

import hierarchy_core as hc
from hierarchy_cl_drto.decisions import Decisions
from hierarchy_cl_drto.objective import Objective, Valuation
from hierarchy_cl_drto.rollout import Rollout, Trajectory
from hierarchy_cl_drto.search import search
from hierarchy_cl_drto.trial import Trial
from hierarchy_cl_drto.simultaneous import Simultaneous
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

    def predict(self, decisions: Array) -> Trial:
        """Return the prediction under some decisions."""
        trajectory = self._rollout(self._decisions.table(self._table, decisions, derivatives=True))
        return Trial(decisions, trajectory, self._objective.value(trajectory.signals[..., 0]))

    def add_start(self, decisions: Array) -> None:
        """Add a start, unless the prediction from it fails."""
        try:
            self.starts.append(self.predict(decisions))
        except hc.SolveError as error:
            self._failure = error
        else:
            self.size = max(self._objective.size(each.valuation) for each in self.starts) or 1.0

    def solve(self, route: str) -> Answer:
        """Return the best answer from any start."""
        if not self.starts:
            raise self._failure
        solve = self._reduced if route == "reduced" else self._simultaneous
        answers = [solve(start) for start in self.starts]
        best = min(
            answers, key=lambda each: (not each.status.usable, each.valuation.cost(self.size))
        )
        best.details["iterations"] = sum(each.details["iterations"] for each in answers)
        return best

    def replay(self, answer: Answer, exact: Rollout, every: int) -> tuple[Answer, bool]:
        """Judge an answer by the real laws, against the plan in force.

        Return the better one with its true prediction, and whether that is the plan in force.
        """

        def replayed(table: Array) -> Answer:
            trajectory = exact(table)
            valuation = self._objective.value(trajectory.signals[..., 0])
            return answer._replace(trajectory=trajectory, valuation=valuation)

        new = replayed(self._decisions.table(self._table, answer.decisions, derivatives=False))
        try:
            old = replayed(self._table[:, None])
        except hc.SolveError:
            return new, False
        # Later plans will mend the breaches that an approximation leaves far ahead.
        spans = [None] if exact is self._rollout else [None, every]
        kept = all(
            old.valuation.cost(self.size, span) < new.valuation.cost(self.size, span)
            for span in spans
        )
        return old if kept else new, kept

    def _reduced(self, start: Trial) -> Answer:
        trial, converged, trials = search(
            self.predict,
            start,
            self._objective,
            (self._decisions.low, self._decisions.high),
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
            start.decisions, start.trajectory, (decisions.low, decisions.high), size=self.size
        )
        details = {"iterations": iterations, "penalty": penalty}
        if not status.usable:
            return Answer(status, start.decisions, start.trajectory, start.valuation, details)
        valuation = self._objective.value(trajectory.signals[..., 0])
        return Answer(status, chosen, trajectory, valuation, details)
