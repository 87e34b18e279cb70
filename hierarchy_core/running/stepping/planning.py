"""Runs the optimizer: in turn with the controllers, or on the wall clock beside them."""

import copy
import dataclasses
import math
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import Any, NamedTuple

from hierarchy_core.contracts.layers import Layer, Optimizer
from hierarchy_core.contracts.messages import Estimate, Plan
from hierarchy_core.numerics.status import Status
from hierarchy_core.running.stepping import guards
from hierarchy_core.running.stepping.journal import Journal

# The most samples kept for an optimizer to observe once it is free again.
_BACKLOG = 1000


class Request(NamedTuple):
    """One sample, as the optimizer meets it.

    Attributes:
        plan: The plan in force.
        first: The optimizer must be initialised.
        due: A step is due.
        allowed: A step may be taken now. If not, one that is due waits.
    """

    estimate: Estimate
    plan: Plan
    first: bool
    due: bool
    allowed: bool


class Planner:
    """Consults an optimizer at every sample, and waits for its answer."""

    def __init__(
        self, optimizer: Optimizer, signals: Mapping[str, float], dt: float, deadline: float | None
    ) -> None:
        self.optimizer, self.deadline = optimizer, deadline
        self._signals, self._dt = signals, dt
        self._due = False

    @property
    def memory(self) -> Mapping[str, Any]:
        """The optimizer's memory, and whether it owes a step."""
        return {"optimizer": self.optimizer.memory, "due": self._due}

    @memory.setter
    def memory(self, memory: Mapping[str, Any]) -> None:
        self.optimizer.memory, self._due = memory["optimizer"], memory["due"]

    def consult(self, request: Request, journal: Journal) -> Plan | None:
        """Return a new plan, if there is one."""
        return self.step(request, journal) if self.observe(request, journal) else None

    def observe(self, request: Request, journal: Journal) -> bool:
        """Show the optimizer a sample, and tell whether it should step now."""
        optimizer, estimate = self.optimizer, request.estimate
        if request.first:
            guards.show(journal, "optimizer", optimizer, optimizer.initialize, estimate)
        early = guards.show(journal, "optimizer", optimizer, optimizer.observe, estimate)
        self._due = self._due or request.due or bool(early)
        return self._due and request.allowed

    def step(self, request: Request, journal: Journal) -> Plan | None:
        """Return the optimizer's plan, dated to the sample that it was computed for."""
        optimizer, estimate = self.optimizer, request.estimate
        self._due = False
        plan = guards.solve(
            journal,
            "optimizer",
            optimizer,
            estimate.time,
            lambda: guards.checked_plan(optimizer.step(estimate, request.plan), self._signals),
            self.deadline,
        )
        return plan and dataclasses.replace(plan, time=estimate.time, dt=self._dt)

    def owe(self) -> None:
        """Ask for a step at the next chance."""
        self._due = True

    def close(self) -> None:
        """Give up any work that is left."""


class _Answer(NamedTuple):
    """What the optimizer's thread hands back. Only a step has a ``time``."""

    journal: Journal
    time: float | None = None
    plan: Plan | None = None
    error: BaseException | None = None


