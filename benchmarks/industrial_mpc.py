"""Zone MPC on a plant of 20 inputs and 30 outputs with dead times, beside CVXPY with OSQP.

CVXPY gets the same problem, compiled once and warm-started, in two forms: with the step
responses as a dense matrix, and with the states as sparse variables. OSQP may stop at 2,000
iterations or at a tolerance of 1e-4, so its times are if anything too short.
"""

import time
import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse
from timing import print_ratio

import hierarchy_core as hc

HORIZON, MOVES, STEPS, TARGETS = 60, 10, 60, 10
ZONE, MOVE_LIMIT, PENALTY = 0.5, 0.2, 10.0
INPUTS, OUTPUTS = [f"u{j}" for j in range(20)], [f"y{i}" for i in range(30)]
SETPOINTS = np.resize([0.6, -0.3], TARGETS)  # half of them lie outside their zones


def plant(coupling: int) -> hc.LinearModel:
    """Return lags with dead times, from ``coupling`` random inputs to each output."""
    random = np.random.default_rng(0)
    functions = {
        (output, INPUTS[column]): (
            [random.normal(scale=2 / np.sqrt(coupling))],
            [random.uniform(4, 15), 1],
            random.integers(0, 9),
        )
        for row, output in enumerate(OUTPUTS)
        for column in (row + np.r_[0, 1 + random.permutation(19)[: coupling - 1]]) % 20
    }
    return hc.Model.from_transfer_functions(functions, bounds=dict.fromkeys(INPUTS, (-1, 1)))


def ours(model: hc.LinearModel) -> hc.Result:
    """Run the loop."""
    controller = hc.controller(
        "zone-mpc",
        horizon=HORIZON,
        moves=MOVES,
        zones=dict.fromkeys(OUTPUTS, (-ZONE, ZONE)),
        zone_weights=dict.fromkeys(OUTPUTS, PENALTY),
        output_weights=dict.fromkeys(OUTPUTS[:TARGETS], 1),
        move_weights=dict.fromkeys(INPUTS, 1),
        move_limits=dict.fromkeys(INPUTS, MOVE_LIMIT),
    )
    setpoints = dict(zip(OUTPUTS, SETPOINTS, strict=False))
    stack = hc.Stack(model, dt=1, controller=controller, setpoints=setpoints, strict=True)
    return stack.run(steps=STEPS)


def with_cvxpy(model: hc.LinearModel, applied: np.ndarray, form: str) -> tuple[float, float]:
    """Return the seconds per step along our run, and the largest difference in a move."""
    a, b = model.a, model.b[:, [list(model.inputs).index(name) for name in INPUTS]]
    c = model.c[[list(model.outputs).index(name) for name in OUTPUTS]]
    inputs, last = cp.Variable((MOVES, len(INPUTS))), cp.Parameter((1, len(INPUTS)))
    held = np.eye(MOVES)[np.minimum(np.arange(HORIZON), MOVES - 1)]
    powers = [c]
    for _ in range(HORIZON):
        powers.append(powers[-1] @ a)
    outputs = cp.Variable((HORIZON, len(OUTPUTS)))
    if form == "dense":
        known, from_state = cp.Parameter(outputs.size), np.vstack(powers[1:])
        response = sum(
            np.kron(np.eye(HORIZON, k=-lag) @ held, powers[lag] @ b) for lag in range(HORIZON)
        )
        constraints = [cp.vec(outputs, "C") == known + response @ cp.vec(inputs, "C")]
    else:
        known, from_state = cp.Parameter(len(a)), np.eye(len(a))
        states = cp.Variable((HORIZON + 1, len(a)))
        forced = held @ inputs @ sparse.csc_array(b.T)
        constraints = [
            states[0] == known,
            states[1:] == states[:-1] @ sparse.csc_array(a.T) + forced,
            outputs == states[1:] @ sparse.csc_array(c.T),
        ]
    changes = cp.diff(cp.vstack([last, inputs]))
    constraints += [inputs <= 1, inputs >= -1, changes <= MOVE_LIMIT, changes >= -MOVE_LIMIT]
    blocks = np.eye(7)[[sample.bit_length() for sample in range(HORIZON)]]
    slacks = blocks @ (shared := cp.Variable((7, len(OUTPUTS))))
    constraints += [shared >= 0, outputs <= ZONE + slacks, outputs >= -ZONE - slacks]
    cost = cp.sum_squares(outputs[:, :TARGETS] - np.tile(SETPOINTS, (HORIZON, 1)))
    cost += cp.sum_squares(changes) + PENALTY * cp.sum(slacks)
    problem = cp.Problem(cp.Minimize(cost), constraints)

    state, last.value, timings, errors = np.zeros(len(a)), np.zeros(last.shape), [], []
    for move in applied:
        began = time.perf_counter()
        known.value = from_state @ state
        with warnings.catch_warnings(action="ignore"):  # Its accuracy is printed.
            problem.solve(solver="OSQP", warm_start=True, max_iter=2000, eps_abs=1e-4, eps_rel=1e-4)
        timings.append(time.perf_counter() - began)
        errors.append(np.abs(inputs.value[0] - move).max())
        state, last.value = a @ state + b @ move, move[None]
    return float(np.mean(timings[1:])), max(errors)


def main() -> None:
    """Compare the steps of the first transient, which are our slowest."""
    for coupling in (3, 20):
        model = plant(coupling)
        began = time.perf_counter()
        result = ours(model)
        steps = result.solves.seconds.to_numpy()
        sampled = model.discretize(1)
        print(
            f"{len(sampled.a)} states: set-up {time.perf_counter() - began - steps.sum():.1f} s, "
            f"first step {1000 * steps[0]:.0f} ms, median step {1000 * np.median(steps):.1f} ms"
        )
        # With every pair coupled, the sparse form takes minutes.
        for form in ("dense", "sparse") if coupling < len(INPUTS) else ("dense",):
            theirs, error = with_cvxpy(sampled, result.frame[INPUTS].to_numpy()[:3], form)
            what = f"  zone MPC, {form} OSQP (its moves differ by {error:.0e})"
            print_ratio(what, ours=steps[1:3].mean(), baseline=theirs, target=1)


if __name__ == "__main__":
    main()
