"""The moves against a direct, uncondensed statement of eq. 2.1 of Jamaludin's thesis."""

import cvxpy as cp
import numpy as np
import pytest

import hierarchy_core as hc
from hierarchy_mpc import MPC

INPUTS, OUTPUTS, STATES = ["u0", "u1"], ["y0", "y1", "y2"], ["x0", "x1", "x2"]
NOMINAL_INPUTS, NOMINAL_OUTPUTS = np.array([2.0, -0.5]), np.array([3.0, 0.4, -1.5])


class TrueStates(hc.Estimator):
    """Hands the controller the states that the test has set."""

    states = tuple(STATES)

    def start(self, context):
        pass

    def step(self, measurement):
        return hc.Estimate({}, dict(zip(STATES, self.read(), strict=True)))


class Problem:
    """A random sampled plant and tuning, in deviations from the nominal values."""

    def __init__(self, seed, pole, horizon, moves, *, scale=False, preview=False, limit=None):
        random = np.random.default_rng(seed)
        basis = np.linalg.qr(random.normal(size=(3, 3)))[0]
        self.a = basis @ np.diag([pole, *random.uniform(-0.5, 0.9, 2)]) @ basis.T
        self.b, self.c = random.normal(size=(2, 3, 3))
        self.q, self.r, self.s = random.uniform(0.2, 2, (3, 3))
        self.r, self.s = self.r[:2], np.array([0, self.s[1]])
        self.horizon, self.moves, self.scale, self.limit = horizon, moves, scale, limit
        self.preview, self.reach = preview, 0.6
        self.levels = dict(zip([*OUTPUTS, "u1"], random.normal(size=(4, 2)), strict=True))
        self.levels["d"] = np.array([0, 0.1 * random.normal()])
        self.nominal = dict(zip(INPUTS + OUTPUTS, [*NOMINAL_INPUTS, *NOMINAL_OUTPUTS], strict=True))

    def schedule(self, name):
        first, second = self.levels[name] + self.nominal.get(name, 0)
        return hc.Schedule({0: first, 2: second}, preview=self.preview)

    def seen(self, name, now, ahead):
        times = now + np.array(ahead) if self.preview else np.full(len(ahead), now)
        return np.where(times < 2, *self.levels[name])

    def stack(self, estimator):
        model = hc.Model.from_state_space(
            self.a,
            self.b,
            self.c,
            inputs=INPUTS,
            outputs=OUTPUTS,
            states=STATES,
            disturbances={"d": hc.Signal(measured=True)},
            signals=self.nominal,
            bounds={
                n: (self.nominal[n] - self.reach, self.nominal[n] + self.reach) for n in INPUTS
            },
            dt=1,
        )
        controller = MPC(
            horizon=self.horizon,
            moves=self.moves,
            output_weights=dict(zip(OUTPUTS, self.q, strict=True)),
            move_weights=dict(zip(INPUTS, self.r, strict=True)),
            input_weights=dict(zip(INPUTS, self.s, strict=True)),
            move_limits=self.limit and dict.fromkeys(INPUTS, self.limit),
            scale=self.scale,
        )
        return hc.Stack(
            hc.SimulatedPlant(model, disturbances={"d": self.schedule("d")}),
            dt=1,
            controller=controller,
            estimator=estimator,
            setpoints={name: self.schedule(name) for name in (*OUTPUTS, "u1")},
            strict=True,
        )

    def optimum(self, now, state, bias, applied):
        p, m = self.horizon, self.moves
        x, u = cp.Variable((3, p + 1)), cp.Variable((2, m))
        held = u @ np.eye(m)[:, np.minimum(np.arange(p), m - 1)]
        load = np.outer(self.b[:, 2], self.seen("d", now, range(p)))
        changes = cp.diff(cp.hstack([applied[:, None], u]), axis=1)
        errors = self.c @ x[:, 1:] + bias[:, None]
        errors -= np.array([self.seen(name, now, range(1, p + 1)) for name in OUTPUTS])
        input_size, output_size = (NOMINAL_INPUTS, NOMINAL_OUTPUTS) if self.scale else (1, 1)
        cost = cp.sum_squares(np.diag(self.q**0.5 / output_size) @ errors)
        cost += cp.sum_squares(np.diag(self.r**0.5 / input_size) @ changes)
        cost += (self.s / input_size**2)[1] * cp.sum_squares(u[1] - self.seen("u1", now, range(m)))
        constraints = [
            x[:, 0] == state,
            x[:, 1:] == self.a @ x[:, :-1] + self.b[:, :2] @ held + load,
            cp.abs(u) <= self.reach,
        ]
        if self.limit:
            constraints.append(cp.abs(changes) <= self.limit)
        problem = cp.Problem(cp.Minimize(cost), constraints)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return u.value[:, 0], problem.value

    def check(self, *, estimated=False):
        """Step both by hand. The readings carry a bias, which eq. 2.4 must feed back."""
        state, applied, estimator = np.zeros(3), np.zeros(2), None
        if estimated:
            estimator = TrueStates()
            estimator.read = lambda: state
        stack = self.stack(estimator)
        for now in range(4):
            bias = np.array([0.05, -0.1, 0.02]) * now * (estimated or self.stable)
            load = self.seen("d", now, [0])[0]
            readings = dict(zip(OUTPUTS, NOMINAL_OUTPUTS + self.c @ state + bias, strict=True))
            move = stack.step(readings | {"d": load})
            expected, objective = self.optimum(now, state, bias, applied)
            applied = np.array([move[name] for name in INPUTS]) - NOMINAL_INPUTS
            assert applied == pytest.approx(expected, abs=2e-6)
            assert stack.solves["objective"].iloc[-1] == pytest.approx(objective, rel=1e-6)
            state = self.a @ state + self.b @ [*applied, load]

    @property
    def stable(self):
        return np.abs(np.linalg.eigvals(self.a)).max() < 0.999


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [{}, {"limit": 0.15}, {"preview": True}, {"scale": True, "preview": True, "limit": 0.3}],
    ids=str,
)
def test_stable_plants(seed, options):
    Problem(seed, 0.9, horizon=12, moves=2 + 5 * seed, **options).check()


@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize(
    ("pole", "horizon", "moves"), [(1, 200, 4), (1, 60, 60), (1.3, 150, 150), (-1.1, 100, 80)]
)
def test_integrating_and_unstable_plants_over_long_horizons(pole, horizon, moves, estimated):
    Problem(7, pole, horizon, moves, preview=True, limit=0.4).check(estimated=estimated)


def test_weights_of_zero():
    problem = Problem(3, 0.8, horizon=10, moves=4)
    problem.r[:], problem.q[2] = 0, 0
    problem.check()
