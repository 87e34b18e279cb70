"""Names the limits and the orders that a plan does not meet."""

from typing import NamedTuple

import numpy as np

from hierarchy_core.toolkit import Array
from hierarchy_lexicographic.instance import Instance

# In scaled units; well above the solvers' tolerance and the margin of relaxed bounds.
_NOTICED = 1e-5


class Shortfall(NamedTuple):
    """An order that is missed, or the worst moment of a limit that is broken."""

    kind: str
    name: str
    time: float
    required: float
    reached: float
    shortfall: float

    def __str__(self) -> str:
        side = "at least" if self.reached < self.required else "at most"
        verb = "is due to be" if self.kind == "due" else "must be"
        return (
            f"{self.name} {verb} {side} {self.required:g} at time {self.time:g} and reaches "
            f"{self.reached:.6g}, a shortfall of {self.shortfall:.4g}"
        )


def find_shortfalls(instance: Instance, unknowns: Array) -> list[Shortfall]:
    """Return each missed order, and then each broken limit."""
    program, situation = instance.program, instance.situation
    table = instance.evaluate(unknowns)[1]
    excess = instance.excess(table)

    def entry(kind: str, name: str, time: float, step: int, index: int) -> Shortfall:
        value = table[step, index]
        pair = np.array([np.clip(value, *instance.bounds[:, step, index]), value])
        if index < program.width:
            required, reached = pair * program.scale[index] + situation.biases.get(name, 0)
        else:
            required, reached = pair * program.costs.scales[name]
        return Shortfall(
            kind, name, *map(float, (time, required, reached, abs(required - reached)))
        )

    missed = []
    for index, (name, orders) in enumerate(program.orders.items(), program.columns["orders"].start):
        steps, _ = orders.steps(situation.time, program.dt)
        missed += [
            entry("due", name, time, step, index)
            for time, step in zip(orders.times, steps, strict=True)
            if 0 <= step < instance.steps and excess[step, index] > _NOTICED
        ]
    broken: dict[str, Shortfall] = {}
    for index, name in (
        *enumerate([*program.solved] * len(program.weights), program.columns["points"].start),
        *enumerate(program.limited, program.columns["limits"].start),
    ):
        step = int(excess[:, index].argmax())
        if excess[step, index] > _NOTICED:
            found = entry("limit", name, instance.times[step + program.responds(name)], step, index)
            broken[name] = max(found, broken.get(name, found), key=lambda each: each.shortfall)
    return [*sorted(missed, key=lambda each: each.time), *broken.values()]
