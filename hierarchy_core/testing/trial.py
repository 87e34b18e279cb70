"""Runs a layer in a real stack, and watches what it is given and what it returns."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from hierarchy_core.contracts.layers import Context, Plant
from hierarchy_core.modelling.checks import check_count, check_positive
from hierarchy_core.modelling.economics import Economics
from hierarchy_core.modelling.errors import SetupError
from hierarchy_core.modelling.model import Model
from hierarchy_core.modelling.schedule import Scheduled
from hierarchy_core.running.result import Result
from hierarchy_core.running.simulation import SimulatedPlant
from hierarchy_core.running.stack import Stack
from hierarchy_core.testing.fixtures import Gentle, nudged, response, two_lags


@dataclass(frozen=True)
class Step:
    """One call of a layer's ``step``, with its memory before and after."""

    arguments: tuple[Any, ...]
    message: Any
    before: Mapping[str, Any]
    after: Mapping[str, Any]


@dataclass
class Tape:
    """What a watched layer did in one run.

    Attributes:
        layer: The stack's own started copy.
        unstarted: That copy's attributes just before ``start``.
    """

    layer: Any = None
    unstarted: dict[str, Any] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    context: Context = field(init=False)
    result: Result = field(init=False)


class Trial:
    """A layer under test, and the stack around it."""

    def __init__(self, kind: str, layer: Any) -> None:
        if isinstance(layer, type):
            raise SetupError(f"Give a tuned {kind}, as in {layer.__name__}(), and not its class.")
        self.kind, self.layer = kind, layer

    def set_up(
        self,
        *,
        model: Model | Plant | None = None,
        economics: Economics | None = None,
        dt: float = 1.0,
        setpoints: Mapping[str, Scheduled] | None = None,
        estimator: Any = None,
        controller: Any = None,
        optimizer: Any = None,
        steps: int | None = None,
        tolerance: float = 1e-6,
    ) -> Self:
        """Fill in the rest of the stack; see ``check_controller``."""
        plant = SimulatedPlant(model) if isinstance(model, Model) else model or two_lags()
        self.plant = with_noise(plant) if self.kind == "estimator" else plant
        if setpoints is None:
            believed = plant.model
            reached = response(believed, nudged(believed, 0.05), dt)
            setpoints = {name: reached[name] for name in believed.outputs | believed.inputs}
        self.arguments: dict[str, Any] = {
            "plant": self.plant,
            "economics": economics,
            "dt": dt,
            "setpoints": setpoints,
            "estimator": estimator,
            "controller": controller or Gentle(),
            "optimizer": optimizer,
            self.kind: self.layer,
        }
        every = getattr(self.layer, "every", 1)
        self.steps = check_count(steps or max(12, 2 * every + 2), "steps", minimum=4)
        self.tolerance = check_positive(tolerance, "tolerance")
        return self

    @cached_property
    def baseline(self) -> Tape:
        """An undisturbed run."""
        return self.watch()

    def watch(
        self,
        *,
        on_start: Callable[[Any], None] | None = None,
        on_sample: Callable[[Tape, float], None] | None = None,
        **changes: Any,
    ) -> Tape:
        """Run the stack with some arguments changed, and return what the layer did.

        ``on_start(layer)`` comes before its ``start``, and ``on_sample(tape, time)`` before its
        first call in a sample.
        """
        tape, arguments = Tape(), self.arguments | changes
        layer = copy.deepcopy(arguments[self.kind])
        base: Any = type(layer)
        observes = self.kind == "optimizer" and hasattr(base, "observe")

        def start(layer: Any, context: Context) -> None:
            tape.layer, tape.context, tape.unstarted = layer, context, dict(vars(layer))
            if on_start:
                on_start(layer)
            base.start(layer, context)

        def observe(layer: Any, estimate: Any) -> Any:
            if on_sample:
                on_sample(tape, estimate.time)
            return base.observe(layer, estimate)

        def step(layer: Any, *given: Any) -> Any:
            if on_sample and not observes:
                on_sample(tape, given[0].time)
            before = layer.memory
            message = base.step(layer, *given)
            tape.steps.append(Step(given, message, before, layer.memory))
            return message

        # A subclass, unlike a wrapper, still passes for the layer with those above it.
        methods = {"start": start, "step": step} | ({"observe": observe} if observes else {})
        layer.__class__ = type(base)(base.__name__, (base,), methods)
        tape.result = Stack(**arguments | {self.kind: layer}).run(self.steps)
        return tape

    def expect_same(self, first: Result, second: Result, remedy: str) -> None:
        """Fail unless two runs have the same signals, references and estimates."""
        for ours, theirs in ((first.frame, second.frame), (first.estimates, second.estimates)):
            expect(ours.shape == theirs.shape, f"the runs differ in length or signals. {remedy}")
            for name in ours:
                one, other = ours[name].to_numpy(), theirs[name].to_numpy()
                size = np.abs(np.nan_to_num(one)).max()
                close = np.isclose(one, other, 0, self.tolerance * size + 1e-12, equal_nan=True)
                at = close.argmin()
                expect(
                    close.all(),
                    f"{name!r} at time {ours.index[at]:g} is {other[at]:.9g}, where it was "
                    f"{one[at]:.9g}. {remedy}",
                )


def with_noise(plant: Plant) -> Plant:
    """Give a simulated plant a little seeded noise, if it has none."""
    if not isinstance(plant, SimulatedPlant) or plant.noise:
        return plant
    signals = plant.model.signals
    return plant.replace(noise={name: 1e-4 * signals[name].scale for name in plant.model.measured})


def expect(condition: Any, problem: str) -> None:
    """Fail a check unless the condition holds, even when Python ignores ``assert``."""
    if not condition:
        raise AssertionError(problem)
