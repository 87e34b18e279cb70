"""Integration, collocation and the observer."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hierarchy_core as hc
from hierarchy_core.toolkit import Integrator, Observer, collocate, gather


def test_a_draining_tank_follows_torricelli(either_tank, respond):
    expected = (2 - np.arange(6) / 4) ** 2
    assert respond(either_tank, 1, [{"feed": 0}] * 5, "level") == pytest.approx(expected, abs=1e-7)


def test_robertsons_stiff_kinetics_against_scipy(respond):
    def rates(a, b, c):
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    model = hc.Model(
        lambda v: dict(zip("abc", rates(v.a, v.b, v.c), strict=True)),
        states={"a": 1, "b": 0, "c": 0},
    )
    expected = solve_ivp(
        lambda _, x: rates(*x), (0, 40), [1, 0, 0], "LSODA", rtol=1e-11, atol=1e-14
    )
    assert respond(model, 20, [{}] * 2, "a")[-1] == pytest.approx(expected.y[0, -1], rel=1e-7)


def test_a_large_move_of_a_steep_algebraic_equation(respond):
    model = hc.Model(
        lambda v: {"y": v.z - v.y, "z": np.exp(v.z) - v.u},
        states=["y"],
        algebraics=["z"],
        inputs={"u": 1},
    )
    assert respond(model, 1, [{"u": np.exp(12)}])[-1] == pytest.approx(12 * (1 - np.exp(-1)))


def test_the_step_can_be_differentiated(either_tank):
    level = ca.MX.sym("level")
    end = Integrator(either_tank, 1).function(level, [2] * len(either_tank.algebraics), 0, 0, 1)[0]
    slope = ca.Function("slope", [level], [ca.jacobian(end, level)])
    assert float(slope(4)) == pytest.approx(1.75 / 2, rel=1e-6)


def test_a_runaway_is_one_quiet_error(respond, capfd):
    model = hc.Model(lambda v: {"y": v.y**2}, states={"y": 1})
    with pytest.raises(hc.SolveError, match="could not be integrated"):
        respond(model, 2, [{}])
    assert capfd.readouterr() == ("", "")


def collocated(model, dt, degree, steps, inputs):
    element = collocate(model, dt, degree=degree)
    point, function = element.model.point(), element.function
    start = ca.SX.sym("start", len(element.model.states))
    states, algebraics = (ca.SX.sym("x", *function.size_in(index)) for index in (1, 2))
    held = [gather(point, group) for group in (model.disturbances, model.parameters)]
    residuals, outputs = function(start, states, algebraics, inputs, *held)
    unknown = ca.veccat(states, algebraics)
    equations = ca.Function("equations", [unknown, start], [residuals, states[:, -1], outputs])
    newton, state = (
        ca.rootfinder("newton", "newton", equations),
        gather(point, element.model.states),
    )
    for _ in range(steps):
        _, state, values = newton(2, state)
    return float(values[0, -1])


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_radau_collocation_has_order_two_degree_minus_one(either_tank, degree):
    exact = solve_ivp(lambda _, x: (5 - x**0.5) / 2, (0, 4), [4], "DOP853", rtol=1e-13, atol=1e-13)
    coarse, fine = (
        collocated(either_tank, 4 / steps, degree, steps, 5) - exact.y[0, -1] for steps in (8, 16)
    )
    assert np.log2(coarse / fine) == pytest.approx(2 * degree - 1, abs=0.2)
    assert collocate(either_tank, 1, degree=degree).weights.sum() == pytest.approx(1)


def test_collocation_keeps_a_dead_time():
    model = hc.Model.from_transfer_functions({("y", "u"): (2, [5, 1], 1.5)})
    assert collocated(model, 1, 3, 4, 1) == pytest.approx(2 * (1 - np.exp(-0.5)))


def observed(denominator, readings, inputs, missing=()):
    """Return the observer, and its corrected state at each sample."""
    model = hc.Model.from_transfer_functions({("y", "u"): (1, denominator)}).discretize(1)
    observer = Observer(model)
    memory, states = observer.initial({"y": readings[0], "u": inputs[0]}), []
    for sample, (y, u) in enumerate(zip(readings, inputs, strict=True)):
        state, memory = observer.advance(memory, {"y": y, "u": u}, {}, "y" * (sample in missing))
        states.append(state)
    return observer, np.array(states)


def test_a_stable_model_runs_open_loop_with_an_output_bias():
    readings = np.array([3, 1, 4, 1, 5.0])
    _, states = observed([5, 1], readings, [0, 1, 1, 1, 1], missing=[3])
    biases = readings - (1 - np.exp(-np.arange(5) / 5))
    assert states[:, -1] == pytest.approx(biases[[0, 1, 2, 2, 4]])


@pytest.mark.parametrize(
    ("denominator", "readings", "load"),
    [([1, 0], 7 + 0.3 * np.arange(150), 0.3), ([4, -1], np.full(150, 2.0), -2)],
    ids=["integrating", "unstable"],
)
def test_a_drifting_model_finds_the_load_on_its_input(denominator, readings, load):
    observer, states = observed(denominator, readings, np.zeros(150))
    assert states[-1, 1:] == pytest.approx([load, 0], abs=1e-6)
    assert observer.c @ states[-1] == pytest.approx(readings[-1])


def test_estimated_states_are_used_as_they_are(tank):
    observer = Observer(tank.linearize().discretize(1), estimated=["level"])
    values = {"level": 4.5, "flow": 2, "feed": 2, "leak": 0}
    state, _ = observer.advance(observer.initial(values), values, {"level": 4.4})
    assert state == pytest.approx([4.4, 0, 0.1, -0.1])
