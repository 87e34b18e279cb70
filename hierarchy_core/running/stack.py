"""A plant and the layers that run it."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from hierarchy_core.contracts.layers import Controller, Estimator, Optimizer, Plant
from hierarchy_core.contracts.messages import Plan
from hierarchy_core.modelling.checks import (
    check_count,
    check_mapping,
    check_names,
    check_number,
    check_positive,
)
from hierarchy_core.modelling.economics import Economics, Limits
from hierarchy_core.modelling.errors import SetupError
from hierarchy_core.modelling.model import Model
from hierarchy_core.modelling.schedule import Scheduled, check_scheduled
from hierarchy_core.running import progress
from hierarchy_core.running.journal import Journal
from hierarchy_core.running.loop import Loop
from hierarchy_core.running.recorder import Recorder
from hierarchy_core.running.result import INTERRUPTED, Result
from hierarchy_core.running.simulation import SimulatedPlant

# A user's own loop may run for years.
_ROWS_KEPT = 10_000


class Stack:
    """An optimizer above controllers above an estimator, on one plant.

    The layers are copied and started here, so a mistake in the set-up raises at once.

    Args:
        plant: A ``Plant``, or a ``Model`` to simulate.
        economics: The profit and the limits. By default the plant's own, if it has any.
        dt: The sample time.
        controller: One controller, a list, or a dictionary that names them.
        optimizer: What sets the controllers' references.
        estimator: What filters the readings. Without one, each layer corrects its own model.
        model: What the layers believe. By default the plant's own model.
        setpoints: References for outputs and inputs, until an optimizer issues its own. A signal
            without one aims for its nominal value.
        in_service: By controller name, a ``Schedule`` that is 0 while its inputs are frozen.
        deadline: The seconds that an optimizer may take. A later plan is not used.
        strict: Raise ``SolveError`` on a failed layer or a bad reading, and use no fallback.
    """

    def __init__(
        self,
        plant: Plant | Model,
        economics: Economics | None = None,
        *,
        dt: float,
        controller: Controller | Sequence[Controller] | Mapping[str, Controller],
        optimizer: Optimizer | None = None,
        estimator: Estimator | None = None,
        model: Model | None = None,
        setpoints: Mapping[str, Scheduled] | None = None,
        in_service: Mapping[str, Scheduled] | None = None,
        deadline: float | None = None,
        strict: bool = False,
    ) -> None:
        self.plant: Plant = SimulatedPlant(plant) if isinstance(plant, Model) else plant
        if not isinstance(getattr(self.plant, "model", None), Model):
            raise SetupError(f"plant got {plant!r}. Give a Model, or a plant from hc.plant(name).")
        self.economics = economics or getattr(plant, "economics", None) or Economics()
        if not isinstance(self.economics, Economics):
            raise SetupError(f"economics got {economics!r}. Give an hc.Economics(profit=...).")
        self.dt = check_positive(dt, "dt")
        self.controller, self.optimizer, self.estimator = controller, optimizer, estimator
        self.model = model
        self.setpoints = check_scheduled(setpoints, "setpoints")
        self.in_service = check_scheduled(in_service, "in_service")
        self.deadline = None if deadline is None else check_positive(deadline, "deadline")
        self.strict = strict
        self.economics.bind(self.plant.model)
        self._unused: Loop | None = Loop(self)
        self._stepping: Loop | None = None

    def replace(self, **changes: Any) -> "Stack":
        """Return a new stack with some of the constructor's arguments changed."""
        arguments = self._arguments()
        check_names(changes, arguments, "replace")
        return Stack(**arguments | changes)

    def run(self, steps: int, *, start: float = 0.0, strict: bool | None = None) -> Result:
        """Run the plant from its initial state, at time ``start``, for some samples.

        Ctrl-C, or a plant that breaks down, ends the run early and keeps the samples so far;
        ``Result.stopped`` then says why. ``strict`` overrides the stack's for this run.
        """
        steps, start = check_count(steps, "steps"), check_number(start, "start")
        loop = self._fresh_loop()
        loop.journal = Journal(strict=self.strict if strict is None else strict)
        recorder = Recorder(self.plant.model, loop)
        try:
            with progress.interruption() as pressed:
                measurement = self.plant.start(self.dt, start)
                stopped = None
                try:
                    for done in range(1, steps + 1):
                        inputs = loop.advance(measurement.time, measurement.values)
                        if pressed.is_set():
                            raise KeyboardInterrupt
                        try:
                            following = self.plant.step(inputs)
                        except Exception as error:
                            stopped = f"the plant raised {type(error).__name__}: {error}"
                            loop.journal.fault(
                                measurement.time, "plant", stopped, "the run ends", error
                            )
                            break
                        recorder.add(measurement, inputs)
                        measurement = following
                        progress.advance(done, steps)
                except KeyboardInterrupt:
                    stopped = INTERRUPTED
                    loop.journal.note(measurement.time, "plant", "the run was interrupted")
        finally:
            if close := getattr(self.plant, "close", None):
                close()
        return recorder.finish(measurement, stopped)

    def step(self, readings: Mapping[str, float], *, time: float | None = None) -> dict[str, float]:
        """Take one sample in your own loop, and return the value for every input.

        Args:
            readings: The measured outputs and disturbances. Add an input if the value that the
                plant holds is not the last one returned; at first it is taken as nominal.
            time: The time of this sample. By default 0 at first, then ``dt`` after the last.
        """
        loop = self._stepping or self._start_stepping()
        if time is not None:
            self._origin = check_number(time, "time") - loop.sample * self.dt
        readings = check_mapping(readings, "readings")
        return loop.advance(self._origin + loop.sample * self.dt, readings)

    def update(
        self,
        *,
        setpoints: Mapping[str, Scheduled] | None = None,
        prices: Mapping[str, Scheduled] | None = None,
        limits: Limits | None = None,
        in_service: Mapping[str, Scheduled] | None = None,
    ) -> None:
        """Change set-points, prices, limits or service from the next ``step`` on, with no rebuild.

        Later runs use the new values too. A limit must have been declared, if only as
        ``(None, None)``.
        """
        loop = self._stepping or self._start_stepping()
        setpoints = check_scheduled(setpoints, "setpoints")
        in_service = check_scheduled(in_service, "in_service")
        check_names(in_service, loop.context.controllers, "in_service")
        check_names(limits or (), self.economics.limits, "The limits that the economics declare")
        economics = self.economics.replace(prices=prices, limits=limits)
        loop.aim(setpoints)
        self.economics = economics
        self.setpoints |= setpoints
        self.in_service |= in_service
        shared = loop.context.economics
        shared.prices, shared.limits = economics.prices, economics.limits
        loop.context.in_service.update(in_service)

    def reset(self) -> None:
        """Forget what ``step`` has seen, so that the next one is a first sample."""
        self._stepping = None

    @property
    def plan(self) -> Plan:
        """The plan in force in the loop of ``step``."""
        return (self._stepping or self._start_stepping()).plan

    @property
    def solves(self) -> pd.DataFrame:
        """The last 10,000 solves of ``step``, as in ``Result.solves``."""
        return (self._stepping or self._start_stepping()).journal.solve_table()

    @property
    def events(self) -> pd.DataFrame:
        """The last 10,000 events of ``step``, as in ``Result.events``."""
        return (self._stepping or self._start_stepping()).journal.event_table()

    def __getstate__(self) -> dict[str, Any]:
        # A worker gets the declaration, and builds its own solvers when it runs.
        return self._arguments() | {"_unused": None, "_stepping": None}

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(Stack).parameters}

    def _fresh_loop(self) -> Loop:
        loop, self._unused = self._unused or Loop(self), None
        return loop

    def _start_stepping(self) -> Loop:
        self._stepping, self._origin = self._fresh_loop(), 0.0
        self._stepping.journal = Journal(strict=self.strict, limit=_ROWS_KEPT)
        return self._stepping
