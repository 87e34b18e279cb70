"""One sample of a model, with its slopes, on vectors of ``Model.variables``."""

import numpy as np
from scipy.linalg import expm

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, Integrator, gather, scales


class Sampled:
    """A model as a filter sees it. Slopes have a column per variable, with algebraics eliminated.

    Attributes:
        model: For a linear model the sampled one, which has further states for its dead times.
        position: The index of each variable.
    """

    def __init__(self, model: hc.Model, dt: float) -> None:
        self._integrator, self.dt = Integrator(model, dt), dt
        self.model = model = self._integrator.model
        self.position = {name: index for index, name in enumerate(model.variables)}
        self._count, self._solved = len(model.states), len(model.states) + len(model.algebraics)
        self._tolerance = 1e-11 * scales(model.algebraics)

    def advance(self, variables: Array) -> Array:
        """Return the variables one sample later."""
        return self._integrator.advance(variables)[0]

    def show(self, variables: Array) -> tuple[Array, Array, Array]:
        """Return the variables with the algebraics solved for, the outputs and their slopes."""
        model, implicit = self.model, slice(self._count, self._solved)
        results, jacobian = model.evaluate(variables)
        if model.algebraics:
            variables = self._consistent(variables)
            results, jacobian = model.evaluate(variables)
            jacobian = _eliminated(jacobian, implicit)
        return variables, results[self._solved :], jacobian[self._solved :]

    def slopes(self, variables: Array) -> Array:
        """Return the slopes of the next states, with the Jacobian held over the sample."""
        model, count = self.model, self._count
        jacobian = model.evaluate(variables)[1]
        if isinstance(model, hc.LinearModel):
            return jacobian[:count]
        square = np.zeros((len(variables),) * 2) if model.dt is None else np.eye(len(variables))
        square[:count] = _eliminated(jacobian, slice(count, self._solved))[:count]
        if model.dt is None:
            return expm(square * self.dt)[:count]
        return np.linalg.matrix_power(square, round(self.dt / model.dt))[:count]

    def _consistent(self, variables: Array) -> Array:
        """Solve for the algebraics: by Newton's method if they are near, else by a full search."""
        model, implicit, trial = self.model, slice(self._count, self._solved), variables.copy()
        for _ in range(6):
            results, jacobian = model.evaluate(trial)
            try:
                step = np.linalg.solve(jacobian[implicit, implicit], results[implicit])
            except np.linalg.LinAlgError:
                break
            trial[implicit] -= step
            if np.all(np.abs(step) <= self._tolerance):
                return trial
        point = model.point(dict(zip(self.position, variables.tolist(), strict=True)))
        return gather(point, self.position)


def _eliminated(jacobian: Array, implicit: slice) -> Array:
    following = np.linalg.solve(jacobian[implicit, implicit], jacobian[implicit])
    return jacobian - jacobian[:, implicit] @ following
