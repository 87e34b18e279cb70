"""Linear models, against closed forms, SciPy and python-control."""

import pickle

import control
import numpy as np
import pytest
from scipy import signal

import hierarchy_core as hc

from_transfer_functions = hc.Model.from_transfer_functions
STEP = [{"u": 1.0}] * 24


@pytest.mark.parametrize("delay", [0, 0.2, 0.7, 2.1, 3.33])
@pytest.mark.parametrize("lead", [0, -3, 8])
def test_a_lead_lag_with_any_dead_time_is_sampled_exactly(respond, delay, lead):
    model = from_transfer_functions({("y", "u"): ([2 * lead, 2], [5, 1], delay)})
    since = 0.7 * np.arange(25) - delay
    # A reading is taken just before a move, so it never shows a jump at that very moment.
    expected = np.where(since > 1e-9, 2 + 2 * (lead / 5 - 1) * np.exp(-since / 5), 0)
    assert respond(model, 0.7, STEP) == pytest.approx(expected, abs=1e-12)


def test_several_inputs_and_dead_times_against_scipy_on_a_fine_grid(respond):
    entries = {
        ("y", "u"): ([-1.2, 0.16], [1, 1.4, 0.16], 1.25),
        ("y", "w"): ([0.3], [2, 0.4, 1, 0], 0.5),
        ("z", "u"): ([1], [1, -0.1], 3),
    }
    moves = np.random.default_rng(0).normal(size=(20, 2))
    model = from_transfer_functions(entries, signals={"u": 10, "w": -3, "y": 350})
    expected = {"y": 350, "z": 0}
    for (output, source), (*system, delay) in entries.items():
        fine = np.pad(np.repeat(moves[:, "uw".index(source)], 4), (int(4 * delay), 1))[:81]
        expected[output] += signal.lsim(system, fine, np.arange(81) / 4, interp=False)[1][::4]
    inputs = [{"u": 10 + u, "w": w - 3} for u, w in moves]
    for output, values in expected.items():
        assert respond(model, 1, inputs, output) == pytest.approx(values, abs=1e-9)


def test_a_gain_behind_a_dead_time(respond):
    model = from_transfer_functions({("y", "u"): (3, 1, 1.5)})
    assert respond(model, 1, [{"u": u} for u in (1, 2, 3, 4)]) == pytest.approx([0, 0, 3, 6, 9])


@pytest.mark.parametrize("every", [1, 3])
def test_a_discrete_transfer_function_against_a_difference_equation(respond, every):
    model = from_transfer_functions({("y", "u"): ([0.5, 0.2], [1, -1.1, 0.3], 0.2)}, dt=0.1)
    moves = np.random.default_rng(1).normal(size=12)
    fine = np.append(np.repeat(moves, every), 0)
    expected = signal.lfilter([0, 0, 0, 0.5, 0.2], [1, -1.1, 0.3], fine)[::every]
    assert respond(model, 0.1 * every, [{"u": u} for u in moves]) == pytest.approx(expected)


@pytest.mark.parametrize("form", [control.ss, control.tf])
@pytest.mark.parametrize("sampled", [False, True])
def test_python_control_systems(respond, form, sampled):
    system = control.tf([1, 2], [1, 0.6, 1], inputs="u", outputs="y")
    expected = control.step_response(system, 0.5 * np.arange(25)).outputs
    model = hc.Model.from_control(form(system.sample(0.5) if sampled else system))
    assert respond(model, 0.5, STEP) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("pole", [0, 0.1])
def test_a_lasting_mode_that_two_inputs_share_is_kept_once(respond, pole):
    denominator = np.polymul([1, -pole], [2, 1])
    model = from_transfer_functions({("y", "u"): (1, [1, -pole]), ("y", "w"): (2, denominator)})
    assert np.sort(model.poles) == pytest.approx([-0.5, pole], abs=1e-12)
    expected = signal.step(([2], denominator), T=np.arange(6.0))[1]
    assert respond(model, 1, [{"w": 1}] * 5) == pytest.approx(expected, abs=1e-9)


