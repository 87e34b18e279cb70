"""One ``stack.step`` of linear MPC against do-mpc's ``make_step``, on the same problem.

The plant is the thesis's MISO case, with a horizon of 30 and 30 moves. The set-point switches
between 1 and 0 every 25 samples, so that bounds are active in most solves.
"""

import warnings

import casadi as ca
import numpy as np
from timing import print_ratio, seconds

import hierarchy_core as hc
from hierarchy_core.toolkit import quiet_numpy

with warnings.catch_warnings(action="ignore"):  # It warns of each optional part that is absent.
    import do_mpc

DT, HORIZON = 2, 30
SETPOINTS = np.repeat([1.0, 0.0, 1.0, 0.0], 25)
PLANT = hc.plant("miso")


def our_stack() -> hc.Stack:
    """Return the MPC in a stack, which also screens the readings and records each solve."""
    controller = hc.controller(
        "mpc",
        horizon=HORIZON,
        output_weights={"y": 1},
        move_weights={"u1": 1, "u2": 1},
        input_weights={"u2": 1},
    )
    schedule = hc.Schedule(dict(zip(DT * np.arange(len(SETPOINTS)), SETPOINTS, strict=True)))
    return hc.Stack(PLANT, dt=DT, controller=controller, setpoints={"y": schedule}, strict=True)


def their_mpc(sampled: hc.LinearModel) -> do_mpc.controller.MPC:
    """Return the same problem in do-mpc, on the sampled model and with IPOPT's defaults."""
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", len(sampled.a)), model.set_variable("_u", "u", 2)
    model.set_variable("_p", "setpoint")
    model.set_rhs("x", ca.DM(sampled.a) @ x + ca.DM(sampled.b) @ u)
    model.setup()
    error = ca.DM(sampled.c) @ model.x["x"] - model.p["setpoint"]
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, DT
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=error**2 + model.u["u", 1] ** 2, mterm=error**2)
    mpc.set_rterm(u=1.0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0, 1.5
    parameters = mpc.get_p_template(1)

    def setpoint(time: np.ndarray) -> object:
        parameters["_p", 0, "setpoint"] = SETPOINTS[round(np.ravel(time)[0] / DT) % len(SETPOINTS)]
        return parameters

    mpc.set_p_fun(setpoint)
    mpc.setup()
    mpc.set_initial_guess()
    return mpc


def main() -> None:
    """Replay one run through both, check that the moves agree, and time them in turn."""
    stack, sampled = our_stack(), PLANT.model.discretize(DT)
    frame = stack.run(len(SETPOINTS)).frame.iloc[:-1]
    moves, readings = frame[["u1", "u2"]].to_numpy(), frame[["y"]].to_dict("records")
    states = [np.zeros(len(sampled.a))]
    for move in moves[:-1]:
        states.append(sampled.a @ states[-1] + sampled.b @ move)

    def time_ours() -> float:
        stack.reset()
        stack.step(readings[0])
        return seconds(lambda: [stack.step(each) for each in readings[1:]], repeats=1)

    def time_theirs() -> float:
        mpc = their_mpc(sampled)
        mpc.make_step(states[0])
        taken = seconds(lambda: [mpc.make_step(state) for state in states[1:]], repeats=1)
        # An interior-point method stops short of a bound that is only just active.
        np.testing.assert_allclose(mpc.data["_u"], moves, atol=1e-3)
        return taken

    with quiet_numpy():
        rounds = [(min(time_ours() for _ in range(10)), time_theirs()) for _ in range(3)]
    ours, theirs = np.min(rounds, axis=0) / (len(SETPOINTS) - 1)
    print_ratio(
        "MPC step, MISO with 30 moves, against do-mpc", ours=ours, baseline=theirs, target=50
    )


if __name__ == "__main__":
    main()
