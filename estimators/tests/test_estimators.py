import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import lsq_linear

import hierarchy_core as hc
from hierarchy_core import testing

ALL = ["kalman", "ekf", "ukf", "mhe"]
NONLINEAR = ALL[1:]
A = np.array([[0.9, 0.2, 0.0], [-0.1, 0.7, 0.3], [0.0, 0.1, 0.5]])
B = np.array([[1.0], [0.0], [0.5]])
C = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, -1.0]])


def watch(estimator, plant, inputs, *, model=None, dt=1.0, spoil=None):
    """Run an estimator beside a plant. Return its estimates, the readings and the truth."""
    plant = plant if isinstance(plant, hc.SimulatedPlant) else hc.SimulatedPlant(plant)
    estimator.start(hc.Context(model=model or plant.model, dt=dt))
    measurement, rows = plant.start(dt), []
    estimator.initialize(hc.Estimate(measurement.values))
    for sample, held in enumerate([*inputs, None]):
        values = measurement.values | (spoil or {}).get(sample, {})
        estimate = estimator.step(hc.Measurement(measurement.time, values))
        assert estimate.status is hc.Status.SOLVED
        rows.append((estimate.states | estimate.values, values, measurement.truth))
        if held is not None:
            measurement = plant.step(held)
    return tuple(pd.DataFrame(list(table)) for table in zip(*rows, strict=True))


def wiggle(count, centre=0.0, size=1.0, name="u"):
    return [{name: centre + size * math.sin(0.7 * sample)} for sample in range(count)]


def lag(gain=1.0, delay=0.0):
    return hc.Model.from_transfer_functions({("y", "u"): ([gain], [5, 1], delay)})


def reactor(**outputs):
    """A -> B at a rate that is an algebraic variable."""
    return hc.Model(
        lambda v: {
            "a": v.flow * (v.feed - v.a) - v.rate,
            "b": v.rate - v.flow * v.b,
            "rate": v.rate * (1 + v.a) - v.k * v.a,
        },
        states={"a": 1.0, "b": 1.0},
        algebraics={"rate": 0.5},
        inputs={"flow": hc.Signal(0.5, bounds=(0.1, 2))},
        disturbances={"feed": 2.0},
        parameters={"k": 1.0},
        outputs=outputs or None,
    )


@pytest.mark.parametrize("name", ALL)
def test_equals_the_textbook_filter_with_full_covariances_and_gaps(name):
    states = ["p", "q", "r"]
    model = hc.Model.from_state_space(
        A, B, C, inputs=["u"], outputs=["y1", "y2"], states=states, dt=1
    )
    estimator = hc.estimator(
        name,
        bias=False,
        process_noise={"p": 0.1, "q": 0.2, "r": 0.3, ("p", "q"): 0.5, ("q", "r"): -0.4, "u": 0.2},
        measurement_noise={"y1": 0.2, "y2": 0.1, ("y1", "y2"): 0.6},
        initial={"p": 1.0},
        initial_error=dict.fromkeys(states, 2.0),
    )
    q = np.array([[0.01, 0.01, 0], [0.01, 0.04, -0.024], [0, -0.024, 0.09]]) + 0.04 * B @ B.T
    r = np.array([[0.04, 0.012], [0.012, 0.01]])
    plant = hc.SimulatedPlant(model, noise={"y1": 0.2, "y2": 0.1})
    spoil = {3: {"y1": math.nan}, 7: {"y1": math.inf, "y2": math.nan}}
    estimates, readings, _ = watch(estimator, plant, wiggle(25), spoil=spoil)

    x, p = np.array([1.0, 0, 0]), 4 * np.eye(3)
    for sample, row in readings.iterrows():
        if sample:
            x, p = A @ x + B[:, 0] * row["u"], A @ p @ A.T + q
        y = row[["y1", "y2"]].to_numpy()
        good = np.isfinite(y)
        gain = p @ C[good].T @ np.linalg.inv(C[good] @ p @ C[good].T + r[np.ix_(good, good)])
        x, p = x + gain @ (y[good] - C[good] @ x), p - gain @ C[good] @ p
        assert estimates.loc[sample, states].to_numpy() == pytest.approx(x, abs=1e-8)


@pytest.mark.parametrize("name", ALL)
def test_a_true_model_is_followed_without_lag_through_dead_time_and_disturbance(name):
    model = hc.Model.from_transfer_functions(
        {("y", "u"): ([2], [5, 1], 2.5), ("y", "d"): ([1, 1], [3, 1])},
        disturbances=["d"],
        signals={"y": 50, "d": hc.Signal(3, measured=True)},
    )
    plant = hc.SimulatedPlant(model, disturbances={"d": hc.Schedule({0: 3, 4: 5})})
    estimates, _, truth = watch(hc.estimator(name), plant, wiggle(14), spoil={5: {"y": math.nan}})
    assert estimates["y"].to_numpy() == pytest.approx(truth["y"], abs=1e-8)


