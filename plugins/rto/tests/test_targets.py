import pandas as pd
import pytest

import hierarchy_core as hc
from hierarchy_rto import find_targets, optimize

# At rest y = a + b + d. The best point has y = 1, a = 0.75 and b = 0.25.
MODEL = hc.Model(
    lambda v: {"y": v.a + v.b + v.d - v.y},
    states={"y": 1},
    inputs=dict.fromkeys("ab", hc.Signal(0.5, bounds=(-1, 2))),
    disturbances={"d": 0},
)
ECONOMICS = hc.Economics(lambda v: 5 * v.y - (v.a - 0.5) ** 2 - v.b**2, limits={"y": (None, 1)})
READINGS = pd.DataFrame({"a": 0.75, "b": 0.25, "y": [1, 1.4, 0.6]}, index=["same", "up", "down"])
INPUTS = {"a": 0.75, "b": 0.25}


def test_the_qp_backs_off_from_a_limit_and_weighs_the_inputs():
    found = find_targets(MODEL, ECONOMICS, READINGS, INPUTS, weights={"a": 3, "b": 1})
    assert found.loc["up"].to_dict() == pytest.approx({"a": 0.65, "b": -0.05, "y": 1}, abs=1e-5)
    assert found.loc["down"].to_dict() == pytest.approx(INPUTS | {"y": 0.6}, abs=1e-5)


def test_the_lp_keeps_the_constraint_active():
    best = optimize(MODEL, ECONOMICS)
    found = find_targets(MODEL, ECONOMICS, READINGS, best.values, shadow_prices=best.shadow_prices)
    assert list(found.y) == pytest.approx([1, 1, 1], abs=1e-5)
    assert list(found.a) == pytest.approx([0.75, 0.55, 0.95], abs=1e-5)


def test_a_known_disturbance_and_a_held_input():
    found = find_targets(MODEL, ECONOMICS, {"d": 0.4, "b": 0.3}, INPUTS, hold=["b"])
    assert found.iloc[0].to_dict() == pytest.approx({"a": 0.3, "b": 0.3, "y": 1}, abs=1e-5)


def test_a_limit_out_of_reach_is_named():
    with pytest.warns(hc.HierarchyWarning, match="In row 0 no steady state has .*y <= 1"):
        found = find_targets(MODEL, ECONOMICS, {"d": 5}, INPUTS)
    assert found.iloc[0].to_dict() == pytest.approx({"a": -1, "b": -1, "y": 3}, abs=1e-4)


@pytest.mark.parametrize(
    ("data", "setpoints", "message"),
    [
        ({"y": 1}, INPUTS, r"lacks \['a', 'b'\]"),
        (READINGS, {"aa": 1}, "setpoints: unknown name 'aa'"),
        (READINGS, READINGS, "setpoints has 3 rows"),
        (READINGS, {}, "setpoints needs a value"),
    ],
)
def test_mistakes_are_named(data, setpoints, message):
    with pytest.raises(hc.SetupError, match=message):
        find_targets(MODEL, ECONOMICS, data, setpoints)