def test_matrices_take_declarations_as_nonlinear_models_do():
    model = hc.Model.from_state_space(
        -0.5,
        [1, 2],
        1,
        states={"x": 7},
        inputs={"u": hc.Signal(3, bounds=(0, 5))},
        disturbances={"d": hc.Signal(1, measured=True)},
        outputs={"x": hc.Signal(unit="K")},
    )
    assert model.steady_state({"u": 4, "d": 2})["x"] == pytest.approx(7 + 2 + 4)
    assert (model.inputs["u"].high, model.outputs["x"].unit) == (5, "K")
    assert model.measured == ("x", "d")


def test_a_new_nominal_input_moves_the_unnamed_states_too(lag):
    assert lag.replace(nominal={"u": 0.5}).initial()["y"] == pytest.approx(1)
    assert lag.linearize({"u": 0.5}).outputs["y"].nominal == pytest.approx(1)


def test_a_plant_may_start_away_from_rest(respond, lag):
    expected = np.exp(-np.arange(4) / 5)
    assert respond(lag, 1, [{}] * 3, initial={"y": 1}) == pytest.approx(expected)


def test_at_other_inputs_lags_start_settled_and_levels_start_ramping(respond):
    model = from_transfer_functions(
        {("level", "u"): (1, [3, 1, 0], 1.5), ("y", "u"): (2, [5, 1], 2)}, signals={"level": 50}
    )
    start = {"initial": {"u": 1}}
    assert respond(model, 1, [{}] * 4, **start) == pytest.approx([2] * 5)
    assert respond(model, 1, [{}] * 4, "level", **start) == pytest.approx(50 + np.arange(5))


def test_a_sub_model_keeps_dead_times_and_nominal_values(respond):
    entries = {("y", "u"): (2, [5, 1], 1.5), ("y", "w"): (1, [2, 1]), ("z", "w"): (1, [9, 1])}
    model = from_transfer_functions(entries, signals={"w": 4, "y": 10})
    part = pickle.loads(pickle.dumps(model.submodel(inputs="u", outputs="y")))
    assert (list(part.inputs), list(part.outputs)) == (["u"], ["y"])
    assert respond(part, 1, STEP) == pytest.approx(respond(model, 1, STEP))


def test_a_dead_time_too_long_to_hold_is_refused_and_the_limit_can_be_set(monkeypatch):
    model = from_transfer_functions({("y", "u"): (1, [1, 1], 100)})
    with pytest.raises(hc.SetupError, match=r"'u' makes 100001 states.*400 GB.*longer dt"):
        model.discretize(0.001)
    monkeypatch.setenv("HIERARCHY_MEMORY_GB", "0.0001")
    with pytest.raises(hc.SetupError, match="HIERARCHY_MEMORY_GB"):
        model.discretize(1)


@pytest.mark.parametrize(
    ("entries", "options", "message"),
    [
        ({("y", "u"): ([1, 1], [1])}, {}, "degree"),
        ({("y", "u"): (1, [1, 1], -2)}, {}, r"dead time of \('y', 'u'\) is -2"),
        ({("y", "u"): (np.nan, [1, 1])}, {}, "not finite"),
        ({"y": (1, [1, 1])}, {}, r"key \(output, input\)"),
        ({}, {}, "Give a transfer function"),
        ({("y", "u"): (1, [1, 1])}, {"bounds": {"u": (2, 1)}}, "bounds of 'u' are crossed"),
        ({("y", "u"): (1, [1, 1])}, {"bounds": {"U": (0, 1)}}, "Did you mean 'u'"),
        ({("y", "u"): (1, [1, 1])}, {"disturbances": "d"}, "unknown name 'd'"),
    ],
)
def test_mistakes_name_the_culprit(entries, options, message):
    with pytest.raises(hc.SetupError, match=message):
        from_transfer_functions(entries, **options)


def test_a_matrix_of_the_wrong_shape_is_named():
    with pytest.raises(hc.SetupError, match=r"matrix b has shape \(1, 2\), but there are 2 states"):
        hc.Model.from_state_space(np.eye(2), [[1, 2]], [1, 0], inputs="u", outputs="y")