@pytest.mark.parametrize("name", ALL)
def test_the_present_reading_counts_at_once(name):
    estimator = hc.estimator(name, measurement_noise={"y": 1e-4}, drift={"y": 1})
    estimates, _, _ = watch(estimator, lag(), [{"u": 0}] * 4, spoil={4: {"y": 1}})
    assert estimates["y"].tolist() == pytest.approx([0, 0, 0, 0, 1], abs=1e-6)


@pytest.mark.parametrize("name", ALL)
def test_bias_removes_the_offset_that_the_plain_filter_leaves(name):
    def offset(**options):
        estimates, _, truth = watch(hc.estimator(name, **options), lag(1.5), steps, model=lag())
        return (truth["y"] - estimates["y"]).iloc[-1]

    steps = [{"u": 1}] * 70
    assert abs(offset()) < 1e-5
    assert offset(bias=False) > 0.1


@pytest.mark.parametrize("name", ALL)
def test_a_leak_in_an_integrator_becomes_an_input_bias(name):
    def tank(leak):
        return hc.Model(lambda v: {"level": v.u - leak}, states={"level": 2.0}, inputs={"u": 1.0})

    estimates, _, truth = watch(hc.estimator(name), tank(1.2), [{"u": 1}] * 50, model=tank(1))
    assert estimates["u.bias"].iloc[-1] == pytest.approx(-0.2, abs=1e-6)
    assert estimates["level"].iloc[-1] == pytest.approx(truth["level"].iloc[-1], abs=1e-6)


def test_an_unmeasured_tank_runs_open_loop():
    model = hc.Model(
        lambda v: {"y": v.u - v.y, "stock": v.u}, states=["y", "stock"], inputs=["u"], outputs=["y"]
    )
    spoil = {sample: {"y": 1.3} for sample in range(10, 61)}
    estimator = hc.estimator("kalman", process_noise={"y": 0.01})
    estimates, _, _ = watch(estimator, model, [{"u": 1}] * 60, spoil=spoil)
    assert estimates.iloc[-1][["y", "stock"]].tolist() == pytest.approx([1.3, 60])


@pytest.mark.parametrize("name", NONLINEAR)
def test_a_parameter_and_a_disturbance_of_a_dae_are_recovered(name):
    plant = hc.SimulatedPlant(reactor(), disturbances={"k": 0.8, "feed": 2.2})
    estimator = hc.estimator(name, estimate=["k", "feed"], drift={"k": 0.01, "feed": 0.01})
    estimates, _, truth = watch(estimator, plant, wiggle(25, 0.5, 0.2, "flow"), dt=0.5)
    for signal in ("k", "feed", "rate"):
        assert estimates[signal].iloc[-1] == pytest.approx(truth[signal].iloc[-1], rel=2e-4)


def test_a_parameter_of_a_static_model_is_recovered():
    model = hc.Model(
        lambda v: {"y": v.y**3 + v.y - v.k * v.u},
        algebraics={"y": 1.0},
        inputs={"u": 2.0},
        parameters={"k": 1.0},
        outputs=["y"],
    )
    plant = hc.SimulatedPlant(model, disturbances={"k": 1.1})
    for name in NONLINEAR:
        estimates, _, _ = watch(hc.estimator(name, estimate="k"), plant, wiggle(30, 2))
        assert estimates["k"].iloc[-1] == pytest.approx(1.1, abs=1e-4)


@pytest.mark.parametrize("name", ALL)
def test_a_laboratory_value_corrects_what_lies_between_its_readings(name):
    model = reactor(a=hc.Signal(), b=hc.Signal(interval=10))
    plant = hc.SimulatedPlant(model, disturbances={"feed": hc.Schedule({0: 2, 3: 2.1})})
    estimates, readings, truth = watch(hc.estimator(name), plant, [{"flow": 0.5}] * 59)
    assert readings["b"].count() == 6
    assert estimates["b"].iloc[-1] == pytest.approx(truth["b"].iloc[-1], abs=1e-4)


def test_the_filter_beats_its_readings():
    plant = hc.SimulatedPlant(lag(), noise={"y": 0.1})
    estimator = hc.estimator("kalman", measurement_noise={"y": 0.1}, drift={"y": 0.005})
    estimates, readings, truth = watch(estimator, plant, wiggle(400))
    assert (estimates["y"] - truth["y"]).std() < 0.3 * (readings["y"] - truth["y"]).std()


def test_units_and_the_order_of_signals_change_nothing():
    def run(unit, order):
        def model(gain):
            entries = {
                ("level", "u"): ([gain * unit], [10, 0]),
                ("level", "v"): ([-unit], [20, 0], 1),
                ("y", "u"): ([gain], [4, 1]),
                ("y", "v"): ([1], [2, 1]),
            }
            return hc.Model.from_transfer_functions(dict(list(entries.items())[::order]))

        inputs = [{"v": 0.3, **each} for each in wiggle(30)]
        estimates, _, _ = watch(hc.estimator("kalman"), model(1.3), inputs, model=model(1))
        return np.column_stack([estimates["level"] / unit, estimates[["y", "u.bias", "v.bias"]]])

    assert run(1e6, -1) == pytest.approx(run(1, 1), abs=1e-7)


