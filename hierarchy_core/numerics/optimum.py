"""What is known about a steady optimum: where it is, what holds it there, and how it bends."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from hierarchy_core.modelling.signals import Array
from hierarchy_core.numerics.nlp import NLPSolution
from hierarchy_core.numerics.status import Status


@dataclass(frozen=True)
class ActiveConstraint:
    """A bound or limit on which the optimum lies.

    Attributes:
        side: ``"held"`` if its two ends coincide.
        value: Where it lies.
        price: The shadow price: the profit gained for each unit by which ``value`` is raised.
            It is positive at a high end and negative at a low end.
        weak: Whether the price is zero, so that the slightest disturbance may release it.
    """

    side: Literal["low", "high", "held"]
    value: float
    price: float
    weak: bool

    def describe(self, name: str) -> str:
        """Return the constraint as text, such as ``purity >= 0.95``."""
        relation = {"low": ">=", "high": "<=", "held": "="}[self.side]
        return f"{name} {relation} {self.value:g}"


@dataclass(frozen=True, eq=False)
class SteadyOptimum:
    """A steady optimum, or the point where the search gave up if ``status`` is not usable.

    Attributes:
        values: Every signal, with the outputs as the plant would show them.
        profit: Money per time unit.
        derived: The derived quantities of the economics.
        active: The active constraints by name. If the problem is infeasible, those in conflict.
        message: Why there is no optimum, or which constraints are weakly active. Often empty.
        known: The numbers that it was solved for, as the problem's parameter vector.
    """

    status: Status
    values: dict[str, float]
    profit: float
    solution: NLPSolution = field(repr=False)
    derived: dict[str, float]
    active: dict[str, ActiveConstraint]
    message: str
    known: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class Expansion:
    """Exact derivatives along the steady states, in engineering units.

    Attributes:
        causes: The inputs, disturbances and parameters, which index every array here.
        gains: The gradient of each signal and derived quantity.
        gradient: The gradient of the profit.
        hessian: The Hessian of the Lagrangian: the profit, less each active constraint's price
            times its quantity.
    """

    causes: tuple[str, ...]
    gains: Mapping[str, Array]
    gradient: Array
    hessian: Array
