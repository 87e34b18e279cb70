"""The least-squares problem over a window of samples, transcribed by do-mpc."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from hierarchy_core.toolkit import (
    NLP,
    Array,
    NLPSolution,
    check_size,
    collocate,
    equation_sizes,
    quiet_numpy,
    scales,
)
from hierarchy_estimators.augmented import Augmented
from hierarchy_estimators.tuning import root

with warnings.catch_warnings(action="ignore"):  # It lists the optional packages that it lacks.
    import do_mpc


class Window:
    """Minimises the squares of the arrival error, the shocks and the residuals, all whitened.

    do-mpc's own step would repeat the first reading to fill the window, keep a history that
    grows, and hide a failure. So it only transcribes, and the toolkit's ``NLP`` solves.
    """

    def __init__(self, system: Augmented, horizon: int, degree: int) -> None:
        self._system, self._horizon = system, horizon
        size = len(system.shocks)
        # Most of it goes to the dense coupling of the states by their shocks and their arrival.
        check_size(
            horizon * size * (5000 + 100 * size),
            f"A window of {horizon:,} samples of {size:,} states",
            "Shorten the horizon or use ekf",
        )
        with quiet_numpy():
            model = self._stage(degree)
            estimator = do_mpc.estimator.MHE(model, ["arrival"])
            estimator.settings.n_horizon, estimator.settings.t_step = horizon, system.sampled.dt
            estimator.set_objective(ca.sumsqr(model.v.cat), ca.sumsqr(model.p["arrival"]))
            known, readings = estimator.get_tvp_template(), estimator.get_y_template()
            estimator.set_tvp_fun(lambda _: known)
            estimator.set_y_fun(lambda _: readings)
            estimator.prepare_nlp()
        unknown, given = estimator.opt_x, estimator.opt_p
        # The arrival covariance may be singular, so its root maps the error; nothing inverts it.
        prior, factor = ca.SX.sym("prior", size), ca.SX.sym("factor", size, size)
        arrival = unknown["_x", 0, -1] - prior - factor @ unknown["_p_est"]
        self._problem = NLP(
            unknown.cat,
            estimator.nlp_obj,
            ca.vertcat(*estimator.nlp_cons, arrival),
            ca.vertcat(given.cat, prior, ca.vec(factor)),
            options={"max_iter": 200, "tol": 1e-9, "mu_init": 1e-3},
        )
        self._path = np.reshape(unknown.f["_x"], (horizon + 1, size))
        self._points = np.reshape(unknown.f["_z"], (horizon, -1))
        self._known, self._given = np.reshape(given.f["_tvp"], (horizon, -1)), given.size
        self._bounds = np.outer([-np.inf, np.inf], np.ones(unknown.size))
        self._bounds[0, self._path[1:]], self._bounds[1, self._path[1:]] = system.low, system.high

    def solve(self, samples: Sequence[Mapping[str, Any]], last: Array) -> tuple[Array, NLPSolution]:
        """Return the present estimate. Each sample holds the estimate from just before it."""
        system, oldest = self._system, samples[0]
        idle = {**oldest, "running": False, "seen": np.zeros(len(system.measured), dtype=bool)}
        samples = [idle] * (self._horizon - len(samples)) + list(samples)
        guess, given = np.zeros(self._problem.size), np.zeros(self._given)
        guess[self._path] = path = [*(sample["mean"] for sample in samples), last]
        for index, sample in enumerate(samples):
            seen = np.ix_(sample["seen"], sample["seen"])
            whitening = np.zeros_like(system.reading_noise)
            whitening[seen] = np.linalg.inv(np.linalg.cholesky(system.reading_noise[seen]))
            given[self._known[index]] = np.concatenate(
                [[sample["running"]], sample["held"], sample["readings"], whitening.ravel("F")]
            )
            variables = sample["held"] + system.spread @ path[index + 1]
            guess[self._points[index]] = variables[self._copied] / self._point_sizes
        parameters = np.concatenate([given, oldest["mean"], root(oldest["covariance"]).ravel("F")])
        solution = self._problem.solve(guess, parameters, bounds=(self._bounds[0], self._bounds[1]))
        return solution.variables[self._path[-1]], solution

    def _stage(self, degree: int) -> Any:
        """Return one sample as a discrete do-mpc model, whose algebraics are collocation points.

        The shocks act at the end of the sample, as in the filters. A sample that is not
        ``running`` leaves the states alone: it is the first, or pads a window that is not full.
        """
        system, model = self._system, self._system.model
        element = collocate(model, system.sampled.dt, degree=degree)
        points, count, solved = len(element.weights), len(model.states), len(model.algebraics)
        size, measured = len(system.shocks), len(system.measured)
        self._copied = [*range(count)] * points + [*range(count, count + solved)] * (points + 1)
        self._point_sizes = np.concatenate([system.state_sizes, scales(model.algebraics)])[
            self._copied
        ]

        stage = do_mpc.model.Model("discrete")
        mean = stage.set_variable("_x", "mean", size)
        shocks = stage.set_variable("_u", "shocks", system.shocks.shape[1])
        inner = stage.set_variable("_z", "points", len(self._copied)) * self._point_sizes
        stage.set_variable("_p", "arrival", size)
        running = stage.set_variable("_tvp", "running")
        held = stage.set_variable("_tvp", "held", len(model.variables))
        readings = stage.set_variable("_tvp", "readings", measured)
        whitening = stage.set_variable("_tvp", "whitening", (measured, measured))

        groups = (
            model.states,
            model.algebraics,
            model.inputs,
            model.disturbances,
            model.parameters,
        )
        edges = np.cumsum([0, *map(len, groups)]).tolist()
        start, _, *causes = ca.vertsplit(held + _sparse(system.spread) @ mean, edges)
        states, algebraics, final = ca.vertsplit(
            inner, np.cumsum([0, count * points, solved * points, solved]).tolist()
        )
        states, algebraics = states.reshape((count, points)), algebraics.reshape((solved, points))
        balances = element.function(start, states, algebraics, *causes)[0]
        moved = ca.vertcat(states[:, -1] / system.state_sizes, mean[count:, 0])
        following = running * (moved + _sparse(system.shocks) @ shocks) + (1 - running) * mean

        def evaluated(at: ca.SX) -> list[ca.SX]:
            x, _, *rest = ca.vertsplit(held + _sparse(system.spread) @ at, edges)
            return model.function(x, final, *rest)

        stage.set_rhs("mean", following)
        stage.set_alg(
            "balances",
            ca.vertcat(balances, evaluated(following)[1] / equation_sizes(model)[count:]),
        )
        # do-mpc measures the state at the end of a stage, so the present reading counts at once.
        shown = (evaluated(mean)[2] + _sparse(system.output_bias) @ mean)[system.rows]
        stage.set_meas("residuals", whitening @ (shown / system.reading_sizes - readings))
        stage.set_meas("shocks", 1 * shocks)
        stage.setup()
        return stage


def _sparse(matrix: Array) -> ca.DM:
    return ca.sparsify(ca.DM(matrix))
