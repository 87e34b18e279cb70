"""What to minimise, and how much of it may be given up for the objectives ranked below."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import hierarchy_core as hc
from hierarchy_core.toolkit import Values, check_names, check_number, check_weights

Cost = str | Callable[[Values], Any]

_READY_MADE = ("economic", "steadiest", "earliest", "closest")


class Objective:
    """One rank of a lexicographic problem: a cost whose integral over time is minimised.

    Later ranks keep it under ``optimum + slack * abs(optimum) + absolute_slack``. This is the
    paper's eq. 8, which as printed is infeasible for a profit and gives no room at zero.

    Args:
        cost: A function of ``v``, as for a profit, or one of these names. ``"economic"`` is minus
            the profit. ``"steadiest"`` is the squared change of the inputs in each step.
            ``"earliest"`` is the distance from what the schedule asks for next. ``"closest"`` is
            the squared distance of the inputs from the last plan.
        slack: S, the fraction of the optimum that may be given up.
        absolute_slack: A further amount, in the unit of the integral.
        weights: For the last three names, the signals to count and their weights, in engineering
            units. By default each is divided by its typical size.
        name: The label in results.
    """

    def __init__(
        self,
        cost: Cost,
        *,
        slack: float = 0.0,
        absolute_slack: float = 0.0,
        weights: Mapping[str, float] | None = None,
        name: str = "",
    ) -> None:
        if isinstance(cost, str):
            check_names(cost, _READY_MADE, "An objective")
        elif not callable(cost):
            raise hc.SetupError(
                f"An objective is a function of v or one of {', '.join(_READY_MADE)}; got {cost!r}."
            )
        self.cost = cost
        self.slack = check_number(slack, "slack", minimum=0)
        self.absolute_slack = check_number(absolute_slack, "absolute_slack", minimum=0)
        self.weights = check_weights(weights, "weights")
        self.name = name or (cost if isinstance(cost, str) else "")
        if weights is not None and cost not in _READY_MADE[1:]:
            raise hc.SetupError(f"Only {', '.join(_READY_MADE[1:])} take weights. Leave them out.")
        if weights is not None and not any(self.weights.values()):
            raise hc.SetupError(f"The weights of {cost!r} are all zero. Give some signal a weight.")

    def __repr__(self) -> str:
        return f"<Objective {self.name or self.cost!r}, slack {self.slack:g}>"


def ranked(objectives: Iterable[Objective | Cost] | Objective | Cost) -> dict[str, Objective]:
    """Return the objectives by name, in order. A function without a name gets its rank."""
    if isinstance(objectives, str) or not isinstance(objectives, Iterable):
        objectives = [objectives]
    named: dict[str, Objective] = {}
    for rank, each in enumerate(objectives, 1):
        objective = each if isinstance(each, Objective) else Objective(each)
        name = objective.name or f"objective {rank}"
        if name in named:
            raise hc.SetupError(f"Two objectives are called {name!r}. Give one another name=.")
        named[name] = objective
    if not named:
        raise hc.SetupError("objectives is empty. Give at least one, as in ['economic'].")
    return named
