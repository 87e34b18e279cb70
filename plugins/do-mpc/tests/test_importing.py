import warnings

import casadi as ca
import numpy as np
import pytest

import hierarchy_core as hc
from hierarchy_do_mpc import from_do_mpc

with warnings.catch_warnings(action="ignore"):
    import do_mpc


def written(kind="continuous", symbols="SX"):
    model = do_mpc.model.Model(kind, symbols)
    x, u = model.set_variable("_x", "x", 2), model.set_variable("_u", "u")
    k, load = model.set_variable("_p", "k"), model.set_variable("_tvp", "load")
    rate = k * x[0] ** 2
    if kind == "continuous":
        rate, formula = model.set_variable("_z", "rate"), rate
        model.set_alg("kinetics", rate - formula)
    model.set_rhs("x", ca.vertcat(u - rate, rate - load * x[1]), process_noise=True)
    model.set_expression("total", x[0] + x[1])
    model.set_meas("product", 2 * x[1])
    model.set_meas("u", u, meas_noise=False)
    model.setup()
    return model


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("kind", "symbols"), [("continuous", "SX"), ("continuous", "MX"), ("discrete", "SX")]
)
def test_it_moves_as_in_do_mpcs_own_simulator(kind, symbols):
    original = written(kind, symbols)
    simulator = do_mpc.simulator.Simulator(original)
    simulator.settings.t_step, simulator.settings.integration_tool = 0.5, "idas"
    parameters, varying = simulator.get_p_template(), simulator.get_tvp_template()
    parameters["k"], varying["load"] = 0.7, 0.3
    simulator.set_p_fun(lambda _: parameters)
    simulator.set_tvp_fun(lambda _: varying)
    simulator.setup()
    simulator.x0 = np.array([1.0, 0.2])

    signals = {"k": 0.7, "load": 0.3, "x_0": 1, "x_1": 0.2}
    model = from_do_mpc(original, signals=signals, dt=0.5 if kind == "discrete" else None)
    assert model.measured == ("product", "load")
    plant = hc.SimulatedPlant(model)
    plant.start(0.5)
    for u in (1.0, 0.4, 0.8):
        expected = simulator.make_step(np.array([[u]]))[0, 0]
        truth = plant.step({"u": u}).truth
        assert truth["product"] == pytest.approx(expected, rel=1e-7)
        assert truth["total"] == pytest.approx(float(ca.sum1(simulator.x0.cat)), rel=1e-7)


def test_without_measurements_the_states_are_measured():
    model = do_mpc.model.Model("continuous")
    level, flow = model.set_variable("_x", "level"), model.set_variable("_u", "flow")
    model.set_rhs("level", 3 * flow - level)
    model.setup()
    imported = from_do_mpc(model, signals={"flow": hc.Signal(1, bounds=(0, 2))})
    assert imported.measured == ("level",)
    assert imported.steady_state()["level"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (written, {}, r"no value for \['k'\]"),
        (written, {"signals": {"K": 1}}, "Did you mean 'k'"),
        (written, {"dt": 1}, "takes no dt"),
        (lambda: written("discrete"), {}, "needs its sample time"),
        (lambda: do_mpc.model.Model("continuous"), {}, "setup"),
    ],
)
def test_mistakes_are_refused(make, options, message):
    with pytest.raises(hc.SetupError, match=message):
        from_do_mpc(make(), **options)
