"""One sample of a stack, and the rules that keep its moves safe."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from hierarchy_core.contracts.layers import Controller, Estimator, Layer, Optimizer
from hierarchy_core.contracts.messages import Estimate, Measurement, Move, Outcome, Plan
from hierarchy_core.modelling.checks import check_names
from hierarchy_core.modelling.errors import SetupError, SolveError
from hierarchy_core.modelling.schedule import Schedule, Scheduled
from hierarchy_core.numerics.status import Status
from hierarchy_core.running.assembly import assemble
from hierarchy_core.running.journal import Journal
from hierarchy_core.running.readings import Screen

if TYPE_CHECKING:
    from hierarchy_core.running.stack import Stack

Message = TypeVar("Message", bound=Outcome)

_FALLBACKS = {
    "estimator": "the readings are used as they are",
    "optimizer": "the last plan stays in force",
    "controller": "its inputs are held",
}


class Loop:
    """The started layers of a stack, and all that changes between samples.

    Attributes:
        sample: How many samples have been taken.
        estimate: The latest estimate.
        plan: The plan in force: the optimizer's last, over the set-points.
    """

    def __init__(self, stack: "Stack") -> None:
        assembly = assemble(stack)
        self.context, self.optimizer = assembly.context, assembly.optimizer
        self.journal = Journal(strict=stack.strict)
        self.deadline = stack.deadline
        plant = stack.plant.model
        self.screen = Screen(plant, assembly.models, self.context.forecasts)
        self.estimate = Estimate(self.screen.values)
        self.sample = 0
        self._inputs = tuple(plant.inputs)
        self._bounds = {
            name: _common_bounds(name, plant, *assembly.models) for name in self._inputs
        }
        # A tracked signal without a set-point aims for its nominal value.
        self._nominal: dict[str, float] = {}
        for model in assembly.models:
            point = model.point()
            self._nominal |= {name: point[name] for name in model.inputs | model.outputs}
        self._setpoints: dict[str, Scheduled] = {
            name: self._nominal[name] for name in self.context.tracked if name in self._nominal
        }
        self._issued = self.plan = Plan(time=math.nan, dt=stack.dt)
        self.aim(stack.setpoints)

    def aim(self, setpoints: Mapping[str, Scheduled]) -> None:
        """Change some set-points."""
        check_names(setpoints, self._nominal, "setpoints")
        self._setpoints |= setpoints
        self._enforce(self._issued)

    def advance(self, time: float, readings: Mapping[str, Any]) -> dict[str, float]:
        """Take one sample, and return a safe value for every input."""
        if not self.sample:
            self._check_schedules(time)
        estimate = self.screen.read(time, readings, self.journal)
        if self.context.estimator is not None:
            estimate = self._filter(self.context.estimator, estimate)
        self.estimate = estimate
        if not self.sample:
            for controller in self.context.controllers.values():
                self._initialize("controller", controller, estimate)
        if self.optimizer is not None:
            self._optimize(self.optimizer, estimate)
        held = self.screen.values
        inputs = {name: held[name] for name in self._inputs}
        for controller in self.context.controllers.values():
            if self.sample % controller.every == 0:
                self._control(controller, estimate, inputs)
        for name, (low, high) in self._bounds.items():
            inputs[name] = min(max(inputs[name], low), high)
        self.screen.values = held | inputs
        self.sample += 1
        return inputs

    def _filter(self, estimator: Estimator, raw: Estimate) -> Estimate:
        if not self.sample:
            self._initialize("estimator", estimator, raw)
        causes = {name: raw.values[name] for name in self.screen.causes}
        measurement = Measurement(raw.time, causes | dict(raw.readings))
        found = self._solve(
            "estimator", estimator, raw.time, lambda: _checked_estimate(estimator.step(measurement))
        )
        if found is None:
            return dataclasses.replace(raw, states=self.estimate.states)
        values = {**raw.values, **found.values}
        missing = raw.missing.difference(found.values)
        return Estimate(values, found.states, raw.readings, missing, raw.time)

    def _optimize(self, optimizer: Optimizer, estimate: Estimate) -> None:
        if not self.sample:
            self._initialize("optimizer", optimizer, estimate)
        early = self._guarded("optimizer", optimizer, estimate, optimizer.observe)
        if not early and self.sample % optimizer.every:
            return
        plan = self._solve(
            "optimizer",
            optimizer,
            estimate.time,
            lambda: _checked_plan(optimizer.step(estimate, self.plan), self._nominal),
            self.deadline,
        )
        if plan is not None:
            self._enforce(dataclasses.replace(plan, time=estimate.time, dt=self.context.dt))

    def _enforce(self, plan: Plan) -> None:
        self._issued = plan
        self.plan = dataclasses.replace(plan, references={**self._setpoints, **plan.references})

    def _control(
        self, controller: Controller, estimate: Estimate, inputs: dict[str, float]
    ) -> None:
        time = estimate.time
        # Out of service it still steps, so that its model keeps up and it returns without a bump.
        move = self._solve(
            "controller",
            controller,
            time,
            lambda: _checked_move(controller.step(estimate, self.plan), controller),
        )
        serving = self.context.in_service.get(controller.name, 1)
        if move is None or not (serving.at(time) if isinstance(serving, Schedule) else serving):
            return
        for name, value in move.values.items():
            low, high = self._bounds[name]
            limit = controller.move_limits.get(name, math.inf)
            safe = min(max(min(max(value, inputs[name] - limit), inputs[name] + limit), low), high)
            if abs(safe - value) > 1e-6 * max(abs(value), abs(inputs[name]), min(high - low, 1)):
                what = f"{controller.name} asked for {name} = {value:g}, beyond its limits"
                self.journal.fault(time, "controller", what, f"it is clipped to {safe:g}")
            inputs[name] = float(safe)

    def _initialize(self, role: str, layer: Layer, estimate: Estimate) -> None:
        self._guarded(role, layer, estimate, layer.initialize)

    def _guarded(
        self, role: str, layer: Layer, estimate: Estimate, method: Callable[[Estimate], Any]
    ) -> Any:
        try:
            return method(estimate)
        except Exception as error:
            what = f"{layer.name} raised {type(error).__name__}: {error}"
            self.journal.fault(estimate.time, role, what, _FALLBACKS[role], error)

    def _solve(
        self,
        role: str,
        layer: Layer,
        time: float,
        step: Callable[[], Message],
        deadline: float | None = None,
    ) -> Message | None:
        """Time and record one step of a layer. Return its message if that may be acted on."""
        began = perf_counter()
        try:
            message = step()
        except Exception as error:
            seconds = perf_counter() - began
            self.journal.solves.append((time, role, layer.name, "failed", seconds, math.nan))
            what = f"{layer.name} raised {type(error).__name__}: {error}"
            self.journal.fault(time, role, what, _FALLBACKS[role], error)
            return None
        seconds = perf_counter() - began
        status = Status.LATE if deadline and seconds > deadline else message.status
        self.journal.solves.append((time, role, layer.name, status, seconds, message.objective))
        if status.usable or status is Status.SKIPPED:
            for note in message.notes:
                self.journal.note(time, role, f"{layer.name}: {note}")
        else:
            what = ": ".join([f"{layer.name} ended with status {status}", *message.notes])
            self.journal.fault(time, role, what, _FALLBACKS[role])
        return message if status.usable else None

    def _check_schedules(self, time: float) -> None:
        economics = self.context.economics
        named = [
            *self._setpoints.items(),
            *economics.prices.items(),
            *self.context.in_service.items(),
            *((name, end) for name, ends in economics.limits.items() for end in ends),
        ]
        for name, value in named:
            try:
                if isinstance(value, Schedule):
                    value.at(time)
            except SetupError as error:
                raise SetupError(f"For {name!r}, {error}") from None


def _common_bounds(name: str, *models: Any) -> tuple[float, float]:
    signals = [model.inputs[name] for model in models if name in model.inputs]
    low, high = max(each.low for each in signals), min(each.high for each in signals)
    if low > high:
        raise SetupError(f"The bounds of {name!r} in the plant and in a model do not overlap.")
    return low, high


def _checked(message: Any, kind: type[Message]) -> Message:
    if not isinstance(message, kind) or not isinstance(message.status, Status):
        raise TypeError(f"step must return a {kind.__name__} with a Status, not {message!r}")
    return message


def _check_finite(values: Mapping[str, float]) -> None:
    for name, value in values.items():
        if not math.isfinite(value):
            raise SolveError(f"its value for {name!r} is {value}")


def _checked_estimate(message: Any) -> Estimate:
    estimate = _checked(message, Estimate)
    if estimate.status.usable:
        _check_finite(estimate.values)
        _check_finite(estimate.states)
    return estimate


def _checked_move(message: Any, controller: Controller) -> Move:
    move = _checked(message, Move)
    if move.status.usable:
        check_names(move.values, controller.inputs, "The inputs that it moves")
        _check_finite(move.values)
    return move


def _checked_plan(message: Any, signals: Mapping[str, float]) -> Plan:
    plan = _checked(message, Plan)
    if not plan.status.usable:
        return plan
    check_names(plan.references, {**signals, **plan.combinations}, "The plan's references")
    for values in (plan.active, *plan.combinations.values()):
        _check_finite(values)
    references: dict[str, Any] = dict(plan.references)
    for name, reference in plan.references.items():
        if not isinstance(reference, Schedule):
            trajectory = np.array(reference, dtype=float)
            if trajectory.ndim > 1 or not trajectory.size or not np.isfinite(trajectory).all():
                raise SolveError(f"its reference for {name!r} is not a row of finite numbers")
            references[name] = trajectory if trajectory.ndim else float(trajectory)
    return dataclasses.replace(plan, references=references)
