"""Eq. 8: one stage for each objective, within what the stages before it leave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import Array
from hierarchy_lexicographic.attempt import Attempt, Task
from hierarchy_lexicographic.instance import Instance
from hierarchy_lexicographic.nonlinear import Nonlinear
from hierarchy_lexicographic.objectives import Objective
from hierarchy_lexicographic.transcription import Transcription

if TYPE_CHECKING:
    from hierarchy_lexicographic.convex import Convex

# With no slack at all the next stage has no interior, so a cap gets the first of these that
# works. The unit is what the objective typically varies by in one step.
_ROOM = (1e-8, 1e-5)
# Relaxed bounds get some room for the same reason. IPOPT needs more than the convex solvers.
_MARGIN, _CONVEX_MARGIN = 1e-6, 1e-8

# The rank of the distance from the profit's bands: listed last, and solved before any objective.
_CENTRING = -1


@dataclass(frozen=True, eq=False)
class Solved:
    """One stage, and where each start of it ended, the best first."""

    task: Task
    attempts: list[Attempt]

    @property
    def best(self) -> Attempt:
        """The best attempt, or the reason why there is none."""
        return self.attempts[0]

    @property
    def usable(self) -> list[Attempt]:
        """The attempts that met the constraints."""
        return [attempt for attempt in self.attempts if attempt.status.usable]


class Stages:
    """Solves the stages of a transcription, each by the best back end that suits it."""

    def __init__(self, program: Transcription) -> None:
        self.program = program
        self._nonlinear = Nonlinear(program)
        self._convex: Convex | None = None
        if program.affine:
            from hierarchy_lexicographic import convex

            self._convex = convex.Convex(program)
        for rank in range(len(program.objectives)):
            if not self._convex or any(tree is None for tree in self._convex.trees[: rank + 1]):
                self._nonlinear.stage(rank, rank)

    def first(self, instance: Instance, guess: Array, *, starts: int, seed: int) -> Solved:
        """Solve the first stage. What cannot be met gives way as little as it can."""
        guesses = [guess, *self._scattered(instance, guess, starts - 1, seed)]
        if self.program.economics.banded:
            # Far from a band the profit has no gradient, so one start comes from its centre.
            centring = self._solve(instance, instance.bounds, _CENTRING, (), [guess])
            guesses += [attempt.unknowns for attempt in centring.usable]
        solved = self._solve(instance, instance.bounds, 0, (), guesses)
        if not solved.usable and (relaxed := self._relax(instance, guesses)):
            solved = self._solve(instance, relaxed[0], 0, (), [relaxed[1]])
        return solved

    def later(self, first: Solved, objectives: Sequence[Objective]) -> list[Solved]:
        """Return ``first`` and the stages after it. They end at one that fails."""
        chain, instance = [first], first.task.instance
        for rank, objective in enumerate(objectives[:-1]):
            before = chain[-1]
            if not before.usable:
                break
            optimum = before.best.objective
            slack = objective.slack * abs(optimum) + objective.absolute_slack / instance.sizes[rank]
            guesses = [attempt.unknowns for attempt in before.usable]
            for room in _ROOM:
                caps = (*before.task.caps, optimum + max(slack, room))
                solved = self._solve(instance, before.task.bounds, rank + 1, caps, guesses)
                if solved.best.status is hc.Status.SOLVED or slack > _ROOM[-1]:
                    break
            chain.append(self._no_worse(solved, before))
        return chain

    def _solve(
        self,
        instance: Instance,
        bounds: Array,
        rank: int,
        caps: tuple[float, ...],
        guesses: Sequence[Array],
    ) -> Solved:
        task = Task(instance, self._with_gaps(instance, bounds, rank), rank, caps)
        found = self._convex.minimise(task) if self._convex else None
        if found and (found.status is not hc.Status.FAILED or "unbounded" in found.message):
            attempts = [found]
        else:
            attempts = [self._nonlinear.minimise(task, guess) for guess in guesses]
        attempts.sort(key=lambda each: (not each.status.usable, each.objective))
        return Solved(
            task, [replace(each, unknowns=instance.tightened(each.unknowns)) for each in attempts]
        )

    def _with_gaps(self, instance: Instance, bounds: Array, rank: int) -> Array:
        """Keep the gaps out of the stages that do not count them, where they would drift."""
        costs = [objective.cost for objective in self.program.objectives.values()]
        columns, bounds = self.program.columns, bounds.copy()
        gaps, rows = columns["gaps"], slice(columns["under"].start, None)
        if "earliest" in costs[: rank + 1]:
            for block in (gaps, rows):
                bounds[:, :, block] = instance.bounds[:, :, block]
        else:
            bounds[:, :, gaps], bounds[0, :, rows], bounds[1, :, rows] = 0, -np.inf, np.inf
        return bounds

    def _no_worse(self, solved: Solved, before: Solved) -> Solved:
        """Count a stage as failed if a local search left its objective worse than it found it."""
        instance, rank = solved.task.instance, solved.task.rank
        found = instance.evaluate(before.best.unknowns)[0][rank] / instance.sizes[rank]
        if solved.usable and solved.best.objective > found + 1e-4 * max(1, abs(found)):
            worse = replace(solved.best, status=hc.Status.FAILED, message="a worse local minimum")
            return replace(solved, attempts=[worse])
        return solved

    def _relax(self, instance: Instance, guesses: Sequence[Array]) -> tuple[Array, Array] | None:
        """Return the least widened bounds that can be met, and a point inside them.

        The schedule gives way first, and limits only if they cannot be kept even without it.
        """
        bounds = self._with_gaps(instance, instance.bounds, _CENTRING)
        block = self.program.columns["orders"]
        orders = np.zeros_like(self.program.yielding)
        orders[block] = True
        if relaxed := self._widen(instance, bounds, orders, guesses):
            return relaxed
        loose = bounds.copy()
        loose[0, :, block], loose[1, :, block] = -np.inf, np.inf
        if relaxed := self._widen(instance, loose, self.program.yielding, guesses):
            widened, point = relaxed
            widened[:, :, block] = bounds[:, :, block]
            return self._widen(instance, widened, orders, [point]) or relaxed
        return None

    def _widen(
        self, instance: Instance, bounds: Array, soft: np.ndarray, guesses: Sequence[Array]
    ) -> tuple[Array, Array] | None:
        if not np.isfinite(bounds[:, :, soft]).any():
            return None
        if self._convex:
            attempts = [self._convex.relax(instance, bounds, soft)]
        else:
            attempts = [self._nonlinear.relax(instance, bounds, soft, guess) for guess in guesses]
        if not (usable := [attempt for attempt in attempts if attempt.status.usable]):
            return None
        point = min(usable, key=lambda attempt: attempt.objective).unknowns
        table = instance.evaluate(point)[1]
        # Steps beyond a shrunken horizon stay frozen.
        loosened = soft & (np.arange(len(table)) < instance.steps)[:, None]
        margin = _CONVEX_MARGIN if self._convex else _MARGIN
        widest = np.minimum(bounds[0], table - margin), np.maximum(bounds[1], table + margin)
        return np.where(loosened, widest, bounds), point

    def _scattered(self, instance: Instance, guess: Array, count: int, seed: int) -> list[Array]:
        """Return guesses whose inputs are drawn at random, near the guess if they lack bounds."""
        program, random = self.program, np.random.default_rng(seed)
        inputs = program.columns["inputs"]
        low, high = instance.bounds[:, :, inputs]
        centre = np.clip(guess[:, inputs], low, high)
        low = np.where(np.isfinite(low), low, centre - 1)
        high = np.where(np.isfinite(high), high, centre + 1)
        # Drawn in the order of the names, so that the order of declaration does not matter.
        places = np.argsort(np.argsort(list(program.model.inputs)))
        guesses = [guess.copy() for _ in range(count)]
        for each in guesses:
            each[:, inputs] = low + (high - low) * random.random(low.shape)[:, places]
        return guesses
