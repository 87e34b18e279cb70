"""A saturating PI loop, written as a control law so that optimizers can embed it."""

import math
from collections.abc import Collection

import numpy as np

import hierarchy_core as hc
from hierarchy_core.toolkit import (
    Array,
    Law,
    LawController,
    Layout,
    ParametricQP,
    check_count,
    check_names,
    check_number,
    check_positive,
)
from hierarchy_mpc.bounds import brought_inside, constraint_unit


class PI(LawController):
    """One PI loop: u = gain * (e + sum(e) * dt / integral_time), with e = reference - output.

    The integral is kept as a lag of the input really applied, so it cannot wind up. For several
    loops, give the stack a list.

    Args:
        gain: In input units per output unit. Negative if the output falls as the input rises.
        integral_time: In the model's time unit. None gives proportional control alone.
        output: The output to control, if the model has several.
        input: The input to move, if the model has several.
        move_limit: The largest change of the input in one move.
        every: It steps once in this many samples of the stack.
        model: A model of its own, which gives only the names and the bounds.
    """

    name = "pi"

    def __init__(
        self,
        *,
        gain: float,
        integral_time: float | None,
        output: str | None = None,
        input: str | None = None,
        move_limit: float | None = None,
        every: int = 1,
        model: hc.Model | None = None,
    ) -> None:
        self.gain = check_number(gain, "gain")
        if not self.gain:
            raise hc.SetupError("gain is 0, so the loop would never move. Give it a size and sign.")
        self.integral_time = (
            math.inf if integral_time is None else check_positive(integral_time, "integral_time")
        )
        self.output, self.input = output, input
        self.move_limit = (
            math.inf if move_limit is None else check_number(move_limit, "move_limit", minimum=0)
        )
        self.every = check_count(every, "every")
        self.model = model

    def build(self, context: hc.Context) -> Law:
        """Return saturation as a QP: the allowed input nearest to the one wanted."""
        model = context.model
        measured = [name for name in model.measured if name in model.outputs]
        output = _choose(self.output, measured, "output")
        moved = _choose(self.input, model.inputs, "input")
        self._output, self._signal = output, model.inputs[moved]
        self.move_limits = {moved: self.move_limit}
        layout = Layout(states=1, readings=(output, moved), references={output: range(1)})
        # Samples without a reading are passed over, so a laboratory value stands for its interval.
        period = max(context.dt * self.every, model.outputs[output].interval or 0)
        share = period / self.integral_time
        applied = layout.reading(moved)
        integral = (layout.state() + share * applied) / (1 + share)
        error = layout.reference(output) - layout.reading(output)
        scale, signal = constraint_unit(self._signal, self.move_limit), self._signal
        holding_error = (applied - integral) / (self.gain * (1 + share))
        problem = ParametricQP(
            np.ones((1, 1)),
            integral + self.gain * (1 + share) * error,
            rows=np.ones((2, 1)) / scale,
            shift=np.vstack([0 * applied, -applied]) / scale,
            lower=[signal.low / scale, -self.move_limit / scale],
            upper=[signal.high / scale, self.move_limit / scale],
        )
        return Law(
            inputs=(moved,),
            layout=layout,
            problem=problem,
            move=np.ones((1, 1)),
            feedthrough=0 * applied,
            update=integral,
            expected={output: (layout.reference(output) - holding_error)[0]},
        )

    def initial_state(self, estimate: hc.Estimate) -> Array:
        """Start the integral at the input that the plant holds."""
        return np.array([estimate.values[self.inputs[0]]])

    def step(self, estimate: hc.Estimate, plan: hc.Plan) -> hc.Move:
        """Return the move. Without a reading the sample is passed over, so there is no bump."""
        memory, (name,) = self.memory, self.inputs
        move = super().step(estimate, plan)
        if self._output in estimate.missing:
            self.memory = memory
        if move.status is hc.Status.INFEASIBLE:
            inside, notes = brought_inside({name: self._signal}, estimate.values)
            return hc.Move(inside, status=hc.Status.SOFTENED, notes=notes)
        return move


def _choose(name: str | None, choices: Collection[str], option: str) -> str:
    if name is None and len(choices) != 1:
        raise hc.SetupError(f"Give {option}=, one of: {', '.join(choices) or 'none'}.")
    return check_names(choices if name is None else name, choices, option)[0]