def test_mhe_equals_bounded_least_squares():
    model = hc.Model.from_state_space(
        [[0.8]], [[1]], [[1]], inputs=["u"], outputs=["y"], states=["x"], dt=1
    )
    estimator = hc.estimator(
        "mhe",
        bias=False,
        process_noise={"x": 0.5},
        measurement_noise={"y": 1},
        initial_error={"x": 2},
        bounds={"x": (0, None)},
    )
    readings = [1.0, -3.0, -2.0, 0.5, 2.0]
    spoil = {sample: {"y": value} for sample, value in enumerate(readings)}
    estimates, _, _ = watch(estimator, model, [{"u": 0}] * 4, spoil=spoil)
    eye = np.eye(5)
    rows = np.vstack([eye, eye[:1] / 2, (eye[1:] - 0.8 * eye[:-1]) / 0.5])
    best = lsq_linear(rows, np.pad(readings, (0, 5)), bounds=(0, np.inf), tol=1e-14).x
    assert best[1] == pytest.approx(0, abs=1e-9)
    assert estimates["x"].iloc[-1] == pytest.approx(best[-1], abs=1e-7)


def test_a_filter_that_breaks_down_says_so_and_recovers():
    model = hc.Model(lambda v: {"h": v.u - np.sqrt(v.h)}, states={"h": 1.0}, inputs={"u": 1.0})
    estimator = hc.estimator("ekf", bias=False, process_noise={"h": 1})
    estimator.start(hc.Context(model=model, dt=1))
    estimator.initialize(hc.Estimate({"u": 1}))
    found = [estimator.step(hc.Measurement(0, {"u": 1, "h": h})) for h in (1, -50, 1, 1, 1)]
    assert hc.Status.FAILED in [each.status for each in found]
    assert found[-1].values["h"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "model", "options", "message"),
    [
        ("kalman", reactor(), {"estimate": ["k"]}, "Use ekf"),
        ("ekf", reactor(), {"estimate": ["fed"]}, "Did you mean 'feed'"),
        ("kalman", lag(), {"bias": ["y", "u"]}, "'u.bias' is not detectable"),
        ("kalman", lag(), {"measurement_noise": {"z": 1}}, "measurement_noise: unknown name"),
        ("kalman", lag(), {"measurement_noise": {"y": 0}}, "greater than zero"),
        ("kalman", lag(), {"process_noise": {("u", "y"): 2}}, "correlation"),
        ("kalman", lag(), {"estimate": True}, "must list names"),
        ("mhe", lag(), {"horizon": 0}, "horizon"),
        ("ukf", reactor(a=hc.Signal(measured=False)), {}, "no measured output"),
        (
            "kalman",
            hc.Model.from_transfer_functions({("y", "u"): ([1], [1, 0])}),
            {"bias": ["y"]},
            "'y.bias' is not detectable",
        ),
        (
            "kalman",
            hc.Model(lambda v: {"x": v.x, "y": -v.y}, states=["x", "y"], outputs=["y"]),
            {},
            "unstable mode that no measured output shows",
        ),
    ],
)
def test_mistakes_are_refused_by_name(name, model, options, message):
    with pytest.raises(hc.SetupError, match=message):
        hc.estimator(name, **options).start(hc.Context(model=model, dt=1))


def test_a_parameter_that_needs_movement_gets_a_warning():
    context = hc.Context(model=reactor(a=hc.Signal()), dt=1)
    with pytest.warns(hc.HierarchyWarning, match="'feed' is not detectable.*'k'"):
        hc.estimator("ekf", estimate=["k", "feed"]).start(context)


@pytest.mark.parametrize("name", ALL)
def test_conforms(name):
    testing.check_estimator(hc.estimator(name))


def test_conforms_on_a_dae():
    testing.check_estimator(hc.estimator("ekf", estimate=["k"]), model=reactor())


def test_a_time_constant_is_learnt_while_the_plant_moves():
    model = hc.Model(
        lambda v: {"y": (v.u / 3 - v.y) / v.tau},
        states={"y": 0.1},
        inputs={"u": 0.3},
        parameters={"tau": 4.0},
    )
    plant = hc.SimulatedPlant(model, disturbances={"tau": 5})
    with pytest.warns(hc.HierarchyWarning, match="only while the plant moves"):
        estimates, _, _ = watch(hc.estimator("ekf", estimate="tau"), plant, wiggle(40, 0.3, 0.2))
    assert estimates["tau"].iloc[-1] == pytest.approx(5, rel=0.01)