class BackgroundPlanner:
    """Runs a planner on a thread of its own, so that the controllers never wait for long.

    The optimizer is called as in a simulation, one call at a time. Samples that pass while it
    solves are queued, and it observes them afterwards. A thread suffices because CasADi and DAQP
    release the interpreter's lock, and it is a daemon so that a hung one lets the process end.

    Args:
        twins: Pairs of a running layer and the optimizer's own copy of it. Copies are needed
            because a solver's workspace cannot serve two threads.
        patience: The seconds to wait for an answer, so that a quick one applies at once.
    """

    def __init__(
        self, planner: Planner, twins: Sequence[tuple[Layer, Layer]], patience: float
    ) -> None:
        self._planner, self._twins, self._patience = planner, twins, patience
        self._requests: deque[tuple[Request, list[Any]]] = deque(maxlen=_BACKLOG)
        self._answers: deque[_Answer] = deque()
        self._lock, self._idle = threading.Lock(), threading.Event()
        self._idle.set()
        self._laws = [getattr(layer, "law", None) for layer, _ in twins]
        self._memory = planner.memory
        self._owed = False
        self._solving: tuple[float, float] | None = None  # the sample's time, and when it began
        self._given_up = math.nan

    @property
    def memory(self) -> Mapping[str, Any]:
        """As a planner's, from between two calls. A step that is under way is still owed."""
        memory = self._memory
        return {**memory, "due": memory["due"] or self._owed or bool(self._answers)}

    @memory.setter
    def memory(self, memory: Mapping[str, Any]) -> None:
        self._planner.memory = self._memory = memory

    def consult(self, request: Request, journal: Journal) -> Plan | None:
        """Return the plan that has become ready, if any."""
        memories = [(layer.memory, getattr(layer, "law", None)) for layer, _ in self._twins]
        with self._lock:
            idle = self._idle.is_set()
            # It steps only on the present sample, and once its last plan is in force.
            allowed = request.allowed and idle and not any(each.plan for each in self._answers)
            due = self._owed or request.due
            self._owed = due and not allowed
            self._requests.append(
                (request._replace(due=due and allowed, allowed=allowed), memories)
            )
            self._idle.clear()
        if idle:
            threading.Thread(
                target=self._work, args=[journal.strict], name="optimizer", daemon=True
            ).start()
            if allowed:
                self._idle.wait(self._patience)
        if request.due and not idle:
            what = f"{self._planner.optimizer.name} is still busy, so its next step waits"
            journal.note(request.estimate.time, "optimizer", what)
        plan = self._collect(journal)
        self._check_deadline(journal)
        return plan

    def owe(self) -> None:
        """Ask for a step at the next chance."""
        self._owed = True

    def close(self) -> None:
        """Give up any work that is left."""
        with self._lock:
            self._requests.clear()

    def _collect(self, journal: Journal) -> Plan | None:
        plan = None
        while self._answers:
            answer = self._answers.popleft()
            if answer.time == self._given_up:
                continue
            if answer.error:
                raise answer.error
            journal.solves += answer.journal.solves
            journal.events += answer.journal.events
            plan = answer.plan or plan
        return plan

    def _check_deadline(self, journal: Journal) -> None:
        solving, deadline = self._solving, self._planner.deadline
        if solving is None or deadline is None:
            return
        time, seconds = solving[0], perf_counter() - solving[1]
        if seconds > deadline and time != self._given_up:
            self._given_up, name = time, self._planner.optimizer.name
            journal.solves.append((time, "optimizer", name, Status.LATE, seconds, math.nan))
            what = f"{name} is late: it has no plan after its deadline of {deadline:g} s"
            journal.fault(time, "optimizer", what, guards.FALLBACKS["optimizer"])

    def _work(self, strict: bool) -> None:
        while True:
            with self._lock:
                if not self._requests:
                    self._idle.set()
                    return
                request, memories = self._requests.popleft()
            try:
                self._serve(request, memories, strict)
            except BaseException as error:
                self._answers.append(_Answer(Journal(strict=strict), error=error))

    def _serve(self, request: Request, memories: list[Any], strict: bool) -> None:
        for index, (memory, law) in enumerate(memories):
            twin: Any = self._twins[index][1]
            twin.memory = memory
            if law is not self._laws[index]:
                twin.law, self._laws[index] = copy.deepcopy(law), law
        journal = Journal(strict=strict)
        stepping = self._planner.observe(request, journal)
        self._memory = self._planner.memory
        if journal.events:
            self._answers.append(_Answer(journal))
        if stepping:
            journal, time = Journal(strict=strict), request.estimate.time
            self._solving = time, perf_counter()
            try:
                plan = self._planner.step(request, journal)
            finally:
                self._solving = None
            self._answers.append(_Answer(journal, time, plan))
            self._memory = self._planner.memory
