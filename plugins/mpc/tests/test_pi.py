"""The PI loop, against the textbook's."""

import numpy as np
import pytest

import hierarchy_core as hc
from hierarchy_core import testing
from hierarchy_mpc import PI

FREE = hc.Model.from_transfer_functions({("y", "u"): (2, [5, 1], 1)}, signals={"u": 3, "y": 10})
TWO = hc.Model.from_transfer_functions({("y", "u"): (1, [5, 1]), ("z", "w"): (1, [2, 1])})


def loop(model=FREE, setpoint=11, **options):
    controller = PI(**{"gain": 0.5, "integral_time": 4} | options)
    return hc.Stack(model, dt=0.5, controller=controller, setpoints={"y": setpoint})


@pytest.mark.parametrize(("integral_time", "every"), [(4, 1), (4, 3), (None, 1)])
def test_the_moves_are_the_textbook_ones(integral_time, every):
    frame = loop(integral_time=integral_time, every=every).run(30).frame.iloc[:-1:every]
    error = 11 - frame["y"].to_numpy()
    expected = 3 + 0.5 * (error + error.cumsum() * 0.5 * every / (integral_time or np.inf))
    assert frame["u"].to_numpy() == pytest.approx(expected)


def test_it_leaves_a_bound_as_soon_as_the_error_turns():
    setpoint = hc.Schedule({0: 20, 100: 11.9})
    inputs = loop(FREE.replace(bounds={"u": (0, 4)}), setpoint).run(201).frame["u"]
    assert list(inputs.loc[:99.5]) == pytest.approx([4] * 200)
    assert inputs[100] == pytest.approx(4 - 0.1 * 0.5 * (1 + 0.5 / 4))


def test_missing_readings_hold_the_input_and_leave_no_trace():
    # The other reading is good, so the stack itself holds nothing.
    gappy, whole = (loop(TWO, 1, output="y", input="u") for _ in range(2))
    for y in (0, 0.2, 0.5):
        move = gappy.step({"y": y, "z": 0})
        assert move == pytest.approx(whole.step({"y": y, "z": 0}))
        for _ in range(5):
            assert gappy.step({"y": np.nan, "z": 0}) == pytest.approx(move)


def test_an_input_far_outside_its_bounds_comes_back_at_once():
    stack = loop(FREE.replace(bounds={"u": (0, 4)}), move_limit=0.1)
    assert stack.step({"y": 10, "u": 9}) == {"u": 4}
    assert stack.solves["status"].item() == "softened"
    assert "'u' is at 9, outside its bounds" in stack.events["message"].item()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": 0}, "gain is 0"),
        ({"integral_time": -1}, "integral_time is -1"),
        ({"input": "u"}, "Give output=, one of: y, z"),
        ({"output": "y", "input": "W"}, "Did you mean 'w'"),
    ],
)
def test_mistakes_name_the_culprit(options, message):
    with pytest.raises(hc.SetupError, match=message):
        loop(TWO, **options)


@pytest.mark.parametrize("check", testing.CHECKS["controller"])
def test_conforms(check):
    testing.check_controller(hc.controller("pi", gain=1, integral_time=5), only=check)


def test_a_laboratory_value_is_integrated_over_its_interval():
    model = hc.Model.from_transfer_functions(
        {("y", "u"): ([1], [20, 1])}, signals={"y": hc.Signal(interval=5)}
    )
    stack = hc.Stack(model, dt=1, controller=PI(gain=0.5, integral_time=20), setpoints={"y": 1})
    fast, slow = stack.run(60).frame, stack.replace(dt=5).run(12).frame
    assert fast.loc[slow.index, "y"].to_numpy() == pytest.approx(slow["y"].to_numpy())
